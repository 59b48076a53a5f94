//! The demos that judge the labs. A student need not change these files.

pub mod dispatching;
pub mod edits;
pub mod repair;
pub mod signalling;

use core_demos::check;
use core_demos::kit::{LIMIT, Report, told};
use logic::cpus::Cpu;
use supervisor::{cpu, dispatch, vary_cpu};

/// If a check has failed, tells the student where to look. Returns `has_held`.
fn hint_unless(has_held: bool, hint: &str) -> bool {
    if !has_held {
        core_demos::say!("Hint: {hint}");
    }
    has_held
}

/// Waits until `victim` has been recovered, and varies it online.
fn bring_back(report: &mut Report, victim: Cpu) {
    dispatch::wait_until(LIMIT, || !cpu::online().contains(victim) && cpu::orphans().is_empty());
    let back = vary_cpu::online(victim);
    check!(report, back.is_ok(), "{victim} is put back in use: {}", told(&back));
}
