//! Running a channel program from a task, which waits for its end.

use core::time::Duration;
use logic::cpus::CpuSet;
use logic::tod::Patience;
use supervisor::io::{self, Activity, Attachment, Device, Fault, Kind, MISSING_TIME};
use supervisor::signal::ANSWER_TIME;
use supervisor::{clock, cpu, disabled, dispatch};
use zarch::channel::{Ccw, Sense, Status};

/// What a task can do with a [`Device`] that it drives. Each of these may wait.
pub trait Execute {
    /// Waits until no program is running, and clears one that will not end. A task
    /// that has been restarted calls this before it touches a program or its data.
    fn settle(&self) -> Result<(), Fault>;

    /// Runs a channel program under `key`, unless it has been run with this `token`,
    /// and returns its status. It is not started if the device is no longer `as_it_was`.
    ///
    /// # Safety
    /// As for [`Device::start`], even if this fails.
    unsafe fn execute(
        &self,
        program: *const Ccw,
        key: u8,
        token: u64,
        as_it_was: Option<Attachment>,
    ) -> Result<Status, Fault>;

    /// Asks the device why its last program went wrong. For its driver, while it is idle.
    fn sense(&self) -> Result<Sense, Fault>;
}

impl Execute for Device {
    fn settle(&self) -> Result<(), Fault> {
        self.drive();
        // A reader is given longer, as cards that a clear has cut off cannot be read again.
        let limit = if self.kind == Kind::Reader { ANSWER_TIME } else { MISSING_TIME };
        while await_idle(self, limit)? == Activity::Busy {
            if io::mih_is_on() {
                self.clear();
                return match await_idle(self, ANSWER_TIME)? {
                    Activity::Idle => Ok(()),
                    Activity::Busy => Err(Fault::Stuck),
                };
            }
        }
        Ok(())
    }

    unsafe fn execute(
        &self,
        program: *const Ccw,
        key: u8,
        token: u64,
        as_it_was: Option<Attachment>,
    ) -> Result<Status, Fault> {
        loop {
            self.settle()?;
            if as_it_was.is_some_and(|before| before != self.attachment()) {
                return Err(Fault::Lost);
            }
            if let Some(status) = self.status_of(token) {
                return Ok(status);
            }
            // SAFETY: the caller vouches for the program and its buffers.
            within_reach(self, || unsafe { self.start(program, key, token) })?;
        }
    }

    fn sense(&self) -> Result<Sense, Fault> {
        // SAFETY: the caller is the driver, and the device is idle. The program and its answer are
        // static, and the channel has finished with them once `execute` has succeeded.
        unsafe {
            let (program, answer) = self.prepare_sense();
            self.execute(program, 0, io::token(), None)?;
            Ok(Sense::from_bits_retain(answer.read()))
        }
    }
}

/// Waits for at most `limit` until no program is running, and tells how things then stand.
fn await_idle(device: &Device, limit: Duration) -> Result<Activity, Fault> {
    let mut patience = Patience::new(limit);
    while device.look()? == Activity::Busy {
        let now = clock::steady();
        if patience.has_run_out(now) {
            return Ok(Activity::Busy);
        }
        dispatch::await_notification(Some(now + patience.next_step()));
    }
    Ok(Activity::Idle)
}

/// Calls `start` on a CPU that has a path to the device. The task is bound to those CPUs only
/// for that long.
fn within_reach(device: &Device, start: impl FnOnce() -> Result<(), Fault>) -> Result<(), Fault> {
    if device.reach() == CpuSet::ALL {
        return start();
    }
    dispatch::set_affinity(device.reach()).or(Err(Fault::OutOfReach))?;
    let started = disabled(|| {
        device.note_start_from(cpu::id());
        start()
    });
    let _ = dispatch::set_affinity(CpuSet::ALL);
    started
}
