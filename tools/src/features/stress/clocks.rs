//! Making the second CPU's clock go wrong (modelled), and checking that the time is still served.

use super::Harness;
use crate::formats::Program;
use anyhow::{Result, ensure};
use logic::message::Id;
use logic::tod::MICROSECOND;

/// The CPU whose clock goes wrong.
const CPU: u64 = 1;

/// What becomes of that clock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    /// It falls behind the other, which gives a sync check.
    Slips,
    /// It cannot be read any more.
    Breaks,
    /// It can be read again.
    IsMended,
}

/// Stores into the kernel's model of the clocks, as the hardware would change a real one.
pub(super) fn change(harness: &mut Harness, program: &Program, change: Clock) -> Result<()> {
    let offset = program.data("supervisor::time_of_day::model::OFFSETS")?.start + 8 * CPU;
    let damaged = program.data("supervisor::time_of_day::model::DAMAGED")?.start;
    match change {
        Clock::Slips => harness.write(offset, &(-300_000 * MICROSECOND as i64).to_be_bytes()),
        Clock::Breaks => harness.write(damaged, &(1u32 << CPU).to_be_bytes()),
        Clock::IsMended => harness.write(damaged, &0u32.to_be_bytes()),
    }
}

/// Whichever CPU has survived must come to have a good clock, with no help from the operator.
pub(super) fn check_one_is_good(harness: &mut Harness) -> Result<()> {
    let deadline = harness.machine.deadline();
    // The display ends with the CPUs whose clocks are in step.
    while !harness.ask("D T", &[Id::Time])?.text.ends_with(|it: char| it.is_ascii_digit()) {
        ensure!(!deadline.has_run_out(), harness.machine.timeout("a good clock"));
    }
    Ok(())
}
