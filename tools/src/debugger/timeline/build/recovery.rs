//! IPL, the deaths of CPUs, their recovery, and rollbacks.

use super::Builder;
use crate::debugger::timeline::{Kind, Rollback, Span, Timeline};
use logic::cpus::Cpu;
use logic::name::Name;
use logic::trace::{Entry, Event};

impl Builder<'_> {
    /// Marks all that the tasks of `job` have done in the last so many `microseconds` as lost.
    pub(super) fn rollback(&mut self, entry: &Entry, job: Name, microseconds: u64) {
        self.milestone(entry);
        let time = self.now;
        let back_to = time.saturating_sub(microseconds.saturating_mul(1000));
        let Timeline { spans, rollbacks, tasks, .. } = &mut self.timeline;
        let mut lost = Vec::new();
        for (index, span) in spans.iter().enumerate() {
            let is_open = self.lanes.iter().any(|lane| lane.running == Some(index));
            let end = if is_open { time } else { span.end };
            let is_the_jobs = span.task.is_some_and(|task| tasks[task].unit == job.as_str());
            if span.kind == Kind::Run && end > back_to && is_the_jobs {
                lost.push(Span {
                    kind: Kind::Lost,
                    start: span.start.max(back_to),
                    end,
                    label: "thrown away".into(),
                    detail: format!("{}, and a rollback throws that work away", span.detail),
                    ..*span
                });
            }
        }
        spans.append(&mut lost);
        let label = format!("{job} is rolled back by {} ms", microseconds.div_ceil(1000));
        rollbacks.push(Rollback { cpu: entry.physical.address(), time, back_to, label });
    }

    pub(super) fn milestone(&mut self, entry: &Entry) {
        let cpu = entry.physical;
        let logical = entry.logical;
        let label = match entry.event {
            Event::Damage {} => return self.die(cpu, "check-stops"),
            Event::Notice { victim } => {
                if self.lanes[victim.index()].died.is_none() {
                    let now = self.now;
                    self.now = self.lanes[victim.index()].last_seen;
                    self.die(victim, "is last heard from");
                    self.now = now;
                }
                self.phase(
                    victim,
                    "reset",
                    "is being stopped and reset, so that it touches nothing more",
                );
                "notices"
            }
            Event::Fence { victim } => {
                self.phase(victim, "orphaned", "is dead, and its work awaits a survivor");
                "declares dead"
            }
            Event::Adopt { orphan } => {
                self.phase(orphan, "recovery", &format!("has its work finished by {cpu}"));
                "adopts"
            }
            Event::Retire {} => {
                self.phase(logical, "offline", "is offline");
                "retires"
            }
            Event::SetPrefix { .. } => {
                let phase = self.lanes[cpu.index()].phase.take();
                self.close(phase);
                self.lanes[cpu.index()].died = None;
                "SPX"
            }
            Event::Invite { .. } => "invites",
            Event::Online {} => "online",
            Event::SetClock { .. } => "SCK",
            Event::Abend { .. } => "abend",
            Event::Repair { .. } => "repair",
            Event::Recover { .. } => "FRR",
            Event::Retry { .. } => "retry",
            Event::Percolate { .. } => "percolate",
            Event::Rollback { .. } => "rollback",
            _ => "",
        };
        self.open(Kind::Milestone, cpu, label, entry.to_string());
    }

    fn die(&mut self, cpu: Cpu, how: &str) {
        self.lanes[cpu.index()].died = Some(self.now);
        self.open(Kind::Death, cpu, &format!("{cpu} {how}"), format!("{cpu} {how}"));
        self.phase(cpu, "unnoticed", "has failed, and no other CPU knows yet");
    }

    fn phase(&mut self, cpu: Cpu, label: &str, detail: &str) {
        let kind = if label == "offline" { Kind::Dead } else { Kind::Phase };
        let span = self.open(kind, cpu, label, format!("{cpu} {detail}"));
        let before = self.lanes[cpu.index()].phase.replace(span);
        self.close(before);
        self.end_run(cpu);
    }
}
