//! The demos and workloads that an image offers, and the commands that run them.

use super::command::{self, Decision};
use crate::dispatch::{self, Ecb, Refusal, Work};
use crate::recovery::{self, Progress, Verdict};
use crate::signal::ANSWER_TIME;
use crate::wto_once;
use crate::{answer, wto};
use core::sync::atomic::{AtomicU8, Ordering};
use core::time::Duration;
use logic::command::DemoOptions;
use logic::message::ReturnCode;
use logic::name::Name;

const DEMO_PRIORITY: u8 = 10;
const DEMO_SECONDS: u64 = 120;

pub struct Catalog {
    pub demos: &'static [Demo],
    pub workloads: &'static [Workload],
}

/// Runs once, as a task in a job of its name, and judges itself.
pub struct Demo {
    pub name: Name,
    pub summary: &'static str,
    pub run: fn(DemoOptions) -> Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Failed,
    /// It cannot run on this machine, for this reason.
    Skipped(&'static str),
}

/// Runs until it is stopped, as a job of its name.
pub struct Workload {
    pub name: Name,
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
        self.workloads
            .iter()
            .for_each(|job| wto!(Help, "workload {:17} {}", job.name, job.summary));
    }

    fn with_workload(
        &self,
        name: Name,
        command: impl FnOnce(&Workload) -> ReturnCode,
    ) -> ReturnCode {
        match self.workloads.iter().find(|job| job.name == name) {
            Some(workload) => command(workload),
            None => answer!(Invalid, JobRefused, "there is no workload {name}; HELP lists them"),
        }
    }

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

    pub(super) fn stop(&self, name: Name) -> ReturnCode {
        self.with_workload(name, |job| {
            end(name, || {
                (job.stop)();
                await_end(name, ANSWER_TIME)
            })
        })
    }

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

    pub(super) fn demonstrate(&'static self, name: Name, options: DemoOptions) -> ReturnCode {
        let Some(demo) = self.demos.iter().find(|demo| demo.name == name) else {
            return answer!(Invalid, JobRefused, "there is no demo {name}; DEMO lists them");
        };
        // In this order: the demo's task notes that it has begun before it can end.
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

fn run(demo: &Demo, options: DemoOptions) {
    let (name, announced) = (demo.name, command::step(&ANNOUNCED));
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
    (0..ANSWER_TIME.as_secs()).any(|_| {
        dispatch::cancel(name);
        await_end(name, Duration::from_secs(1))
    })
}
