//! Passing a job's output and errors on to the launcher's own.
//!
//! One job's bytes go to a file or a pipe exactly as they are. Only for a terminal are they made safe.
//! Each line carries its job's number wherever it could be taken for another job's, or the system's.

use crate::formats::job::printable;
use crate::host::{print, temporary};
use anyhow::{Context, Result};
use std::io::{self, BufReader, IsTerminal, Read, Seek, Write};
use std::sync::Mutex;
use tempfile::SpooledTempFile;
use upper_logic::link::Stream;

/// What is held back stays in memory up to this many bytes, and then goes to a temporary file.
const IN_MEMORY: usize = 64 << 10;

/// For standard output and standard error, the job that has left its last line unfinished there.
static OPEN_LINES: Mutex<[Option<String>; 2]> = Mutex::new([None, None]);

/// Where one job's output and errors go.
pub struct Output {
    job: String,
    /// No other job is writing.
    is_alone: bool,
    /// What is being held back, if that is done. Each record is a stream's number, a length of 32
    /// bits, and the bytes.
    held: Option<SpooledTempFile>,
    /// For each stream, the start of a character whose other bytes have yet to come.
    unfinished: [Vec<u8>; 3],
}

impl Output {
    /// With `holds`, nothing is shown until it is [released](Self::release).
    pub fn new(job: &str, is_alone: bool, holds: bool) -> Self {
        let held = holds.then(|| SpooledTempFile::new(IN_MEMORY));
        Self { job: job.to_owned(), is_alone, held, unfinished: Default::default() }
    }

    /// Waits for as long as the reader of that stream takes.
    pub fn write(&mut self, stream: Stream, bytes: &[u8]) -> Result<()> {
        let Some(held) = &mut self.held else {
            self.show(stream, bytes);
            return Ok(());
        };
        let record = [&[stream as u8][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat();
        held.write_all(&record).with_context(temporary::cannot_write)
    }

    /// Shows all that has been held back.
    pub fn release(&mut self) -> Result<()> {
        let Some(mut held) = self.take_held() else { return Ok(()) };
        let mut left = held.stream_position()?;
        held.rewind()?;
        let mut records = BufReader::new(held);
        while left > 0 {
            let mut head = [0; 5];
            records.read_exact(&mut head)?;
            let [stream, length @ ..] = head;
            let mut bytes = vec![0; u32::from_be_bytes(length) as usize];
            records.read_exact(&mut bytes)?;
            self.show(Stream::ALL[usize::from(stream)], &bytes);
            left -= (head.len() + bytes.len()) as u64;
        }
        Ok(())
    }

    /// Drops all that has been held back.
    pub fn discard(&mut self) {
        self.take_held();
    }

    /// Shows all that is left, as the job has ended.
    pub fn finish(&mut self) -> Result<()> {
        self.release()?;
        for stream in [Stream::Output, Stream::Error] {
            let rest = std::mem::take(&mut self.unfinished[stream as usize]);
            self.show_marked(stream, printable(&rest).as_bytes());
        }
        Ok(())
    }

    fn take_held(&mut self) -> Option<SpooledTempFile> {
        let held = self.held.as_mut()?;
        Some(std::mem::replace(held, SpooledTempFile::new(IN_MEMORY)))
    }

    fn show(&mut self, stream: Stream, bytes: &[u8]) {
        if !is_terminal(stream) {
            return self.show_marked(stream, bytes);
        }
        let mut text = std::mem::take(&mut self.unfinished[stream as usize]);
        text.extend(bytes);
        self.unfinished[stream as usize] = text.split_off(text.len() - unfinished_bytes(&text));
        self.show_marked(stream, printable(&text).as_bytes());
    }

    fn show_marked(&self, stream: Stream, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        let mut open_lines = OPEN_LINES.lock().expect("no writer panics");
        let open_line = &mut open_lines[place_of(stream)];
        if self.is_alone && !is_terminal(stream) {
            put(stream, bytes);
        } else {
            let mut text = Vec::new();
            if open_line.take_if(|job| *job != self.job).is_some() {
                text.push(b'\n');
            }
            for (n, line) in bytes.split_inclusive(|&byte| byte == b'\n').enumerate() {
                if n > 0 || open_line.is_none() {
                    text.extend(format!("{}| ", self.job).bytes());
                }
                text.extend(line);
            }
            put(stream, &text);
        }
        *open_line = (!bytes.ends_with(b"\n")).then(|| self.job.clone());
    }
}

/// Writes a line of the launcher's own to standard error, after ending any line that a job has begun there.
pub fn say(line: impl std::fmt::Display) {
    let mut open_lines = OPEN_LINES.lock().expect("no writer panics");
    let was_open = open_lines[place_of(Stream::Error)].take().is_some();
    eprintln!("{}{line}", if was_open { "\n" } else { "" });
}

/// Notes that the user has ended the line on the terminal, by typing a line of input.
pub fn note_typed_line() {
    if is_terminal(Stream::Output) {
        OPEN_LINES.lock().expect("no writer panics")[place_of(Stream::Output)] = None;
    }
}

pub fn is_terminal(stream: Stream) -> bool {
    match stream {
        Stream::Input => io::stdin().is_terminal(),
        Stream::Output => io::stdout().is_terminal(),
        Stream::Error => io::stderr().is_terminal(),
    }
}

/// Its place in [`OPEN_LINES`]. On a terminal the two streams share their lines.
fn place_of(stream: Stream) -> usize {
    let is_shared = is_terminal(Stream::Output) && is_terminal(Stream::Error);
    usize::from(stream == Stream::Error && !is_shared)
}

/// A reader that has gone ends the launcher, and so the job, as it would end the program on Linux.
fn put(stream: Stream, bytes: &[u8]) {
    match stream {
        Stream::Error => print::bytes_or_exit(io::stderr().lock(), bytes),
        _ => print::bytes_or_exit(io::stdout().lock(), bytes),
    }
}

/// How many of the last bytes of `text` begin a character of UTF-8, and do not finish it.
fn unfinished_bytes(text: &[u8]) -> usize {
    let last = text.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
    let may_go_on = str::from_utf8(last).is_err_and(|error| error.error_len().is_none());
    if may_go_on { last.len() } else { 0 }
}
