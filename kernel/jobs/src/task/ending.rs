//! The end of a task, and with the first task the end of its job.
//!
//! It has two halves. [`UserTask::decide`] writes down how the task ends, and [`UserTask::end`]
//! carries that out. So a task that starts again in the second half still ends in the same way.

use super::program::Stopped;
use super::record::{AbendReport, Cause, Outcome, Stage};
use super::{Sequel, Stop, UserTask};
use crate::{output, resources, services, spool};
use core::fmt;
use core::time::Duration;
use logic::abend::Abend;
use supervisor::recovery::Step;
use supervisor::{console, dispatch, wto_once};
use upper_logic::instruction;
use upper_logic::job::Ending;
use upper_logic::svc::{ABENDED, Fault};

impl UserTask {
    /// Puts on record how the task ends, and whether it has an abend to report.
    pub(super) fn decide(&self, Stopped { why, at, cause }: Stopped) {
        let quietly = |ending| Outcome { ending, report: None };
        let with_report = |fault: Fault| Outcome {
            ending: Ending::Abended(fault.code),
            report: Some(AbendReport { fault, at, cause }),
        };
        let outcome = match why {
            Stop::Exit(_) if resources::holds_any(self.unit.id) => {
                with_report(Abend::ENDED_HOLDING.into())
            }
            Stop::Exit(code) => quietly(Ending::Returned(code)),
            Stop::Abend(fault) => with_report(fault),
            // A cancel stops every task of the job, and only the first reports it.
            Stop::ToldToEnd(Ending::Abended(code @ Abend::CANCELLED)) if self.is_first => {
                with_report(code.into())
            }
            Stop::ToldToEnd(ending) => quietly(ending),
            // Several tasks may meet the limit, and only the one that ends the job reports it.
            // Each gets its report ready. For that one, ending the job does the step `Decided`,
            // so the report stays. The others replace theirs below.
            Stop::Limit(code) => {
                self.record.outcome.set(with_report(code.into()));
                self.job.end_as(self.step(Stage::Decided), self.job.id(), Ending::Abended(code));
                quietly(Ending::Abended(code))
            }
        };
        if !self.step(Stage::Decided).is_done() {
            self.record.outcome.set(outcome);
            self.step(Stage::Decided).mark_done();
        }
    }

    /// Carries out what has been decided. Every part of it is a step, or can be repeated.
    /// `ecb` is the address at which a subtask's end is awaited, or zero.
    pub(super) fn end(&self, ecb: usize) -> Sequel {
        let Outcome { ending, report } = self.record.outcome.get();
        // A Linux program cannot go on without one of its threads. Nor is a job that asks for restart
        // left to try, even if it has had its last: it has no code for the loss of a task.
        let is_abend = matches!(ending, Ending::Abended(_));
        let ends_job = self.job.is_linux() && is_abend || self.job.wants_restart_after(ending);
        if ends_job && self.job.ending().is_none() {
            self.job.end(self.job.id(), ending);
        }
        if let Some(report) = report {
            // The report counts as a line of output, but is made even if it is one too many.
            if !self.step(Stage::Reported).is_done() && output::count_line(self).is_err() {
                self.job.end(self.job.id(), Ending::Abended(Abend::TOO_MUCH_OUTPUT));
            }
            let on_console = self.step(Stage::Reported);
            let in_listing = self.step(Stage::Listed);
            self.report_abend(report, "the task ends", on_console, in_listing);
        }
        resources::release_all(self.unit.id);
        if self.is_first {
            return self.end_job(ending);
        }
        self.post_end(ending, ecb);
        Sequel::End
    }

    /// For a subtask: posts its ECB with its return code or abend code, unless the job is ending.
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

    /// For the first task: has the others end, waits until they have, and finishes the job or makes
    /// it ready to run again.
    fn end_job(&self, ending: Ending) -> Sequel {
        // The others end at their next wait or preemption. They are told again and again, because
        // one that was just being attached has missed it.
        loop {
            self.job.end(self.job.id(), ending);
            if dispatch::wait_until(Duration::from_millis(100), || self.is_alone()) {
                break;
            }
        }
        if !self.step(Stage::StreamsClosed).is_done() {
            self.close_streams();
            self.step(Stage::StreamsClosed).mark_done();
        }
        // An earlier ending, such as a cancel, counts before this task's own.
        let ending = self.job.ending().unwrap_or(ending);
        if self.restart(ending) {
            return Sequel::RunAgain;
        }
        self.job.finish(ending);
        Sequel::End
    }

    /// Reports an abend and its `sequel` on the console, and then in the job's listing if it has
    /// one. Each of the two is a step.
    pub(super) fn report_abend(
        &self,
        report: AbendReport,
        sequel: &str,
        on_console: Step<'_>,
        in_listing: Step<'_>,
    ) {
        let text = format_args!("{report}; {sequel}");
        console::await_room();
        wto_once!(on_console, JobAbend, "{}: {text}", self.job);
        if let Some(listing) = spool::listing_of(self.job.id()) {
            listing.add(in_listing, spool::SYSTEM_MARK, &text);
        }
    }
}

impl fmt::Display for AbendReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fault: Fault { code, address }, at, cause } = *self;
        write!(f, "abend {code} ({})", code.meaning())?;
        let is_place_lost = at == 0 && code == Abend::CPU_FAILED;
        if !is_place_lost {
            write!(f, " at {at:X}")?;
        }
        if let Some(address) = address {
            write!(f, ", near {address:X}")?;
        }
        match cause {
            Cause::ServiceCall(number) if code == Abend::NO_SUCH_SVC => write!(f, ", SVC {number}"),
            Cause::Data(kind) => write!(f, ", {}", instruction::data_exception(kind)),
            _ => Ok(()),
        }
    }
}
