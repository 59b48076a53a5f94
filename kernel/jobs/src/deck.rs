//! A deck as the kernel receives it, and the reasons for which one is refused.
//!
//! [`upper_logic::job`] has the format: a JOB card, the arguments, and an ELF file.

use core::fmt;
use logic::dispatch::Refusal;
use logic::name::Name;
use paging::Unfit;
use supervisor::recovery::Step;
use supervisor::wto_once;
use upper_logic::elf;
use upper_logic::job::{self, Deck, MAX_JOBS};
use upper_logic::spool::{DECK_TRACKS, RECORD};

/// A deck, read a piece at a time, so that the kernel needs no buffer for the whole of it.
pub trait Cards {
    /// The bytes in hand. The first piece has at least [`Deck::HEAD_BYTES`], or is the whole deck.
    fn piece(&self) -> &[u8];

    /// How many bytes of the deck come before that piece.
    fn offset(&self) -> usize;

    /// Moves to the next piece. Returns false at the end of the deck.
    fn advance(&mut self) -> bool;
}

/// A deck that is in storage already is one piece.
impl Cards for &[u8] {
    fn piece(&self) -> &[u8] {
        self
    }

    fn offset(&self) -> usize {
        0
    }

    fn advance(&mut self) -> bool {
        false
    }
}

/// Why a deck has not become a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// Its JOB card or its ELF file is wrong.
    Deck(job::Error),
    /// The operator has put another deck in the reader before this one had been read.
    CutOff,
    /// The table of jobs is full.
    TooManyJobs,
    /// Its program cannot be given the storage that it needs.
    Storage(Unfit),
    /// Its arguments do not fit on its stack.
    StackTooSmall,
    /// It has a folder, and there is no launcher to give that.
    NoLink,
    /// Its first task cannot be created.
    Task(Refusal),
    /// This system is in a complex, and is not the *global*, the one that takes in jobs.
    NotGlobal,
    /// It is larger than the room that the spool has for one deck.
    TooLargeToSpool,
    /// The spool already holds all the jobs that it can, which is this many.
    SpoolFull(usize),
    /// The deck before it is still on its way to the spool.
    SpoolBusy,
}

impl Refused {
    /// The deck ends before its ELF file does.
    pub(crate) const TRUNCATED: Self = Self::Deck(job::Error::Program(elf::Error::Truncated));
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Deck(why) => why.fmt(f),
            Self::CutOff => f.write_str(
                "the card reader was changed while its deck was being read; submit it again",
            ),
            Self::TooManyJobs => write!(f, "{MAX_JOBS} jobs are running"),
            Self::Storage(why) => why.fmt(f),
            Self::StackTooSmall => f.write_str("its arguments do not fit on its stack"),
            Self::NoLink => f.write_str("it needs a folder, which only vs2mp's --dir can give"),
            Self::Task(why) => why.fmt(f),
            Self::NotGlobal => f.write_str("jobs enter at the global, which this system is not"),
            Self::TooLargeToSpool => {
                write!(f, "the spool takes decks of up to {}K", DECK_TRACKS * RECORD / 1024)
            }
            Self::SpoolFull(jobs) => {
                write!(f, "the spool is full (its size is {jobs}); submit it when a job has ended")
            }
            Self::SpoolBusy => f.write_str("the spool has not yet taken the last deck"),
        }
    }
}

impl From<Unfit> for Refused {
    fn from(why: Unfit) -> Self {
        Self::Storage(why)
    }
}

/// Tells the operator that the deck of job `name` is refused, unless `step` is done already.
pub fn announce_refusal(step: Step<'_>, name: Name, why: impl fmt::Display) {
    wto_once!(step, DeckRefused, "{name} is refused: {why}");
}

/// Refuses a deck whose ELF file, of which `length` bytes have come, is shorter than its JOB card
/// or its own headers say.
pub fn check_length(deck: &Deck, length: usize) -> Result<(), Refused> {
    let expected = deck.card.size.unwrap_or(0).max(deck.program.file_bytes());
    if length < expected {
        return Err(Refused::TRUNCATED);
    }
    Ok(())
}
