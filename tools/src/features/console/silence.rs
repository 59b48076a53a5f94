//! What to make of jobs that say nothing.
//!
//! Silence alone shows nothing, so the kernel is asked what their tasks are doing. A system
//! that does not answer is hung. If it does answer, the jobs are either at work or stuck.

use crate::emulators::Config;
use crate::formats::{Answer, Fact, TaskState};
use crate::host::Deadline;
use std::time::Duration;

/// The operator's command that shows every task.
pub const QUESTION: &str = "D A";

/// A time in which no job has said anything.
pub struct Silence {
    timeout: Duration,
    next_question: Deadline,
    /// The jobs' tasks as the last answer showed them.
    tasks: Option<Vec<Task>>,
    has_reassured: bool,
}

#[derive(Clone, PartialEq)]
struct Task {
    state: TaskState,
    /// It has the task's count of dispatches, so it changes whenever the task runs.
    line: String,
}

pub enum Finding {
    NothingNew,
    /// With what to tell the user, once in each silence.
    AtWork(String),
    /// With the reason for giving up.
    Stuck(String),
}

impl Silence {
    pub fn begin(config: &Config) -> Self {
        Self::with_timeout(config.patience())
    }

    /// Starts afresh, as there has been a sign of life.
    pub fn begin_again(&mut self) {
        *self = Self::with_timeout(self.timeout);
    }

    fn with_timeout(timeout: Duration) -> Self {
        Self { timeout, next_question: half_of(timeout), tasks: None, has_reassured: false }
    }

    pub fn is_time_to_ask(&self) -> bool {
        self.next_question.has_run_out()
    }

    /// Takes each system's answer to [`QUESTION`].
    pub fn judge(&mut self, answers: &[Answer]) -> Finding {
        self.next_question = half_of(self.timeout);
        let tasks: Vec<_> = answers.iter().flat_map(tasks_of_jobs).collect();
        let Some(earlier) = self.tasks.replace(tasks.clone()) else { return Finding::NothingNew };
        let quiet = format!("the jobs have said nothing for {} s", self.timeout.as_secs());
        // A job that pages or does I/O may be waiting at both looks, but has run in between.
        if tasks == earlier && tasks.iter().all(|task| task.state == TaskState::Blocked) {
            Finding::Stuck(format!("{quiet}, and none is running or asleep"))
        } else if self.has_reassured {
            Finding::NothingNew
        } else {
            self.has_reassured = true;
            Finding::AtWork(format!("{quiet}, but are still at work"))
        }
    }
}

/// It takes two answers to see that nothing moves, and both should come within the timeout.
fn half_of(timeout: Duration) -> Deadline {
    Deadline::new(timeout / 2)
}

/// The tasks of users' jobs, and not the system's own.
fn tasks_of_jobs(answer: &Answer) -> Vec<Task> {
    let mut tasks = Vec::new();
    let mut is_in_job = false;
    for message in &answer.messages {
        match message.fact() {
            Some(Fact::AddressSpace { is_users_job }) => is_in_job = is_users_job,
            Some(Fact::Task(state)) if is_in_job => {
                tasks.push(Task { state, line: message.text.clone() });
            }
            _ => {}
        }
    }
    tasks
}
