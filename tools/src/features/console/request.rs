//! What a line of input asks for.

use crate::emulators::hercules::{self, Meaning};
use crate::formats::job::JobOptions;
use clap::Parser;
use logic::command::{self, Command, Vary};
use logic::cpus::Cpu;
use std::path::PathBuf;
use std::time::Duration;

pub const HELP: &str = "\
HELP lists the operator's commands. The launcher adds these:
  herc COMMAND    give COMMAND to Hercules, as in: herc cpu 1, herc stop
  submit FILE     run a program as a job; submit --help lists the options
  wait            let the submitted jobs end, or ask a question, before the next command
  pause SECONDS   let the system run before the next command
  dump [FILE]     save the machine, for vs2mp dump to format
  attach DEV      put back a device after herc detach DEV; attach DEV OLD puts it at a new number
  ipl [CPU]       start the system afresh
  quit            switch the machine off";

const LONGEST_PAUSE: f64 = 86_400.0;

#[derive(Debug, PartialEq)]
pub enum Request {
    Kernel(Command, String),
    Hercules(String),
    Submit(PathBuf, JobOptions),
    WaitForJobs,
    Pause(Duration),
    Dump(Option<PathBuf>),
    /// A device number, and that of the device which is to be there.
    Attach(u16, u16),
    Ipl(Option<Cpu>),
    Quit,
    /// Not understood, for this reason.
    Invalid(String),
}

impl Request {
    /// A comment asks for nothing.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(line);
        let text = text.trim_ascii();
        let (verb, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
        let rest = rest.trim_ascii();
        Some(match &*verb.to_ascii_lowercase() {
            comment if comment.starts_with('#') => return None,
            "herc" => Self::hercules(rest),
            "submit" => Self::submit(rest),
            "wait" if rest.is_empty() => Self::WaitForJobs,
            "pause" => Self::pause(rest),
            "dump" => Self::Dump((!rest.is_empty()).then(|| rest.into())),
            "attach" => Self::attach(rest),
            "ipl" => Self::ipl(rest),
            "quit" | "exit" if rest.is_empty() => Self::Quit,
            // The slash is a habit from the Hercules window.
            _ => Self::kernel(line.strip_prefix(b"/").unwrap_or(line)),
        })
    }

    pub fn is_force(&self) -> bool {
        matches!(self, Self::Kernel(Command::Vary(_, Vary::Force), _))
    }

    /// Whether nothing can follow this.
    pub fn is_last(&self) -> bool {
        matches!(self, Self::Quit | Self::Kernel(Command::EndOfDay, _))
    }

    fn kernel(line: &[u8]) -> Self {
        match command::parse(line) {
            Ok(command) => Self::Kernel(command, String::from_utf8_lossy(line).into_owned()),
            Err(error) => Self::Invalid(error.to_string()),
        }
    }

    fn hercules(command: &str) -> Self {
        match hercules::meaning_of(command) {
            // It would reach the kernel out of turn, and its answer would be taken for another's.
            Meaning::ForKernel(text) => Self::kernel(text.as_bytes()),
            Meaning::Quit => Self::Quit,
            Meaning::Other => Self::Hercules(command.to_owned()),
        }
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
            Ok(seconds @ 0.0..=LONGEST_PAUSE) => Self::Pause(Duration::from_secs_f64(seconds)),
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

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Request {
        Request::parse(line.as_bytes()).unwrap()
    }

    #[test]
    fn the_launchers_words_take_either_case_and_stray_blanks() {
        assert_eq!(parse(" HERC  cpu 1 "), Request::Hercules("cpu 1".into()));
        assert_eq!(parse("Pause\t0.25"), Request::Pause(Duration::from_millis(250)));
        assert_eq!(parse("ipl 1"), Request::Ipl(Cpu::new(1)));
        assert_eq!(parse("herc quit"), Request::Quit);
        assert_eq!(Request::parse(b"  # D M"), None);
    }

    #[test]
    fn console_input_never_bypasses_the_parser() {
        for line in ["VERIFY", "/VERIFY", "herc /VERIFY", "herc .VERIFY"] {
            assert_eq!(parse(line), Request::Kernel(Command::Verify, "VERIFY".into()));
        }
    }

    #[test]
    fn bad_operands_are_invalid() {
        for line in ["pause", "pause -1", "pause NaN", "pause 1e99", "ipl 8", "herc /$(X)"] {
            assert!(matches!(parse(line), Request::Invalid(_)), "{line}");
        }
    }
}
