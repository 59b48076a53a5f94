//! A user's task, from its first instruction to its end.
//!
//! If its CPU dies, the kernel task starts again from the top. So what must
//! outlast that is in its [`Record`], and the program gets abend 0F3.

use crate::record::{self, LastWords, Record, Report, Stage};
use crate::spool;
use crate::{Job, JobId, output, question, resources, services};
use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use logic::abend::Abend;
use logic::dispatch::Refusal;
use logic::job::{COMMON, Ending, JobCard};
use logic::svc::{ABENDED, Fault, Routine};
use paging::Access;
use supervisor::dispatch::problem::{self, Exit};
use supervisor::dispatch::{self, Incarnation, Work};
use supervisor::recovery::{Error, Progress, Step, Verdict};
use supervisor::{console, wto_once};
use zarch::dat::PAGE;
use zarch::interruption::Frame;
use zarch::psw::Psw;

/// Units that jobs leave for the kernel's own work. Subtasks leave twice as many, so that jobs can still start.
const KEPT_BACK: usize = 24;

/// All that a task is told at its start. It must fit a unit's captures.
#[derive(Clone, Copy)]
struct Start {
    job: &'static Job,
    routine: Routine,
    id: JobId,
    /// To be posted at its end, or zero.
    ecb: u32,
    is_first: bool,
}

/// Why a task's program is not to go on as it was.
pub(crate) enum Stop {
    /// It has called EXIT, with this return code.
    Exit(u32),
    /// An ESTAE routine may take over.
    Abend(Fault),
    /// Nothing can retry this. It ends the whole job.
    Limit(Abend),
    /// Its job is ending, or it has been detached.
    Dismissed(Ending),
}

impl<T: Into<Fault>> From<T> for Stop {
    fn from(fault: T) -> Self {
        Self::Abend(fault.into())
    }
}

/// A running task.
pub(crate) struct Task {
    pub job: &'static Job,
    pub unit: Incarnation,
    pub record: &'static Record,
    is_first: bool,
    key: u8,
}

pub(crate) fn start_first(
    job: &'static Job,
    card: &JobCard,
    routine: Routine,
) -> Result<Incarnation, Refusal> {
    let work = Work::task(card.name).job(job.id().name(), card.priority).on(card.cpus);
    create(work, Start { job, routine, id: job.id(), ecb: 0, is_first: true }, KEPT_BACK)
}

pub(crate) fn start_subtask(
    parent: &Task,
    routine: Routine,
    ecb: Option<usize>,
) -> Result<Incarnation, Refusal> {
    let (tasks, affinity) = dispatch::with_queues(|queues| {
        let unit = queues.unit(parent.unit.id);
        (queues.population(unit.space), unit.affinity)
    });
    if tasks >= dispatch::capacity() / 2 {
        return Err(Refusal::TooManyUnits);
    }
    let job = parent.job;
    let start = Start { job, routine, id: job.id(), ecb: ecb.unwrap_or(0) as u32, is_first: false };
    create(Work::task(job.name()).on(affinity), start, 2 * KEPT_BACK)
}

fn create(work: Work, start: Start, kept_back: usize) -> Result<Incarnation, Refusal> {
    if dispatch::with_queues(|queues| queues.room()) <= kept_back {
        return Err(Refusal::TooManyUnits);
    }
    work.recovered_by(note_error).create_detached(move || live(start))
}

/// The kernel task's recovery routine. It keeps the abend for the program, and has the task start again.
fn note_error(error: &Error) -> Verdict {
    let unit = dispatch::current_incarnation();
    Record::of(unit.id).struck.store(error.code.0, Release);
    // A fault of the kernel's own in ending a task would only happen again.
    if error.code.is_external() || !record::step(unit, Stage::Decided).is_done() {
        Verdict::Retry
    } else {
        Verdict::Percolate
    }
}

/// The whole of the kernel task. It passes over the stages that it has been through already.
fn live(start: Start) {
    let Start { job, is_first, .. } = start;
    let unit = dispatch::current_incarnation();
    let record = Record::of(unit.id);
    let is_restarted = record::step(unit, Stage::Begun).is_done();
    if !is_restarted {
        record.forget_estaes();
        while !job.has_started() {
            dispatch::sleep(Duration::from_millis(1));
        }
        record::step(unit, Stage::Begun).mark_done();
    } else if job.id() != start.id {
        return; // It had ended the job, and the place may be another's by now.
    } else if job.ending().is_some() {
        // It may have been ending the job, and not yet have told the other tasks.
        dispatch::alert_job(start.id.name(), dispatch::ENDING_PRIORITY);
    }

    let (space, key) = job.space().designation();
    let task = Task { job, unit, record, is_first, key };
    if !task.step(Stage::Decided).is_done() {
        problem::enter_space(space);
        task.work(&start.routine, is_restarted);
    }
    task.end(start.ecb as usize);
}

impl Task {
    /// A frame that calls a routine of the program's, which returns to an EXIT in the common area.
    fn calling(&self, routine: &Routine, second: u64, third: u64) -> Frame {
        let mut frame = Frame {
            registers: [0; 16],
            psw: Psw::new(problem::MASK.with_key(self.key), routine.entry as usize),
        };
        frame.registers[2..5].copy_from_slice(&[routine.parameter, second, third]);
        frame.registers[14..]
            .copy_from_slice(&[COMMON as u64, (routine.stack & !7).wrapping_sub(160)]);
        frame
    }

    fn step(&self, stage: Stage) -> Step<'static> {
        record::step(self.unit, stage)
    }

    /// Runs the program and its ESTAE routines, until it is decided how the task ends.
    fn work(&self, routine: &Routine, is_restarted: bool) {
        let mut frame = self.calling(routine, if self.is_first { routine.stack } else { 0 }, 0);
        let (mut stop, mut at) =
            if is_restarted { (self.take_up(), 0) } else { self.run(&mut frame) };
        loop {
            self.leave_service();
            let Stop::Abend(fault) = stop else { break };
            let Some(routine) = self.record.pop_estae() else { break };
            if let Err(too_much) = output::count_line(self) {
                stop = too_much;
                break;
            }
            let told = Progress::new();
            let steps = [told.step(1), told.step(2)];
            self.tell(Report { fault, at }, "its ESTAE routine takes over", steps);
            frame = self.calling(&routine, fault.code.0.into(), at);
            (stop, at) = self.run(&mut frame);
        }
        self.decide(stop, at);
    }

    /// For a task that has started again: finishes any text that it had begun to write, and says why its program has stopped.
    fn take_up(&self) -> Stop {
        let struck = Abend(self.record.struck.load(Acquire));
        // A fault of the kernel's own in writing would only happen again.
        let written = if struck.is_external() { output::finish_writing(self) } else { Ok(()) };
        match written.and_then(|()| self.may_go_on()) {
            Ok(()) | Err(Stop::Abend(_)) => struck.into(),
            Err(stop) => stop,
        }
    }

    /// Clears up after a service that the task may have been in when its program stopped.
    fn leave_service(&self) {
        problem::own().set_awaited(None);
        resources::withdraw(self.unit.id);
        ios::withdraw(self.unit.id);
        self.record.writing.forget();
        // A reply that cannot be stored is no reason for a second abend.
        let _ = question::close(self);
    }

    /// Puts on record how the task ends.
    fn decide(&self, stop: Stop, at: u64) {
        let quietly = |ending| LastWords { ending, report: None };
        let abending = |fault: Fault| LastWords {
            ending: Ending::Abended(fault.code),
            report: Some(Report { fault, at }),
        };
        let last_words = match stop {
            Stop::Exit(_) if resources::holds_any(self.unit.id) => {
                abending(Abend::ENDED_HOLDING.into())
            }
            Stop::Exit(code) => quietly(Ending::Returned(code)),
            Stop::Abend(fault) => abending(fault),
            Stop::Dismissed(Ending::Abended(code @ Abend::CANCELLED)) if self.is_first => {
                abending(code.into())
            }
            Stop::Dismissed(ending) => quietly(ending),
            // Several tasks may meet the limit. It is reported by the one that ends the job.
            Stop::Limit(code) => {
                self.record.last_words.set(abending(code.into()));
                self.job.end_as(self.step(Stage::Decided), self.job.id(), Ending::Abended(code));
                quietly(Ending::Abended(code))
            }
        };
        if !self.step(Stage::Decided).is_done() {
            self.record.last_words.set(last_words);
            self.step(Stage::Decided).mark_done();
        }
    }

    /// Runs the program until it stops, and tells why and at which instruction.
    fn run(&self, frame: &mut Frame) -> (Stop, u64) {
        loop {
            if let Err(stop) = self.may_go_on() {
                return (stop, frame.psw.address);
            }
            // SAFETY: the frame comes from `calling`, or from the program's own interruption.
            let (served, length) = match unsafe { problem::run(frame) } {
                Exit::Preempted => continue,
                Exit::ServiceCall { number, length } => {
                    (services::serve(self, number, frame), length)
                }
                // Segment and page translation exceptions leave the PSW at the instruction.
                Exit::ProgramCheck { code: 0x10 | 0x11, page, .. } => {
                    (self.page_fault(page, frame), 0)
                }
                Exit::ProgramCheck { code, length, page } => {
                    let address = matches!(code, 0x38..=0x3B).then_some(page);
                    let fault = Fault { code: Abend::from_program_check(code), address };
                    (Err(fault.into()), if address.is_some() { 0 } else { length })
                }
            };
            if let Err(stop) = served {
                return (stop, frame.psw.address.wrapping_sub(length));
            }
        }
    }

    fn page_fault(&self, page: usize, frame: &Frame) -> Result<(), Stop> {
        self.job.space().reach(page, Access::Fetch, |_, _| ()).map_err(|fault| {
            let stack = frame.stack_pointer();
            let is_overflow = fault.code == Abend::PROTECTION
                && (stack.saturating_sub(2 * PAGE)..stack.saturating_add(PAGE)).contains(&page);
            Fault { code: if is_overflow { Abend::STACK_OVERFLOW } else { fault.code }, ..fault }
                .into()
        })
    }

    /// To be asked before each run of the program, and each wait.
    #[inline]
    pub fn may_go_on(&self) -> Result<(), Stop> {
        if let Some(ending) = self.job.ending() {
            return Err(Stop::Dismissed(ending));
        }
        if self.record.detached.load(Acquire) == self.unit.generation {
            return Err(Stop::Dismissed(Ending::Abended(Abend::DETACHED)));
        }
        let ticks = problem::take_ticks();
        if ticks > 0 {
            self.job.ticks.fetch_add(ticks, AcqRel);
        }
        let limit = self.job.tick_limit.load(Acquire);
        if limit != 0 && self.job.ticks.load(Acquire) > limit {
            return Err(Stop::Limit(Abend::OUT_OF_TIME));
        }
        Ok(())
    }

    /// Reports an abend on the console and then in the job's listing, as two steps.
    fn tell(&self, report: Report, outcome: &str, [on_console, in_listing]: [Step<'_>; 2]) {
        let text = format_args!("{report}; {outcome}");
        console::await_room();
        wto_once!(on_console, JobAbend, "{}: {text}", self.job);
        if let Some(listing) = spool::listing_of(self.job.id()) {
            listing.add(in_listing, '!', &text);
        }
    }

    /// Carries out what has been decided. Every part of it is a step, or can be repeated.
    fn end(&self, ecb: usize) {
        let LastWords { ending, report } = self.record.last_words.get();
        if let Some(report) = report {
            if !self.step(Stage::Reported).is_done() && output::count_line(self).is_err() {
                self.job.end(self.job.id(), Ending::Abended(Abend::TOO_MUCH_OUTPUT));
            }
            let steps = [self.step(Stage::Reported), self.step(Stage::Listed)];
            self.tell(report, "the task ends", steps);
        }
        resources::release_all(self.unit.id);
        if self.is_first { self.end_job(ending) } else { self.post_end(ending, ecb) }
    }

    fn post_end(&self, ending: Ending, ecb: usize) {
        let code = match ending {
            Ending::Returned(code) => code % ABENDED,
            Ending::Abended(Abend(code)) => ABENDED | u32::from(code),
        };
        let ended = self.step(Stage::Ended);
        if ecb != 0 && self.job.ending().is_none() && !ended.is_done() {
            // If the program has freed the ECB's page, there is nobody to tell.
            let _ = services::post(self, ecb, code, Some(ended));
        }
        ended.mark_done();
    }

    fn end_job(&self, ending: Ending) {
        let is_alone = || {
            dispatch::with_queues(|queues| queues.population(queues.unit(self.unit.id).space) == 1)
        };
        // The others end at their next wait or preemption. One that was being attached has missed the call.
        loop {
            self.job.end(self.job.id(), ending);
            if dispatch::wait_until(Duration::from_millis(100), is_alone) {
                break;
            }
        }
        self.job.finish(self.job.ending().unwrap_or(ending));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fault: Fault { code, address }, at } = *self;
        write!(f, "abend {code} ({})", code.meaning())?;
        if at != 0 || code != Abend::CPU_FAILED {
            write!(f, " at {at:X}")?;
        }
        address.map_or(Ok(()), |address| write!(f, ", near {address:X}"))
    }
}
