//! The operator's commands and their parser.
//!
//! As in VS2, a command is a verb, often of one letter, and its operands: `D M` is DISPLAY MATRIX.
//! To *vary* a part of the machine is to bring it into use (online) or take it out (offline).
//! [`HELP`] lists them all.

mod device_list;
mod error;
mod parse;
mod words;

pub use device_list::DeviceList;
pub use error::Error;
pub use parse::{parse, verbs};

use crate::cpus::Cpu;
use crate::name::Name;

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
    /// `V (dev,dev-dev)`: the same for several devices.
    VaryDevices(DeviceList, Vary),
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
    /// `HELP word`: explain the word or words that begin at this place in the line.
    Explain(usize),
    /// `K`: clear the messages from the 3270's screen.
    Erase,
    /// `DUMP COMM=(title)`: ask for a dump. The title begins at this place in the line.
    Dump(usize),
    /// `Z EOD`: end the system.
    EndOfDay,
}

/// What a `D` command shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// `D M`: the CPUs, storage and devices.
    Machine,
    /// `D M=CPU`: only the CPUs.
    Cpus,
    /// `D M=STOR`: only the storage.
    Storage,
    /// `D M=DEV` or `D U`: only the devices.
    Devices,
    /// `D R`: the jobs' questions that await a reply.
    Questions,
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

/// The commands' syntax and purpose, for HELP. With the workloads, they fit the 3270's screen.
pub const HELP: &[(&str, &str)] = &[
    ("D M, D A, D T, D U", "show the machine, work, time, devices"),
    ("D LOCKS|ERRORS|TRACE", "show locks, past failures, the trace"),
    ("V CPU(n),ONLINE|OFFLINE", "start or remove a CPU; ,FORCE insists"),
    ("V dev|PATH|STOR, SWAP", "add, remove or exchange other parts"),
    ("S name, P name, C name", "start, stop, cancel a workload or job"),
    ("R n,text, D R", "reply to a job's question; list them"),
    ("D SYSTEMS, D Q, DRAIN", "show a complex; send a system no jobs"),
    ("DEMO [name][,CPU=n][,OFF]", "run a demo; with OFF, see it fail"),
    ("VERIFY", "check every queue, lock and pool"),
    ("SET ACR|TRACE|MIH=ON|OFF", "switch recovery, tracing, time-outs"),
    ("K, DUMP COMM=(title)", "clear the 3270's screen; take a dump"),
    ("QUIESCE, Z EOD", "stop until a restart; end the system"),
    ("HELP word", "explain a command, id, code or term"),
];

/// The kernel's image has this text until a launcher wipes it out. So `DUMP` knows whether there is one to ask.
pub const NO_LAUNCHER: [u8; 24] = *b"No launcher loaded this.";
