//! What is wrong with a line that is not a command.

use super::{MAX_COMMAND, verbs};
use crate::cpus::MAX_CPUS;
use crate::spelling::hint;
use core::fmt;

/// Why a line is not a command. Its `Display` is the answer to the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error<'a> {
    /// The line has no word in it.
    Empty,
    /// It has more than [`MAX_COMMAND`] characters.
    TooLong,
    /// It has a character that is neither printable ASCII nor a tab.
    NotAscii {
        /// Where the first such character is, counting from 1.
        column: usize,
    },
    /// Its first word, which is given, is no command.
    UnknownVerb(&'a str),
    /// An operand is wrong or missing, or there is one too many.
    Expected {
        /// What should have come.
        what: &'static str,
        /// What came instead. It is empty at the end of the line.
        found: &'a str,
    },
    /// The word that is given is not the address of a CPU.
    NoSuchCpu(&'a str),
}

impl fmt::Display for Error<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Empty => write!(f, "the line is empty; HELP lists the commands"),
            Self::TooLong => write!(f, "a command has at most {MAX_COMMAND} characters"),
            Self::NotAscii { column } => {
                write!(f, "column {column} is not printable ASCII, which is all that commands use")
            }
            Self::UnknownVerb(verb) => {
                let guess = hint(verb, verbs());
                write!(f, "'{verb:.24}' is not a command; {guess}HELP lists the commands")
            }
            Self::Expected { what, found: "" } => write!(f, "expected {what}"),
            Self::Expected { what, found } => write!(f, "expected {what}, not '{found:.24}'"),
            Self::NoSuchCpu(word) => {
                write!(f, "'{word:.24}' is not a CPU address; they run from 0 to {}", MAX_CPUS - 1)
            }
        }
    }
}
