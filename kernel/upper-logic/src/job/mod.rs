//! A job: its deck of cards, its address space, its output and its end.
//!
//! A job is one run of a user's program. It comes in by the card reader, as a *deck*: a JOB card in
//! ASCII, the arguments padded to whole cards, and an ELF file. A bare ELF file is a deck too, with
//! every default.

mod card;
mod extras;

use card::Statement;
pub use card::{JobCard, Word};
pub use extras::{Abi, Extras, MAX_TRIES, STACK_SIZES};

use crate::elf::{self, Program};
use core::fmt::{self, Write};
use core::ops::{Range, RangeInclusive};
use logic::abend::Abend;
use logic::line::Line;

/// How many bytes a card has.
pub const CARD: usize = 80;
/// The version of the deck's format, which a JOB card gives as `V=`. Older decks are still read.
pub const DECK_VERSION: usize = 4;
/// How many jobs a system can have at once.
pub const MAX_JOBS: usize = 120;
/// The most bytes that a job's arguments can have in all, with a zero byte after each.
pub const MAX_ARGUMENT_BYTES: usize = 1040;
/// The most bytes that the name of a program's file can have.
pub const MAX_FILE_NAME: usize = 255;
/// How many lines a job may write before it gets abend 722.
pub const MAX_OUTPUT_LINES: u32 = 10_000;
/// The priorities that a job may ask for. Higher runs first.
pub const PRIORITIES: RangeInclusive<u8> = 1..=9;

/// The size of a job's address space.
pub const SPACE_BYTES: usize = 512 << 20;
/// The part of the address space in which a program may be loaded.
pub const PROGRAM_ADDRESSES: Range<usize> = 0x1_0000..256 << 20;
/// The address of the common system area: the last megabyte, which is the same in every address
/// space.
pub const COMMON: usize = SPACE_BYTES - (1 << 20);
/// The storage for jobs that are not paged, and whose virtual addresses equal their real ones
/// (V=R), in a machine that has that much. GNU ld puts a program at its start.
pub const REAL_AREA: Range<usize> = 16 << 20..20 << 20;

/// The first block of a paging volume has these bytes, and then the number of
/// pages that follow the first page, as a big-endian word. The digit is the format's version.
pub const VOLUME_LABEL: &[u8; 12] = b"VS2MP PAGE 1";

/// How a JOB card begins.
const SLASHES: &[u8] = b"//";
const EBCDIC_SLASHES: &[u8] = b"\x61\x61";

/// How many bytes at a program's entry point [`Deck::abi`] looks at.
pub const ENTRY_BYTES: usize = 16;

/// Why a deck is refused. Its `Display` is the reason for the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// Its JOB card is wrong, for the reason that is given.
    Card(&'static str),
    /// Its JOB card has this word, which is no option.
    UnknownWord(Word),
    /// It is a job for MVS, in job control language.
    Jcl,
    /// Its ELF file cannot be run.
    Program(elf::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Card(why) => write!(f, "its JOB card is wrong: {why}"),
            Self::UnknownWord(word) => write!(
                f,
                "its JOB card is wrong: '{word}' is not an option such as PRTY=n, CPUS=n, TIME=n or REAL"
            ),
            Self::Jcl => f.write_str(
                "it is JCL, and there is none here: a deck is a JOB card and an ELF file, as vs2mp deck makes",
            ),
            Self::Program(why) => why.fmt(f),
        }
    }
}

/// What the start of a deck says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deck {
    /// Its JOB card, or the default.
    pub card: JobCard,
    /// What else that card asks for.
    pub extras: Extras,
    /// What the headers of its ELF file say.
    pub program: Program,
    /// How many arguments it has.
    pub argument_count: usize,
    /// Where in the deck the arguments begin.
    arguments_start: usize,
    /// Where the ELF file does.
    pub file_start: usize,
}

impl Deck {
    /// How much of a deck [`Deck::parse`] needs, if there is that much.
    pub const HEAD_BYTES: usize =
        2 * CARD + (MAX_ARGUMENT_BYTES + MAX_FILE_NAME).next_multiple_of(CARD) + elf::HEADER_BYTES;

    /// Whether a file that begins so is meant to have a JOB card, in ASCII or in EBCDIC.
    pub fn has_job_card(head: &[u8]) -> bool {
        head.starts_with(SLASHES) || head.starts_with(EBCDIC_SLASHES)
    }

    /// Reads and checks `head`, the first [`Deck::HEAD_BYTES`] of a deck or all of a shorter one.
    pub fn parse(head: &[u8]) -> Result<Self, Error> {
        const TRUNCATED: Error = Error::Program(elf::Error::Truncated);
        if is_jcl(head) {
            return Err(Error::Jcl);
        }
        let Statement { card, extras, length: arguments_start } = match head.starts_with(SLASHES) {
            true if head.len() < CARD => return Err(TRUNCATED),
            true => Statement::parse(head)?,
            false => Statement::NONE,
        };
        let text_bytes = card.argument_bytes + extras.file_name_bytes;
        let file_start = arguments_start + text_bytes.next_multiple_of(CARD);
        let file = head.get(file_start..).ok_or(TRUNCATED)?;
        // What follows the file, such as the padding of its last card, is not part of it.
        let length = file.len().min(card.size.unwrap_or(usize::MAX));
        let program = Program::parse(&file[..length]).map_err(Error::Program)?;
        if card.size.is_some_and(|size| size < program.file_bytes()) {
            return Err(TRUNCATED);
        }
        let mut deck =
            Self { card, extras, program, argument_count: 0, arguments_start, file_start };
        deck.argument_count = deck.arguments(head).count();
        deck.abi(&[])?;
        Ok(deck)
    }

    /// Whether its job is to take checkpoints. A V=R job's pages cannot be guarded, so it takes none.
    pub fn has_checkpoints(&self) -> bool {
        !self.extras.no_rollback && !self.card.real
    }

    /// Whose service calls the program makes. `entry` is the code at its entry point, up to
    /// [`ENTRY_BYTES`] of it.
    pub fn abi(&self, entry: &[u8]) -> Result<Abi, Error> {
        let is_for_linux = self.program.is_for_linux() || is_start_of_musl(entry);
        let abi = self.extras.abi.unwrap_or(if is_for_linux { Abi::Linux } else { Abi::Vs2 });
        if self.card.real && abi == Abi::Linux {
            return Err(Error::Card("a Linux program cannot be REAL"));
        }
        // With no code to look at, it may yet turn out to be musl's.
        if self.extras.folder_blocks > 0 && abi != Abi::Linux && !entry.is_empty() {
            return Err(Error::Card("only a Linux program can have a folder"));
        }
        Ok(abi)
    }

    /// As [`Deck::abi`], for one who has all the `cards` that this was parsed from.
    pub fn abi_in(&self, cards: &[u8]) -> Result<Abi, Error> {
        let mut segments = self.program.place(0, &cards[self.file_start..]);
        let entry = segments.find_map(|(address, bytes)| {
            bytes.get(self.program.entry.checked_sub(address)?..).filter(|code| !code.is_empty())
        });
        self.abi(entry.unwrap_or_default())
    }

    /// The name of the program's file, if the deck has it. `head` must be what this was parsed from.
    pub fn file_name<'a>(&self, head: &'a [u8]) -> Option<&'a [u8]> {
        let start = self.arguments_start + self.card.argument_bytes;
        Some(&head[start..][..self.extras.file_name_bytes]).filter(|name| !name.is_empty())
    }

    /// The job's arguments, without their zero bytes. `head` must be what this was parsed from.
    pub fn arguments<'a>(&self, head: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + Clone {
        let bytes = &head[self.arguments_start..][..self.card.argument_bytes];
        bytes.split_inclusive(|&byte| byte == 0).map(|text| text.strip_suffix(&[0]).unwrap_or(text))
    }
}

/// Whether `code` is that with which a program of the C library musl begins. Such a file has no note
/// to say that it is for Linux. But no job for VS2 begins so, as it would lose both its arguments.
fn is_start_of_musl(code: &[u8]) -> bool {
    #[rustfmt::skip]
    let is_musl = matches!(code, [
        0xB9, 0x04, 0x00, 0x2F,             // LGR: register 2 gets the stack pointer,
        0xC0, 0x30, _, _, _, _,             // LARL: register 3 gets the address of a word,
        0xE3, 0x30, 0x30, 0x00, 0x00, 0x18, // AGF: and has that word added to it.
        ..
    ]);
    is_musl
}

/// Whether `head` is JCL: `//` in EBCDIC, or in ASCII with a step to execute and no ELF file.
fn is_jcl(head: &[u8]) -> bool {
    let has = |text: &[u8]| head.windows(text.len()).any(|part| part.eq_ignore_ascii_case(text));
    head.starts_with(EBCDIC_SLASHES)
        || head.starts_with(SLASHES) && !has(b"\x7FELF") && has(b" EXEC ")
}

/// How a job or one of its tasks ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Normally, with this return code.
    Returned(u32),
    /// Abnormally, with this abend.
    Abended(Abend),
}

impl Ending {
    /// The ending as one doubleword, for an atomic variable or the spool. It is never zero, so zero
    /// can mean "not yet".
    pub const fn to_bits(self) -> u64 {
        match self {
            Self::Returned(code) => 1 << 32 | code as u64,
            Self::Abended(abend) => 2 << 32 | abend.0 as u64,
        }
    }

    /// The ending that [`Ending::to_bits`] made this of, or `None` for zero.
    pub const fn from_bits(bits: u64) -> Option<Self> {
        match bits >> 32 {
            1 => Some(Self::Returned(bits as u32)),
            2 => Some(Self::Abended(Abend(bits as u16))),
            _ => None,
        }
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Returned(code) => write!(f, "RC={code}"),
            Self::Abended(code) => write!(f, "ABEND={code} ({})", code.meaning()),
        }
    }
}

/// Cuts a job's text into pieces of printable ASCII that fit a message, each
/// with whether it ends a line. Any other byte, a backslash, and a blank that
/// ends a piece become `\xNN`. A last newline adds no empty line.
pub fn output_pieces(text: &[u8]) -> impl Iterator<Item = (Line, bool)> {
    const LONGEST: usize = 110;
    let mut rest = Some(text.strip_suffix(b"\n").unwrap_or(text));
    core::iter::from_fn(move || {
        let mut text = rest?;
        let mut piece = Line::EMPTY;
        loop {
            let is_full = |piece: &Line, more| piece.as_bytes().len() + more >= LONGEST;
            match text {
                [] | [b'\n', ..] => {
                    rest = text.get(1..);
                    return Some((piece, true));
                }
                _ if is_full(&piece, 0) => {
                    rest = Some(text);
                    return Some((piece, false));
                }
                [byte, after @ ..] => {
                    let is_last = matches!(after, [] | [b'\n', ..]) || is_full(&piece, 1);
                    let _ = match byte {
                        b' ' if !is_last => piece.write_char(' '),
                        b'!'..=b'~' if *byte != b'\\' => piece.write_char((*byte).into()),
                        _ => write!(piece, "\\x{byte:02X}"),
                    };
                    text = after;
                }
            }
        }
    })
}
