//! One device: its subchannel, and the running of one channel program at a time.
//!
//! A mainframe does I/O by *channel programs*: lists of commands (CCWs) that the channel carries
//! out by itself. START SUBCHANNEL (SSCH) starts one. The device's *subchannel* keeps the status
//! with which it ends, until TEST SUBCHANNEL (TSCH) takes that.
//!
//! A device has one *driver*: a task, or the holder of the console's lock. The driver's CPU may die
//! at any point, and a line must not then be printed twice. So every program has a [`token`]. TSCH
//! moves status into storage in one instruction, and a driver that starts again with the same token
//! finds it there.

use super::kind::{Kind, SENSE};
use crate::dispatch;
use crate::signal::ANSWER_TIME;
use crate::{clock, cpu, disabled, wto};
use core::cell::UnsafeCell;
use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use core::time::Duration;
use logic::cpus::CpuSet;
use logic::dispatch::UnitId;
use logic::tod::Patience;
use zarch::channel::{Ccw, DeviceStatus, EndlessProgram, Irb, Sense, Start, Status, Subchannel};

/// How long a program may run before its interruption counts as missing.
pub const MISSING_TIME: Duration = Duration::from_secs(3);

static TOKENS: AtomicU64 = AtomicU64::new(0);
static MIH_IS_OFF: AtomicBool = AtomicBool::new(false);

/// A number that no earlier call has given, and that is higher.
pub fn token() -> u64 {
    TOKENS.fetch_add(1, AcqRel) + 1
}

/// Switches the missing-interruption handler.
pub fn set_mih(on: bool) {
    MIH_IS_OFF.store(!on, Release);
}

pub fn mih_is_on() -> bool {
    !MIH_IS_OFF.load(Acquire)
}

/// Hyperion answers CSCH at once, but lets the program run on, beside the next one that
/// is started. So there the kernel does without the instruction.
pub fn clear_is_modelled() -> bool {
    // Hyperion has some of facilities 52 to 63, and Hercules 3.13 has none.
    const NEWER_FACILITIES: u64 = 0xFFF;
    zarch::control::facilities() & NEWER_FACILITIES != 0
}

/// A subchannel, below a count of the times that the device has been attached or
/// given a medium. While it stays the same, so does what is on the device.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Attachment(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Not operational, or no longer what it was.
    Lost,
    /// It has not ended its program, even after CSCH.
    Stuck,
    NotReady,
    PermanentError,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lost => "it is not operational",
            Self::Stuck => "it will not clear",
            Self::NotReady => "it is not ready",
            Self::PermanentError => "it has a permanent error",
        })
    }
}

pub struct Device {
    pub(super) kind: Kind,
    pub usual_number: u16,
    /// The number at which it was first found, and which it keeps; with [`Device::FOUND`].
    found_at: AtomicU32,
    attachment: AtomicU64,
    /// The attachment under which it needed the operator, as a terminal does that is not connected.
    not_ready_under: AtomicU64,
    pub is_varied_offline: AtomicBool,
    /// The CPUs that cannot reach it (modelled), and those that have started it since that was set.
    pub unreachable_from: AtomicU8,
    pub started_from: AtomicU8,
    /// Faults on demand: its subchannel is disabled; its next program is an endless one.
    pub(super) is_cut: AtomicBool,
    pub(super) hangs: AtomicBool,
    endless: EndlessProgram,
    /// The task to wake, plus one.
    driver: AtomicU32,

    // The driver's:
    irb: Irb,
    has_attention: AtomicBool,
    /// The token of the last program to be started, and of the last to end; with that one's status.
    started: AtomicU64,
    ended: AtomicU64,
    status: [AtomicU32; 3],
    sense: UnsafeCell<(Ccw, [u8; 32])>,
}

// SAFETY: only the driver uses the cell.
unsafe impl Sync for Device {}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04X}", self.number())
    }
}

impl Device {
    const FOUND: u32 = 1 << 16;

    pub const fn new(kind: Kind, usual_number: u16) -> Self {
        Self {
            kind,
            usual_number,
            found_at: AtomicU32::new(0),
            attachment: AtomicU64::new(0),
            not_ready_under: AtomicU64::new(u64::MAX),
            is_varied_offline: AtomicBool::new(false),
            unreachable_from: AtomicU8::new(0),
            started_from: AtomicU8::new(0),
            is_cut: AtomicBool::new(false),
            hangs: AtomicBool::new(false),
            endless: EndlessProgram::new(),
            driver: AtomicU32::new(0),
            irb: Irb::new(),
            has_attention: AtomicBool::new(false),
            started: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            status: [const { AtomicU32::new(0) }; _],
            sense: UnsafeCell::new((Ccw::NONE, [0; _])),
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }

    pub fn number(&self) -> u16 {
        if self.has_been_found() { self.found_at.load(Acquire) as u16 } else { self.usual_number }
    }

    pub(super) fn has_been_found(&self) -> bool {
        self.found_at.load(Acquire) != 0
    }

    pub(super) fn set_number(&self, number: u16) {
        self.found_at.store(Self::FOUND | u32::from(number), Release);
    }

    pub fn attachment(&self) -> Attachment {
        Attachment(self.attachment.load(Acquire))
    }

    pub fn note_new_medium(&self) {
        self.attachment.fetch_add(1 << 32, AcqRel);
    }

    /// It counts as offline until it has a new attachment, or [`Device::note_ready`] is called.
    pub fn note_not_ready(&self, under: Attachment) {
        self.not_ready_under.store(under.0, Release);
    }

    pub fn note_ready(&self) {
        self.not_ready_under.store(u64::MAX, Release);
    }

    pub(super) fn is_ready(&self) -> bool {
        // Someone who types on it has made it ready, even if the device end was dropped.
        self.not_ready_under.load(Acquire) != self.attachment().0 || self.has_attention()
    }

    /// Unlike an attachment, this changes only when the device has a new subchannel.
    pub fn connection(&self) -> u64 {
        self.subchannel().map_or(0, |subchannel| subchannel.id().into())
    }

    pub(super) fn subchannel(&self) -> Option<Subchannel> {
        Subchannel::from_id(self.attachment().0 as u32)
    }

    pub(super) fn set_subchannel(&self, subchannel: Option<Subchannel>) {
        let id = u64::from(subchannel.map_or(0, Subchannel::id));
        let _ =
            self.attachment.fetch_update(AcqRel, Acquire, |old| Some(((old >> 32) + 1) << 32 | id));
    }

    pub fn is_present(&self) -> bool {
        self.subchannel().is_some()
    }

    pub fn is_online(&self) -> bool {
        self.is_present()
            && self.is_ready()
            && !self.is_varied_offline.load(Acquire)
            && !self.reach().and(cpu::online()).is_empty()
    }

    pub fn take_offline(&self) {
        self.is_varied_offline.store(true, Release);
    }

    /// A word for the operator: online, offline or not ready.
    pub fn state(&self) -> &'static str {
        if self.is_online() {
            "online"
        } else if self.is_ready() {
            "offline"
        } else {
            "not ready"
        }
    }

    pub fn reach(&self) -> CpuSet {
        CpuSet(!self.unreachable_from.load(Acquire))
    }

    /// From now on its interruptions wake the caller.
    pub fn drive(&self) {
        self.driver.store(dispatch::current_unit().to_bits() + 1, Release);
    }

    pub fn wake_driver(&self) {
        self.driver
            .load(Acquire)
            .checked_sub(1)
            .map(UnitId::from_bits)
            .into_iter()
            .for_each(dispatch::wake_up);
    }

    /// Takes in all that the device has to say, and tells whether it is busy.
    pub fn look(&self) -> Result<bool, Fault> {
        loop {
            if !self.irb.status().is_pending() {
                self.subchannel()
                    .filter(|subchannel| subchannel.test(&self.irb))
                    .ok_or(Fault::Lost)?;
            }
            let status = self.irb.status();
            if !status.is_pending() {
                return Ok(status.is_solicited());
            }
            // With these, attention means that a terminal has gone or sent Ctrl-C, and has no input.
            let trouble = DeviceStatus::UNIT_CHECK | DeviceStatus::UNIT_EXCEPTION;
            let bits = status.device();
            if bits.contains(DeviceStatus::ATTENTION) && !bits.intersects(trouble) {
                self.has_attention.store(true, Release);
            }
            if status.is_solicited() {
                let was_cut = self.endless.has_ended_with(status);
                let status = if was_cut { Status::CLEARED } else { status };
                self.status
                    .iter()
                    .zip(status.0)
                    .for_each(|(place, word)| place.store(word, Release));
                self.ended.store(self.started.load(Acquire), Release);
            } else if status.device().contains(DeviceStatus::DEVICE_END) {
                self.note_new_medium();
            }
            self.irb.clear();
        }
    }

    pub fn has_attention(&self) -> bool {
        self.has_attention.load(Acquire)
    }

    pub fn forget_attention(&self) {
        self.has_attention.store(false, Release);
    }

    /// How the program with that token ended, if it is the last that has.
    pub fn status_of(&self, token: u64) -> Option<Status> {
        (self.ended.load(Acquire) == token)
            .then(|| Status(self.status.each_ref().map(|word| word.load(Acquire))))
    }

    /// SSCH, for a driver that has found the device idle. Status that has come since
    /// makes it do nothing.
    ///
    /// # Safety
    /// As for [`Subchannel::start`].
    pub unsafe fn start(&self, program: *const Ccw, key: u8, token: u64) -> Result<(), Fault> {
        self.started.store(token, Release);
        let hangs = self.hangs.load(Acquire);
        let program = if hangs { self.endless.prepare() } else { program };
        // SAFETY: the caller's promise.
        let start = |it: Subchannel| unsafe { it.start_keeping(program, key, self.kind as u32) };
        match self.subchannel().map(start) {
            Some(Start::Started) if hangs => self.hangs.store(false, Release),
            Some(Start::Started | Start::Busy) => {}
            Some(Start::NotOperational) | None => return Err(Fault::Lost),
        }
        Ok(())
    }

    /// CSCH, for a program whose interruption is missing.
    pub fn clear(&self) {
        let is_modelled = clear_is_modelled();
        // CSCH erases any status, so nothing may come between it and the last look.
        let was_busy = disabled(|| {
            let is_busy = self.look() == Ok(true);
            match self.subchannel() {
                // CSCH on Hercules 3.13 does no more: it ends a program only between two CCWs.
                Some(_) if is_busy && is_modelled => self.endless.cut(),
                Some(subchannel) if is_busy => subchannel.clear(),
                _ => return false,
            }
            true
        });
        if was_busy {
            let how = if is_modelled { " (modelled)" } else { "" };
            wto!(
                MissingInterruption,
                "{self} has given no interruption in time, and is cleared{how}"
            );
        }
    }

    fn await_idle(&self, limit: Duration) -> Result<bool, Fault> {
        let mut patience = Patience::new(limit);
        while self.look()? {
            let now = clock::steady();
            if patience.has_run_out(now) {
                return Ok(false);
            }
            dispatch::await_wakeup(Some(now + patience.next_step()));
        }
        Ok(true)
    }

    /// Waits until no program is running, and clears one that will not end. A task
    /// that has been restarted calls this before it touches a program or its data.
    pub fn settle(&self) -> Result<(), Fault> {
        self.drive();
        // Cards that a clear has cut off cannot be read again.
        let limit = if self.kind == Kind::Reader { ANSWER_TIME } else { MISSING_TIME };
        while !self.await_idle(limit)? {
            if mih_is_on() {
                self.clear();
                return self.await_idle(ANSWER_TIME)?.then_some(()).ok_or(Fault::Stuck);
            }
        }
        Ok(())
    }

    /// Runs a channel program under `key`, unless it has been run with this `token`,
    /// and returns its status. It is not started if the device is no longer `as_it_was`.
    ///
    /// # Safety
    /// As for [`Subchannel::start`], even if this fails.
    pub unsafe fn execute(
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
            // SAFETY: the caller's promise.
            self.within_reach(|| unsafe { self.start(program, key, token) })?;
        }
    }

    /// Asks the device why its last program went wrong. For its driver, while it is idle.
    pub fn sense(&self) -> Result<Sense, Fault> {
        // SAFETY: the caller is the driver, the device is idle, and the cell is static.
        unsafe {
            let cell = self.sense.get();
            (*cell).1[0] = 0;
            (*cell).0 = Ccw::new(SENSE, &raw mut (*cell).1);
            self.execute(&raw const (*cell).0, 0, token(), None)?;
            Ok(Sense::from_bits_retain((*cell).1[0]))
        }
    }

    /// The caller is bound to the CPUs that reach the device, but only while it starts it.
    fn within_reach(&self, start: impl FnOnce() -> Result<(), Fault>) -> Result<(), Fault> {
        if self.reach() == CpuSet::ALL {
            return start();
        }
        dispatch::set_affinity(self.reach()).or(Err(Fault::Lost))?;
        let started = disabled(|| {
            self.started_from.fetch_or(CpuSet::only(cpu::id()).0, AcqRel);
            start()
        });
        let _ = dispatch::set_affinity(CpuSet::ALL);
        started
    }
}
