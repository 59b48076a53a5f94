//! The third fate. A CPU that is recovering its peer is only held, and the operator starts that peer.
//!
//! So the victim comes back to life at each instruction of its own fence and adoption. That must
//! cost nothing: no abend, and no harm to the ledger.

use super::Trial;
use crate::features::stress::{Fate, Harness};
use anyhow::{Result, ensure};
use logic::cpus::CpuSet;
use std::time::Duration;

const SURVIVOR: u16 = 0;
pub const VICTIM: u16 = 1;
/// How long the victim has for doing harm. It is more than a tick.
const HEAD_START: Duration = Duration::from_millis(12);

pub(super) fn trial(harness: &mut Harness, address: u64, passes: usize) -> Result<Trial> {
    harness.recover_only(CpuSet::NONE)?;
    harness.forget();
    harness.fail(VICTIM, Fate::Stopped)?;
    harness.machine.await_stop(VICTIM)?;
    harness.set_breakpoint(address, passes)?;
    // The victim must not take the survivor for dead, which stands for a slow CPU.
    harness.recover_only(CpuSet(1 << VICTIM))?;
    harness.expect("the victim's recovery", |harness| {
        harness.is_at_breakpoint() || harness.has_recovered(VICTIM)
    })?;
    let held = harness.remove_breakpoint()?;
    match held {
        None => {}
        Some(SURVIVOR) => {
            harness.hold_in_the_ordinary_way(SURVIVOR)?;
            harness.start(VICTIM)?;
            harness.watch(HEAD_START, |_| false)?;
            harness.start(SURVIVOR)?;
        }
        // The victim runs a few instructions as it is detained.
        Some(victim) => {
            harness.await_held(victim)?;
            harness.start(victim)?;
        }
    }

    harness.bring_online(VICTIM)?;
    harness.audit()?;
    ensure!(!harness.has_failed(SURVIVOR), "the survivor has been taken for dead");
    harness.check_abends(0)?;
    Ok(if held == Some(SURVIVOR) { Trial::Survived } else { Trial::NotReached })
}
