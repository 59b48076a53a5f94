//! The launcher's one record of jobs: which have yet to end, which await a reply, and how long
//! they have been silent. `vs2mp run`, `vs2mp complex` and `vs2mp submit` all keep it.

use super::silence::Silence;
use crate::emulators::Config;
use crate::formats::job::News;
use crate::formats::{Fact, Message};
use std::collections::{BTreeMap, VecDeque};

/// The `system` of every job where there is only one machine.
pub const ONLY_SYSTEM: usize = 0;

/// Each system numbers its own jobs, so it takes both to name one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobId {
    /// The system's place in the configuration panel.
    pub system: usize,
    /// Such as J0000012.
    pub number: String,
}

impl JobId {
    pub fn new(system: usize, number: &str) -> Self {
        Self { system, number: number.to_owned() }
    }
}

pub struct Question {
    pub job: JobId,
    /// The number to reply to.
    pub number: u8,
}

/// `T` is whatever else the caller keeps for each job.
pub struct Jobs<T = ()> {
    /// The jobs that the launcher has submitted, and that have not ended.
    pub running: BTreeMap<JobId, T>,
    /// The questions that await a reply, oldest first. A job has at most one. It need not be
    /// in `running`: the systems of a complex take their jobs from the spool by themselves.
    pub questions: VecDeque<Question>,
    pub silence: Silence,
}

impl<T> Jobs<T> {
    pub fn new(config: &Config) -> Self {
        let silence = Silence::begin(config);
        Self { running: BTreeMap::new(), questions: VecDeque::new(), silence }
    }

    /// Takes note of a message from `system`. If it ends a job in `running`, gives that job's entry.
    pub fn hear(&mut self, system: usize, message: &Message) -> Option<T> {
        if News::of(message).is_some() {
            self.silence.begin_again();
        }
        match message.fact()? {
            Fact::JobQuestion { job, number } => {
                let job = JobId::new(system, job);
                self.close_question(&job);
                self.questions.push_back(Question { job, number });
            }
            Fact::Replied { job } => self.close_question(&JobId::new(system, job)),
            Fact::JobEnded { job, .. } => {
                let job = JobId::new(system, job);
                self.close_question(&job);
                return self.running.remove(&job);
            }
            _ => {}
        }
        None
    }

    fn close_question(&mut self, job: &JobId) {
        self.questions.retain(|question| question.job != *job);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use logic::message::Id;

    const ASKS: &str = "VMP083A J0000001 TRIAL awaits a reply: R 0,text";
    const ENDS: &str = "VMP085I J0000001 TRIAL has ended: RC=0";

    fn message(line: &str) -> Message {
        let (id, text) = Id::parse(line).unwrap();
        Message { id, text: text.into() }
    }

    #[test]
    fn a_reply_or_the_end_closes_a_question_on_that_system_alone() {
        let replied = message("VMP087I the reply has gone to J0000001 TRIAL");
        for closing in [replied, message(ENDS)] {
            let mut jobs: Jobs = Jobs::new(&Config::default());
            jobs.hear(0, &message(ASKS));
            jobs.hear(1, &message(ASKS));
            jobs.hear(0, &closing);
            let systems: Vec<_> = jobs.questions.iter().map(|it| it.job.system).collect();
            assert_eq!(systems, [1], "{closing}");
        }
    }

    #[test]
    fn only_the_end_of_a_submitted_job_is_given_back() {
        let mut jobs = Jobs::new(&Config::default());
        jobs.running.insert(JobId::new(1, "J0000001"), "mine");
        assert_eq!(jobs.hear(0, &message(ENDS)), None);
        assert_eq!(jobs.hear(1, &message(ENDS)), Some("mine"));
        assert!(jobs.running.is_empty());
    }
}
