//! The parser of commands.

use super::words::Words;
use super::{Command, DemoOptions, Error, MAX_COMMAND, Subject, Switch};
use core::ops::Range;

/// What a command's first word asks for.
#[derive(Clone, Copy)]
enum Verb {
    Display,
    Vary,
    Swap,
    Drain,
    Start,
    Stop,
    Cancel,
    Reply,
    Demo,
    Set,
    Verify,
    Quiesce,
    Control,
    Dump,
    Help,
    Halt,
}

/// Each verb's spellings. MVS later moved the CPUs and storage from VARY to CONFIG.
const VERBS: &[(&[&str], Verb)] = &[
    (&["D", "DISPLAY"], Verb::Display),
    (&["V", "VARY", "CF", "CONFIG"], Verb::Vary),
    (&["G", "SWAP"], Verb::Swap),
    (&["DRAIN"], Verb::Drain),
    (&["S", "START"], Verb::Start),
    (&["P", "STOP"], Verb::Stop),
    (&["C", "CANCEL"], Verb::Cancel),
    (&["R", "REPLY"], Verb::Reply),
    (&["DEMO"], Verb::Demo),
    (&["T", "SET"], Verb::Set),
    (&["VERIFY"], Verb::Verify),
    (&["QUIESCE"], Verb::Quiesce),
    (&["K", "CONTROL"], Verb::Control),
    (&["DUMP"], Verb::Dump),
    (&["H", "HELP", "?"], Verb::Help),
    (&["Z", "HALT"], Verb::Halt),
];

/// Every word with which a command can begin.
pub fn verbs() -> impl Iterator<Item = &'static str> {
    VERBS.iter().flat_map(|(spellings, _)| spellings.iter().copied())
}

/// Parses one line. Letter case does not matter, and blanks may stand
/// wherever `,`, `(`, `)` or `=` does.
pub fn parse(line: &[u8]) -> Result<Command, Error<'_>> {
    let mut words = Words::new(printable(line)?);
    let command = match verb(&mut words)? {
        Verb::Display => Command::Display(subject(&mut words)?),
        Verb::Vary => vary(&mut words)?,
        Verb::Swap => {
            let from = words.device(DEVICE)?;
            let to = words.device(DEVICE)?;
            Command::Swap(from, to)
        }
        Verb::Drain => {
            let system = words.name()?;
            let is_undone =
                !words.is_empty() && words.one_of("OFF or nothing", &[("OFF", true)])?;
            Command::Drain(system, !is_undone)
        }
        Verb::Start => Command::Start(words.name()?),
        Verb::Stop => Command::Stop(words.name()?),
        Verb::Cancel => Command::Cancel(words.name()?),
        Verb::Demo => demo(&mut words)?,
        Verb::Set => {
            let switches = [("ACR", Switch::Acr), ("TRACE", Switch::Trace), ("MIH", Switch::Mih)];
            let switch = words.one_of("ACR, TRACE or MIH", &switches)?;
            let is_on = words.one_of("ON or OFF", &[("ON", true), ("OFF", false)])?;
            Command::Set(switch, is_on)
        }
        Verb::Verify => Command::Verify,
        Verb::Quiesce => Command::Quiesce,
        Verb::Halt => words.one_of("EOD", &[("EOD", Command::EndOfDay)])?,
        Verb::Help if words.is_empty() => Command::Help,
        // MVS erases parts of the screen with K E and further operands. Here each erases it all.
        Verb::Control if words.skip("E") => return Ok(Command::Erase),
        Verb::Control => Command::Erase,

        // In these three, the rest of the line is text, and is not cut into words.
        Verb::Help => return Ok(Command::Explain(words.place())),
        Verb::Dump => {
            words.skip("COMM");
            return Ok(Command::Dump(words.place()));
        }
        Verb::Reply => {
            let found = words.next().unwrap_or("");
            let number = found
                .parse()
                .map_err(|_| Error::Expected { what: "the number of a question", found })?;
            return Ok(Command::Reply(number, words.place()));
        }
    };

    if words.is_at_end() {
        Ok(command)
    } else {
        Err(Error::Expected { what: "the end of the command", found: words.peek() })
    }
}

fn verb<'a>(words: &mut Words<'a>) -> Result<Verb, Error<'a>> {
    let typed = words.next().ok_or(Error::Empty)?;
    for &(spellings, verb) in VERBS {
        if spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(typed)) {
            return Ok(verb);
        }
    }
    Err(Error::UnknownVerb(typed))
}

/// Parses the operands of `D`.
fn subject<'a>(words: &mut Words<'a>) -> Result<Subject, Error<'a>> {
    let subject = words.one_of("M, A, T, U, R, LOCKS, ERRORS, TRACE, SYSTEMS or Q", SUBJECTS)?;
    match subject {
        Subject::Machine if words.skip("CPU") => Ok(Subject::Cpus),
        Subject::Machine if words.skip("STOR") => Ok(Subject::Storage),
        Subject::Machine if words.skip("DEV") => Ok(Subject::Devices),
        // MVS gives only counts unless it is asked for a list. Here there is always the list.
        Subject::Active | Subject::Questions => {
            let _ = words.skip("L") || words.skip("LIST") || words.skip("ALL");
            Ok(subject)
        }
        _ => Ok(subject),
    }
}

const SUBJECTS: &[(&str, Subject)] = &[
    ("M", Subject::Machine),
    ("MATRIX", Subject::Machine),
    ("A", Subject::Active),
    ("ACTIVE", Subject::Active),
    ("J", Subject::Active),
    ("JOBS", Subject::Active),
    ("U", Subject::Devices),
    ("UNITS", Subject::Devices),
    ("R", Subject::Questions),
    ("REQUESTS", Subject::Questions),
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
        let devices = words.devices("CPU(n), PATH(dev), STOR(from,to) or a device number")?;
        let change = words.online_offline_or_force()?;
        match devices.only() {
            Some(device) => Ok(Command::VaryDevice(device, change)),
            None => Ok(Command::VaryDevices(devices, change)),
        }
    }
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
