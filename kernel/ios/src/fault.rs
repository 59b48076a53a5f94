//! Device faults on demand. Their causes are modelled; what the subchannel then does is real.

use core::sync::atomic::Ordering::{Acquire, Release};
use supervisor::dispatch;
use supervisor::io::{Device, find};
use supervisor::signal::ANSWER_TIME;

/// Makes the device's next channel program one that never ends. Returns false if there is no such device.
pub fn hang(number: u16) -> bool {
    let Some(device) = find(number) else { return false };
    device.hangs.store(true, Release);
    true
}

/// Disables the device's subchannel behind its driver's back, so that SSCH finds it not
/// operational. Varying it online mends it. Returns false if it could not be done.
pub fn cut(number: u16) -> bool {
    let Some(device) = find(number) else { return false };
    device.is_cut.store(true, Release);
    // A subchannel cannot be disabled while it is busy.
    let try_to_disable = || device.subchannel().is_some_and(|it| it.set_enabled(false));
    dispatch::wait_until(ANSWER_TIME, try_to_disable)
}

/// Undoes [`cut`].
pub fn mend(device: &Device) {
    if device.is_cut.load(Acquire) {
        if let Some(subchannel) = device.subchannel() {
            subchannel.set_enabled(true);
        }
        device.is_cut.store(false, Release);
    }
}
