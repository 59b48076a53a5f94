//! Driving a device: running one channel program at a time on it.
//!
//! A mainframe does I/O by *channel programs*: lists of commands (CCWs) that the channel carries
//! out by itself. START SUBCHANNEL (SSCH) starts one. The device's *subchannel* keeps the status
//! with which it ends, until TEST SUBCHANNEL (TSCH) takes that.
//!
//! A device has one *driver*: a task, or the holder of the console's lock. The driver's CPU may die
//! at any point, and a line must not then be printed twice. So every program has a [`token`]. TSCH
//! moves status into storage in one instruction, and a driver that starts again with the same token
//! finds it there.

use super::device::Device;
use super::kind::{Kind, SENSE};
use crate::recovery::Progress;
use crate::{disabled, dispatch, psa, wto_once};
use core::cell::UnsafeCell;
use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use core::time::Duration;
use logic::dispatch::Waiter;
use zarch::channel::{Ccw, DeviceStatus, EndlessProgram, Irb, Start, Status, Subchannel};

/// How long a program may run before its interruption counts as missing.
pub const MISSING_TIME: Duration = Duration::from_secs(3);

/// The step of deciding to clear a device.
const CLEARING: u64 = 1;

static TOKENS: AtomicU64 = AtomicU64::new(0);
static MIH_IS_OFF: AtomicBool = AtomicBool::new(false);

/// A number that is higher than any that an earlier call has given.
pub fn token() -> u64 {
    TOKENS.fetch_add(1, AcqRel) + 1
}

/// Switches the missing-interruption handler (MIH), which clears a device that stays busy.
pub fn set_mih(on: bool) {
    MIH_IS_OFF.store(!on, Release);
}

/// Whether a device that stays busy is cleared.
pub fn mih_is_on() -> bool {
    !MIH_IS_OFF.load(Acquire)
}

/// Whether the kernel does without CLEAR SUBCHANNEL (CSCH), as it must on Hyperion.
///
/// Hyperion answers that instruction at once, but lets the program run on, beside the next one that
/// is started.
pub fn clear_is_modelled() -> bool {
    // Hyperion has some of facilities 52 to 63, and Hercules 3.13 has none.
    const NEWER_FACILITIES: u64 = 0xFFF;
    let is_newer = zarch::control::facilities() & NEWER_FACILITIES != 0;
    // So have real machines and QEMU, but those are not Hercules.
    is_newer && disabled(|| psa::probe(zarch::diagnose::ask_hercules))
}

/// Whether a device is running a channel program.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    /// It can be given one.
    Idle,
    /// The last one has not ended.
    Busy,
}

/// Why a channel program could not be run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The device is not operational, or is no longer what it was.
    Lost,
    /// No CPU that is being given work has a path to it (modelled). That is no fault of the device's.
    OutOfReach,
    /// It has not ended its program, even after CSCH.
    Stuck,
    /// It needs the operator, as a printer does that is out of paper.
    NotReady,
    /// The program has failed each time that it was tried.
    PermanentError,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lost => "it is not operational",
            Self::OutOfReach => "no working CPU reaches it (modelled)",
            Self::Stuck => "it will not clear",
            Self::NotReady => "it is not ready",
            Self::PermanentError => "it has a permanent error",
        })
    }
}

/// The part of a [`Device`] that its driver uses. It is all that a driver needs to start again.
pub(super) struct DriverState {
    /// The task that interruptions wake.
    task: Waiter,
    /// Where TSCH puts status. It stays there until it has been copied to the fields below.
    irb: Irb,
    /// The device has asked to be read, as a console does when a line has been typed.
    has_attention: AtomicBool,
    /// The token of the last program to be started.
    started: AtomicU64,
    /// The token of the last program to end, and its status.
    ended: AtomicU64,
    status: [AtomicU32; 3],
    /// It is at [`CLEARING`] from just before a clear until the operator has been told.
    clear: Progress,
    sense: UnsafeCell<SenseProgram>,
    /// What a fault on demand runs in place of the driver's program.
    endless: EndlessProgram,
}

/// The channel program that asks a device what has gone wrong, and the answer.
struct SenseProgram {
    ccw: Ccw,
    bytes: [u8; 32],
}

// SAFETY: only the driver uses the cell, and a device has one driver.
unsafe impl Sync for DriverState {}

impl DriverState {
    pub const fn new() -> Self {
        Self {
            task: Waiter::new(),
            irb: Irb::new(),
            has_attention: AtomicBool::new(false),
            started: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            status: [const { AtomicU32::new(0) }; _],
            clear: Progress::new(),
            sense: UnsafeCell::new(SenseProgram { ccw: Ccw::NONE, bytes: [0; _] }),
            endless: EndlessProgram::new(),
        }
    }

    /// Keeps `status` as that of the last program to be started, and returns what it has kept.
    /// The token is stored last.
    fn record_end(&self, status: Status) -> Status {
        let was_cut = self.endless.has_ended_with(status);
        let status = if was_cut { Status::CLEARED } else { status };
        for (place, word) in self.status.iter().zip(status.0) {
            place.store(word, Release);
        }
        self.ended.store(self.started.load(Acquire), Release);
        status
    }
}

impl Device {
    /// Makes the calling task its driver: from now on, its interruptions wake that task.
    pub fn drive(&self) {
        self.driver.task.set(dispatch::current_unit());
    }

    /// Wakes its driver, if a task drives it.
    pub fn wake_driver(&self) {
        if let Some(task) = self.driver.task.get() {
            dispatch::notify(task);
        }
    }

    /// Takes in all the status that the device has, and tells whether it is busy. For its driver.
    pub fn look(&self) -> Result<Activity, Fault> {
        let irb = &self.driver.irb;
        loop {
            // Status that is there already was taken by a driver that then died.
            if !irb.status().is_pending() {
                let is_operational = self.subchannel().is_some_and(|it| it.test(irb));
                if !is_operational {
                    return Err(Fault::Lost);
                }
            }
            let status = irb.status();
            if !status.is_pending() {
                return Ok(if status.is_solicited() { Activity::Busy } else { Activity::Idle });
            }

            // With these, attention means that a terminal has gone or sent Ctrl-C, and has no input.
            let trouble = DeviceStatus::UNIT_CHECK | DeviceStatus::UNIT_EXCEPTION;
            let bits = status.device();
            if bits.contains(DeviceStatus::ATTENTION) && !bits.intersects(trouble) {
                self.driver.has_attention.store(true, Release);
            }
            // Hercules 3.13 gives attention when a printer is started, where it should give device end.
            let is_started = self.kind == Kind::Printer && bits.contains(DeviceStatus::ATTENTION);
            if status.is_solicited() {
                // A driver may have died in the middle of a clear. This shows whether it made it.
                if self.driver.record_end(status).was_cleared() {
                    self.report_clear();
                } else {
                    self.driver.clear.reset();
                }
            } else if bits.contains(DeviceStatus::DEVICE_END) || is_started {
                // A device that says unasked that it is ready has been given something new.
                self.note_new_medium();
            }
            irb.clear();
        }
    }

    /// Whether it has asked to be read.
    pub fn has_attention(&self) -> bool {
        self.driver.has_attention.load(Acquire)
    }

    /// Forgets that it has asked to be read.
    pub fn forget_attention(&self) {
        self.driver.has_attention.store(false, Release);
    }

    /// How the program with that token ended, if it is the last that has.
    pub fn status_of(&self, token: u64) -> Option<Status> {
        (self.driver.ended.load(Acquire) == token)
            .then(|| Status(self.driver.status.each_ref().map(|word| word.load(Acquire))))
    }

    /// Starts `program` under `key`, for a driver that has found the device idle. If status has
    /// come since, it does nothing, and the driver looks again.
    ///
    /// # Safety
    /// As for [`Subchannel::start`].
    pub unsafe fn start(&self, program: *const Ccw, key: u8, token: u64) -> Result<(), Fault> {
        self.driver.started.store(token, Release);
        let hangs = self.hangs.load(Acquire);
        let program = if hangs { self.driver.endless.prepare() } else { program };
        // SAFETY: the caller vouches for the program and its buffers.
        let start = |it: Subchannel| unsafe { it.start_keeping(program, key, self.kind as u32) };
        match self.subchannel().map(start) {
            Some(Start::Started) if hangs => self.hangs.store(false, Release),
            Some(Start::Started | Start::Busy) => {}
            Some(Start::NotOperational) | None => return Err(Fault::Lost),
        }
        Ok(())
    }

    /// Ends a program whose interruption is missing, by CSCH.
    pub fn clear(&self) {
        let is_modelled = clear_is_modelled();
        // CSCH erases any status, so no interruption may come between it and the last look.
        disabled(|| {
            let is_busy = self.look() == Ok(Activity::Busy);
            let Some(subchannel) = self.subchannel().filter(|_| is_busy) else { return };
            self.driver.clear.step(CLEARING).mark_done();
            if is_modelled {
                // CSCH on Hercules 3.13 does no more: it ends a program only between two CCWs.
                self.driver.endless.cut();
            } else {
                subchannel.clear();
            }
        });
        self.report_clear();
    }

    /// Tells the operator of the last clear, unless that has been done.
    fn report_clear(&self) {
        let told = self.driver.clear.back_to(0);
        let how = if clear_is_modelled() { " (modelled)" } else { "" };
        wto_once!(
            told,
            MissingInterruption,
            "{self} has given no interruption in time, and is cleared{how}"
        );
    }

    /// Readies the program that asks the device why its last one went wrong. Returns the program, and
    /// the first byte of its answer.
    ///
    /// # Safety
    /// The caller must be its driver, and the device idle.
    pub unsafe fn prepare_sense(&self) -> (*const Ccw, *const u8) {
        let program = self.driver.sense.get();
        // SAFETY: only the driver uses the cell, and the channel is not using it.
        unsafe {
            (*program).bytes[0] = 0;
            (*program).ccw = Ccw::new(SENSE, &raw mut (*program).bytes);
            (&raw const (*program).ccw, &raw const (*program).bytes[0])
        }
    }
}
