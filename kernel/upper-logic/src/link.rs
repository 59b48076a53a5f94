//! The *link*, over which the launcher and the kernel pass the standard streams of Linux programs,
//! their [files](crate::files), and the [orders](crate::debug) for a job that has stopped.
//!
//! It is a card reader and a card punch, each with a pipe to the launcher behind it. What crosses is
//! a *piece*: a [`Header`] and some bytes, padded to whole cards. A piece names its job, its stream
//! and its offset in that stream. So it is harmless to send one twice, whichever CPU dies.
//!
//! The launcher and the kernel of one build are the only two ends, so the format has no version.

use crate::debug::Stops;
use crate::job::CARD;

/// The device number of the reader, by which input comes in.
pub const READER: u16 = 0x0FF0;
/// The device number of the punch, by which everything else goes out.
pub const PUNCH: u16 = 0x0FF1;

/// The most cards in a piece. Each piece of input is padded to this many, so that one fixed channel
/// program can read it.
pub const MOST_CARDS: usize = 200;
/// The most bytes of a stream that one piece holds.
pub const MOST_BYTES: usize = MOST_CARDS * CARD - Header::BYTES;
/// How many bytes of a folder's store one piece holds, unless it is the last.
pub const FOLDER_PIECE: usize = 3 * crate::files::BLOCK as usize;

/// What the link of a machine carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Carries {
    /// The machine has no link.
    #[default]
    Nothing,
    /// Only folders. The console is the other end of the streams.
    Folders,
    /// Folders and streams.
    Everything,
}

/// How a job has left its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Left {
    /// As its last call made them.
    Whole,
    /// In the middle of a call, whose CPU was lost and which was not rolled back.
    MidCall,
    /// On a paging volume that has failed.
    Unreadable,
}

/// The three standard streams, with Linux's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Standard input.
    Input,
    /// Standard output.
    Output,
    /// Standard error.
    Error,
}

impl Stream {
    /// All three, in order of number.
    pub const ALL: [Self; 3] = [Self::Input, Self::Output, Self::Error];
}

/// What a piece is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Bytes of a stream. A piece of input that has none is the end of the input.
    Bytes(Stream),
    /// The job wants its input, from this offset on.
    Request,
    /// The job has ended, and all its output has been sent.
    End,
    /// Bytes of the store that holds the job's folder, on their way in or out.
    Folder,
    /// The job wants the piece of that store which begins at this offset.
    FolderRequest,
    /// The job has ended, and no more of the store will be sent.
    FolderEnd(Left),
    /// The job has [stopped](crate::debug). The offset is the number of the stop.
    Stopped,
    /// An order for the job, or its answer. The offset is the number of the order.
    Order,
}

impl Kind {
    /// A header has the kind's place in this list, counted from 1. So blank cards are no piece.
    const ALL: [Self; 12] = [
        Self::Bytes(Stream::Input),
        Self::Bytes(Stream::Output),
        Self::Bytes(Stream::Error),
        Self::Request,
        Self::End,
        Self::Folder,
        Self::FolderRequest,
        Self::FolderEnd(Left::Whole),
        Self::FolderEnd(Left::MidCall),
        Self::FolderEnd(Left::Unreadable),
        Self::Stopped,
        Self::Order,
    ];
}

/// The start of a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// What the piece is.
    pub kind: Kind,
    /// The job's number.
    pub job: u32,
    /// How many bytes of the stream come before this piece.
    pub offset: u64,
    /// How many bytes follow the header, up to [`MOST_BYTES`].
    pub length: usize,
}

impl Header {
    /// How long a header is.
    pub const BYTES: usize = 16;

    /// How many cards its piece fills.
    pub fn cards(&self) -> usize {
        (Self::BYTES + self.length).div_ceil(CARD)
    }

    /// The header as it crosses: the kind, a zero byte, the length, the job and the offset, big-endian.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; _];
        bytes[0] = Kind::ALL.iter().take_while(|&&kind| kind != self.kind).count() as u8 + 1;
        bytes[2..4].copy_from_slice(&(self.length as u16).to_be_bytes());
        bytes[4..8].copy_from_slice(&self.job.to_be_bytes());
        bytes[8..].copy_from_slice(&self.offset.to_be_bytes());
        bytes
    }

    /// The header with which `piece` begins, if it has a sound one.
    pub fn parse(piece: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::BYTES] = piece.first_chunk()?;
        let header = Self {
            kind: *Kind::ALL.get(usize::from(bytes[0]).checked_sub(1)?)?,
            length: u16::from_be_bytes(*bytes[2..].first_chunk()?).into(),
            job: u32::from_be_bytes(*bytes[4..].first_chunk()?),
            offset: u64::from_be_bytes(*bytes[8..].first_chunk()?),
        };
        (header.length <= MOST_BYTES).then_some(header)
    }
}

/// What the launcher tells the kernel about the host. It writes this into the kernel's image before
/// IPL. With no launcher, the kernel finds [`HostNote::BLANK`].
#[derive(Clone, Copy)]
pub struct HostNote {
    /// Random bytes from the host.
    pub seed: [u8; 32],
    /// What the link is for.
    pub link: Carries,
    /// When jobs stop for the launcher.
    pub stops: Stops,
    /// Its input is a file, and so is always ready to be read.
    pub is_input_ready: bool,
    /// For each stream, whether its other end is a terminal.
    pub is_terminal: [bool; 3],
}

impl HostNote {
    /// How long the note is.
    pub const BYTES: usize = 38;
    /// What the image has in the note's place. The launcher finds that place by this text.
    pub const BLANK: [u8; Self::BYTES] = *b"The launcher writes a note here.\0\0\0\0\0\0";

    /// The note as it is written into the image.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; _];
        bytes[..32].copy_from_slice(&self.seed);
        bytes[32] = self.link as u8;
        bytes[33] = self.is_input_ready.into();
        bytes[34] = self.stops as u8;
        bytes[35..].copy_from_slice(&self.is_terminal.map(u8::from));
        bytes
    }

    /// Undoes [`HostNote::to_bytes`].
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        let [seed @ .., link, is_input_ready, stops, input, output, error] = bytes;
        let link = match link {
            0 => Carries::Nothing,
            1 => Carries::Folders,
            _ => Carries::Everything,
        };
        let stops = match stops {
            0 => Stops::Never,
            1 => Stops::AtFailures,
            _ => Stops::ForGdb,
        };
        let is_terminal = [input != 0, output != 0, error != 0];
        Self { seed, link, stops, is_input_ready: is_input_ready != 0, is_terminal }
    }
}
