//! The limit on every wait for a machine.
//!
//! A deadline counts only the time for which the launcher was there to listen. If it is stopped by
//! Ctrl-Z, or its host is suspended, or its output is held up by a pager, the machine is not to blame.

use std::sync::Mutex;
use std::time::{Duration, Instant};

/// A wait looks at its deadline at least this often.
const GLANCE: Duration = Duration::from_millis(50);
/// Of a longer gap between two looks, only this much counts: the launcher was away for the rest.
const LONGEST_GAP: Duration = Duration::from_millis(200);

/// All deadlines share one clock, so that a wait inside another counts for both.
static CLOCK: Mutex<Clock> = Mutex::new(Clock::NEW);

/// Adds up the gaps between looks.
struct Clock {
    last_look: Option<Instant>,
    total: Duration,
}

impl Clock {
    const NEW: Self = Self { last_look: None, total: Duration::ZERO };

    fn look(&mut self, now: Instant) -> Duration {
        if let Some(last_look) = self.last_look.replace(now) {
            self.total += (now - last_look).min(LONGEST_GAP);
        }
        self.total
    }
}

fn time_listened() -> Duration {
    let mut clock = CLOCK.lock().expect("a look does not panic");
    clock.look(Instant::now())
}

/// A time limit that a pause of the launcher does not use up.
#[derive(Clone, Copy, Debug)]
pub struct Deadline(Duration);

impl Deadline {
    pub fn new(limit: Duration) -> Self {
        Self(time_listened().saturating_add(limit))
    }

    pub fn has_run_out(&self) -> bool {
        self.time_left().is_zero()
    }

    pub fn time_left(&self) -> Duration {
        self.0.saturating_sub(time_listened())
    }

    /// How long to block before looking again. Any longer would be taken for a pause.
    pub fn next_wait(&self) -> Duration {
        self.time_left().min(GLANCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_counts_for_little_and_other_time_in_full() {
        let mut clock = Clock::NEW;
        let start = Instant::now();
        for looks in 0..=100 {
            assert_eq!(clock.look(start + looks * GLANCE), looks * GLANCE);
        }
        assert_eq!(clock.look(start + Duration::from_secs(3600)), 100 * GLANCE + LONGEST_GAP);
    }
}
