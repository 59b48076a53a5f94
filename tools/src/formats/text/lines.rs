//! Reading text a line at a time.

use encoding_rs::{Decoder, UTF_8};
use std::io::{self, BufRead, Bytes};

/// The most bytes of a line that are used.
pub const LONGEST_LINE: usize = 65_536;

/// The lines of a stream, with LF, CR or both at their ends.
///
/// The stream is in UTF-8, or in UTF-16 if it begins with that byte-order mark. A byte that makes no
/// sense becomes [`char::REPLACEMENT_CHARACTER`].
///
/// Each line is given as soon as it has come, and no byte after it is read. One that is too long is
/// given, cut short, as soon as it is longer than [`LONGEST_LINE`], and the rest of it is passed over.
pub struct Lines<R> {
    bytes: Bytes<R>,
    decoder: Decoder,
    /// The letters that have been decoded, and not yet taken.
    decoded: String,
    has_ended: bool,
    /// The last line ended with CR, so an LF now belongs to it.
    is_after_cr: bool,
    /// The last line has been cut short.
    is_skipping: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(source: R) -> Self {
        Self {
            bytes: source.bytes(),
            decoder: UTF_8.new_decoder(),
            // The decoder writes only into spare capacity. One byte can complete a few letters at most.
            decoded: String::with_capacity(32),
            has_ended: false,
            is_after_cr: false,
            is_skipping: false,
        }
    }

    fn next_letter(&mut self) -> io::Result<Option<char>> {
        while self.decoded.is_empty() {
            if self.has_ended {
                return Ok(None);
            }
            let byte = self.bytes.next().transpose()?;
            self.has_ended = byte.is_none();
            _ = self.decoder.decode_to_string(byte.as_slice(), &mut self.decoded, self.has_ended);
        }
        Ok(Some(self.decoded.remove(0)))
    }

    /// The next line, without its end.
    fn next_line(&mut self) -> io::Result<Option<String>> {
        let mut line = String::new();
        while let Some(letter) = self.next_letter()? {
            let was_after_cr = self.is_after_cr;
            self.is_after_cr = letter == '\r';
            match letter {
                '\n' if was_after_cr => {}
                '\r' | '\n' if self.is_skipping => self.is_skipping = false,
                '\r' | '\n' => return Ok(Some(line)),
                _ if self.is_skipping => {}
                _ => line.push(letter),
            }
            if line.len() > LONGEST_LINE {
                self.is_skipping = true;
                break;
            }
        }
        Ok(Some(line).filter(|line| !line.is_empty()))
    }
}

impl<R: BufRead> Iterator for Lines<R> {
    type Item = io::Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_line().transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Vec<String> {
        Lines::new(bytes).map(Result::unwrap).collect()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        let lines = ["D T", "", "dump “é\u{A0}–😀”"];
        for end in ["\n", "\r", "\r\n"] {
            for last in ["", end] {
                let text = lines.join(end) + last;
                let marked = format!("\u{FEFF}{text}");
                let little: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<_> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big] {
                    assert_eq!(read(bytes), lines, "{bytes:X?}");
                }
            }
        }
    }

    #[test]
    fn a_stray_byte_spoils_nothing_but_itself() {
        let lines = read(b"\xEF\xBB# Zo\xEB\nD T\n\xE2\x80");
        assert_eq!(lines, ["\u{FFFD}# Zo\u{FFFD}", "D T", "\u{FFFD}"]);
    }

    /// At a terminal, to read further would be to wait for the next line.
    #[test]
    fn nothing_after_a_short_line_is_read() {
        let mut source = &b"\nrest"[..];
        assert_eq!(Lines::new(&mut source).next().unwrap().unwrap(), "");
        assert_eq!(source, b"rest");
    }

    #[test]
    fn a_line_with_no_end_is_given_at_the_limit() {
        let endless = io::BufReader::new(io::repeat(b'D'));
        let line = Lines::new(endless).next().unwrap().unwrap();
        assert_eq!(line.len(), LONGEST_LINE + 1);
    }

    #[test]
    fn the_rest_of_a_long_line_is_not_taken_for_another() {
        let text = format!("{}quit\r\nD T", "#".repeat(LONGEST_LINE + 1));
        assert_eq!(read(text.as_bytes())[1..], ["D T"]);
    }
}
