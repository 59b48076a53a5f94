//! Reading lines, whatever their encoding and their ends.

use std::io::{self, BufRead, Bytes, Chain, Cursor, Read};

/// The most bytes of a line that are used.
pub const LONGEST_LINE: usize = 65_536;

const CR: u16 = b'\r' as u16;
const LF: u16 = b'\n' as u16;

/// The lines of a stream in UTF-8, UTF-16 or Windows-1252, with LF, CR or both at their ends.
///
/// Each is given as soon as it has come. One that is too long is given, cut short, as soon as it is
/// longer than [`LONGEST_LINE`], and the rest of it is passed over.
pub struct Lines<R> {
    /// The first two bytes have been looked at, and are put back in front.
    bytes: Bytes<Chain<Cursor<Vec<u8>>, R>>,
    encoding: Encoding,
    /// The last line ended with CR, so an LF now belongs to it.
    is_after_cr: bool,
    /// The last line has been cut short.
    is_skipping: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    /// UTF-8, or for a line that is not valid as that, Windows-1252.
    Narrow,
    Utf16Little,
    Utf16Big,
}

impl<R: BufRead> Lines<R> {
    /// Waits for the first two bytes, which tell the encoding.
    pub fn new(mut source: R) -> io::Result<Self> {
        let mut start = Vec::new();
        source.by_ref().take(2).read_to_end(&mut start)?;
        // UTF-16 begins with a byte-order mark, or else with a letter that has a zero byte.
        let encoding = match start[..] {
            [0xFF, 0xFE] | [1..=0x7F, 0] => Encoding::Utf16Little,
            [0xFE, 0xFF] | [0, 1..=0x7F] => Encoding::Utf16Big,
            _ => Encoding::Narrow,
        };
        let bytes = Cursor::new(start).chain(source).bytes();
        Ok(Self { bytes, encoding, is_after_cr: false, is_skipping: false })
    }

    /// The next byte, or the next two of UTF-16.
    fn unit(&mut self) -> io::Result<Option<u16>> {
        let Some(first) = self.bytes.next().transpose()? else { return Ok(None) };
        if self.encoding == Encoding::Narrow {
            return Ok(Some(first.into()));
        }
        Ok(Some(match self.bytes.next().transpose()? {
            None => char::REPLACEMENT_CHARACTER as u16,
            Some(second) if self.encoding == Encoding::Utf16Big => {
                u16::from_be_bytes([first, second])
            }
            Some(second) => u16::from_le_bytes([first, second]),
        }))
    }

    /// The units of the next line, without its end.
    fn units(&mut self) -> io::Result<Option<Vec<u16>>> {
        let mut line = Vec::new();
        while let Some(unit) = self.unit()? {
            let was_after_cr = self.is_after_cr;
            self.is_after_cr = unit == CR;
            match unit {
                LF if was_after_cr => {}
                CR | LF if self.is_skipping => self.is_skipping = false,
                CR | LF => return Ok(Some(line)),
                _ if self.is_skipping => {}
                _ => line.push(unit),
            }
            if line.len() > LONGEST_LINE {
                self.is_skipping = true;
                break;
            }
        }
        Ok(Some(line).filter(|line| !line.is_empty()))
    }

    fn decode(&self, units: &[u16]) -> String {
        if self.encoding != Encoding::Narrow {
            return String::from_utf16_lossy(units);
        }
        let bytes = units.iter().map(|&unit| unit as u8);
        String::from_utf8(bytes.clone().collect())
            .unwrap_or_else(|_| bytes.map(from_windows_1252).collect())
    }
}

impl<R: BufRead> Iterator for Lines<R> {
    type Item = io::Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        self.units().map(|units| units.map(|units| self.decode(&units))).transpose()
    }
}

/// It is Latin-1, which is the start of Unicode, but for 32 codes.
fn from_windows_1252(byte: u8) -> char {
    const FROM_80: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8D}Ž\u{8F}\u{90}‘’“”•–—˜™š›œ\u{9D}žŸ";
    let special = byte.checked_sub(0x80).and_then(|place| FROM_80.chars().nth(place.into()));
    special.unwrap_or(byte.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Vec<String> {
        Lines::new(bytes).unwrap().map(Result::unwrap).collect()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        let lines = ["D T", "", "dump “é\u{A0}–”"];
        for end in ["\n", "\r", "\r\n"] {
            for last in ["", end] {
                let text = lines.join(end) + last;
                let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                let windows =
                    [b"D T", end.as_bytes(), end.as_bytes(), b"dump \x93\xE9\xA0\x96\x94"];
                for bytes in [text.as_bytes(), &little, &big, &windows.concat()] {
                    assert_eq!(read(bytes), lines, "{bytes:X?}");
                }
            }
        }
    }

    #[test]
    fn a_line_with_no_end_is_given_at_the_limit() {
        let endless = io::BufReader::new(io::repeat(b'D'));
        let line = Lines::new(endless).unwrap().next().unwrap().unwrap();
        assert_eq!(line.len(), LONGEST_LINE + 1);
    }

    #[test]
    fn the_rest_of_a_long_line_is_not_taken_for_another() {
        let text = format!("{}quit\r\nD T", "#".repeat(LONGEST_LINE + 1));
        assert_eq!(read(text.as_bytes())[1..], ["D T"]);
    }
}
