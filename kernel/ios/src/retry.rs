//! Error recovery for a channel program: sense, and try again.

use supervisor::io::{Attachment, Device, Fault};
use supervisor::wto;
use zarch::channel::{Ccw, Sense};

const RETRIES: usize = 3;

/// As [`Device::execute`] in key 0, with error recovery: it senses, and tries again.
/// If the device refuses one of the first `checking` CCWs, it has another medium.
///
/// # Safety
/// As for [`Device::execute`].
pub unsafe fn execute_surely(
    device: &Device,
    program: *const Ccw,
    checking: usize,
    token: u64,
    as_it_was: Attachment,
) -> Result<(), Fault> {
    for retries_left in (0..=RETRIES).rev() {
        // SAFETY: the caller's promise.
        let status = unsafe { device.execute(program, 0, token, Some(as_it_was))? };
        if status.is_clean() {
            return Ok(());
        }
        // This has a token of its own, so the program is no longer the last to have ended.
        let sense = device.sense()?;
        if sense.contains(Sense::COMMAND_REJECT)
            && (1..=checking).contains(&status.ccws_used(program))
        {
            device.note_new_medium();
            return Err(Fault::Lost);
        }
        let may_retry = retries_left > 0 && !sense.contains(Sense::COMMAND_REJECT);
        if status.was_cleared() && may_retry {
            wto!(Redriven, "{device} has been cleared, and its operation is started again");
            continue;
        } else if sense.contains(Sense::INTERVENTION_REQUIRED) {
            return Err(Fault::NotReady);
        }
        let verdict = if may_retry { "it is tried again" } else { "the error is permanent" };
        let (status, sense) = (status.0[2] >> 16, sense.bits());
        wto!(IoError, "{device} has ended with status {status:04X}, sense {sense:02X}; {verdict}");
        if !may_retry {
            break;
        }
    }
    Err(Fault::PermanentError)
}
