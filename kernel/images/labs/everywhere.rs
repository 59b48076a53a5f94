//! Lab 6: build a signal service that runs a routine on every CPU.
//!
//! A kernel needs one to have all CPUs forget a translation, or to add up what each has counted.
//! See [`supervisor::signal::serial`], [`supervisor::cpu::online`] and [`supervisor::cpu::id`].

use supervisor::signal::Routine;

/// Is to run `routine` once on each online CPU, this one too, and return the sum of the results.
/// A CPU that dies meanwhile adds nothing, and must not keep the rest from being asked.
///
/// The caller is disabled, so it stays on one CPU. So far, only that one runs the routine.
pub fn sum_over_cpus(routine: Routine, parameter: u64) -> u64 {
    routine(parameter)
}
