//! Cutting a command into words, and reading each kind of operand.

use super::{DeviceList, Error, Vary};
use crate::cpus::Cpu;
use crate::name::Name;
use crate::spelling::is_near_miss;
use core::ops::Range;

/// What is left of a line. Most of its methods take the next word, and parse it as their names say.
#[derive(Clone)]
pub(super) struct Words<'a> {
    line: &'a str,
    rest: &'a str,
}

fn is_separator(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b',' | b'(' | b')' | b'=')
}

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        Self { line, rest: line }
    }

    /// How much of the line has been taken.
    pub fn place(&self) -> usize {
        self.line.len() - self.rest.len()
    }

    /// How many separators come before the next word.
    fn separators(&self) -> usize {
        self.rest.bytes().take_while(|&byte| is_separator(byte)).count()
    }

    /// Whether nothing is left but a comment. In MVS one blank begins it. Here one blank may stand
    /// for a comma, so it takes two.
    pub fn is_at_end(&self) -> bool {
        let before = &self.line.as_bytes()[..self.place() + self.separators()];
        self.is_empty() || matches!(before, [.., b' ' | b'\t', b' ' | b'\t'])
    }

    /// Whether the next word is `operand`, or is like it and does not begin a phrase.
    fn may_mean(&self, operand: &str) -> bool {
        let mut after = self.clone();
        let word = after.next().unwrap_or("");
        word.eq_ignore_ascii_case(operand) || is_near_miss(word, operand) && after.is_at_end()
    }

    pub fn next(&mut self) -> Option<&'a str> {
        let text = &self.rest[self.separators()..];
        let (word, rest) = text.split_at(text.bytes().position(is_separator).unwrap_or(text.len()));
        self.rest = rest.get(1..).unwrap_or("");
        (!word.is_empty()).then_some(word)
    }

    /// The next word, which is not taken. It is empty at the end of the line.
    pub fn peek(&self) -> &'a str {
        self.clone().next().unwrap_or("")
    }

    pub fn is_empty(&self) -> bool {
        self.peek().is_empty()
    }

    pub fn next_is_number(&self) -> bool {
        self.peek().starts_with(|c: char| c.is_ascii_digit())
    }

    /// Takes a word that must be among `from`, and gives its value there. `what` is for the error.
    pub fn one_of<T: Copy>(
        &mut self,
        what: &'static str,
        from: &[(&str, T)],
    ) -> Result<T, Error<'a>> {
        let found = self.next().unwrap_or("");
        let choice = from.iter().find(|(word, _)| word.eq_ignore_ascii_case(found));
        choice.map(|&(_, value)| value).ok_or(Error::Expected { what, found })
    }

    /// Gives true for ONLINE.
    pub fn online_or_offline(&mut self) -> Result<bool, Error<'a>> {
        self.one_of("ONLINE or OFFLINE", &[("ONLINE", true), ("OFFLINE", false)])
    }

    pub fn online_offline_or_force(&mut self) -> Result<Vary, Error<'a>> {
        let is_online = self.online_or_offline()?;
        if is_online {
            Ok(Vary::Online)
        } else if self.is_at_end() && !self.may_mean("FORCE") {
            Ok(Vary::Offline)
        } else {
            self.one_of("FORCE or nothing", &[("FORCE", Vary::Force)])
        }
    }

    /// Takes the next word if it is `word`, and tells whether it was.
    pub fn skip(&mut self, word: &str) -> bool {
        let is_next = self.peek().eq_ignore_ascii_case(word);
        if is_next {
            self.next();
        }
        is_next
    }

    pub fn device(&mut self, what: &'static str) -> Result<u16, Error<'a>> {
        let found = self.next().unwrap_or("");
        u16::from_str_radix(found, 16).or(Err(Error::Expected { what, found }))
    }

    /// One or more device numbers or ranges of them, as in `(000E,0130-0133)`.
    pub fn devices(&mut self, what: &'static str) -> Result<DeviceList, Error<'a>> {
        let mut list = DeviceList::EMPTY;
        while let Some((first, last)) = device_range(self.peek()) {
            let found = self.next().unwrap_or("");
            if first > last {
                return Err(Error::Expected { what: "a range that rises", found });
            }
            if !list.add(first, last) {
                return Err(Error::Expected { what: "at most 8 devices and ranges", found });
            }
        }
        if list == DeviceList::EMPTY {
            return Err(Error::Expected { what, found: self.peek() });
        }
        Ok(list)
    }

    /// Two addresses, with a separator or a hyphen between. The second is the end, or the last
    /// byte.
    pub fn storage(&mut self) -> Result<Range<usize>, Error<'a>> {
        const PAGE: usize = 4096;
        let first = self.next().unwrap_or("");
        let (from, to) = match first.split_once('-') {
            Some(both) => both,
            None => (first, self.next().unwrap_or("")),
        };
        let Some(start) = address(from).filter(|start| start % PAGE == 0) else {
            let what = "an address on a 4K boundary, as in 8M";
            return Err(Error::Expected { what, found: from });
        };
        // An odd address is the last byte, so the end is one more.
        let end = address(to).map(|end| end.saturating_add(end % 2));
        let Some(end) = end.filter(|&end| end % PAGE == 0 && end > start) else {
            return Err(Error::Expected { what: "a later address on a 4K boundary", found: to });
        };
        Ok(start..end)
    }

    pub fn name(&mut self) -> Result<Name, Error<'a>> {
        let found = self.next().unwrap_or("");
        Name::parse(found)
            .ok_or(Error::Expected { what: "a name of 1 to 8 letters and digits", found })
    }

    pub fn cpu(&mut self) -> Result<Cpu, Error<'a>> {
        let word = self.next().ok_or(Error::Expected { what: "a CPU address", found: "" })?;
        word.parse().ok().and_then(Cpu::new).ok_or(Error::NoSuchCpu(word))
    }
}

/// Parses a storage address, which is decimal with K or M, or else hex.
fn address(word: &str) -> Option<usize> {
    let scaled = |suffix: [char; 2], scale| {
        word.strip_suffix(suffix)?.parse::<usize>().ok()?.checked_mul(scale)
    };
    scaled(['K', 'k'], 1 << 10)
        .or(scaled(['M', 'm'], 1 << 20))
        .or(usize::from_str_radix(word, 16).ok())
}

/// Parses `0130-0133`, or one device number, as the first and the last of a range.
fn device_range(word: &str) -> Option<(u16, u16)> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    u16::from_str_radix(first, 16).ok().zip(u16::from_str_radix(last, 16).ok())
}
