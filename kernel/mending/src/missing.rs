//! Telling an instruction that the machine lacks from bytes that are no instruction at all.

use crate::Code;
use core::fmt;

/// An instruction that real machines have, and an emulator may not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    /// PFPO (perform floating-point operation), which is as old as the z9.
    Pfpo,
    /// One of the vector facility's, which came with the z13.
    Vector,
    /// Some other that came with this model, which is later than the z196.
    Since(&'static str),
}

impl Missing {
    /// What `code` is, given that the machine has refused it as no operation.
    pub fn of(code: Code) -> Option<Self> {
        // The operation code is the first byte, and either the second or the last.
        let rest = if matches!(code[0], 0xE3 | 0xEB..=0xED) { code[5] } else { code[1] };
        let model = match (code[0], rest) {
            (0x01, 0x0A) => return Some(Self::Pfpo),
            (0xE6 | 0xE7, _) => return Some(Self::Vector),
            (0xB2, 0xE8 | 0xEC | 0xF8 | 0xFC) | (0xE3, 0x25) | (0xE5, 0x60 | 0x61) => "zEC12",
            (0xB9, 0x3C | 0xE0)
            | (0xE3, 0x2A | 0x3A | 0x3B)
            | (0xEB, 0xE0 | 0xE1)
            | (0xEC, 0x42 | 0x46 | 0x4E)
            | (0xED, 0xAC..=0xAF) => "z13",
            (0xB9, 0x29 | 0xEC | 0xED | 0xFD)
            | (0xE3, 0x38 | 0x39 | 0x3C | 0x47..=0x49 | 0x4C | 0x4D | 0x53 | 0x83 | 0x84) => "z14",
            (0xB9, 0x38..=0x3A | 0x64..=0x67 | 0x74..=0x77 | 0xC0 | 0xE3 | 0xE5 | 0xF0 | 0xF5)
            | (0xE5, 0x0A) => "z15",
            _ => return None,
        };
        Some(Self::Since(model))
    }

    /// The oldest model that a program with this instruction can have been built for, if that is
    /// later than the z196.
    pub fn model(self) -> Option<&'static str> {
        match self {
            Self::Pfpo => None,
            Self::Vector => Some("z13"),
            Self::Since(model) => Some(model),
        }
    }
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pfpo => f.write_str("the decimal conversion PFPO"),
            Self::Vector => f.write_str("the vector instruction"),
            Self::Since(model) => write!(f, "the {model} instruction"),
        }
    }
}
