//! Users' jobs, from the host's side: decks, output and the paging volume.

use crate::formats::Message;
use anyhow::{Context, Result, anyhow, ensure};
use logic::abend::Abend;
use logic::cpus::{Cpu, CpuSet};
use logic::job::{CARD, Deck, Ending, JobCard, MAX_ARGUMENT_BYTES, VOLUME_LABEL};
use logic::message::Id;
use logic::name::Name;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

/// What a JOB card says, and the program's arguments.
#[derive(clap::Args, Clone, Debug, PartialEq)]
pub struct JobOptions {
    /// Up to 8 letters and digits [default: from the file's name]
    #[arg(long, value_parser = name)]
    pub name: Option<Name>,

    /// 1 to 9; higher runs first
    #[arg(long, value_name = "N", default_value_t = JobCard::DEFAULT.priority, value_parser = clap::value_parser!(u8).range(1..=9))]
    pub priority: u8,

    /// The CPUs that it may run on, as in 0,1 [default: any]
    #[arg(long, value_name = "CPUS", value_delimiter = ',', value_parser = cpu)]
    pub affinity: Vec<Cpu>,

    /// The most CPU time that it may use; 0 for no limit
    #[arg(long, value_name = "SECONDS", default_value_t = JobCard::DEFAULT.seconds, value_parser = clap::value_parser!(u32).range(..1_000_000))]
    pub time: u32,

    /// Run it V=R: in real storage, unpaged, in a key of its own
    #[arg(long)]
    pub real: bool,

    /// The program's arguments
    #[arg(last = true)]
    pub arguments: Vec<String>,
}

pub fn name(text: &str) -> Result<Name, &'static str> {
    Name::parse(text).ok_or("a name is 1 to 8 letters and digits")
}

fn cpu(text: &str) -> Result<Cpu, &'static str> {
    text.parse().ok().and_then(Cpu::new).ok_or("a CPU address is 0 to 7")
}

impl Default for JobOptions {
    fn default() -> Self {
        let JobCard { priority, seconds, real, .. } = JobCard::DEFAULT;
        Self {
            name: None,
            priority,
            affinity: Vec::new(),
            time: seconds,
            real,
            arguments: Vec::new(),
        }
    }
}

impl JobOptions {
    pub fn deck_from(&self, path: &Path) -> Result<Vec<u8>> {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let stem: String = stem.chars().filter(char::is_ascii_alphanumeric).take(8).collect();
        let options = Self { name: self.name.or(Name::parse(&stem)), ..self.clone() };
        let read = || {
            ensure!(fs::metadata(path)?.is_file(), "it is not a file");
            options.deck(&fs::read(path)?)
        };
        read().with_context(|| format!("{} is refused", path.display()))
    }

    /// Checks the file as the kernel will, and leaves out its symbols.
    pub fn deck(&self, elf: &[u8]) -> Result<Vec<u8>> {
        let arguments: Vec<u8> =
            self.arguments.iter().flat_map(|text| text.bytes().chain([0])).collect();
        ensure!(
            arguments.len() <= MAX_ARGUMENT_BYTES,
            "its arguments take more than {MAX_ARGUMENT_BYTES} bytes"
        );
        let refuse = |why: &dyn std::fmt::Display| anyhow!("{why}");
        let needed = logic::elf::Program::parse(elf).map_err(|why| refuse(&why))?.file_bytes();
        let elf = &elf[..elf.len().min(needed.max(logic::elf::HEADER_BYTES))];
        let card = JobCard {
            name: self.name.unwrap_or(JobCard::DEFAULT.name),
            priority: self.priority,
            cpus: if self.affinity.is_empty() {
                CpuSet::ALL
            } else {
                self.affinity.iter().copied().collect()
            },
            seconds: self.time,
            real: self.real,
            argument_bytes: arguments.len(),
            size: Some(elf.len()),
        };
        let mut deck = format!("{:CARD$}", card.to_string()).into_bytes();
        for part in [&arguments, elf] {
            deck.extend(part);
            deck.resize(deck.len().next_multiple_of(CARD), 0);
        }
        Deck::parse(&deck).map_err(|why| refuse(&why))?;
        Ok(deck)
    }
}

/// What a message says about a job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// Some of its text, which has its newline if it ends a line.
    Output(Vec<u8>),
    /// With the number to reply to.
    Question(u8),
    Ended(Ending),
    Other,
}

impl News {
    /// The job's number, such as J0000012, and the news, if the message is about a job.
    pub fn of(message: &Message) -> Option<(&str, Self)> {
        let (job, rest) = message.text.split_once(' ')?;
        let after = |mark| rest.split_once(mark).map(|(_, after)| after);
        let text = || after(":").map(|text| unescape(text.strip_prefix(' ').unwrap_or(text)));
        let news = match message.id {
            Id::JobLinePart => Self::Output(text()?),
            Id::JobLine => Self::Output([text()?, vec![b'\n']].concat()),
            Id::JobQuestion => Self::Question(after(": R ")?.split(',').next()?.parse().ok()?),
            Id::JobEnded => Self::Ended(ending(after("ended: ")?)?),
            Id::JobStarted | Id::JobAbend => Self::Other,
            _ => return None,
        };
        Some((job, news))
    }
}

fn ending(text: &str) -> Option<Ending> {
    Some(match text.split(' ').next()?.split_once('=')? {
        ("RC", code) => Ending::Returned(code.parse().ok()?),
        (_, code) => Ending::Abended(match code.strip_prefix('U') {
            Some(user) => Abend::user(user.parse().ok()?),
            None => Abend(u16::from_str_radix(code, 16).ok()?),
        }),
    })
}

/// Undoes [`logic::job::output_pieces`].
pub(crate) fn unescape(text: &str) -> Vec<u8> {
    let mut parts = text.split("\\x");
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for (code, rest) in parts.filter_map(|part| part.split_at_checked(2)) {
        bytes.extend(u8::from_str_radix(code, 16));
        bytes.extend(rest.as_bytes());
    }
    bytes
}

/// A job's output as text that cannot command a terminal.
pub fn printable(output: &[u8]) -> String {
    let escape = |c: char| {
        if c.is_control() && c != '\n' && c != '\t' {
            c.escape_default().collect()
        } else {
            c.to_string()
        }
    };
    String::from_utf8_lossy(output).chars().map(escape).collect()
}

/// Makes an empty file a paging volume. It takes up room only as it is written to.
pub fn format_volume(file: &mut File, megabytes: u32) -> Result<()> {
    const PAGES_PER_MEGABYTE: u32 = 256;
    file.write_all(
        &[&VOLUME_LABEL[..], &(megabytes * PAGES_PER_MEGABYTE - 1).to_be_bytes()].concat(),
    )?;
    Ok(file.set_len(u64::from(megabytes) << 20)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_output_comes_back_as_it_was_written() {
        let mut random = fastrand::Rng::with_seed(1974);
        for _ in 0..2000 {
            let alphabet: &[u8] =
                [&b"a "[..], b" \\x4\n:", b"\x00\x1B\xC3\xA9z"][random.usize(..3)];
            let mut text: Vec<u8> = (0..random.usize(..400))
                .map(|_| alphabet[random.usize(..alphabet.len())])
                .collect();
            let mut back = Vec::new();
            for (piece, ends_line) in logic::job::output_pieces(&text) {
                let line = format!("VMP081I J0000001 EIGHTCHR: {piece}");
                assert!(
                    line.len() <= logic::message::MAX_LINE
                        && line.bytes().all(|b| (b' '..=b'~').contains(&b))
                );
                let id = if ends_line { Id::JobLine } else { Id::JobLinePart };
                let message = Message { id, text: line[8..].trim_end().to_owned() };
                let Some((_, News::Output(bytes))) = News::of(&message) else { panic!("{line}") };
                back.extend(bytes);
            }
            text.extend((!text.ends_with(b"\n")).then_some(b'\n'));
            assert_eq!(back, text);
        }
    }
}
