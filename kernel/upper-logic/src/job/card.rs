//! The JOB card, with which a deck begins.
//!
//! It is written as in MVS's job control language (JCL): `//`, a name, `JOB`, and operands with
//! commas between them. A comment may follow after a blank, and columns 73 to 80 may number the card.
//! If the operands end with a comma, they go on on a second card, which begins with `// `.

use super::{Abi, CARD, DECK_VERSION, Error, Extras, MAX_ARGUMENT_BYTES, MAX_FILE_NAME};
use super::{PRIORITIES, STACK_SIZES};
use crate::files;
use core::fmt;
use core::ops::RangeInclusive;
use logic::cpus::CpuSet;
use logic::name::Name;
use logic::spelling::is_near_miss;

/// Where the sequence number begins, counting from 0.
const SEQUENCE_NUMBER: usize = 72;
/// MVS users write these on every card. They mean nothing here, and are passed over.
const IGNORED: [&str; 5] = ["CLASS", "MSGCLASS", "MSGLEVEL", "NOTIFY", "REGION"];
/// How many operands may come before the first keyword: the accounting fields, and the programmer's
/// name. They are passed over too.
const POSITIONAL_OPERANDS: usize = 2;

/// What a deck's first card asks for. Its `Display` is the card's text, such as `//SUM JOB
/// V=3,PRTY=2,CPUS=FF,TIME=30,ARGS=0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobCard {
    /// What the operator knows the job by.
    pub name: Name,
    /// `PRTY`: one of [`PRIORITIES`].
    pub priority: u8,
    /// `CPUS`: those on which it may run.
    pub cpus: CpuSet,
    /// `TIME`: the limit on its CPU time, or zero for none.
    pub seconds: u32,
    /// `REAL`: it runs in the [`REAL_AREA`].
    pub real: bool,
    /// `ARGS`: how many bytes of arguments follow the card.
    pub argument_bytes: usize,
    /// `SIZE`: the length of the ELF file, if it is known.
    pub size: Option<usize>,
}

impl JobCard {
    /// What a job gets for anything that its card leaves out, or if it has no card.
    pub const DEFAULT: Self = Self {
        name: Name::new("JOB"),
        priority: 2,
        cpus: CpuSet::ALL,
        seconds: 30,
        real: false,
        argument_bytes: 0,
        size: None,
    };
}

/// All that the first card of a deck says, with its continuation.
pub(super) struct Statement {
    pub card: JobCard,
    pub extras: Extras,
    /// How many bytes of the deck it takes up.
    pub length: usize,
}

impl Statement {
    /// A deck that is a bare ELF file has none.
    pub const NONE: Self = Self { card: JobCard::DEFAULT, extras: Extras::NONE, length: 0 };

    /// Parses the start of a deck, which has a whole card that begins with `//`.
    pub fn parse(head: &[u8]) -> Result<Self, Error> {
        let mut operands = Operands::of(&head[..CARD])?;
        let is_continued = operands.0.trim_ascii_end().ends_with(',');
        let name = operands.next().and_then(|word| Name::parse(word.text));
        let name = name.ok_or(Error::Card("a name is 1 to 8 letters and digits"))?;
        if !operands.next().is_some_and(|word| word.text.eq_ignore_ascii_case("JOB")) {
            return Err(Error::Card("JOB must follow the name"));
        }

        let mut statement = Self { length: CARD, ..Self::NONE };
        statement.card.name = name;
        statement.take_in(operands, POSITIONAL_OPERANDS)?;
        if let Some(second) = head.get(CARD..2 * CARD)
            && is_continued
            && second.starts_with(b"// ")
        {
            statement.take_in(Operands::of(second)?, 0)?;
            statement.length += CARD;
        }
        Ok(statement)
    }

    /// Takes in the operands of one card, of which so many may be `positional`.
    fn take_in(&mut self, mut operands: Operands<'_>, positional: usize) -> Result<(), Error> {
        let mut has_had_keyword = false;
        let mut count = 0;
        while let Some(operand) = operands.next() {
            count += 1;
            if count > 1 && operand.begins_comment(operands.clone()) {
                break;
            }
            if !operand.is_closed() {
                return Err(Error::Card("a quotation mark or a parenthesis is not closed"));
            }
            let may_be_positional = count <= positional && !has_had_keyword;
            if operand.is_keyword() {
                self.set_option(operand.text)?;
                has_had_keyword = true;
            } else if !may_be_positional || count == 1 && operand.is_near_an_option() {
                return Err(Error::UnknownWord(Word::new(operand.text)));
            }
        }
        Ok(())
    }

    /// Takes in one of the words after `JOB`, such as `PRTY=5`.
    fn set_option(&mut self, word: &str) -> Result<(), Error> {
        let Self { card, extras, .. } = self;
        let (key, value) = word.split_once('=').unwrap_or((word, ""));
        let number = |radix, range: RangeInclusive<usize>, complaint| {
            let number = usize::from_str_radix(value, radix).ok();
            number.filter(|n| range.contains(n)).ok_or(Error::Card(complaint))
        };
        // Parsing the key as a name puts it in capitals.
        match Name::parse(key).as_ref().map(Name::as_str) {
            Some("V") => {
                number(10, 1..=DECK_VERSION, "its version is not one that this kernel knows")?;
            }
            Some("PRTY") => {
                card.priority = number(10, 1..=(*PRIORITIES.end()).into(), "PRTY is 1 to 9")? as u8
            }
            Some("CPUS") => {
                card.cpus = CpuSet(number(16, 1..=0xFF, "CPUS is a mask from 1 to FF")? as u8)
            }
            Some("TIME") => card.seconds = number(10, 0..=999_999, "TIME is 0 to 999999")? as u32,
            Some("ARGS") => {
                card.argument_bytes = number(10, 0..=MAX_ARGUMENT_BYTES, "ARGS is 0 to 1040")?
            }
            Some("SIZE") => {
                card.size = Some(number(10, 0..=u32::MAX as usize, "SIZE is a number")?)
            }
            Some("REAL") if value.is_empty() => card.real = true,
            Some("STACK") => {
                extras.stack = Some(number(10, STACK_SIZES, "STACK is 16 to 131072, in K")?)
            }
            Some("FILE") => {
                extras.file_name_bytes = number(10, 0..=MAX_FILE_NAME, "FILE is 0 to 255")?
            }
            Some("FOLDER") => {
                let most = (files::MOST_BYTES / files::BLOCK) as usize;
                extras.folder_blocks = number(10, 0..=most, "FOLDER is 0 to 65536")?
            }
            Some("RESTART") if value.is_empty() => extras.restart = true,
            Some("NOROLL") if value.is_empty() => extras.no_rollback = true,
            Some("ABI") if value.eq_ignore_ascii_case("VS2") => extras.abi = Some(Abi::Vs2),
            Some("ABI") if value.eq_ignore_ascii_case("LINUX") => extras.abi = Some(Abi::Linux),
            Some("ABI") => return Err(Error::Card("ABI is VS2 or LINUX")),
            Some(key) if IGNORED.contains(&key) => {}
            _ => return Err(Error::UnknownWord(Word::new(key))),
        }
        Ok(())
    }
}

impl fmt::Display for JobCard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, priority, cpus: CpuSet(cpus), seconds, argument_bytes, size, real } =
            *self;
        write!(f, "//{name} JOB V={DECK_VERSION},PRTY={priority},CPUS={cpus:X}")?;
        write!(f, ",TIME={seconds},ARGS={argument_bytes}")?;
        if let Some(size) = size {
            write!(f, ",SIZE={size}")?;
        }
        f.write_str(if real { ",REAL" } else { "" })
    }
}

/// The start of a word on a card, kept for a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word([u8; 12]);

impl Word {
    fn new(text: &str) -> Self {
        let mut word = [b' '; 12];
        for (place, byte) in word.iter_mut().zip(text.bytes()) {
            *place = if byte.is_ascii_graphic() { byte } else { b'?' };
        }
        Self(word)
    }
}

impl fmt::Display for Word {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(str::from_utf8(self.0.trim_ascii_end()).unwrap_or("?"))
    }
}

fn without_sequence_number(card: &[u8]) -> &[u8] {
    let (text, number) = card.split_at(SEQUENCE_NUMBER);
    let is_numbered = text.ends_with(b" ") && number.iter().all(u8::is_ascii_digit);
    if is_numbered { text } else { card }
}

/// What is left of a card.
#[derive(Clone)]
struct Operands<'a>(&'a str);

struct Operand<'a> {
    text: &'a str,
    /// The commas and blanks before it.
    gap: &'a str,
}

impl<'a> Operands<'a> {
    /// All that follows the `//` on a card.
    fn of(card: &'a [u8]) -> Result<Self, Error> {
        let text = &without_sequence_number(card)[2..];
        str::from_utf8(text).map(Self).map_err(|_| Error::Card("it is not ASCII"))
    }
}

impl<'a> Iterator for Operands<'a> {
    type Item = Operand<'a>;

    /// An operand ends at a comma or a blank, unless that is within quotes or parentheses.
    fn next(&mut self) -> Option<Operand<'a>> {
        const SEPARATORS: [char; 4] = [' ', ',', '\r', '\n'];
        let start = self.0.trim_start_matches(SEPARATORS);
        let gap = self.0.strip_suffix(start)?;

        let mut is_quoted = false;
        let mut depth = 0;
        let is_end = |letter: char| {
            match letter {
                '\'' => is_quoted = !is_quoted,
                '(' if !is_quoted => depth += 1,
                ')' if !is_quoted => depth -= 1,
                _ => {}
            }
            !is_quoted && depth <= 0 && SEPARATORS.contains(&letter)
        };
        let (text, rest) = start.split_at_checked(start.find(is_end).unwrap_or(start.len()))?;
        self.0 = rest;
        (!text.is_empty()).then_some(Operand { text, gap })
    }
}

impl Operand<'_> {
    /// Whether it sets an option, as `PRTY=5` and `REAL` do.
    fn is_keyword(&self) -> bool {
        let after_key = self.text.trim_start_matches(|letter: char| letter.is_ascii_alphanumeric());
        let is_switch =
            ["REAL", "RESTART", "NOROLL"].iter().any(|word| self.text.eq_ignore_ascii_case(word));
        after_key.starts_with('=') || is_switch
    }

    /// Whether it looks like a slip for an option, as `RAEL` and `PRTY7` do.
    fn is_near_an_option(&self) -> bool {
        ["PRTY", "CPUS", "TIME", "ARGS", "SIZE", "REAL", "STACK", "RESTART", "NOROLL"]
            .iter()
            .any(|key| is_near_miss(self.text, key))
    }

    /// Whether it and the `rest` of the card are a comment. In MVS any blank begins one, but here
    /// blanks may also stand for a comma. So after just one blank, a doubtful word is refused.
    fn begins_comment(&self, mut rest: Operands<'_>) -> bool {
        if self.gap.contains(',') {
            false
        } else if self.gap.len() > 1 {
            !self.is_keyword() || rest.any(|later| !later.is_keyword())
        } else {
            !self.is_keyword() && !self.is_near_an_option() && rest.all(|later| !later.is_keyword())
        }
    }

    /// Whether its quotes and parentheses are closed. If not, it has swallowed the rest of the card.
    fn is_closed(&self) -> bool {
        !self.text.ends_with([' ', '\r', '\n'])
    }
}
