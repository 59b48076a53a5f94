//! The workloads under which the sweep makes CPUs fail.

mod action;
mod errand;
mod table;

pub use action::Action;
pub use table::{JOBS, WORKLOADS};

use super::clocks::{self, Clock};
use super::link::Link;
use super::terminal;
use super::{Fate, Harness, spooled};
use crate::emulators::Config;
use crate::features::complex::surroundings::Surroundings;
use crate::formats::Program;
use crate::formats::carried::{BALLAST, JOURNAL, RALLY};
use crate::formats::job::JobOptions;
use anyhow::Result;
use logic::abend::Abend;
use logic::message::Id;
use upper_logic::job::Abi;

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
    /// The same, on a disk that has one path, which only the spare CPU reaches (modelled).
    FarJournal,
    /// A job that keeps most of the frames in use.
    Ballast,
    /// Two of those, for which there are too few frames.
    Thrashing,
    /// A job of low priority that holds a resource.
    Holder,
    /// A job that makes those calls and has no recovery code, and whose every line follows from the last.
    Chain(Abi),
    /// A second system in the complex, which runs all its jobs.
    Peer,
    /// A job that checks the services, from many tasks: with these checks, or else the usual ones.
    Oracle(&'static [&'static str]),
}

pub type Step = &'static [Action];

/// The CPU that [`Action::Fail`] makes fail.
pub(super) const SPARE: u16 = 2;
/// The idle disk that [`Action::Plug`] takes away.
pub(super) const IDLE_DISK: u16 = 0x132;

impl Workload {
    /// The fates that a CPU may meet under it.
    pub(super) fn fates(&self) -> &'static [Fate] {
        if self.has(|action| action == Action::Fence) {
            return &[Fate::Held];
        }
        &[Fate::Stopped, Fate::Gone]
    }

    pub(super) fn has(&self, wanted: fn(Action) -> bool) -> bool {
        self.steps.iter().copied().flatten().copied().any(wanted)
    }

    /// Whether its load has jobs that say nothing unless they abend.
    pub(super) fn has_silent_jobs(&self) -> bool {
        matches!(self.load, Load::Ballast | Load::Thrashing)
    }

    /// The abend that `step` gives to some of the kernel's own work, on purpose.
    pub(super) fn provokes(&self, step: Step) -> Option<Abend> {
        match self.load {
            // The disk's task is bound to the spare CPU whenever it starts I/O.
            Load::FarJournal => Some(Abend::NO_CPU),
            _ => step.iter().find_map(|action| action.provokes()),
        }
    }

    /// Checks what must hold after a failure, before [`Workload::reset`] could put it right.
    pub(super) fn check(&self, harness: &mut Harness) -> Result<()> {
        if self.has_clock_faults() {
            clocks::check_one_is_good(harness)?;
        }
        if self.load == Load::Peer {
            spooled::check_drained(harness)?;
        }
        Ok(())
    }

    fn has_clock_faults(&self) -> bool {
        self.has(|action| matches!(action, Action::Clock(_)))
    }

    /// A process can have only one such machine at a time, and needs a private network for it.
    pub(super) fn is_in_complex(&self) -> bool {
        self.has(|action| action == Action::Spool)
    }

    /// The machine that it runs on. Its storage is the least that serves, so that large jobs page.
    pub(super) fn machine(&self, config: &Config) -> Config {
        let storage = match self.load {
            Load::Oracle(_) => 5, // room for its tasks
            Load::Chain(_) => 8,
            Load::Ballast => 8, // some that can be varied
            _ if self.is_in_complex() => 16,
            // The V=R area at its usual place.
            _ if self.has(|it| matches!(it, Action::Submit(errand) if errand.is_real())) => 36,
            _ => 4,
        };
        let mut config =
            Config { storage, paging: 8, cpus: self.cpus, ipl_cpu: 0, ..config.clone() };
        if let [[Action::Submit(errand), ..], ..] = self.steps {
            (config.link, config.stops) = (errand.link(), errand.stops);
        }
        config
    }

    /// Boots a machine, and starts the load on it.
    pub(super) fn boot(&self, config: &Config, program: &Program) -> Result<Harness> {
        let needs_3270 = self.has(|action| matches!(action, Action::Press(..)));
        let tn3270 = needs_3270.then(terminal::free_port).transpose()?;
        let mut config = Config { tn3270, ..config.clone() };
        let complex = self.is_in_complex().then(|| Surroundings::new(&mut config)).transpose()?;
        let mut harness = Harness::boot(&config, program)?;
        if complex.is_some() {
            harness.expect("a global", |harness| harness.said(Id::SystemNews).next().is_some())?;
        }
        harness.complex = complex;
        let pipes = harness.machine.take_link();
        harness.link = pipes.map(|pipes| Link::serve(pipes, config.stops)).transpose()?;
        if let Some(port) = tn3270 {
            harness.connect_3270(port)?;
        }
        self.begin(&mut harness, program)?;
        Ok(harness)
    }

    fn begin(&self, harness: &mut Harness, program: &Program) -> Result<()> {
        match self.load {
            Load::Nothing | Load::Ledger => {}
            Load::Oracle(checks) => return harness.start_oracle(checks),
            Load::Chain(abi) => harness.start_chain(abi)?,
            Load::Rally => start(harness, &endless(RALLY, &[])?, Id::JobQuestion)?,
            Load::Journal => start_journal(harness)?,
            Load::FarJournal => {
                for path in ["0230", "0130,0", "0130,1"] {
                    harness.ask(&format!("V PATH({path}),OFFLINE"), &[Id::PathOffline])?;
                }
                start_journal(harness)?;
            }
            Load::Ballast => start(harness, &endless(BALLAST, &["600"])?, Id::JobLine)?,
            Load::Thrashing => {
                let deck = endless(BALLAST, &["300"])?;
                start(harness, &deck, Id::JobLine)?;
                start(harness, &deck, Id::JobLine)?;
            }
            Load::Peer => spooled::add_peer(harness, &program.image)?,
            Load::Holder => start(harness, &errand::HOLDER.job()?.deck, Id::JobLine)?,
        }
        self.reset(harness, program, &[])
    }

    /// Brings a machine to the state in which the steps begin, after `step` has been cut short.
    pub(super) fn reset(&self, harness: &mut Harness, program: &Program, step: Step) -> Result<()> {
        if self.has_clock_faults() {
            clocks::change(harness, program, Clock::IsMended)?;
        }
        for cpu in 0..self.cpus {
            harness.bring_online(cpu)?;
        }
        // The last action of a step undoes the others.
        match step {
            [_, .., Action::Command(undo)] => harness.tell(undo)?,
            [_, .., Action::CancelSleeper] => spooled::empty(harness)?,
            [_, .., Action::Plug(is_in)] => {
                // The step may have been done to its end, or not begun.
                if harness.machine.controls().is_attached(IDLE_DISK)? != *is_in {
                    action::plug(harness, *is_in)?;
                }
                harness.tell("V 0132,ONLINE")?; // which ends when the kernel has seen the disk
            }
            [_, .., Action::Tape(is_in)] => {
                // Any VARY waits for a scan. Hercules ruins a subchannel that goes in the middle of one.
                harness.tell("V 000C,ONLINE")?;
                if harness.machine.controls().is_attached(action::EMPTY_DRIVE)? != *is_in {
                    action::plug_tape(harness, *is_in)?;
                }
                harness.tell("V 000C,ONLINE")?;
            }
            [_, .., Action::Printer(is_ready)] => {
                harness
                    .offer(|machine| machine.controls().set_printer_ready(*is_ready), |_| false)?;
                harness.tell("V 000E,ONLINE")?;
            }
            _ => {}
        }
        match self.load {
            Load::Nothing | Load::Thrashing | Load::Holder | Load::Peer => Ok(()),
            Load::Oracle(_) => harness.consult_oracles(),
            Load::Chain(_) => harness.consult_chains(),
            Load::Ledger => harness.ask("S LEDGER", &[Id::Started, Id::JobRefused]).map(drop),
            Load::Ballast => harness.ask("V STOR(0,8M),ONLINE", &[Id::StorageOnline]).map(drop),
            Load::Rally | Load::Journal | Load::FarJournal => {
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

/// The deck of a job that has no time limit.
fn endless(program: &[u8], arguments: &[&str]) -> Result<Vec<u8>> {
    let arguments = arguments.iter().map(|&text| text.into()).collect();
    JobOptions { time: 0, arguments, ..JobOptions::default() }.deck(program)
}

/// Submits a deck, and waits for the message that shows the job to be under way.
fn start(harness: &mut Harness, deck: &[u8], is_ready: Id) -> Result<()> {
    harness.forget();
    harness.machine.load_reader(deck)?;
    harness.expect("the job to begin", |harness| harness.said(is_ready).next().is_some())
}

fn start_journal(harness: &mut Harness) -> Result<()> {
    start(harness, &endless(JOURNAL, &["0", "130", "print"])?, Id::JobQuestion)
}

fn await_question(harness: &mut Harness, from: usize) -> Result<()> {
    let has_asked =
        |harness: &Harness| harness.messages[from..].iter().any(|said| said.id == Id::JobQuestion);
    harness.expect("the job to move on", has_asked)
}
