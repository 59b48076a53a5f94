//! The workloads under which the sweep makes CPUs fail.

use super::job::{self, SweptJob};
use super::{Fate, Rig};
use crate::formats::job::JobOptions;
use anyhow::{Context, Result};
use logic::message::Id;
use std::time::Duration;

pub struct Scene {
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
    /// Lets the workload run for a few ticks.
    Run,
    /// The same, with no workload.
    Idle,
    Command(&'static str),
    /// A command on the 3215.
    Type(&'static str),
    /// Makes the spare CPU fail, and waits for its recovery.
    Fail(Fate),
    Replace,
    /// Submits the sweep's job, and waits for its end.
    Job,
    /// Answers the oracle's question.
    Reply,
    /// Varies one of the stretches of storage; `true` is online.
    Storage(usize, bool),
    /// Takes an idle disk away, or with `true` gives it back, each with a channel report.
    Plug(bool),
}

pub(super) const SPARE: u16 = 2;
const RALLY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/rally.elf"));
pub(super) const JOURNAL: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/journal.elf"));
const BALLAST: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/ballast.elf"));
/// Renumbering a device does all that detaching does, but for closing its file.
const PLUG: [&str; 2] = ["define 0132 0F32", "define 0F32 0132"];
const ONLINE: Action = Action::Command("V CPU(2),ONLINE");
const FORCE: Action = Action::Command("V CPU(2),OFFLINE,FORCE");

/// The scene of the sweep's own job, and of any that a user gives it.
pub const JOBS: Scene = Scene {
    name: "jobs",
    cpus: 2,
    load: Load::Nothing,
    reconfigures: false,
    steps: &[&[Action::Job]],
};

pub const SCENES: &[Scene] = {
    use Action::*;
    &[
        Scene {
            name: "ledger",
            cpus: 2,
            load: Load::Ledger,
            reconfigures: false,
            steps: &[&[Run]],
        },
        Scene {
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
        Scene { name: "io", cpus: 2, load: Load::Journal, reconfigures: false, steps: &[&[Run]] },
        Scene {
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
        Scene {
            name: "storage",
            cpus: 2,
            load: Load::Ballast,
            reconfigures: false,
            steps: &[&[Storage(0, false), Storage(0, true), Storage(1, false), Storage(1, true)]],
        },
        Scene {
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
        Scene {
            name: "partners",
            cpus: 2,
            load: Load::Rally,
            reconfigures: false,
            steps: &[&[Run]],
        },
        JOBS,
        Scene {
            name: "oracle",
            cpus: 2,
            load: Load::Oracle(&[]),
            reconfigures: false,
            steps: &[&[Run], &[Reply]],
        },
        Scene {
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

impl Scene {
    /// For a machine that has just been booted.
    pub(super) fn begin(&self, rig: &mut Rig) -> Result<()> {
        let (program, arguments, is_ready): (_, &[&str], _) = match self.load {
            Load::Nothing | Load::Ledger => return self.set(rig),
            Load::Oracle(checks) => return rig.start_oracle(checks),
            Load::Rally => (RALLY, &[], Id::JobQuestion),
            Load::Journal => (JOURNAL, &["0", "130", "print"], Id::JobQuestion),
            Load::Ballast => (BALLAST, &["200"], Id::JobLine),
        };
        let arguments = arguments.iter().map(|&text| text.into()).collect();
        let options = JobOptions { time: 0, arguments, ..JobOptions::default() };
        rig.machine.load_reader(&options.deck(program)?)?;
        rig.expect("the job to begin", |rig| rig.said(is_ready).next().is_some())?;
        self.set(rig)
    }

    /// Brings a machine to the state in which the steps begin.
    pub(super) fn set(&self, rig: &mut Rig) -> Result<()> {
        (0..self.cpus).try_for_each(|cpu| rig.bring_online(cpu))?;
        let has = |wanted: fn(&Action) -> bool| self.steps.iter().copied().flatten().any(wanted);
        if has(|action| matches!(action, Action::Plug(_))) {
            rig.machine.hercules(PLUG[1])?;
            for command in ["SWAP 0131,0130", "V PATH(0130),ONLINE", "V 0132,ONLINE"] {
                rig.tell(command)?;
            }
        }
        match self.load {
            Load::Nothing => Ok(()),
            Load::Oracle(_) => rig.consult_oracles(),
            Load::Ledger => rig.ask("S LEDGER", &[Id::Started, Id::JobRefused]).map(drop),
            Load::Ballast => rig.ask("V STOR(0,8M),ONLINE", &[Id::StorageOnline]).map(drop),
            Load::Rally | Load::Journal => {
                // If the failure struck the task that had asked, it has yet to ask again.
                let asked = rig.messages.len();
                if rig.ask("R 0,MORE", &[Id::Replied, Id::JobRefused])?.id == Id::JobRefused {
                    return await_question(rig, asked);
                }
                await_question(
                    rig,
                    rig.messages.iter().rposition(|m| m.id == Id::Replied).unwrap_or(0),
                )
            }
        }
    }
}

fn await_question(rig: &mut Rig, from: usize) -> Result<()> {
    let has_asked = |rig: &Rig| rig.messages[from..].iter().any(|said| said.id == Id::JobQuestion);
    rig.expect("the job to move on", has_asked)
}

impl Action {
    pub(super) fn loses_registers(self) -> bool {
        self == Self::Fail(Fate::Gone) || self == FORCE
    }

    pub(super) fn is_command(self) -> bool {
        matches!(self, Self::Command(_) | Self::Type(_) | Self::Storage(..) | Self::Reply)
    }

    /// Carries it out, but gives up waiting once `interrupted`. `slowness` is how much
    /// the clock is slowed. Returns what was really begun.
    pub(super) fn perform(
        self,
        rig: &mut Rig,
        job: Option<&SweptJob>,
        slowness: u32,
        interrupted: fn(&Rig) -> bool,
    ) -> Result<Self> {
        let from = rig.messages.len();
        match self {
            Self::Run | Self::Idle => {
                rig.watch(Duration::from_millis(30) * slowness, interrupted)?;
                // On a busy host a trace needs longer to get through the workload.
                let is_enough = |rig: &Rig| slowness == 1 || rig.instructions.len() > 100_000;
                rig.expect("the trace", |rig| self == Self::Idle || is_enough(rig))?;
            }
            Self::Replace => rig.replace_cpus()?,
            Self::Command(text) => rig.machine.send(text)?,
            Self::Type(text) => {
                if !rig.type_line(text, interrupted)? {
                    return Ok(Self::Idle);
                }
            }
            Self::Job => job.context("the scene has no job")?.submit(rig)?,
            Self::Reply => {
                rig.expect("a question", |rig| interrupted(rig) || rig.has_open_question())?;
                if interrupted(rig) {
                    return Ok(Self::Run);
                }
                rig.send_a_reply()?;
            }
            Self::Storage(stretch, online) => {
                let (range, way) =
                    (&rig.stretches[stretch], if online { "ONLINE" } else { "OFFLINE" });
                rig.machine.send(&format!("V STOR({range}),{way}"))?
            }
            Self::Plug(online) => _ = rig.machine.hercules(PLUG[usize::from(online)])?,
            Self::Fail(fate) => rig.fail(SPARE, fate)?,
        }
        rig.expect("the workload's next step", |rig| interrupted(rig) || self.is_over(rig, from))?;
        Ok(self)
    }

    /// Whether the action, begun when the rig had `from` messages, has had its answer.
    pub(super) fn is_over(self, rig: &Rig, from: usize) -> bool {
        let has_said = |id| rig.messages[from..].iter().any(|message| message.id == id);
        match self {
            Self::Run | Self::Idle | Self::Replace => true,
            Self::Command(_) | Self::Type(_) | Self::Storage(..) | Self::Reply => {
                has_said(Id::Done)
            }
            Self::Plug(false) => has_said(Id::PathLost),
            Self::Plug(true) => has_said(Id::Mounted),
            Self::Job => {
                job::has_ended(&rig.messages[from..]) && rig.machine.unanswered().is_none()
            }
            Self::Fail(_) => rig.has_recovered(SPARE),
        }
    }
}
