//! The two devices of the [link](upper_logic::link), and the pipes behind them.

use crate::host::temporary::NamelessFile;
use anyhow::{Context, Result};
use std::io::{self, BufReader, PipeReader, PipeWriter, Read, Write};
use std::os::fd::OwnedFd;
use upper_logic::job::CARD;
use upper_logic::link::{Header, MOST_CARDS, PUNCH, READER};

/// The launcher's ends of the pipes.
pub struct LinkPipes {
    pub to_reader: ToReader,
    pub from_punch: FromPunch,
}

pub struct ToReader(PipeWriter);

impl ToReader {
    /// Sends a piece. If the emulator has gone, the main thread says so.
    pub fn send(&mut self, header: Header, bytes: &[u8]) {
        let mut piece = [&header.to_bytes()[..], bytes].concat();
        piece.resize(MOST_CARDS * CARD, 0);
        let _ = self.0.write_all(&piece);
    }
}

pub struct FromPunch {
    pipe: BufReader<PipeReader>,
    piece: Vec<u8>,
}

impl FromPunch {
    /// Waits for the next piece that the kernel punches. There is none once the emulator has ended.
    pub fn next_piece(&mut self) -> Result<Option<(Header, &[u8])>> {
        let Self { pipe, piece } = self;
        if pipe.read_exact(&mut piece[..CARD]).is_err() {
            return Ok(None);
        }
        let header =
            Header::parse(piece).context("the kernel has punched a card that is no piece")?;
        let is_whole = pipe.read_exact(&mut piece[CARD..header.cards() * CARD]).is_ok();
        Ok(is_whole.then_some((header, &piece[Header::BYTES..][..header.length])))
    }
}

/// The emulator's ends. The launcher closes its copies once the emulator has started.
pub struct LinkDevices {
    pub reader: NamelessFile,
    pub punch: NamelessFile,
}

pub fn open() -> Result<(LinkPipes, LinkDevices)> {
    let (reader, to_reader) = io::pipe().context("cannot make a pipe")?;
    let (from_punch, punch) = io::pipe().context("cannot make a pipe")?;
    let file = |end: OwnedFd| NamelessFile(end.into());
    let devices = LinkDevices { reader: file(reader.into()), punch: file(punch.into()) };
    let pipe = BufReader::with_capacity(4 * MOST_CARDS * CARD, from_punch);
    let from_punch = FromPunch { pipe, piece: vec![0; MOST_CARDS * CARD] };
    Ok((LinkPipes { to_reader: ToReader(to_reader), from_punch }, devices))
}

impl LinkDevices {
    /// As lines of a configuration file. "ebcdic" has Hercules leave the bytes as they are.
    pub fn statements(&self) -> String {
        let (reader, punch) = (self.reader.path(), self.punch.path());
        format!("{READER:04X} 3505 {reader} ebcdic\n{PUNCH:04X} 3525 {punch} ebcdic\n")
    }
}
