//! The operator's commands, which the master task carries out one at a time.
//!
//! Each ends with the message `DONE RC=n`, so that a script can tell when to send the next.
//! [`command`] keeps a command from being done twice if its CPU dies.

mod catalog;
pub mod command;
pub mod display;
mod dump;
mod help;
mod vary;
pub mod verify;

pub use catalog::{Catalog, Demo, Outcome, Workload};
pub use help::help;

use crate::console::{self, INPUT_READY};
use crate::dispatch::loan::{self, Frames};
use crate::message_queue::INPUT;
use crate::recovery::{self, Progress, Verdict};
use crate::storage::Domain;
use crate::{answer, cpu, dispatch, io, system, trace, wto, wto_once};
use logic::command::{Command, Subject, Switch, parse};
use logic::message::ReturnCode;
use logic::name::Name;
use logic::wait::WaitCode;

/// The operator's text is parsed in key 2, where a fault in the parser can store into nothing else.
static PARSER: Domain<()> = Domain::new(());

/// The upper layers' part: `Layers::carry_out`, which is offered each command first.
type UpperCommands = fn(Command, &[u8], &'static Catalog) -> Option<ReturnCode>;

/// Gives the parser its storage key. For IPL.
pub(crate) fn open() {
    PARSER.open(2);
}

/// Carries out the operator's commands, for ever.
///
/// A command stays in its queue until it has ended, so that the task finds it again if its CPU
/// dies.
pub(crate) fn serve(catalog: &'static Catalog, upper: UpperCommands) -> ! {
    loop {
        INPUT_READY.clear();
        while let Some((ticket, line)) = INPUT.oldest() {
            dispatch::trim_stacks(); // so that a display shows only the storage that is needed
            command::run_once(ticket.serial(), || {
                carry_out_safely(line.as_bytes(), catalog, upper)
            });
            INPUT.remove(ticket);
        }
        dispatch::wait(&INPUT_READY);
    }
}

/// Carries out a command under a recovery routine. One that abends by its own fault is answered,
/// and is not tried again.
fn carry_out_safely(line: &[u8], catalog: &'static Catalog, upper: UpperCommands) -> ReturnCode {
    let verdict = |error: &recovery::Error| {
        if error.code.is_external() { Verdict::Percolate } else { Verdict::Retry }
    };
    match recovery::estae(Name::new("COMMAND"), || carry_out(line, catalog, upper), verdict) {
        Ok(code) => code,
        Err(error) => answer!(Failed, CommandFailed, "the command ended with abend {}", error.code),
    }
}

fn carry_out(line: &[u8], catalog: &'static Catalog, upper: UpperCommands) -> ReturnCode {
    // SAFETY: only the master task uses the domain.
    let command = match unsafe { PARSER.call(|| parse(line)) } {
        Ok(command) => command,
        Err(why) => return answer!(Invalid, BadCommand, "{why}"),
    };
    if let Some(code) = upper(command, line, catalog) {
        return code;
    }
    match command {
        Command::Vary(cpu, way) => vary::cpu(cpu, way),
        Command::Start(name) => catalog.start(name),
        Command::Stop(name) => catalog.stop(name),
        Command::Cancel(name) => catalog.cancel(name),
        Command::Demo(Some(name), options) => catalog.demonstrate(name, options),
        Command::Demo(None, _) => catalog.list_demos(),
        Command::Display(Subject::Cpus) => shown(display::cpus),
        Command::Display(Subject::Time) => shown(display::time),
        Command::Display(Subject::Locks) => shown(display::locks),
        Command::Display(Subject::Errors) => shown(recovery::display),
        Command::Display(Subject::Trace) => shown(display::trace),
        Command::Set(switch, on) => set(switch, on),
        Command::Quiesce => quiesce(),
        Command::Explain(start) => help::explain(catalog, text_from(line, start)),
        Command::Dump(start) => dump::request(text_from(line, start)),
        Command::Erase => answer!(Refused, DeviceRefused, "there is no 3270 screen to clear"),
        Command::EndOfDay => system::stop(WaitCode::EndOfDay, format_args!("end of day")),
        // These are for the upper layers. They are named, so that the compiler points out a new command.
        Command::VaryDevice(..)
        | Command::VaryDevices(..)
        | Command::VaryPath(..)
        | Command::VaryStorage(..)
        | Command::Swap(..)
        | Command::Drain(..)
        | Command::Reply(..)
        | Command::Verify
        | Command::Help
        | Command::Display(
            Subject::Machine
            | Subject::Storage
            | Subject::Devices
            | Subject::Active
            | Subject::Questions
            | Subject::Systems
            | Subject::Queue,
        ) => answer!(
            Invalid,
            BadCommand,
            "that command needs the whole kernel, and this is its core; HELP lists what it has"
        ),
    }
}

/// The commands that the core answers in its own way. The whole kernel has more to say to each.
pub(crate) fn carry_out_in_core(command: Command, catalog: &Catalog) -> Option<ReturnCode> {
    let code = match command {
        Command::Verify => verify::verify(catalog, || Ok(()), || {}),
        Command::Display(Subject::Machine) => shown(display::machine),
        Command::Display(Subject::Storage) => shown(display::core_storage),
        Command::Display(Subject::Devices) => shown(display::core_devices),
        Command::Display(Subject::Active) => shown(display::active),
        Command::Help => help(catalog, help::is_basic),
        _ => return None,
    };
    Some(code)
}

/// Runs a display, which cannot fail.
pub fn shown(display: fn()) -> ReturnCode {
    display();
    ReturnCode::Ok
}

/// The text from `start` to the end of a command's line, without the marks around it.
fn text_from(line: &[u8], start: usize) -> &str {
    let text = str::from_utf8(&line[start..]).unwrap_or("");
    text.trim_matches([' ', '\t', ',', '=', '(', ')', '\''])
}

fn quiesce() -> ReturnCode {
    static WARNED: Progress = Progress::new();
    static ORDERED: Progress = Progress::new();
    wto_once!(
        command::step(&WARNED),
        Quiescing,
        "all CPUs are stopping with wait code CCC; the restart key resumes them"
    );
    console::flush();
    cpu::quiesce_once(command::step(&ORDERED));
    answer!(Ok, Resumed, "the system is running again; online: {}", cpu::online())
}

fn set(switch: Switch, on: bool) -> ReturnCode {
    let what = match switch {
        Switch::Acr => {
            cpu::set_automatic_recovery(on);
            "automatic recovery of failed CPUs"
        }
        Switch::Mih => {
            io::set_mih(on);
            "the missing-interruption handler"
        }
        Switch::Trace => {
            set_tracing(on);
            if on && !trace::unused_pages().is_empty() {
                let entries = trace::capacity();
                wto!(
                    Setting,
                    "the trace table stays at {entries} entries, as jobs need the storage"
                );
            }
            "tracing of locks, signals and dispatches"
        }
    };
    answer!(Ok, Setting, "{what} is {}", if on { "on" } else { "off" })
}

/// Switches the tracing of locks, signals and dispatches, and returns the setting that it replaces.
pub fn set_tracing(on: bool) -> bool {
    let mut lengthen_table = |frames: &mut dyn Frames| {
        frames.take_back(trace::unused_pages())?;
        // SAFETY: those pages have just been taken back.
        unsafe { trace::lengthen() };
        Ok(())
    };
    if on && !trace::unused_pages().is_empty() {
        let _ = loan::change(&mut lengthen_table); // if it cannot be, the short table serves
    }
    crate::dispatch::trace_waits(on);
    trace::set_detail(on)
}
