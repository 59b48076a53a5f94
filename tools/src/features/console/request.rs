//! What a line of input asks for.

use super::waits::Wait;
use crate::emulators::hercules::{self, Meaning};
use crate::formats::job::JobOptions;
use crate::formats::text::{self, LONGEST_LINE};
use clap::Parser;
use logic::command::{self, Command, Error, MAX_COMMAND, Vary};
use logic::cpus::Cpu;
use logic::spelling::{Hint, hint};
use std::path::PathBuf;
use std::time::Duration;

pub const HELP: &str = "\
HELP lists the operator's commands. The launcher adds these:
  herc COMMAND         give COMMAND to Hercules, as in: herc cpu 1, herc stop
  submit FILE, wait    run a program as a job; let the jobs end, or ask
  pause SECONDS        let the system run before the next command
  expect TEXT          wait for a message that has TEXT in it
  dump [FILE]          save the machine, for vs2mp dump to format
  attach DEV [OLD]     put back a device after herc detach DEV
  ipl [CPU], quit      start the system afresh; switch the machine off";

/// The launcher's own verbs, for a guess at a mistyped one.
const VERBS: [&str; 8] = ["herc", "submit", "wait", "pause", "expect", "attach", "ipl", "quit"];
const LONGEST_PAUSE: f64 = 86_400.0;

#[derive(Debug, PartialEq)]
pub enum Request {
    Kernel(Command, String),
    Hercules(String),
    Submit(PathBuf, JobOptions),
    Wait(Wait),
    Dump(Option<PathBuf>),
    /// A device number, and that of the device which is to be there.
    Attach(u16, u16),
    Ipl(Option<Cpu>),
    Quit,
    /// A line with nothing on it.
    Empty,
    /// Not understood, for this reason.
    Invalid(String),
}

impl Request {
    /// A comment asks for nothing.
    pub fn parse(typed: &str) -> Option<Self> {
        let line = text::without_prompt(typed);
        if line.starts_with('#') {
            return None;
        }
        if typed.len() > LONGEST_LINE {
            return Some(Self::Invalid(format!(
                "a line has at most {LONGEST_LINE} bytes, and a command at most {MAX_COMMAND} characters"
            )));
        }
        let plain = text::tidy(line);
        let (verb, rest) = first_word(&plain);
        // An operand may be a file's name, which would be taken as it is, and be wrong.
        if let Some(stray) = text::stray_byte(rest) {
            let column = column_of(stray, typed);
            return Some(Self::Invalid(format!("column {column} has {}", text::describe(stray))));
        }
        Some(match &*verb.to_ascii_lowercase() {
            "" => Self::Empty,
            "herc" => Self::hercules(rest, line, typed),
            "submit" => Self::submit(rest),
            "wait" | "quit" | "exit" if !rest.is_empty() => {
                Self::Invalid(format!("{verb} takes nothing after it"))
            }
            "wait" => Self::Wait(Wait::Jobs),
            "pause" => Self::pause(rest),
            "expect" => Self::expect(text::unquoted(rest)),
            "dump" if rest.is_empty() => Self::Dump(None),
            "dump" if !is_title(rest) => Self::Dump(Some(text::unquoted(rest).into())),
            "attach" => Self::attach(rest),
            "ipl" => Self::ipl(rest),
            "quit" | "exit" => Self::Quit,
            // The slash is a habit from the Hercules window.
            _ => Self::kernel(line.strip_prefix('/').unwrap_or(line), typed),
        })
    }

    /// Whether this gives the machine something to do, and does not only wait for it.
    pub fn is_command(&self) -> bool {
        !matches!(self, Self::Wait(_) | Self::Empty)
    }

    pub fn is_force(&self) -> bool {
        matches!(self, Self::Kernel(Command::Vary(_, Vary::Force), _))
    }

    /// Whether nothing can follow this.
    pub fn is_last(&self) -> bool {
        matches!(self, Self::Quit | Self::Kernel(Command::EndOfDay, _))
    }

    /// `line` is the part of `typed` that is for the kernel, and has not been tidied.
    fn kernel(line: &str, typed: &str) -> Self {
        let (head, reply) = line.split_at(start_of_reply(line).unwrap_or(line.len()));
        let text = text::tidy(&head.replace(text::is_dash, "-")) + reply;
        if let Some(letter) = text.chars().find(|&letter| !text::is_plain(letter)) {
            let error = Error::NotAscii { column: column_of(letter, typed) };
            return Self::Invalid(format!("{error}; it has {}", text::describe(letter)));
        }
        match command::parse(text.trim_end().as_bytes()) {
            Ok(command) => Self::Kernel(command, text.trim_end().to_owned()),
            Err(Error::UnknownVerb(verb)) if let Hint(Some(meant)) = hint(verb, VERBS) => {
                Self::Invalid(format!("'{verb}' is not a command; did you mean {meant}?"))
            }
            Err(error) => Self::Invalid(error.to_string()),
        }
    }

    /// `command` has been tidied, and `line` is the same with `herc` before it and not tidied.
    fn hercules(command: &str, line: &str, typed: &str) -> Self {
        match hercules::meaning_of(command) {
            // It would reach the kernel out of turn, and its answer would be taken for another's.
            Meaning::ForKernel(_) => {
                let mark = &command[..1];
                Self::kernel(line.split_once(mark).map_or("", |(_, text)| text), typed)
            }
            Meaning::Quit => Self::Quit,
            Meaning::Other => match command.chars().find(|&letter| !text::is_plain(letter)) {
                None => Self::Hercules(command.replace('\t', " ")),
                Some(letter) => Self::Invalid(format!(
                    "a Hercules command is printable ASCII, and this has {}",
                    text::describe(letter)
                )),
            },
        }
    }

    fn expect(text: &str) -> Self {
        if text.is_empty() {
            return Self::Invalid("expect takes some text, as in: expect VERIFY OK".into());
        }
        Self::Wait(Wait::Text(text.replace(char::is_whitespace, " ")))
    }

    fn submit(operands: &str) -> Self {
        #[derive(Parser)]
        #[command(name = "submit", no_binary_name = true)]
        struct Submit {
            file: PathBuf,
            #[command(flatten)]
            job: JobOptions,
        }
        match shlex::split(operands).map(Submit::try_parse_from) {
            Some(Ok(Submit { file, job })) => Self::Submit(file, job),
            Some(Err(why)) => Self::Invalid(why.to_string().trim().to_owned()),
            None => Self::Invalid("a quotation mark has no partner".into()),
        }
    }

    fn pause(seconds: &str) -> Self {
        match seconds.parse() {
            Ok(seconds @ 0.0..=LONGEST_PAUSE) => {
                Self::Wait(Wait::Time(Duration::from_secs_f64(seconds)))
            }
            _ => {
                Self::Invalid(format!("pause takes 0 to {LONGEST_PAUSE} seconds, as in: pause 0.5"))
            }
        }
    }

    fn attach(operands: &str) -> Self {
        let numbers = operands.split_whitespace().map(|word| u16::from_str_radix(word, 16).ok());
        match numbers.collect::<Option<Vec<_>>>().as_deref() {
            Some(&[number]) => Self::Attach(number, number),
            Some(&[number, like]) => Self::Attach(number, like),
            _ => Self::Invalid("attach takes one or two device numbers, as in: attach 0130".into()),
        }
    }

    fn ipl(address: &str) -> Self {
        let cpu = address.parse().ok().and_then(Cpu::new);
        if cpu.is_some() || address.is_empty() {
            Self::Ipl(cpu)
        } else {
            Self::Invalid("ipl takes a CPU address from 0 to 7, or nothing".into())
        }
    }
}

/// Splits a line into its first word and the rest, without the blanks around either.
pub fn first_word(line: &str) -> (&str, &str) {
    let line = line.trim();
    let (word, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    (word, rest.trim_start())
}

/// Where `letter` first is in `line`, counting from 1.
fn column_of(letter: char, line: &str) -> usize {
    line.chars().take_while(|&other| other != letter).count() + 1
}

/// Whether the operands of `dump` are `COMM=(title)`, which makes it the operator's own command.
fn is_title(operands: &str) -> bool {
    let operands = operands.to_ascii_uppercase();
    operands.strip_prefix("COMM").is_some_and(|rest| rest.trim_start().starts_with(['=', '(']))
}

/// Where the text begins, if `line` is a reply to a job. That text is to stay as it was typed.
fn start_of_reply(line: &str) -> Option<usize> {
    // It begins after the question's number and one separator.
    let number = line.find(|letter: char| letter.is_ascii_digit())?;
    let after_number = line[number..].trim_start_matches(|letter: char| letter.is_ascii_digit());
    let start = line.len() - after_number.len() + after_number.chars().next()?.len_utf8();
    let head = text::tidy(&line[..start]);
    matches!(command::parse(head.as_bytes()), Ok(Command::Reply(..))).then_some(start)
}

/// Whether `line` is meant as a reply, even if it cannot be one. In a complex it may begin with `@NAME`.
pub fn is_reply(line: &str) -> bool {
    let line = text::without_prompt(line).trim_start();
    let line = if line.starts_with('@') { first_word(line).1 } else { line };
    start_of_reply(&format!("{} ", line.trim_start_matches('/'))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Request {
        Request::parse(line).unwrap()
    }

    #[test]
    fn the_launchers_words_take_either_case_and_stray_blanks() {
        assert_eq!(parse(" HERC  cpu 1 "), Request::Hercules("cpu 1".into()));
        assert_eq!(parse("Pause\t0.25"), Request::Wait(Wait::Time(Duration::from_millis(250))));
        assert_eq!(parse("ipl 1"), Request::Ipl(Cpu::new(1)));
        assert_eq!(parse("herc quit"), Request::Quit);
        assert_eq!(Request::parse("  # D M"), None);
    }

    #[test]
    fn console_input_never_bypasses_the_parser() {
        for line in ["VERIFY", "/VERIFY", "herc /VERIFY", "herc .VERIFY"] {
            assert_eq!(parse(line), Request::Kernel(Command::Verify, "VERIFY".into()));
        }
    }

    #[test]
    fn a_line_from_a_document_asks_for_the_same_as_a_clean_one() {
        for (typed, clean) in [
            ("> S LEDGER   # start tellers", "S LEDGER"),
            (">\u{A0}herc\u{A0}cpu 1 # choose", "herc cpu 1"),
            ("V\u{A0}130–131,OFFLINE\u{A0}", "V 130-131,OFFLINE"),
            ("dump x.dump # save", "dump x.dump"),
            ("dump “x.dump”", "dump x.dump"),
            ("quit # bye", "quit"),
            ("pause 0.1\t# wait", "pause 0.1"),
            ("submit “my nap” –– 1 “hi there”", "submit 'my nap' -- 1 'hi there'"),
        ] {
            assert_eq!(parse(typed), parse(clean));
            assert!(!matches!(parse(clean), Request::Invalid(_)), "{clean}");
        }
    }

    #[test]
    fn a_reply_is_left_as_typed() {
        for line in ["R 0,'a' # b", "> R\u{A0}0,'a' # b", "herc /R 0,'a' # b"] {
            assert_eq!(parse(line), Request::Kernel(Command::Reply(0, 4), "R 0,'a' # b".into()));
        }
    }

    #[test]
    fn a_refusal_names_the_character_or_the_word_that_was_meant() {
        for (line, cause) in [
            ("> R 0,‘STOP’", "column 7 is not printable ASCII"),
            ("R 0,‘STOP’", "a curly quotation mark (U+2018)"),
            ("R 0,a\u{A0}b", "a no-break space (U+00A0)"),
            ("D \u{422}", "'\u{422}' (U+0422)"),
            ("D\u{202E}T", "an invisible character (U+202E)"),
            ("herc cpu \u{1B}1", "a control character (U+001B)"),
            ("dump caf\u{FFFD}.dump", "column 9 has a byte that is not UTF-8"),
            ("D\0 \0T\0", "column 2 has a zero byte"),
            ("sumbit nap", "did you mean submit?"),
            ("wait 5", "wait takes nothing"),
            ("VERFY", "did you mean VERIFY?"),
        ] {
            assert!(matches!(parse(line), Request::Invalid(why) if why.contains(cause)), "{line}");
        }
    }

    #[test]
    fn bad_operands_are_invalid() {
        for line in ["pause", "pause -1", "pause NaN", "pause 1e99", "ipl 8", "herc /$(X)"] {
            assert!(matches!(parse(line), Request::Invalid(_)), "{line}");
        }
    }
}
