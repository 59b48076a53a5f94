//! Device faults on demand. Their causes are modelled; what the subchannel then does is real.

use super::{Device, find};
use crate::dispatch;
use crate::signal::ANSWER_TIME;
use core::sync::atomic::Ordering::{Acquire, Release};

/// Has the device given a channel program that never ends, in place of its next.
pub fn hang(number: u16) -> bool {
    find(number).inspect(|device| device.hangs.store(true, Release)).is_some()
}

/// Disables the device's subchannel behind its driver's back, so that SSCH finds
/// it not operational. Varying it online mends it.
pub fn cut(number: u16) -> bool {
    find(number).is_some_and(|device| {
        device.is_cut.store(true, Release);
        dispatch::wait_until(ANSWER_TIME, || {
            device.subchannel().is_some_and(|it| it.set_enabled(false))
        })
    })
}

/// Undoes [`cut`].
pub fn mend(device: &Device) {
    if device.is_cut.load(Acquire) {
        device.subchannel().inspect(|subchannel| _ = subchannel.set_enabled(true));
        device.is_cut.store(false, Release);
    }
}
