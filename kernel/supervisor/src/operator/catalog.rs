//! The demos and workloads that an image offers, and the commands that run them.

use super::command::{self, Decision};
use crate::dispatch::{self, Ecb, Refusal, Work};
use crate::recovery::{self, Progress, Verdict};
use crate::signal::ANSWER_TIME;
use crate::wto_once;
use crate::{answer, wto};
use core::fmt::Write;
use core::sync::atomic::{AtomicU8, Ordering};
use core::time::Duration;
use logic::command::DemoOptions;
use logic::line::Line;
use logic::message::ReturnCode;
use logic::name::Name;
use logic::spelling::hint;

const DEMO_PRIORITY: u8 = 10;
/// How long a demo may take before it is cancelled.
const DEMO_SECONDS: u64 = 120;

/// What an image offers the operator to run.
pub struct Catalog {
    /// For the DEMO command.
    pub demos: &'static [Demo],
    /// For the commands S, P and C.
    pub workloads: &'static [Workload],
}

/// A program that runs once, as a task in a job of its name, and judges itself.
pub struct Demo {
    /// What the operator calls it.
    pub name: Name,
    /// One line, for the list that the operator is shown.
    pub summary: &'static str,
    /// Its body.
    pub run: fn(DemoOptions) -> Outcome,
}

/// How a demo has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// All that it checked was right.
    Passed,
    /// Something was not.
    Failed,
    /// It cannot run on this machine, for this reason.
    Skipped(&'static str),
}

/// A program that runs until it is stopped, as a job of its name.
pub struct Workload {
    /// What the operator calls it.
    pub name: Name,
    /// One line, for the list that the operator is shown.
    pub summary: &'static str,
    /// Creates the job's first task, which creates the rest.
    pub start: fn() -> Result<(), Refusal>,
    /// Asks its tasks to end.
    pub stop: fn(),
    /// Checks it, running or not, and prints what it finds.
    pub verify: fn() -> bool,
}

/// Posted once a demo has announced its result.
static DEMO_OVER: Ecb = Ecb::new();
/// The step of announcing it, and the [`ReturnCode`] that goes with it.
static ANNOUNCED: Progress = Progress::new();
static DEMO_CODE: AtomicU8 = AtomicU8::new(0);

impl Catalog {
    pub(super) fn list_demos(&self) -> ReturnCode {
        for demo in self.demos {
            wto!(Help, "{:8} {}", demo.name, demo.summary);
        }
        ReturnCode::Ok
    }

    pub(super) fn list_workloads(&self) {
        let mut names = Line::EMPTY;
        for workload in self.workloads {
            let _ = write!(names, " {}", workload.name);
        }
        wto!(Help, "workloads:{names}");
    }

    /// Shows the summary of the workload with that name, and tells whether there is one.
    pub(super) fn explain_workload(&self, name: &str) -> bool {
        let found = self.workloads.iter().find(|job| Some(job.name) == Name::parse(name));
        if let Some(Workload { name, summary, .. }) = found {
            wto!(Help, "Workload: {name}");
            wto!(Help, "Does: {summary}");
        }
        found.is_some()
    }

    fn with_workload(
        &self,
        name: Name,
        command: impl FnOnce(&Workload) -> ReturnCode,
    ) -> ReturnCode {
        match self.workloads.iter().find(|job| job.name == name) {
            Some(workload) => command(workload),
            None => {
                let guess = hint(name.as_str(), self.workloads.iter().map(|job| job.name.as_str()));
                answer!(Invalid, JobRefused, "there is no workload {name}; {guess}HELP lists them")
            }
        }
    }

    /// S: starts a workload.
    pub(super) fn start(&self, name: Name) -> ReturnCode {
        self.with_workload(name, |job| {
            if was_running(name) {
                return refuse(name, "is running already");
            }
            // It is active by now if this command has started it before.
            if !dispatch::is_active(name)
                && let Err(why) = (job.start)()
            {
                return refuse(name, format_args!("cannot start: {why}"));
            }
            answer!(Ok, Started, "{name} is started")
        })
    }

    /// P: asks a workload to end, and waits until it has.
    pub(super) fn stop(&self, name: Name) -> ReturnCode {
        self.with_workload(name, |job| {
            end(name, || {
                (job.stop)();
                await_end(name, ANSWER_TIME)
            })
        })
    }

    /// C: ends a workload with abend 222.
    pub(super) fn cancel(&self, name: Name) -> ReturnCode {
        if self.has_workload(name) {
            end(name, || cancel_and_wait(name))
        } else {
            refuse(name, "is not a job that is running; D A lists them")
        }
    }

    /// Whether there is a workload of that name, running or not.
    pub fn has_workload(&self, name: Name) -> bool {
        self.workloads.iter().any(|workload| workload.name == name)
    }

    /// DEMO: runs a demo in a task of its own, and waits for its result.
    pub(super) fn demonstrate(&'static self, name: Name, options: DemoOptions) -> ReturnCode {
        let Some(demo) = self.demos.iter().find(|demo| demo.name == name) else {
            let guess = hint(name.as_str(), self.demos.iter().map(|demo| demo.name.as_str()));
            return answer!(Invalid, JobRefused, "there is no demo {name}; {guess}DEMO lists them");
        };
        // If this command has been here before, the demo's task is active or has marked the step.
        // It marks it before it can end, so the two must be looked at in this order.
        static BEGUN: Progress = Progress::new();
        let begun = command::step(&BEGUN);
        if !dispatch::is_active(name) && !begun.is_done() {
            DEMO_OVER.clear();
            let task = Work::task(name).job(name, DEMO_PRIORITY).restartable();
            let scheduled = task.schedule(move || {
                if !begun.is_done() {
                    begun.mark_done();
                    run(demo, options);
                }
            });
            if let Err(why) = scheduled {
                return refuse(name, format_args!("cannot start: {why}"));
            }
        }
        for _ in 0..DEMO_SECONDS {
            let second = Duration::from_secs(1);
            if !dispatch::is_active(name) || dispatch::wait_for(&DEMO_OVER, second).is_some() {
                break;
            }
        }
        // Whatever is left after a moment was abandoned by a demo that failed.
        if !dispatch::wait_until(Duration::from_secs(1), || !dispatch::is_active(name)) {
            cancel_and_wait(name);
        }
        if !command::step(&ANNOUNCED).is_done() {
            return answer!(Failed, DemoResult, "DEMO {name} FAILED: it did not finish");
        }
        let codes = [ReturnCode::Ok, ReturnCode::Refused];
        let is_its = |&code: &ReturnCode| code as u8 == DEMO_CODE.load(Ordering::Acquire);
        codes.into_iter().find(is_its).unwrap_or(ReturnCode::Failed)
    }
}

/// The body of a demo's task. An abend in the demo is a failure of it.
fn run(demo: &Demo, options: DemoOptions) {
    let name = demo.name;
    let announced = command::step(&ANNOUNCED);
    let outcome = recovery::estae(name, || (demo.run)(options), |_| Verdict::Retry);
    let (code, result, why) = match outcome.unwrap_or(Outcome::Failed) {
        Outcome::Passed => (ReturnCode::Ok, "PASSED", ""),
        Outcome::Failed => (ReturnCode::Failed, "FAILED", ""),
        Outcome::Skipped(why) => (ReturnCode::Refused, "SKIPPED: ", why),
    };
    DEMO_CODE.store(code as u8, Ordering::Release);
    wto_once!(announced, DemoResult, "DEMO {name} {result}{why}");
    dispatch::post(&DEMO_OVER, 0);
}

fn refuse(name: Name, why: impl core::fmt::Display) -> ReturnCode {
    answer!(Refused, JobRefused, "{name} {why}")
}

/// Whether the workload was running when this command began.
fn was_running(name: Name) -> bool {
    static WAS_RUNNING: Decision = Decision::new();
    WAS_RUNNING.is_yes(|| dispatch::is_active(name))
}

/// Answers for a command that ends a workload. `ends` tries, and tells whether it has ended.
fn end(name: Name, ends: impl FnOnce() -> bool) -> ReturnCode {
    if !was_running(name) {
        refuse(name, "is not running")
    } else if ends() {
        answer!(Ok, Ended, "{name} has ended")
    } else {
        refuse(name, "has not ended; D A shows what it is doing")
    }
}

/// Waits for a workload or a demo to end. It goes ahead of all jobs meanwhile, so that they cannot starve it of its end.
fn await_end(name: Name, limit: Duration) -> bool {
    dispatch::wait_until(limit, || {
        dispatch::set_priority(name, dispatch::ENDING_PRIORITY);
        !dispatch::is_active(name)
    })
}

/// Cancels again each second: a cancel is lost if the CPU dies while delivering it.
fn cancel_and_wait(name: Name) -> bool {
    for _ in 0..ANSWER_TIME.as_secs() {
        dispatch::cancel(name);
        if await_end(name, Duration::from_secs(1)) {
            return true;
        }
    }
    false
}
