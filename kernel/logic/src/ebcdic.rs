//! Printable ASCII to and from EBCDIC, the character code of IBM's consoles and printers. The
//! variant is code page 1047.

/// The EBCDIC for ASCII 0x20 to 0x7E.
const PRINTABLE: [u8; 95] = *b"\x40\x5A\x7F\x7B\x5B\x6C\x50\x7D\x4D\x5D\x5C\x4E\x6B\x60\x4B\x61\
    \xF0\xF1\xF2\xF3\xF4\xF5\xF6\xF7\xF8\xF9\x7A\x5E\x4C\x7E\x6E\x6F\
    \x7C\xC1\xC2\xC3\xC4\xC5\xC6\xC7\xC8\xC9\xD1\xD2\xD3\xD4\xD5\xD6\
    \xD7\xD8\xD9\xE2\xE3\xE4\xE5\xE6\xE7\xE8\xE9\xAD\xE0\xBD\x5F\x6D\
    \x79\x81\x82\x83\x84\x85\x86\x87\x88\x89\x91\x92\x93\x94\x95\x96\
    \x97\x98\x99\xA2\xA3\xA4\xA5\xA6\xA7\xA8\xA9\xC0\x4F\xD0\xA1";

const TAB: u8 = 0x05;
const QUESTION_MARK: u8 = 0x6F;
const ASCII_SUBSTITUTE: u8 = 0x1A;

/// The EBCDIC for an ASCII character. Anything unprintable becomes a question mark.
pub fn from_ascii(byte: u8) -> u8 {
    *PRINTABLE.get(usize::from(byte.wrapping_sub(b' '))).unwrap_or(&QUESTION_MARK)
}

/// The ASCII for an EBCDIC character. Anything but a tab or a printable character becomes the
/// control character SUB.
pub fn to_ascii(byte: u8) -> u8 {
    match PRINTABLE.iter().position(|&known| known == byte) {
        Some(at) => b' ' + at as u8,
        None if byte == TAB => b'\t',
        None => ASCII_SUBSTITUTE,
    }
}
