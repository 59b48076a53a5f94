//! WTOR (write to operator with reply) and REPLY: a job's question, and the operator's answer.
//!
//! A job asks one question at a time. The reply is kept for the task that has asked,
//! so the operator never waits for that task to run. A question's number, by which the operator
//! names it, is the index of its job in the table.

use crate::output::{self, Destination};
use crate::table::{JOBS, Job};
use crate::task::record::TaskRecord;
use crate::task::{Stop, UserTask};
use core::cell::Cell;
use core::time::Duration;
use logic::dispatch::UnitId;
use logic::line::Line;
use logic::message::{MAX_LINE, ReturnCode};
use supervisor::answer;
use supervisor::dispatch;
use supervisor::lock::{Level, SpinLock};
use supervisor::operator::command;
use supervisor::recovery::Progress;
use supervisor::{console, wto, wto_once};
use upper_logic::job::output_pieces;
use upper_logic::svc::{Area, Fault};

// The steps of a question:
/// The operator may reply.
const OPEN: u64 = 1;
/// The operator has been told how to reply.
const ASKED: u64 = 2;
/// The reply is in the task's [`Question`].
const ANSWERED: u64 = 3;

/// A task's question. It counts only while the task is its job's `asker`.
pub(crate) struct Question {
    progress: Progress,
    /// The start of the question, for the operator's display; and then the reply.
    text: Cell<Line>,
    /// Where in the job's storage the reply is to go.
    area: Cell<Area>,
}

/// Held while a question is announced, answered or closed. Its data is the number and name of the
/// job that had the last reply, which the command still needs when that job has gone.
static QUESTIONS: SpinLock<Line> = SpinLock::repaired_by(Level::TpAcbDeb, Line::EMPTY, |_| {});

impl Question {
    pub const fn new() -> Self {
        Self {
            progress: Progress::new(),
            text: Cell::new(Line::EMPTY),
            area: Cell::new(Area { address: 0, length: 0 }),
        }
    }

    fn is_answered(&self) -> bool {
        self.progress.step(ANSWERED).is_done()
    }
}

/// Whether the operator can reply to `job` now.
pub(crate) fn is_open(job: &Job) -> bool {
    awaiting_reply(job).is_some()
}

/// The task of `job` that has a question open and unanswered.
fn awaiting_reply(job: &Job) -> Option<UnitId> {
    job.asker
        .get()
        .filter(|&asker| matches!(TaskRecord::of(asker).question.progress.last(), OPEN | ASKED))
}

/// WTOR. Shows `text`, waits for the reply and stores it in `area`. Returns the reply's length.
/// With no text, it asks for a line of a program's standard input.
pub(crate) fn ask(task: &UserTask, text: Option<Area>, area: Area) -> Result<usize, Stop> {
    let job = task.job;
    let question = &task.record.question;
    job.space().check_store(area)?;
    question.progress.reset();
    question.area.set(area);
    question.text.set(match text {
        Some(text) => first_piece(job, text)?,
        None => Line::format(format_args!("its input")),
    });
    // Wait until no other task of the job has a question.
    while !job.asker.set_if_empty(task.unit.id) {
        dispatch::sleep(Duration::from_millis(10));
        task.may_go_on()?;
    }

    question.progress.step(OPEN).mark_done();
    if let Some(text) = text {
        output::write(task, text, Destination::Console)?;
    }
    console::await_room();
    let questions = QUESTIONS.obtain();
    let asked = question.progress.step(ASKED);
    let number = job.index();
    if text.is_some() {
        wto_once!(asked, JobQuestion, "{job} awaits a reply: R {number},text");
    } else {
        wto_once!(asked, JobQuestion, "{job} awaits a line of input: R {number},text; /* ends it");
    }
    drop(questions);

    while !question.is_answered() {
        task.wait(None)?;
    }
    Ok(close(task)?)
}

/// Asks the operator for a line of a program's standard input.
pub(crate) fn ask_for_input(task: &UserTask) -> Result<Line, Stop> {
    ask(task, None, Area { address: 0, length: 0 })?;
    // The question is closed, so the reply can no longer change.
    Ok(task.record.question.text.get())
}

/// As much of the job's `text` as one message shows.
fn first_piece(job: &Job, text: Area) -> Result<Line, Fault> {
    let mut buffer = [0; MAX_LINE];
    let start = &mut buffer[..text.length.min(MAX_LINE)];
    job.space().fetch(text.address, start)?;
    Ok(output_pieces(start).next().map_or(Line::EMPTY, |(piece, _)| piece))
}

/// D R (display requests): each question that awaits a reply.
pub fn display_questions() {
    let mut count = 0;
    for job in &JOBS {
        let questions = QUESTIONS.obtain();
        let line = awaiting_reply(job).map(|asker| {
            let text = TaskRecord::of(asker).question.text.get();
            Line::format(format_args!("R {},text for {job}: {text}", job.index()))
        });
        drop(questions);
        if let Some(line) = line {
            wto!(Questions, "{line}");
            count += 1;
        }
    }
    wto!(Questions, "questions that await a reply: {count}");
}

/// Ends the task's question, if it has one. A reply that has been given is put in the
/// job's storage first, so it is not lost in an abend. Returns the length of the reply.
pub(crate) fn close(task: &UserTask) -> Result<usize, Fault> {
    let job = task.job;
    let question = &task.record.question;
    if job.asker.get() != Some(task.unit.id) {
        return Ok(0);
    }
    let questions = QUESTIONS.obtain();
    if !question.is_answered() {
        job.asker.clear();
        return Ok(0);
    }
    let reply = question.text.get();
    drop(questions);

    let area = question.area.get();
    let length = reply.as_bytes().len().min(area.length);
    let stored = job.space().store(area.address, &reply.as_bytes()[..length]);
    job.asker.clear();
    stored.map(|()| length)
}

/// The operator's REPLY command: gives `text` to the task that has asked question `number`.
pub fn reply(number: u8, text: &[u8]) -> ReturnCode {
    // If the command is carried out again, the reply must not go to the job's next question.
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
        let question = &TaskRecord::of(asker).question;
        // A line of input keeps its indentation.
        let text = if job.is_linux() { text } else { text.trim_ascii() };
        question.text.set(text.iter().copied().collect());
        *addressee = Line::format(format_args!("{job}"));
        delivered.mark_done_with(question.progress.step(ANSWERED));
        // If this CPU dies first, its recovery wakes every task.
        dispatch::notify(asker);
    }
    answer!(Ok, Replied, "the reply has gone to {}", *addressee)
}
