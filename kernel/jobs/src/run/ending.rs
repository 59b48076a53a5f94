//! The end of a task, and with the first task the end of its job.
//!
//! It has two halves. [`UserTask::decide`] writes down how the task ends, and [`UserTask::end`]
//! carries that out. So a task that starts again in the second half still ends in the same way.

use super::program::Stopped;
use crate::record::{Outcome, Stage};
use crate::report::AbendReport;
use crate::task::{Stop, UserTask};
use crate::{output, requests, services};
use core::time::Duration;
use logic::abend::Abend;
use logic::message::Id;
use supervisor::dispatch;
use supervisor::recovery::Step;
use upper_logic::job::Ending;
use upper_logic::svc::{ABENDED, Fault};

impl UserTask {
    /// Puts on record how the task ends, and whether it has an abend to report.
    pub(super) fn decide(&self, Stopped { why, at, cause }: Stopped) -> Result<(), Stop> {
        let quietly = |ending| Outcome { ending, report: None };
        let with_report = |fault: Fault| Outcome {
            ending: Ending::Abended(fault.code),
            report: Some(AbendReport { fault, at, cause }),
        };
        let outcome = match why {
            Stop::RolledBack => return Err(why),
            Stop::Exit(_) if requests::holds_any(self.unit.id) => {
                with_report(Abend::ENDED_HOLDING.into())
            }
            Stop::Exit(code) => quietly(Ending::Returned(code)),
            Stop::Abend(fault) => with_report(fault),
            // A cancel stops every task of the job, and only the first reports it.
            Stop::ToldToEnd(Ending::Abended(code @ Abend::CANCELLED)) if self.is_first() => {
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
        Ok(())
    }

    /// Carries out what has been decided. Every part of it is a step, or can be repeated.
    pub(super) fn end(&self) -> Result<(), Stop> {
        let Outcome { ending, report } = self.record.outcome.get();
        let is_abend = matches!(ending, Ending::Abended(_));
        // A Linux program cannot go on without one of its threads.
        if is_abend && self.job.is_linux() && self.job.ending().is_none() {
            self.end_job(ending);
        }
        // Others can see an abend, by its report and by what it lets go of. So it must be for good.
        if is_abend
            && self.job.ending().is_none()
            && let Err(Stop::RolledBack) = self.checkpoint()
        {
            return Err(Stop::RolledBack);
        }
        ios::withdraw(self.id());
        if let Some(report) = report {
            // The report counts as a line of output, but is made even if it is one too many.
            if !self.step(Stage::Reported).is_done() && output::count_line(self).is_err() {
                self.job.end(self.job.id(), Ending::Abended(Abend::TOO_MUCH_OUTPUT));
            }
            let on_console = self.step(Stage::Reported);
            let in_listing = self.step(Stage::Listed);
            self.report_abend(report, "the task ends", on_console, in_listing);
        }
        requests::release_all(self.unit.id);
        if self.is_first() {
            self.finish_job(ending);
            return Ok(());
        }
        self.post_end(ending);
        self.linger()
    }

    /// For a subtask: posts its ECB with its return code or abend code, unless the job is ending.
    fn post_end(&self, ending: Ending) {
        let ecb = self.start.ecb as usize;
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

    /// For the first task: has the others end, waits until they have, and finishes the job.
    fn finish_job(&self, ending: Ending) {
        // The others end at their next wait or preemption. They are told again and again, because
        // one that was just being attached has missed it.
        loop {
            self.job.end(self.job.id(), ending);
            if dispatch::wait_until(Duration::from_millis(100), || self.is_alone()) {
                break;
            }
        }
        // What was kept for a rollback is freed first, as the launcher may be slow to take the output.
        self.space().keep_changes();
        requests::keep(self.job);
        if !self.step(Stage::StreamsClosed).is_done() {
            self.close_streams();
            self.step(Stage::StreamsClosed).mark_done();
        }
        // An earlier ending, such as a cancel, counts before this task's own.
        self.job.finish(self.job.ending().unwrap_or(ending));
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
        self.tell(Id::JobAbend, format_args!("{report}; {sequel}"), on_console, in_listing);
    }
}
