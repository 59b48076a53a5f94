//! The operator's side of the `chain` jobs, which have no recovery code, and so are rolled back.
//!
//! Each line of theirs has a number, a hash and a token. The token comes of a race, and the hash of
//! the token and the last hash. So if a line is seen and its work is then done again, the chain breaks.

use super::Harness;
use crate::formats::carried::{CHAIN, LINUX_CHAIN};
use crate::formats::job::{JobOptions, News};
use crate::formats::{Fact, Message};
use anyhow::{Context, Result, anyhow, bail, ensure};
use logic::abend::Abend;
use logic::name::Name;
use upper_logic::job::{Abi, Ending};

/// How many rounds a job has when it is a load. Another then takes over.
const ROUNDS: u64 = 2000;
/// A job with no more rounds than this to go may end at any moment.
const LAST_ROUNDS: u64 = 100;

/// The deck of the job for that `abi`. VS2's has the second disk, as the journal has the first.
pub(super) fn deck(abi: Abi, rounds: u64) -> Result<Vec<u8>> {
    let (name, program) = match abi {
        Abi::Vs2 => ("CHAIN", CHAIN),
        Abi::Linux => ("LXCHAIN", LINUX_CHAIN),
    };
    let options = JobOptions {
        name: Name::parse(name),
        time: 0,
        stack: Some(64),
        abi: Some(abi),
        arguments: vec![rounds.to_string(), "second".into()],
        ..JobOptions::default()
    };
    options.deck(program)
}

/// The lines of one job so far.
#[derive(Default)]
pub(super) struct Links {
    pub count: u64,
    hash: u64,
}

impl Links {
    /// It is an error if `line` does not follow from the last.
    pub fn add(&mut self, line: &str) -> Result<()> {
        let token = line.rsplit(' ').next().and_then(|it| u64::from_str_radix(it, 16).ok());
        let token = token.with_context(|| format!("the job has said '{line}'"))?;
        let hash = (self.hash.rotate_left(5) ^ token).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let last = self.count;
        let expected = format!("{} {hash:016x} {token:016x}", last + 1);
        ensure!(line == expected, "'{line}' does not follow from line {last}");
        *self = Self { count: last + 1, hash };
        Ok(())
    }
}

/// What the operator has seen of one such job that is a load.
pub(super) struct Chain {
    abi: Abi,
    job: String,
    links: Links,
    /// The start of a line whose end has yet to come.
    unfinished: String,
    /// The restart key has ended one of its tasks, which no rollback is meant to hide.
    is_excused: bool,
    has_ended: bool,
    complaint: Option<String>,
}

impl Chain {
    pub fn hear(&mut self, message: &Message) {
        if let Err(why) = self.check(message) {
            self.complaint.get_or_insert(format!("{why}: {message}"));
        }
    }

    fn check(&mut self, message: &Message) -> Result<()> {
        let Some((_, news)) = News::of(message).filter(|(job, _)| *job == self.job) else {
            return Ok(());
        };
        ensure!(!self.has_ended, "the job has been heard after its end");
        self.has_ended = matches!(news, News::Ended(_));
        match (news, message.fact()) {
            _ if self.is_excused => {}
            (_, Some(Fact::JobAbend { code: Abend::RESTART_KEY, .. })) => self.is_excused = true,
            (_, Some(Fact::JobAbend { .. })) => bail!("a task has been lost"),
            (News::Output(text), _) => {
                self.unfinished += &String::from_utf8_lossy(&text);
                if self.unfinished.ends_with('\n') {
                    self.links.add(std::mem::take(&mut self.unfinished).trim_end())?;
                }
            }
            (News::Ended(ending), _) => {
                let count = self.links.count;
                let is_whole = ending == Ending::Returned(0) && count == ROUNDS;
                ensure!(is_whole, "the job has ended after {count} of its {ROUNDS} lines");
            }
            _ => {}
        }
        Ok(())
    }

    fn is_over(&self) -> bool {
        self.has_ended || self.complaint.is_some()
    }
}

impl Harness {
    /// Submits a job, which [`Harness::consult_chains`] checks and keeps going.
    pub(super) fn start_chain(&mut self, abi: Abi) -> Result<()> {
        let job = self.machine.submit(&deck(abi, ROUNDS)?)?.map_err(|why| anyhow!("{why}"))?;
        self.chains.push(Chain {
            abi,
            job,
            links: Links::default(),
            unfinished: String::new(),
            is_excused: false,
            has_ended: false,
            complaint: None,
        });
        Ok(())
    }

    /// Checks that every such job is still moving, and that nothing has been found wrong.
    pub(super) fn consult_chains(&mut self) -> Result<()> {
        self.take_in();
        for n in 0..self.chains.len() {
            let what = format!("the chain of {} to move on", self.chains[n].job);
            let before = self.chains[n].links.count;
            let goal = if before + LAST_ROUNDS < ROUNDS { before + 1 } else { u64::MAX };
            self.expect(&what, |it| it.chains[n].links.count >= goal || it.chains[n].is_over())?;
        }
        self.renew_chains()
    }

    /// Submits another job for each that has ended as it may.
    pub(super) fn renew_chains(&mut self) -> Result<()> {
        while let Some(n) = self.chains.iter().position(Chain::is_over) {
            let Chain { abi, complaint, .. } = self.chains.remove(n);
            if let Some(complaint) = complaint {
                bail!("{complaint}");
            }
            self.start_chain(abi)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "1 9e3779b97f4a7c15 0000000000000001";

    #[test]
    fn a_line_that_comes_twice_or_from_another_history_breaks_the_chain() {
        let mut links = Links::default();
        links.add(FIRST).unwrap();
        // The second would follow from a first line whose token was zero.
        for line in [FIRST, "2 9e3779b97f4a7c15 0000000000000001", "2 9e37", "panic"] {
            assert!(links.add(line).is_err(), "{line}");
        }
        let token = 0x9E37_79B9_7F4A_7C15_u64.rotate_left(5);
        links.add(&format!("2 0000000000000000 {token:016x}")).unwrap();
    }
}
