//! Keeps the TOD clock going when the host's clock is set back.
//!
//! Hercules takes its TOD clock from the host's time of day, and never lets it run backwards.
//! So it all but stands still until the host has caught up, and no sleep or time slice ends.
//! Setting the clock's speed, even to what it is, makes Hercules count on from where it stands.

use std::time::{Duration, Instant, SystemTime};

/// A smaller step is over too soon to matter.
const LEAST_STEP: Duration = Duration::from_millis(50);
const SET_SPEED: &str = "toddrag";

pub struct ClockWatch {
    /// The host's time of day at the last look, and when that was.
    time_of_day: SystemTime,
    last_look: Instant,
    /// How many times slower than the host's the clock has been told to run.
    slowness: f64,
}

impl ClockWatch {
    pub fn new() -> Self {
        Self { time_of_day: SystemTime::now(), last_look: Instant::now(), slowness: 1.0 }
    }

    /// Takes note of a command that changes the clock's speed.
    pub fn note(&mut self, command: &str) {
        if let [verb, factor] = super::syntax::words(command)[..]
            && verb.eq_ignore_ascii_case(SET_SPEED)
            && let Ok(slowness @ 0.0001..=10_000.0) = factor.parse()
        {
            self.slowness = slowness;
        }
    }

    /// The command that restarts the clock, if the host's has been set back since the last call.
    pub fn remedy(&mut self) -> Option<String> {
        let expected = self.time_of_day + self.last_look.elapsed();
        self.time_of_day = SystemTime::now();
        self.last_look = Instant::now();
        (self.time_of_day + LEAST_STEP < expected).then(|| format!("{SET_SPEED} {}", self.slowness))
    }
}
