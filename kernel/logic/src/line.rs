//! A console line, formatted without allocating.

use crate::message::MAX_LINE;
use core::fmt;

/// Up to [`MAX_LINE`] bytes. What does not fit is dropped.
#[derive(Clone, Copy)]
pub struct Line {
    bytes: [u8; MAX_LINE],
    length: usize,
}

impl Line {
    /// A line with nothing in it.
    pub const EMPTY: Self = Self { bytes: [0; MAX_LINE], length: 0 };

    /// A line with as much of `text` as fits.
    pub fn format(text: fmt::Arguments<'_>) -> Self {
        let mut line = Self::EMPTY;
        let _ = fmt::write(&mut line, text);
        line
    }

    /// The line's text.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// The same as a string, or a question mark if it is not UTF-8.
    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).unwrap_or("?")
    }
}

impl Extend<u8> for Line {
    fn extend<I: IntoIterator<Item = u8>>(&mut self, bytes: I) {
        let mut length = self.length;
        for (place, byte) in self.bytes[length..].iter_mut().zip(bytes) {
            *place = byte;
            length += 1;
        }
        self.length = length;
    }
}

impl FromIterator<u8> for Line {
    fn from_iter<I: IntoIterator<Item = u8>>(bytes: I) -> Self {
        let mut line = Self::EMPTY;
        line.extend(bytes);
        line
    }
}

impl fmt::Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let count = text.len().min(MAX_LINE - self.length);
        self.bytes[self.length..][..count].copy_from_slice(&text.as_bytes()[..count]);
        self.length += count;
        Ok(())
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
