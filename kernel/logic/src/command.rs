//! The operator's commands and their parser.
//!
//! As in VS2, a command is a verb, often of one letter, and its operands: `D M` is DISPLAY MATRIX.
//! To *vary* a part of the machine is to bring it into use (online) or take it out (offline).
//! [`HELP`] lists them all.

use crate::cpus::{Cpu, MAX_CPUS};
use crate::name::Name;
use core::fmt;
use core::ops::Range;

/// The longest command, as on VS2.
pub const MAX_COMMAND: usize = 126;

/// A command that has been understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// `D`: show something about the system.
    Display(Subject),
    /// `V CPU(n)`: start or remove a CPU.
    Vary(Cpu, Vary),
    /// `V dev`: add or remove the device with this number.
    VaryDevice(u16, Vary),
    /// `V PATH(dev,cpu)`: add (`true`) or remove a path to the device with this number. With a CPU,
    /// only that CPU's way to the device.
    VaryPath(u16, Option<Cpu>, bool),
    /// `V STOR(from,to)`: add (`true`) or remove the storage from the first address up to the
    /// second. Both are on page boundaries.
    VaryStorage(usize, usize, bool),
    /// `SWAP`: move the volume on the first device to the second, while its job goes on.
    Swap(u16, u16),
    /// `DRAIN`: send the named system of a complex no more jobs (`true`), or undo that.
    Drain(Name, bool),
    /// `S`: start the named workload.
    Start(Name),
    /// `P`: ask the named workload to stop.
    Stop(Name),
    /// `C`: end the named job or workload, with abend 222.
    Cancel(Name),
    /// `DEMO`: run the named demo. Without a name, list them.
    Demo(Option<Name>, DemoOptions),
    /// `R`: answer a job's question. This has the question's number, and where in the line the
    /// answer begins.
    Reply(u8, usize),
    /// `SET`: turn a switch on (`true`) or off.
    Set(Switch, bool),
    /// `VERIFY`: check every queue, lock, pool and workload.
    Verify,
    /// `QUIESCE`: stop all CPUs until the restart key is pressed.
    Quiesce,
    /// `HELP`: list the commands.
    Help,
    /// `Z EOD`: end the system.
    EndOfDay,
}

/// What a `D` command shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// `D M`: the CPUs, storage and devices.
    Machine,
    /// `D A`: the address spaces and their work.
    Active,
    /// `D T`: the time, and which clocks are in step.
    Time,
    /// `D LOCKS`: the hierarchy, and who holds what.
    Locks,
    /// `D ERRORS`: the latest failures, and what recovered from each.
    Errors,
    /// `D TRACE`: the newest entries of the trace table.
    Trace,
    /// `D SYSTEMS`: the systems of a complex.
    Systems,
    /// `D Q`: the jobs in a complex's spool.
    Queue,
}

/// What a `V` command does with a CPU or a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vary {
    /// Bring it into use.
    Online,
    /// Take it out of use, in good order.
    Offline,
    /// Take it out at once: a CPU as if it had check-stopped, a device although a job has it.
    Force,
}

/// What `SET` turns on and off. Each says what happens while it is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    /// Alternate CPU recovery (ACR) starts by itself when a CPU fails.
    Acr,
    /// The trace table records locks, signals and dispatches too.
    Trace,
    /// The missing-interruption handler (MIH) clears a device that hangs.
    Mih,
}

/// What may follow a demo's name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DemoOptions {
    /// The CPU to experiment on.
    pub cpu: Option<Cpu>,
    /// Switch off the mechanism that the demo shows, so that it fails.
    pub broken: bool,
}

/// Each command's syntax and purpose, for HELP.
pub const HELP: &[(&str, &str)] = &[
    ("D M", "display the CPUs, storage and devices"),
    ("D A", "display address spaces and their tasks"),
    ("D T", "display the time"),
    ("D LOCKS", "display the lock hierarchy and who holds what"),
    ("D ERRORS", "display what was recovered, from what and by whom"),
    ("D TRACE", "display the newest trace entries"),
    ("D SYSTEMS, D Q", "display the systems of a complex, or its queue of jobs"),
    ("V CPU(n),ONLINE", "start a CPU"),
    ("V CPU(n),OFFLINE[,FORCE]", "remove a CPU; FORCE does not wait for its work"),
    ("V dev,ONLINE|OFFLINE", "add or remove a device; OFFLINE,FORCE does not wait for its job"),
    ("V PATH(dev[,cpu]),ONLINE", "add a path to a device, or with OFFLINE remove it"),
    ("V STOR(10M,12M),ONLINE", "add storage, or with OFFLINE empty and remove it"),
    ("SWAP dev,dev", "move a volume to another drive, under its job"),
    ("DRAIN name[,OFF]", "send a system of the complex no more jobs; OFF undoes that"),
    ("S name", "start a workload"),
    ("P name", "ask a workload to stop"),
    ("C name", "cancel a job or a workload with abend 222"),
    ("R n,text", "reply to a job's question"),
    ("DEMO [name][,CPU=n][,OFF]", "run a demo; OFF switches its mechanism off"),
    ("VERIFY", "check every queue, lock, pool and workload"),
    ("SET ACR=ON|OFF", "switch automatic recovery of failed CPUs"),
    ("SET TRACE=ON|OFF", "switch tracing of locks, signals and dispatches"),
    ("SET MIH=ON|OFF", "switch the clearing of devices that hang"),
    ("QUIESCE", "stop all CPUs until the restart key is pressed"),
    ("HELP", "show this list"),
    ("Z EOD", "end the system"),
];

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
                write!(f, "'{verb:.24}' is not a command; HELP lists the commands")
            }
            Self::Expected { what, found: "" } => write!(f, "expected {what}"),
            Self::Expected { what, found } => write!(f, "expected {what}, not '{found:.24}'"),
            Self::NoSuchCpu(word) => {
                write!(f, "'{word:.24}' is not a CPU address; they run from 0 to {}", MAX_CPUS - 1)
            }
        }
    }
}

/// Parses one line. Letter case does not matter, and blanks may stand
/// wherever `,`, `(`, `)` or `=` does.
pub fn parse(line: &[u8]) -> Result<Command, Error<'_>> {
    let mut words = Words(printable(line)?);
    let verb = words.next().ok_or(Error::Empty)?;
    let is = |spellings: &[&str]| spellings.iter().any(|s| s.eq_ignore_ascii_case(verb));
    let command = if is(&["D", "DISPLAY"]) {
        Command::Display(words.one_of("M, A, T, LOCKS, ERRORS, TRACE, SYSTEMS or Q", SUBJECTS)?)
    } else if is(&["V", "VARY"]) {
        vary(&mut words)?
    } else if is(&["G", "SWAP"]) {
        let from = words.device(DEVICE)?;
        let to = words.device(DEVICE)?;
        Command::Swap(from, to)
    } else if is(&["DRAIN"]) {
        let system = words.name()?;
        let is_undone = words.skip("OFF");
        Command::Drain(system, !is_undone)
    } else if is(&["S", "START"]) {
        Command::Start(words.name()?)
    } else if is(&["P", "STOP"]) {
        Command::Stop(words.name()?)
    } else if is(&["C", "CANCEL"]) {
        Command::Cancel(words.name()?)
    } else if is(&["R", "REPLY"]) {
        let found = words.next().unwrap_or("");
        let number = found
            .parse()
            .map_err(|_| Error::Expected { what: "the number of a question", found })?;
        // The rest of the line is the answer, and is not cut into words.
        return Ok(Command::Reply(number, line.len() - words.0.len()));
    } else if is(&["DEMO"]) {
        demo(&mut words)?
    } else if is(&["T", "SET"]) {
        let switches = [("ACR", Switch::Acr), ("TRACE", Switch::Trace), ("MIH", Switch::Mih)];
        let switch = words.one_of("ACR, TRACE or MIH", &switches)?;
        let is_on = words.one_of("ON or OFF", &[("ON", true), ("OFF", false)])?;
        Command::Set(switch, is_on)
    } else if is(&["VERIFY"]) {
        Command::Verify
    } else if is(&["QUIESCE"]) {
        Command::Quiesce
    } else if is(&["H", "HELP", "?"]) {
        Command::Help
    } else if is(&["Z", "HALT"]) {
        words.one_of("EOD", &[("EOD", Command::EndOfDay)])?
    } else {
        return Err(Error::UnknownVerb(verb));
    };
    match words.next() {
        None => Ok(command),
        Some(found) => Err(Error::Expected { what: "the end of the command", found }),
    }
}

const SUBJECTS: &[(&str, Subject)] = &[
    ("M", Subject::Machine),
    ("MATRIX", Subject::Machine),
    ("A", Subject::Active),
    ("ACTIVE", Subject::Active),
    ("T", Subject::Time),
    ("TIME", Subject::Time),
    ("LOCKS", Subject::Locks),
    ("ERRORS", Subject::Errors),
    ("TRACE", Subject::Trace),
    ("SYSTEMS", Subject::Systems),
    ("Q", Subject::Queue),
    ("QUEUE", Subject::Queue),
];

/// The line as text, if its characters and its length are those of a command.
fn printable(line: &[u8]) -> Result<&str, Error<'_>> {
    if let Some(at) = line.iter().position(|&b| !matches!(b, b' '..=b'~' | b'\t')) {
        return Err(Error::NotAscii { column: at + 1 });
    }
    match str::from_utf8(line) {
        Ok(text) if text.len() <= MAX_COMMAND => Ok(text),
        _ => Err(Error::TooLong),
    }
}

const DEVICE: &str = "a device number, as in 0130";

/// Parses the operands of `V`.
fn vary<'a>(words: &mut Words<'a>) -> Result<Command, Error<'a>> {
    if words.skip("CPU") {
        let cpu = words.cpu()?;
        let change = words.online_offline_or_force()?;
        Ok(Command::Vary(cpu, change))
    } else if words.skip("PATH") {
        let device = words.device(DEVICE)?;
        let cpu = if words.next_is_number() { Some(words.cpu()?) } else { None };
        let is_online = words.online_or_offline()?;
        Ok(Command::VaryPath(device, cpu, is_online))
    } else if words.skip("STOR") {
        let Range { start, end } = words.storage()?;
        let is_online = words.online_or_offline()?;
        Ok(Command::VaryStorage(start, end, is_online))
    } else {
        let device = words.device("CPU(n), PATH(dev), STOR(from,to) or a device number")?;
        let change = words.online_offline_or_force()?;
        Ok(Command::VaryDevice(device, change))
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

/// Parses the operands of `DEMO`.
fn demo<'a>(words: &mut Words<'a>) -> Result<Command, Error<'a>> {
    let name = if words.is_empty() { None } else { Some(words.name()?) };
    let mut options = DemoOptions::default();
    while !words.is_empty() {
        let is_cpu = words.one_of("CPU=n or OFF", &[("CPU", true), ("OFF", false)])?;
        if is_cpu {
            options.cpu = Some(words.cpu()?);
        } else {
            options.broken = true;
        }
    }
    Ok(Command::Demo(name, options))
}

/// What is left of a line. Most of its methods take the next word, and parse it as their names say.
#[derive(Clone)]
struct Words<'a>(&'a str);

impl<'a> Words<'a> {
    const SEPARATORS: [char; 6] = [' ', '\t', ',', '(', ')', '='];

    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_start_matches(Self::SEPARATORS);
        let (word, rest) = text.split_once(Self::SEPARATORS).unwrap_or((text, ""));
        self.0 = rest;
        (!word.is_empty()).then_some(word)
    }

    fn is_empty(&self) -> bool {
        self.clone().next().is_none()
    }

    fn next_is_number(&self) -> bool {
        self.0.trim_start_matches(Self::SEPARATORS).starts_with(|c: char| c.is_ascii_digit())
    }

    /// Takes a word that must be among `from`, and gives its value there. `what` is for the error.
    fn one_of<T: Copy>(&mut self, what: &'static str, from: &[(&str, T)]) -> Result<T, Error<'a>> {
        let found = self.next().unwrap_or("");
        let choice = from.iter().find(|(word, _)| word.eq_ignore_ascii_case(found));
        choice.map(|&(_, value)| value).ok_or(Error::Expected { what, found })
    }

    /// Gives true for ONLINE.
    fn online_or_offline(&mut self) -> Result<bool, Error<'a>> {
        self.one_of("ONLINE or OFFLINE", &[("ONLINE", true), ("OFFLINE", false)])
    }

    fn online_offline_or_force(&mut self) -> Result<Vary, Error<'a>> {
        let is_online = self.online_or_offline()?;
        if is_online {
            Ok(Vary::Online)
        } else if self.is_empty() {
            Ok(Vary::Offline)
        } else {
            self.one_of("FORCE or nothing", &[("FORCE", Vary::Force)])
        }
    }

    /// Takes the next word if it is `word`, and tells whether it was.
    fn skip(&mut self, word: &str) -> bool {
        let is_next = self.clone().next().is_some_and(|next| next.eq_ignore_ascii_case(word));
        if is_next {
            self.next();
        }
        is_next
    }

    fn device(&mut self, what: &'static str) -> Result<u16, Error<'a>> {
        let found = self.next().unwrap_or("");
        u16::from_str_radix(found, 16).or(Err(Error::Expected { what, found }))
    }

    /// Two addresses, with a separator or a hyphen between. The second is the end, or the last
    /// byte.
    fn storage(&mut self) -> Result<Range<usize>, Error<'a>> {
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

    fn name(&mut self) -> Result<Name, Error<'a>> {
        let found = self.next().unwrap_or("");
        Name::parse(found)
            .ok_or(Error::Expected { what: "a name of 1 to 8 letters and digits", found })
    }

    fn cpu(&mut self) -> Result<Cpu, Error<'a>> {
        let word = self.next().ok_or(Error::Expected { what: "a CPU address", found: "" })?;
        word.parse().ok().and_then(Cpu::new).ok_or(Error::NoSuchCpu(word))
    }
}
