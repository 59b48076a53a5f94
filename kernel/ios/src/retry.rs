//! Error recovery for a channel program: ask the device what went wrong, and try again.
//!
//! A program's status says only that there was an error. The Sense command gets the reason.

use crate::execute::Execute;
use supervisor::io::{Attachment, Device, Fault};
use supervisor::wto;
use zarch::channel::{Ccw, Sense};

/// How many more times a program is tried after its first failure.
const RETRIES: usize = 3;

/// Runs a channel program as [`Execute::execute`] does, in key 0, and tries again after an error.
/// The operator is told of each retry.
///
/// The first `checking` CCWs are those that check the volume, as [`fba`](crate::fba) describes. If
/// the device refuses one of them, it has another volume. It is then given a new attachment, and
/// the result is [`Fault::Lost`].
///
/// # Safety
/// The program and its data must stay put, below 2 GB, until it has ended. If this fails, it may
/// not have ended yet.
pub unsafe fn execute_surely(
    device: &Device,
    program: *const Ccw,
    checking: usize,
    token: u64,
    as_it_was: Attachment,
) -> Result<(), Fault> {
    for retries_left in (0..=RETRIES).rev() {
        // SAFETY: the program and its data must stay put, which our caller has promised.
        let status = unsafe { device.execute(program, 0, token, Some(as_it_was))? };
        if status.is_clean() {
            return Ok(());
        }

        // The device remembers only its last program, and the sense now becomes that.
        // So a retry does run the program again, though its token is the same.
        let sense = device.sense()?;
        let is_rejected = sense.contains(Sense::COMMAND_REJECT);
        if is_rejected && (1..=checking).contains(&status.ccws_used(program)) {
            device.note_new_medium();
            return Err(Fault::Lost);
        }

        let may_retry = retries_left > 0 && !is_rejected;
        if status.was_cleared() && may_retry {
            wto!(Redriven, "{device} has been cleared, and its operation is started again");
            continue;
        }
        if sense.contains(Sense::INTERVENTION_REQUIRED) {
            return Err(Fault::NotReady);
        }

        let verdict = if may_retry { "it is tried again" } else { "the error is permanent" };
        let status = status.0[2] >> 16; // a byte from the device, and one from the subchannel
        let sense = sense.bits();
        wto!(IoError, "{device} has ended with status {status:04X}, sense {sense:02X}; {verdict}");
        if !may_retry {
            break;
        }
    }
    Err(Fault::PermanentError)
}
