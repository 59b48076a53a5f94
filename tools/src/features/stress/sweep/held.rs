//! The third fate. A CPU that is recovering its peer is only held, and the operator starts that peer.
//!
//! So the victim comes back to life at each instruction of its own fence and adoption. That must
//! cost nothing: no abend, and no harm to the ledger.

use super::Trial;
use crate::features::stress::Harness;
use anyhow::{Result, ensure};
use std::time::Duration;

const SURVIVOR: u16 = 0;
pub const VICTIM: u16 = 1;
/// How long the victim has for doing harm. It is more than a tick.
const HEAD_START: Duration = Duration::from_millis(12);

pub(super) fn trial(harness: &mut Harness, address: u64, passes: usize) -> Result<Trial> {
    let held = harness.recover_as_far_as(VICTIM, address, passes)?;
    match held {
        None => {}
        Some(SURVIVOR) => {
            harness.hold_in_the_ordinary_way(SURVIVOR)?;
            harness.start(VICTIM)?;
            harness.watch(HEAD_START, |_| false)?;
            harness.start_after_breakpoint(SURVIVOR)?;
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
