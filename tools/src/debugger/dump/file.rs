//! A dump's file: a line that gives its version, and then one gzip stream.
//! In that are the head, as a line of JSON, and the storage.

use super::Dump;
use crate::host::memory;
use anyhow::{Context, Result, bail, ensure};
use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};

const LABEL: &str = "VS2MP DUMP ";
const VERSION: u32 = 1;
/// More than any dump holds, so that a forged one cannot ask for all the host's memory.
const MOST_BYTES: u64 = 600 << 20;

impl Dump {
    pub fn write(&self, mut file: impl Write) -> Result<()> {
        writeln!(file, "{LABEL}{VERSION}")?;
        let mut stream = GzEncoder::new(file, Compression::fast());
        writeln!(stream, "{}", serde_json::to_string(&self.head)?)?;
        stream.write_all(&self.storage)?;
        Ok(stream.finish()?.flush()?)
    }

    pub fn read(file: impl Read) -> Result<Self> {
        let mut file = BufReader::new(file);
        let mut label = Vec::new();
        file.by_ref().take(32).read_until(b'\n', &mut label)?;
        ensure!(!label.is_empty(), "it is empty");
        let label = String::from_utf8_lossy(&label);
        ensure!(!format!("{LABEL}{VERSION}").starts_with(&*label), "it is cut short");
        let version = label.strip_prefix(LABEL).and_then(|rest| rest.trim().parse::<u32>().ok());
        let version = version.context("it is not a dump of vs2mp")?;
        ensure!(
            version == VERSION,
            "its format is version {version}, and this vs2mp reads {VERSION}"
        );

        let mut contents = Vec::new();
        let stream = GzDecoder::new(file).take(MOST_BYTES);
        if let Err(error) = memory::read_to_end(stream, 0, &mut contents) {
            // An error that is not the stream's says that memory is short.
            let error: io::Error = error.downcast()?;
            ensure!(error.kind() != ErrorKind::UnexpectedEof, "it is cut short");
            bail!("it is damaged: {error}");
        }
        ensure!((contents.len() as u64) < MOST_BYTES, "it is too large to be a dump");
        let end = contents.iter().position(|&byte| byte == b'\n').context("it is damaged")?;
        let head = serde_json::from_slice(&contents[..end]).context("it is damaged")?;
        contents.drain(..=end);
        Ok(Self { head, storage: contents })
    }
}
