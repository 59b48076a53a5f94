//! Names of jobs, tasks and routines.

use core::fmt;

/// One to eight capital letters and digits, as in VS2. A name fits a
/// doubleword, so one store writes it whole.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Name([u8; 8]);

impl Name {
    /// The name with this text, for a name that is written in the source.
    pub const fn new(text: &str) -> Self {
        Self::parse(text).expect("a name is 1 to 8 letters and digits")
    }

    /// The name with this text, in capitals, if the text is 1 to 8 letters and digits.
    pub const fn parse(text: &str) -> Option<Self> {
        let text = text.as_bytes();
        let mut name = [b' '; 8];
        if text.is_empty() || text.len() > name.len() {
            return None;
        }
        let mut at = 0;
        while at < text.len() {
            if !text[at].is_ascii_alphanumeric() {
                return None;
            }
            name[at] = text[at].to_ascii_uppercase();
            at += 1;
        }
        Some(Self(name))
    }

    /// The name as a doubleword, for an atomic variable. It is padded with blanks.
    pub const fn to_bits(self) -> u64 {
        u64::from_be_bytes(self.0)
    }

    /// The name that [`Name::to_bits`] made this of. Nothing is checked, so zero can stand for no
    /// name.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits.to_be_bytes())
    }

    /// The name's text, without its padding.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or("?").trim_ascii_end()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
