//! The workloads under which the sweep makes CPUs fail.

use super::harness::Typing;
use super::job::{self, SweptJob};
use super::{Fate, Harness};
use crate::formats::job::JobOptions;
use anyhow::{Context, Result};
use logic::message::Id;
use std::time::Duration;

/// A load on the machine, and steps that the operator takes meanwhile.
pub struct Workload {
    pub name: &'static str,
    pub cpus: u16,
    /// What runs throughout.
    pub load: Load,
    /// Whether its own steps take CPUs in and out.
    pub reconfigures: bool,
    /// Each step leaves the system as it found it.
    pub steps: &'static [Step],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    Nothing,
    Ledger,
    /// A job whose tasks post each other and wait, so that CPUs take partners.
    Rally,
    /// A job that writes to a disk, reads back and prints.
    Journal,
    /// A job that keeps most of the frames in use.
    Ballast,
    /// A job that checks the services, from many tasks: with these checks, or else the usual ones.
    Oracle(&'static [&'static str]),
}

pub type Step = &'static [Action];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Lets the load run for a few ticks.
    Run,
    /// The same, with no load.
    Idle,
    Command(&'static str),
    /// A command on the 3215.
    Type(&'static str),
    /// Makes the spare CPU fail, and waits for its recovery.
    Fail(Fate),
    /// Puts the CPUs that are gone back into the configuration.
    Replace,
    /// Submits the sweep's job, and waits for its end.
    Job,
    /// Answers the oracle's question.
    Reply,
    /// Varies one of the ranges of storage; `true` is online.
    Storage(usize, bool),
    /// Takes an idle disk away, or with `true` gives it back, each with a channel report.
    Plug(bool),
}

/// The CPU that [`Action::Fail`] makes fail.
pub(super) const SPARE: u16 = 2;
const RALLY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/rally.elf"));
pub(super) const JOURNAL: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/journal.elf"));
const BALLAST: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/ballast.elf"));
/// The idle disk that [`Action::Plug`] takes away, and the number that it has meanwhile.
pub(super) const IDLE_DISK: u16 = 0x132;
const UNPLUGGED: u16 = 0xF32;
const ONLINE: Action = Action::Command("V CPU(2),ONLINE");
const FORCE: Action = Action::Command("V CPU(2),OFFLINE,FORCE");

/// The workload of the sweep's own job, and of any that a user gives it.
pub const JOBS: Workload = Workload {
    name: "jobs",
    cpus: 2,
    load: Load::Nothing,
    reconfigures: false,
    steps: &[&[Action::Job]],
};

pub const WORKLOADS: &[Workload] = {
    use Action::*;
    &[
        Workload {
            name: "ledger",
            cpus: 2,
            load: Load::Ledger,
            reconfigures: false,
            steps: &[&[Run]],
        },
        Workload {
            name: "idle",
            cpus: 2,
            load: Load::Nothing,
            reconfigures: false,
            steps: &[
                &[Idle],
                &[Command("D T")],
                &[Type("D T")],
                &[Type("NONSENSE")],
                &[Command("D M")],
                &[Command("D ERRORS")],
                &[Command("D LOCKS")],
                &[Command("D TRACE")],
                &[Command("HELP")],
            ],
        },
        Workload {
            name: "io",
            cpus: 2,
            load: Load::Journal,
            reconfigures: false,
            steps: &[&[Run]],
        },
        Workload {
            name: "devices",
            cpus: 2,
            load: Load::Journal,
            reconfigures: false,
            steps: &[
                &[Command("V PATH(0130),OFFLINE"), Command("V PATH(0130),ONLINE")],
                &[Command("SWAP 0130,0131"), Command("SWAP 0131,0130")],
                &[Command("V 0132,OFFLINE"), Command("V 0132,ONLINE")],
                &[Plug(false), Plug(true)],
            ],
        },
        Workload {
            name: "storage",
            cpus: 2,
            load: Load::Ballast,
            reconfigures: false,
            steps: &[&[Storage(0, false), Storage(0, true), Storage(1, false), Storage(1, true)]],
        },
        Workload {
            name: "operator",
            cpus: 2,
            load: Load::Ledger,
            reconfigures: false,
            steps: &[
                &[Command("D A")],
                &[Command("P LEDGER"), Command("S LEDGER")],
                &[Command("VERIFY")],
            ],
        },
        Workload {
            name: "partners",
            cpus: 2,
            load: Load::Rally,
            reconfigures: false,
            steps: &[&[Run]],
        },
        JOBS,
        Workload {
            name: "oracle",
            cpus: 2,
            load: Load::Oracle(&[]),
            reconfigures: false,
            steps: &[&[Run], &[Reply]],
        },
        Workload {
            name: "recovery",
            cpus: 3,
            load: Load::Ledger,
            reconfigures: true,
            steps: &[
                &[Fail(Fate::Stopped), ONLINE],
                &[Fail(Fate::Gone), Replace, ONLINE],
                &[Command("V CPU(2),OFFLINE"), ONLINE],
                &[FORCE, ONLINE],
            ],
        },
    ]
};

impl Workload {
    /// Starts the load on a machine that has just been booted.
    pub(super) fn begin(&self, harness: &mut Harness) -> Result<()> {
        let (program, arguments, is_ready): (_, &[&str], _) = match self.load {
            Load::Nothing | Load::Ledger => return self.reset(harness),
            Load::Oracle(checks) => return harness.start_oracle(checks),
            Load::Rally => (RALLY, &[], Id::JobQuestion),
            Load::Journal => (JOURNAL, &["0", "130", "print"], Id::JobQuestion),
            Load::Ballast => (BALLAST, &["200"], Id::JobLine),
        };
        let arguments = arguments.iter().map(|&text| text.into()).collect();
        let options = JobOptions { time: 0, arguments, ..JobOptions::default() };
        harness.machine.load_reader(&options.deck(program)?)?;
        harness.expect("the job to begin", |harness| harness.said(is_ready).next().is_some())?;
        self.reset(harness)
    }

    /// Brings a machine to the state in which the steps begin.
    pub(super) fn reset(&self, harness: &mut Harness) -> Result<()> {
        for cpu in 0..self.cpus {
            harness.bring_online(cpu)?;
        }
        let has = |wanted: fn(&Action) -> bool| self.steps.iter().copied().flatten().any(wanted);
        if has(|action| matches!(action, Action::Plug(_))) {
            plug(harness, true)?;
            for command in ["SWAP 0131,0130", "V PATH(0130),ONLINE", "V 0132,ONLINE"] {
                harness.tell(command)?;
            }
        }
        match self.load {
            Load::Nothing => Ok(()),
            Load::Oracle(_) => harness.consult_oracles(),
            Load::Ledger => harness.ask("S LEDGER", &[Id::Started, Id::JobRefused]).map(drop),
            Load::Ballast => harness.ask("V STOR(0,8M),ONLINE", &[Id::StorageOnline]).map(drop),
            Load::Rally | Load::Journal => {
                // If the failure struck the task that had asked, it has yet to ask again.
                let asked = harness.messages.len();
                if harness.ask("R 0,MORE", &[Id::Replied, Id::JobRefused])?.id == Id::JobRefused {
                    return await_question(harness, asked);
                }
                await_question(
                    harness,
                    harness.messages.iter().rposition(|m| m.id == Id::Replied).unwrap_or(0),
                )
            }
        }
    }
}

/// Renumbering a device does all that detaching does, except close its file.
fn plug(harness: &mut Harness, is_in: bool) -> Result<()> {
    let mut controls = harness.machine.controls();
    if is_in {
        controls.renumber(UNPLUGGED, IDLE_DISK)
    } else {
        controls.renumber(IDLE_DISK, UNPLUGGED)
    }
}

fn await_question(harness: &mut Harness, from: usize) -> Result<()> {
    let has_asked =
        |harness: &Harness| harness.messages[from..].iter().any(|said| said.id == Id::JobQuestion);
    harness.expect("the job to move on", has_asked)
}

impl Action {
    /// Whether it costs a CPU its registers, so that the unit running there abends.
    pub(super) fn loses_registers(self) -> bool {
        self == Self::Fail(Fate::Gone) || self == FORCE
    }

    pub(super) fn is_command(self) -> bool {
        matches!(self, Self::Command(_) | Self::Type(_) | Self::Storage(..) | Self::Reply)
    }

    /// Carries it out, but gives up waiting once `interrupted`. `slowness` is how much
    /// the clock is slowed. Returns this action, or one that does nothing
    /// if the interruption came before it had begun.
    pub(super) fn perform(
        self,
        harness: &mut Harness,
        job: Option<&SweptJob>,
        slowness: u32,
        interrupted: fn(&Harness) -> bool,
    ) -> Result<Self> {
        let from = harness.messages.len();
        match self {
            Self::Run | Self::Idle => {
                harness.watch(Duration::from_millis(30) * slowness, interrupted)?;
                // On a busy host a trace needs longer to get through the workload.
                let is_enough = |harness: &Harness| slowness == 1 || harness.hits.len() > 100_000;
                harness.expect("the trace", |harness| self == Self::Idle || is_enough(harness))?;
            }
            Self::Replace => harness.replace_cpus()?,
            Self::Command(text) => harness.machine.send(text)?,
            Self::Type(text) => {
                if harness.type_line(text, interrupted)? == Typing::Interrupted {
                    return Ok(Self::Idle);
                }
            }
            Self::Job => job.context("the workload has no job")?.submit(harness)?,
            Self::Reply => {
                harness.expect("a question", |harness| {
                    interrupted(harness) || harness.has_open_question()
                })?;
                if interrupted(harness) {
                    return Ok(Self::Run);
                }
                harness.send_a_reply()?;
            }
            Self::Storage(range, online) => {
                let range = &harness.storage_ranges[range];
                let way = if online { "ONLINE" } else { "OFFLINE" };
                harness.machine.send(&format!("V STOR({range}),{way}"))?
            }
            Self::Plug(is_in) => plug(harness, is_in)?,
            Self::Fail(fate) => harness.fail(SPARE, fate)?,
        }
        harness.expect("the workload's next step", |harness| {
            interrupted(harness) || self.is_over(harness, from)
        })?;
        Ok(self)
    }

    /// Whether the action, begun when the harness had `from` messages, has had its answer.
    pub(super) fn is_over(self, harness: &Harness, from: usize) -> bool {
        let has_said = |id| harness.messages[from..].iter().any(|message| message.id == id);
        match self {
            Self::Run | Self::Idle | Self::Replace => true,
            Self::Command(_) | Self::Type(_) | Self::Storage(..) | Self::Reply => {
                has_said(Id::Done)
            }
            Self::Plug(false) => has_said(Id::PathLost),
            Self::Plug(true) => has_said(Id::Mounted),
            Self::Job => {
                job::has_ended(&harness.messages[from..]) && harness.machine.unanswered().is_none()
            }
            Self::Fail(_) => harness.has_recovered(SPARE),
        }
    }
}
