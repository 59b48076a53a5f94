//! The things that the operator does in a workload's steps.

use super::errand::Errand;
use super::{IDLE_DISK, SPARE};
use crate::debugger::debuginfo::DebugInfo;
use crate::features::stress::clocks::{self, Clock};
use crate::features::stress::harness::Offer;
use crate::features::stress::job::{self, SweptJob};
use crate::features::stress::sweep::held;
use crate::features::stress::terminal::Key;
use crate::features::stress::{Fate, Harness, spooled};
use crate::formats::{Fact, Program};
use crate::machine::Machine;
use anyhow::{Context, Result};
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::message::Id;
use std::time::Duration;
use upper_logic::job::Abi;

/// The number that the idle disk has while it is taken away.
const UNPLUGGED: u16 = 0xF32;
/// A disk drive that the machine does not have.
pub(super) const EMPTY_DRIVE: u16 = 0x133;
/// The CPU whose restart key is pressed, or whose clock goes wrong.
const SECOND: u16 = 1;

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
    /// Attaches a tape drive where a disk belongs, or with `false` detaches it. The kernel asks what it is.
    Tape(bool),
    /// Changes the second CPU's clock (modelled), and waits until the kernel has dealt with that.
    Clock(Clock),
    /// A command that must be refused.
    Refused(&'static str),
    /// Submits a job, serves it, and waits for its end.
    Submit(Errand),
    /// Submits the self-checking job for those calls, and waits for its end.
    Chain(Abi),
    /// Sends a job through the spool of a complex, and waits for its listing.
    Spool,
    /// Puts a job in the spool that would sleep for an hour, or else one that no system can run.
    SpoolSleeper {
        can_run: bool,
    },
    /// Cancels that job, and waits for its listing.
    CancelSleeper,
    /// Makes the next channel program on the journal's disk endless (modelled), and waits until it is cleared.
    Hang,
    /// Puts cards in the reader that are no job.
    BadDeck(&'static str),
    /// Submits a job that the machine cannot run.
    BadJob(Errand),
    /// Makes the spare CPU lose its registers as it enters this function, which has a lock to repair.
    RemoveIn(&'static str),
    /// Waits until the job that has lost a task in this step is rolled back, which can be long after the CPU's recovery.
    AwaitRollback,
    /// Presses the restart key on the second CPU as it enters this function.
    RestartIn(&'static str),
    /// Wipes the first instruction of this function, as failing storage might.
    Damage(&'static str),
    /// Cuts off the end of the idle disk.
    SpoilDisk,
    /// Presses the printer's stop key, or with `true` its start key.
    Printer(bool),
    /// Types on the 3270, and presses a key.
    Press(Key, &'static str),
    /// Lets an IPL go on from where a second CPU is up.
    Ipl,
    /// Stops the second of two CPUs, and waits for its recovery. It is for [`Fate::Held`].
    Fence,
}

impl Action {
    /// Whether it costs a CPU its registers, so that the unit running there abends.
    pub(in crate::features::stress) fn loses_registers(self) -> bool {
        let is_force = |command: &str| command == format!("V CPU({SPARE}),OFFLINE,FORCE");
        match self {
            Self::Command(text) => is_force(text),
            Self::Submit(errand) => errand.commands.iter().any(|text| is_force(text)),
            _ => matches!(self, Self::Fail(Fate::Gone) | Self::RemoveIn(_)),
        }
    }

    /// How many units it can cost. FORCE ends the CPU's own work, and also any orphan that it is running.
    pub(in crate::features::stress) fn most_losses(self) -> usize {
        match self {
            Self::Fail(Fate::Gone) | Self::RemoveIn(_) => 1,
            _ if self.loses_registers() => 2,
            _ => 0,
        }
    }

    /// Whether it makes the spare CPU fail, so that the sweep must not.
    pub(in crate::features::stress) fn needs_the_spare(self) -> bool {
        matches!(self, Self::Fail(_) | Self::RemoveIn(_))
            || matches!(self, Self::Submit(_)) && self.loses_registers()
    }

    /// The CPU that must be held before it begins, and the function that it is to be held in.
    pub(in crate::features::stress) fn needs_held(self) -> Option<(u16, &'static str)> {
        match self {
            Self::RemoveIn(function) => Some((SPARE, function)),
            Self::RestartIn(function) => Some((SECOND, function)),
            _ => None,
        }
    }

    /// The abend that it gives to some of the kernel's own work, on purpose.
    pub(in crate::features::stress) fn provokes(self) -> Option<Abend> {
        match self {
            Self::Command(text) if text.starts_with("C ") => Some(Abend::CANCELLED),
            // The disk's task is then bound to the other CPU, whenever it starts I/O.
            Self::Command("V PATH(0130,1),OFFLINE") => Some(Abend::NO_CPU),
            Self::Submit(_) if self.loses_registers() => Some(Abend::NO_CPU),
            Self::Submit(errand) => errand.abend(),
            Self::RestartIn(_) => Some(Abend::RESTART_KEY),
            Self::Damage(_) => Some(Abend::DAMAGED_CODE),
            _ => None,
        }
    }

    /// How much the clock is slowed while it is traced. At full speed, the CPUs would only serve ticks.
    pub(in crate::features::stress) fn trace_slowness(self) -> u32 {
        match self {
            // These must let seconds go by.
            Self::Submit(errand) if errand.is_timed() => 10,
            Self::Hang => 5,
            _ => 100,
        }
    }

    /// The job that it submits, if any. `usual` is that of [`Action::Job`].
    pub(in crate::features::stress) fn job(
        self,
        usual: Option<&SweptJob>,
    ) -> Result<Option<SweptJob>> {
        match self {
            Self::Job => Ok(Some(usual.context("the workload has no job")?.clone())),
            Self::Submit(errand) => errand.job().map(Some),
            Self::Chain(abi) => SweptJob::chain(abi).map(Some),
            _ => Ok(None),
        }
    }

    pub(in crate::features::stress) fn is_command(self) -> bool {
        use Action::*;
        matches!(
            self,
            Command(_) | Refused(_) | Type(_) | Storage(..) | Reply | Press(Key::Enter, _)
        ) || self == CancelSleeper
    }

    /// Carries it out, but gives up waiting once `interrupted`. `slowness` is how much
    /// the clock is slowed. Returns this action, or one that does nothing
    /// if the interruption came before it had begun.
    pub(in crate::features::stress) fn perform(
        self,
        harness: &mut Harness,
        program: &Program,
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
            Self::AwaitRollback => {}
            Self::Replace => harness.replace_cpus()?,
            Self::Command(text) => harness.machine.send(text)?,
            Self::Refused(text) if Machine::check_command(text).is_ok() => {
                harness.machine.send(text)?
            }
            // The launcher will not send what it cannot parse, so that is typed.
            Self::Type(text) | Self::Refused(text) => {
                let type_it = |machine: &mut Machine| machine.controls().type_line(text);
                if harness.offer(type_it, interrupted)? == Offer::Interrupted {
                    return Ok(Self::Idle);
                }
            }
            Self::Job | Self::Submit(_) | Self::Chain(_) => {
                self.job(job)?.context("it is a job")?.submit(harness)?
            }
            Self::Spool => spooled::submit(harness)?,
            Self::SpoolSleeper { can_run } => spooled::submit_sleeper(harness, can_run)?,
            Self::CancelSleeper => harness.machine.send(spooled::CANCEL_SLEEPER)?,
            Self::Hang => harness.write(hang_switch(program)?, &[1])?,
            Self::BadDeck(cards) => harness.machine.load_reader(cards.as_bytes())?,
            Self::BadJob(errand) => harness.machine.load_reader(&errand.job()?.deck)?,
            Self::RemoveIn(_) => {
                harness.fail(SPARE, Fate::Gone)?;
                harness.recover_only(CpuSet(1 << SPARE))?;
            }
            Self::RestartIn(_) => harness.press_restart(SECOND)?,
            Self::Damage(function) => harness.write(program.code_of(function)?.start, &[0, 0])?,
            Self::SpoilDisk => harness.machine.controls().spoil_scratch_volume(IDLE_DISK)?,
            Self::Printer(is_ready) => {
                let press = |machine: &mut Machine| machine.controls().set_printer_ready(is_ready);
                if harness.offer(press, interrupted)? == Offer::Interrupted {
                    return Ok(Self::Idle);
                }
            }
            Self::Press(key, text) => {
                if harness.press_key(key, text, interrupted)? == Offer::Interrupted {
                    return Ok(Self::Idle);
                }
            }
            Self::Ipl => harness.start(0)?,
            Self::Fence => harness.fail(held::VICTIM, Fate::Stopped)?,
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
                let ranges = &harness.storage_ranges;
                let range = ranges.get(range).or(ranges.last()).context("none can be varied")?;
                let way = if online { "ONLINE" } else { "OFFLINE" };
                harness.machine.send(&format!("V STOR({range}),{way}"))?
            }
            Self::Plug(is_in) => plug(harness, is_in)?,
            Self::Tape(is_in) => plug_tape(harness, is_in)?,
            Self::Clock(change) => clocks::change(harness, program, change)?,
            Self::Fail(fate) => harness.fail(SPARE, fate)?,
        }
        harness.expect("the workload's next step", |harness| {
            interrupted(harness) || self.is_over(harness, from)
        })?;
        Ok(self)
    }

    /// Whether the action, begun when the harness had `from` messages, has had its answer.
    pub(in crate::features::stress) fn is_over(self, harness: &Harness, from: usize) -> bool {
        let has_said = |id| harness.messages[from..].iter().any(|message| message.id == id);
        let has_told = |fact| harness.messages[from..].iter().any(|it| it.fact() == Some(fact));
        match self {
            Self::Run | Self::Idle | Self::Replace | Self::Damage(_) | Self::SpoilDisk => true,
            Self::Command(_) | Self::Refused(_) | Self::Type(_) => has_said(Id::Done),
            Self::Storage(..) | Self::Reply => has_said(Id::Done),
            Self::Press(Key::Enter, _) => harness.has_answered_key() && has_said(Id::Done),
            Self::Press(..) => harness.has_answered_key(),
            Self::Spool => spooled::is_delivered(harness) || has_said(Id::DeckRefused),
            Self::SpoolSleeper { .. } => has_said(Id::Spooled) || has_said(Id::DeckRefused),
            Self::CancelSleeper => has_said(Id::Done) && spooled::is_delivered(harness),
            Self::Hang => has_said(Id::MissingInterruption),
            // If the CPU that has failed is the one with the bad clock, there is no clock left to tell of.
            Self::Clock(Clock::Slips) => has_said(Id::ClockSet) || harness.has_recovered(SECOND),
            Self::Clock(Clock::Breaks) => {
                has_said(Id::ClockDamaged) || harness.has_recovered(SECOND)
            }
            Self::Clock(Clock::IsMended) => true,
            Self::Tape(true) => has_said(Id::VolumeRefused) && has_said(Id::ChannelReport),
            Self::Tape(false) => has_said(Id::ChannelReport),
            Self::BadDeck(_) | Self::BadJob(_) => has_said(Id::DeckRefused),
            // If that CPU stops before it has looked why it was restarted, the restart serves its fence.
            Self::RestartIn(_) => has_said(Id::Abend) || harness.has_recovered(SECOND),
            Self::Ipl => has_said(Id::Ready),
            Self::Fence => harness.has_recovered(held::VICTIM),
            Self::Plug(false) => {
                has_said(Id::PathLost) && has_told(Fact::Detached { device: IDLE_DISK })
            }
            Self::Plug(true) => {
                has_said(Id::Mounted) && has_told(Fact::Attached { device: IDLE_DISK })
            }
            Self::Printer(false) => has_said(Id::PathLost),
            Self::Printer(true) => has_said(Id::Mounted),
            Self::Job | Self::Submit(_) | Self::Chain(_) => {
                job::has_ended(&harness.messages[from..]) && harness.machine.unanswered().is_none()
            }
            Self::Fail(_) | Self::RemoveIn(_) => harness.has_recovered(SPARE),
            Self::AwaitRollback => harness.said(Id::JobRolledBack).next().is_some(),
        }
    }
}

/// Renumbering a device does all that detaching does, except close its file.
pub(super) fn plug(harness: &mut Harness, is_in: bool) -> Result<()> {
    let mut controls = harness.machine.controls();
    if is_in {
        controls.renumber(UNPLUGGED, IDLE_DISK)
    } else {
        controls.renumber(IDLE_DISK, UNPLUGGED)
    }
}

pub(super) fn plug_tape(harness: &mut Harness, is_in: bool) -> Result<()> {
    let mut controls = harness.machine.controls();
    if is_in { controls.attach_tape(EMPTY_DRIVE) } else { controls.detach_when_idle(EMPTY_DRIVE) }
}

/// The address of the byte that the kernel's `fault::hang` would set, for the first path of the first disk.
fn hang_switch(program: &Program) -> Result<u64> {
    let info = DebugInfo::new(&program.elf)?;
    let first_path = info.address_of("vs2mp_ios::path::ALL")?;
    let device = first_path + info.offset_of("vs2mp_ios::path::Path", "device")?;
    Ok(device + info.offset_of("vs2mp_supervisor::io::device::Device", "hangs")?)
}
