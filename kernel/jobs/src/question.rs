//! WTOR and REPLY: a job's question, and the operator's answer.
//!
//! A job asks one question at a time. The reply is kept for the task that has asked,
//! so the operator never waits for that task to run.

use crate::output::{self, Destination};
use crate::record::Record;
use crate::task::{Stop, Task};
use crate::{JOBS, Job};
use core::cell::Cell;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use logic::dispatch::UnitId;
use logic::line::Line;
use logic::message::ReturnCode;
use logic::svc::{Area, Fault};
use supervisor::answer;
use supervisor::dispatch;
use supervisor::lock::{Level, SpinLock};
use supervisor::operator::command::{self};
use supervisor::recovery::Progress;
use supervisor::{console, wto_once};

// The steps of a question:
/// The operator may reply.
const OPEN: u64 = 1;
/// The operator has been told how to.
const ASKED: u64 = 2;
const ANSWERED: u64 = 3;

/// A task's question. It counts only while the task is its job's `asker`.
pub(crate) struct Question {
    progress: Progress,
    reply: Cell<Line>,
    /// Where in the job's storage the reply is to go.
    area: Cell<Area>,
}

/// Held while a question is announced, answered or closed. Its data is the job that had the last reply.
static QUESTIONS: SpinLock<Line> = SpinLock::repaired_by(Level::TpAcbDeb, Line::EMPTY, |_| {});

impl Question {
    pub const fn new() -> Self {
        Self {
            progress: Progress::new(),
            reply: Cell::new(Line::EMPTY),
            area: Cell::new(Area { address: 0, length: 0 }),
        }
    }

    fn is_answered(&self) -> bool {
        self.progress.step(ANSWERED).is_done()
    }
}

fn asker_of(job: &Job) -> Option<UnitId> {
    job.asker.load(Acquire).checked_sub(1).map(UnitId::from_bits)
}

/// Whether the operator can reply to `job` now.
pub(crate) fn is_open(job: &Job) -> bool {
    awaiting_reply(job).is_some()
}

fn awaiting_reply(job: &Job) -> Option<UnitId> {
    asker_of(job)
        .filter(|&asker| matches!(Record::of(asker).question.progress.last(), OPEN | ASKED))
}

/// WTOR. Returns the length of the reply.
pub(crate) fn ask(task: &Task, text: Area, area: Area) -> Result<usize, Stop> {
    let (job, question) = (task.job, &task.record.question);
    job.space().check_store(area)?;
    question.progress.reset();
    question.area.set(area);
    while job.asker.compare_exchange(0, task.unit.id.to_bits() + 1, AcqRel, Acquire).is_err() {
        dispatch::sleep(Duration::from_millis(10));
        task.may_go_on()?;
    }

    question.progress.step(OPEN).mark_done();
    output::write(task, text, Destination::Console)?;
    console::await_room();
    let questions = QUESTIONS.obtain();
    let asked = question.progress.step(ASKED);
    wto_once!(asked, JobQuestion, "{job} awaits a reply: R {},text", job.index());
    drop(questions);

    while !question.is_answered() {
        task.may_go_on()?;
        dispatch::await_wakeup(None);
    }
    Ok(close(task)?)
}

/// Ends the task's question, if it has one. A reply that has been given is put in the
/// job's storage first, so it is not lost in an abend. Returns the length of the reply.
pub(crate) fn close(task: &Task) -> Result<usize, Fault> {
    let (job, question) = (task.job, &task.record.question);
    if asker_of(job) != Some(task.unit.id) {
        return Ok(0);
    }
    let questions = QUESTIONS.obtain();
    if !question.is_answered() {
        job.asker.store(0, Release);
        return Ok(0);
    }
    let reply = question.reply.get();
    drop(questions);

    let area = question.area.get();
    let length = reply.as_bytes().len().min(area.length);
    let stored = job.space().store(area.address, &reply.as_bytes()[..length]);
    job.asker.store(0, Release);
    stored.map(|()| length)
}

/// The operator's REPLY command.
pub fn reply(number: u8, text: &[u8]) -> ReturnCode {
    static DELIVERED: Progress = Progress::new();
    let delivered = command::step(&DELIVERED);

    console::await_room();
    // The task needs this lock to take the reply, so what it says next comes after this answer.
    let mut addressee = QUESTIONS.obtain();
    if !delivered.is_done() {
        let job = JOBS.get(usize::from(number));
        let Some((job, asker)) = job.zip(job.and_then(awaiting_reply)) else {
            return answer!(
                Refused,
                JobRefused,
                "no job has asked question {number}; D A shows those that wait"
            );
        };
        let question = &Record::of(asker).question;
        question.reply.set(text.trim_ascii().iter().copied().collect());
        *addressee = Line::format(format_args!("{job}"));
        delivered.mark_done_with(question.progress.step(ANSWERED));
        // If this CPU dies first, its recovery wakes every task.
        dispatch::wake_up(asker);
    }
    answer!(Ok, Replied, "the reply has gone to {}", *addressee)
}
