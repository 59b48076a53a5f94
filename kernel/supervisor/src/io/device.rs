//! One device: where it is, and whether it can be used. `driver` runs its channel programs.
//!
//! The operator knows a device by its *number*, such as 0009. The machine knows it by its
//! *subchannel*, which it may change when the device is detached and attached again.

use super::driver::DriverState;
use super::kind::Kind;
use crate::recovery::Progress;
use crate::{cpu, dispatch};
use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use logic::cpus::{Cpu, CpuSet};
use zarch::channel::Subchannel;

/// Tells one life of a device from the next. While it stays the same, so does what is on the device.
///
/// Its high word counts how often the device has been attached, detached or given a new medium.
/// Its low word is the subchannel's id, or zero. One load gives both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Attachment(pub u64);

impl Attachment {
    /// What each change adds to the count.
    const CHANGE: u64 = 1 << 32;
    /// No device ever has this one.
    const NEVER: Self = Self(u64::MAX);

    fn subchannel(self) -> Option<Subchannel> {
        Subchannel::from_id(self.0 as u32)
    }

    /// The next one, on `subchannel`.
    fn moved_to(self, subchannel: Option<Subchannel>) -> Self {
        let count = self.0 / Self::CHANGE + 1;
        Self(count * Self::CHANGE + u64::from(subchannel.map_or(0, Subchannel::id)))
    }
}

/// A device that the kernel can drive, whether or not the machine has it.
pub struct Device {
    /// What kind of device it must be.
    pub kind: Kind,
    usual_number: u16,
    /// Zero until it is first found. Then [`Device::FOUND`] and that number, which it keeps.
    found_at: AtomicU32,
    attachment: AtomicU64,
    /// The attachment under which it needed the operator, as a terminal does that is not connected.
    not_ready_under: AtomicU64,
    is_varied_offline: AtomicBool,
    /// The [connection](Device::connection) that the operator last heard of.
    pub(super) announced: AtomicU64,
    /// Its one step is telling the operator that what is at its number is of another kind.
    pub(super) refusing: Progress,
    /// The CPUs that have no path to it (modelled).
    unreachable_from: AtomicU8,
    /// The CPUs that have started I/O on it while some could not.
    started_from: AtomicU8,
    /// A fault on demand has disabled its subchannel.
    pub is_cut: AtomicBool,
    /// A fault on demand is to make its next program an endless one.
    pub hangs: AtomicBool,
    pub(super) driver: DriverState,
}

/// A device is shown as its number.
impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04X}", self.number())
    }
}

impl Device {
    /// Keeps device number 0000 from looking like none.
    const FOUND: u32 = 1 << 16;

    /// A device that has yet to be found. It is looked for first at `usual_number`.
    pub const fn new(kind: Kind, usual_number: u16) -> Self {
        Self {
            kind,
            usual_number,
            found_at: AtomicU32::new(0),
            attachment: AtomicU64::new(0),
            not_ready_under: AtomicU64::new(Attachment::NEVER.0),
            is_varied_offline: AtomicBool::new(false),
            announced: AtomicU64::new(0),
            refusing: Progress::new(),
            unreachable_from: AtomicU8::new(0),
            started_from: AtomicU8::new(0),
            is_cut: AtomicBool::new(false),
            hangs: AtomicBool::new(false),
            driver: DriverState::new(),
        }
    }

    /// Whether the two are one and the same.
    pub fn is(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }

    /// The number at which it has been found, or else its usual one.
    pub fn number(&self) -> u16 {
        if self.has_been_found() { self.found_at.load(Acquire) as u16 } else { self.usual_number }
    }

    /// The number at which it is looked for first.
    pub fn usual_number(&self) -> u16 {
        self.usual_number
    }

    pub(super) fn has_been_found(&self) -> bool {
        self.found_at.load(Acquire) != 0
    }

    pub(super) fn set_number(&self, number: u16) {
        self.found_at.store(Self::FOUND | u32::from(number), Release);
    }

    /// Its present attachment. A driver keeps that, to learn later whether anything has changed.
    pub fn attachment(&self) -> Attachment {
        Attachment(self.attachment.load(Acquire))
    }

    /// Gives it a new attachment, because it has new cards or another volume.
    pub fn note_new_medium(&self) {
        self.attachment.fetch_add(Attachment::CHANGE, AcqRel);
    }

    /// Makes it count as offline until it has another attachment, or [`Device::note_ready`] is called.
    pub fn note_not_ready(&self, under: Attachment) {
        self.not_ready_under.store(under.0, Release);
    }

    /// Undoes [`Device::note_not_ready`].
    pub fn note_ready(&self) {
        self.not_ready_under.store(Attachment::NEVER.0, Release);
    }

    fn is_ready(&self) -> bool {
        // Someone who types on it has made it ready, even if the device end was dropped.
        self.not_ready_under.load(Acquire) != self.attachment().0 || self.has_attention()
    }

    /// Like an attachment, but a new medium does not change it: only a new subchannel does.
    pub fn connection(&self) -> u64 {
        self.subchannel().map_or(0, |subchannel| subchannel.id().into())
    }

    /// Its subchannel, while it is present.
    pub fn subchannel(&self) -> Option<Subchannel> {
        self.attachment().subchannel()
    }

    pub(super) fn set_subchannel(&self, subchannel: Option<Subchannel>) {
        let next = |old| Some(Attachment(old).moved_to(subchannel).0);
        let _ = self.attachment.fetch_update(AcqRel, Acquire, next);
    }

    /// Whether the machine had it at the last scan.
    pub fn is_present(&self) -> bool {
        self.subchannel().is_some()
    }

    /// Whether it can be used: it is present and ready, the operator wants it, and some CPU reaches it.
    pub fn is_online(&self) -> bool {
        self.is_present() && self.is_ready() && !self.is_varied_offline() && self.is_in_reach()
    }

    /// Whether its driver can be put on a CPU that reaches it. A CPU that is on its way in or out is
    /// online, but is given no work.
    fn is_in_reach(&self) -> bool {
        // The first test spares the consoles the dispatcher's lock, which their callers may hold.
        let reach = self.reach();
        reach == CpuSet::ALL || !reach.and(cpu::online()).and(dispatch::available()).is_empty()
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

    /// Whether the operator, or a failure, has taken it out of use.
    pub fn is_varied_offline(&self) -> bool {
        self.is_varied_offline.load(Acquire)
    }

    /// Takes it out of use, or puts it back.
    pub fn set_varied_offline(&self, is_offline: bool) {
        self.is_varied_offline.store(is_offline, Release);
    }

    /// The CPUs that have a path to it (modelled).
    pub fn reach(&self) -> CpuSet {
        CpuSet(!self.unreachable_from.load(Acquire))
    }

    /// Gives `cpu` a path to it, or takes that away (modelled).
    pub fn set_reachable(&self, cpu: Cpu, is_reachable: bool) {
        let bit = CpuSet::only(cpu).0;
        if is_reachable {
            self.unreachable_from.fetch_and(!bit, AcqRel);
        } else {
            self.unreachable_from.fetch_or(bit, AcqRel);
        }
    }

    /// The CPUs that have started I/O on it, while not all could reach it.
    pub fn started_from(&self) -> CpuSet {
        CpuSet(self.started_from.load(Acquire))
    }

    /// Adds `cpu` to [`Device::started_from`].
    pub fn note_start_from(&self, cpu: Cpu) {
        self.started_from.fetch_or(CpuSet::only(cpu).0, AcqRel);
    }

    /// Empties [`Device::started_from`].
    pub fn forget_starts(&self) {
        self.started_from.store(0, Release);
    }
}
