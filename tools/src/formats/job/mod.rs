//! Users' jobs, from the host's side. This file makes a program into a deck of cards.

mod news;
mod paging;
mod program_file;

pub(crate) use news::unescape;
pub use news::{News, printable};
pub use paging::format_volume;
pub use program_file::{ProgramFile, Symbols};

use super::folder::Folder;
use crate::host::{files, memory};
use anyhow::{Context, Result, anyhow, ensure};
use logic::cpus::{Cpu, CpuSet};
use logic::name::Name;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use upper_logic::elf;
use upper_logic::files::BLOCK;
use upper_logic::job::{
    Abi, CARD, Deck, Extras, JobCard, MAX_ARGUMENT_BYTES, MAX_FILE_NAME, STACK_SIZES,
};

/// No more fits in the part of an address space that is for the program.
const LARGEST_PROGRAM_MB: u64 = 256;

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

    /// The size of the first task's stack, as in 512K or 8M [default: 256K; for Linux's programs 8M, and 1M for each other thread]
    #[arg(long, value_name = "SIZE", value_parser = stack_size)]
    pub stack: Option<usize>,

    /// If it is bound by --affinity and loses the last of those CPUs, let it move to the others
    #[arg(long)]
    pub restart: bool,

    /// Take no checkpoints, as in VS2: a CPU that loses its registers then gives it abend 0F3
    #[arg(long)]
    pub no_rollback: bool,

    /// Whose service calls it makes: vs2 or linux [default: linux for a program of glibc or musl]
    #[arg(long, value_name = "NAME", value_parser = abi)]
    pub abi: Option<Abi>,

    /// Give a Linux program this folder as its working directory, and save what it changes there
    #[arg(long, value_name = "FOLDER")]
    pub dir: Option<PathBuf>,

    /// How many blocks that folder has come to, once it has been read.
    #[arg(skip)]
    pub folder_blocks: usize,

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

/// In K, which is also the unit of a bare number.
fn stack_size(text: &str) -> Result<usize, &'static str> {
    let kilobytes = match text.strip_suffix(['M', 'm']) {
        Some(megabytes) => megabytes.parse::<usize>().ok().and_then(|it| it.checked_mul(1024)),
        None => text.strip_suffix(['K', 'k']).unwrap_or(text).parse().ok(),
    };
    kilobytes.filter(|it| STACK_SIZES.contains(it)).ok_or("a stack is from 16K to 128M")
}

fn abi(text: &str) -> Result<Abi, &'static str> {
    match &*text.to_ascii_lowercase() {
        "vs2" => Ok(Abi::Vs2),
        "linux" => Ok(Abi::Linux),
        _ => Err("it is vs2 or linux"),
    }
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
            stack: None,
            restart: false,
            no_rollback: false,
            abi: None,
            dir: None,
            folder_blocks: 0,
            arguments: Vec::new(),
        }
    }
}

impl JobOptions {
    /// Reads the folder, if they name one. Gives that, and the options for a deck that goes with it.
    pub fn with_folder(&self) -> Result<(Self, Option<Arc<Folder>>)> {
        let folder = self.dir.as_deref().map(Folder::read).transpose()?;
        let bytes = folder.as_ref().map_or(0, |folder| folder.image.bytes().len());
        Ok((Self { folder_blocks: bytes / BLOCK as usize, ..self.clone() }, folder.map(Arc::new)))
    }

    /// The deck for a file that holds a program, or is a deck already.
    pub fn deck_from(&self, path: &Path) -> Result<Vec<u8>> {
        ensure!(
            self.dir.is_none() || self.folder_blocks > 0,
            "--dir is for submit, run, trace and sweep; in plain Hercules and in a complex, a program has only /tmp"
        );
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let stem: String = stem.chars().filter(char::is_ascii_alphanumeric).take(8).collect();
        let options = Self { name: self.name.or(Name::parse(&stem)), ..self.clone() };
        let read = || {
            ensure!(fs::metadata(path)?.is_file(), "it is not a file");
            let bytes = read_what_is_needed(path)?;
            if Deck::has_job_card(&bytes) {
                return self.ready_made(bytes);
            }
            // A Linux program is told the name of its file, and any other that of its job.
            let deck = options.deck(&bytes)?;
            let file_name = path.file_name().unwrap_or_default().as_encoded_bytes();
            if is_for_linux(&deck) { options.deck_of_file(&bytes, file_name) } else { Ok(deck) }
        };
        read().with_context(|| format!("{} is refused", path.display()))
    }

    /// Checks a deck as the kernel will, and fills up its last card.
    fn ready_made(&self, mut deck: Vec<u8>) -> Result<Vec<u8>> {
        let head = &deck[..deck.len().min(Deck::HEAD_BYTES)];
        let parsed = Deck::parse(head).map_err(|why| anyhow!("{why}"))?;
        ensure!(
            *self == Self::default(),
            "it is a deck, which has its own options and arguments; give those to vs2mp deck"
        );
        ensure!(
            parsed.extras.folder_blocks == 0,
            "its JOB card has FOLDER, which only --dir can give"
        );
        let expected = parsed.card.size.unwrap_or(0).max(parsed.program.file_bytes());
        ensure!(deck.len() - parsed.file_start >= expected, "{}", elf::Error::Truncated);
        memory::reserve(&mut deck, CARD)?;
        deck.resize(deck.len().next_multiple_of(CARD), 0);
        Ok(deck)
    }

    /// Checks the file as the kernel will, and leaves out its symbols.
    pub fn deck(&self, elf: &[u8]) -> Result<Vec<u8>> {
        self.deck_of_file(elf, &[])
    }

    fn deck_of_file(&self, elf: &[u8], file_name: &[u8]) -> Result<Vec<u8>> {
        ensure!(file_name.len() <= MAX_FILE_NAME, "its name has more than {MAX_FILE_NAME} bytes");
        let arguments: Vec<u8> =
            self.arguments.iter().flat_map(|text| text.bytes().chain([0])).collect();
        ensure!(
            arguments.len() <= MAX_ARGUMENT_BYTES,
            "its arguments take more than {MAX_ARGUMENT_BYTES} bytes"
        );
        let refuse = |why: &dyn std::fmt::Display| anyhow!("{why}");
        let needed = elf::Program::parse(elf).map_err(|why| refuse(&why))?.file_bytes();
        let elf = &elf[..elf.len().min(needed.max(elf::HEADER_BYTES))];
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
        let Self { stack, restart, no_rollback, abi, folder_blocks, .. } = *self;
        let extras = Extras {
            stack,
            restart,
            no_rollback,
            abi,
            folder_blocks,
            file_name_bytes: file_name.len(),
        };
        let cards = if extras == Extras::NONE {
            vec![card.to_string()]
        } else {
            vec![format!("{card},"), extras.to_string()]
        };
        let mut deck: Vec<u8> =
            cards.iter().flat_map(|text| format!("{text:CARD$}").into_bytes()).collect();
        for part in [&[&arguments, file_name].concat(), elf] {
            memory::reserve(&mut deck, part.len() + CARD)?;
            deck.extend(part);
            deck.resize(deck.len().next_multiple_of(CARD), 0);
        }
        Deck::parse(&deck).and_then(|it| it.abi_in(&deck)).map_err(|why| refuse(&why))?;
        Ok(deck)
    }
}

/// Whether the program in `deck` makes Linux's calls.
pub fn is_for_linux(deck: &[u8]) -> bool {
    Deck::parse(deck).and_then(|parsed| parsed.abi_in(deck)) == Ok(Abi::Linux)
}

/// Reads a deck, or as much of a program as is loaded. Its symbols may be of any size.
fn read_what_is_needed(path: &Path) -> Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    file.by_ref().take(elf::HEADER_BYTES as u64).read_to_end(&mut bytes)?;
    if Deck::has_job_card(&bytes) {
        return files::read_at_most(path, LARGEST_PROGRAM_MB);
    }
    let needed = elf::Program::parse(&bytes).map_err(|why| anyhow!("{why}"))?.file_bytes();
    ensure!(
        needed as u64 <= LARGEST_PROGRAM_MB << 20,
        "its code and data are larger than the limit of {LARGEST_PROGRAM_MB} MB"
    );
    let rest = needed.saturating_sub(bytes.len()) as u64;
    let expected = rest.min(file.metadata()?.len());
    memory::read_to_end(file.take(rest), expected as usize, &mut bytes)?;
    Ok(bytes)
}
