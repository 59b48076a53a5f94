//! How long each test takes.

use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How many tests the report names.
const SLOWEST: usize = 20;

static TIMES: Mutex<Vec<(Duration, String)>> = Mutex::new(Vec::new());

/// Runs the test `name`, and keeps its time for the report.
pub fn timed<T>(name: String, body: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = body();
    TIMES.lock().unwrap().push((start.elapsed(), name));
    result
}

/// Prints the slowest tests, unless only a few have run.
pub fn report() {
    let mut times = TIMES.lock().unwrap();
    if times.len() <= SLOWEST {
        return;
    }
    times.sort();
    let total: Duration = times.iter().map(|(time, _)| *time).sum();
    eprintln!("The tests' times add up to {} s. The slowest:", total.as_secs());
    for (time, name) in times.iter().rev().take(SLOWEST) {
        eprintln!("{:7.1} s  {name}", time.as_secs_f64());
    }
    eprintln!();
}
