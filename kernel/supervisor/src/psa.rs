//! The kernel's part of the prefixed save area (PSA), and the masking of interruptions.
//!
//! The hardware stores an interrupted program's state at fixed low addresses, so two CPUs cannot
//! share those. *Prefixing* sends each CPU's addresses 0 to 1FFF to an area of its own. So the same
//! address gives each CPU a different [`Psa`], much as a thread-local variable does for threads.
//!
//! The PSA holds what recovery must know about a CPU whose registers are lost: which spin locks it
//! holds, and which unit of work it was running. That unit's control block leads to its recovery
//! routines.
//!
//! A CPU is *disabled* while I/O and external interruptions are masked. Nothing can preempt it
//! then, so the code that it is running stays on one logical CPU, and can use the PSA freely.

use crate::error::Error;
use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};
use logic::cpus::Cpu;
use logic::lock::{Held, Level, SpinWord};
use zarch::{lowcore, psw};

/// What the kernel keeps for one logical CPU. All zeros is a valid PSA.
///
/// Its stores are `Release` to stop the compiler from reordering them. That matters even where no
/// other CPU is looking: this one may die between any two, and its survivor then reads them.
#[repr(C)]
pub struct Psa {
    /// The number of the logical CPU that this PSA belongs to.
    logical: AtomicU32,
    /// A bit for each level at which this CPU holds a spin lock, or is just trying for one.
    held: AtomicU32,
    /// For each bit of `held`, the lockword of that lock.
    pub(crate) locks: [AtomicPtr<SpinWord>; Level::ALL.len()],
    /// The lockword that it has long been spinning for, or zero. Only demos and the host read it.
    pub(crate) spins_for: AtomicU64,
    /// The control block of the unit of work whose registers are in this CPU, or null. Only the
    /// dispatcher knows its type: see `dispatch::current`.
    pub(crate) current: AtomicPtr<()>,
    /// That of a second task, which this CPU keeps at hand, or null: see `dispatch/partner.rs`.
    pub(crate) partner: AtomicPtr<()>,
    /// That task has been posted, and can run.
    pub(crate) partner_is_ready: AtomicBool,
    /// The recovery routines that are set while there is no current unit. Each unit has its own.
    pub(crate) recovery: RecoveryStack,
    /// How many calls of [`disabled`] are under way.
    pub(crate) disables: AtomicU32,
    /// The CPU was enabled before. It is enabled again when those calls have ended and no spin lock
    /// is held.
    pub(crate) reenable: AtomicBool,
    /// The current task has been dispatched since the last tick, so its time slice is not over.
    pub(crate) new_slice: AtomicBool,
    /// A lock's repair routine is running. If that has an error of its own, the system must stop.
    pub(crate) repairing: AtomicBool,
    /// The next instruction may not exist, and is to be skipped if it does not.
    pub(crate) probing: AtomicBool,
    /// A handler has the supervisor lock of the Model 65 MP (modelled).
    pub(crate) in_supervisor: AtomicBool,
    /// The paging layer is using a job's page without its lock, so that page must not be moved yet.
    pub touching: AtomicBool,
    /// The error on its way to a recovery routine.
    pub(crate) error: Cell<Error>,
    /// How many requests at each level have had to wait.
    pub(crate) waits: [AtomicU64; Level::ALL.len()],
}

/// The recovery routines that one unit of work or one CPU has set, as a list from the newest.
pub(crate) struct RecoveryStack {
    /// The newest entry, or null. `recovery/frr.rs` has its type.
    pub newest: AtomicPtr<()>,
}

const _: () = assert!(size_of::<Psa>() <= lowcore::FREE_BYTES);

/// The PSA of the CPU that is running. Enabled code may move to another CPU at
/// any moment, and can rely only on a single load.
#[inline]
pub fn psa() -> &'static Psa {
    // SAFETY: `cpu::prepare_all` has made a Psa at this offset of every prefix area.
    // Its one field that is not atomic is used only by its own CPU, disabled.
    unsafe { &*(lowcore::FREE as *const Psa) }
}

impl Psa {
    /// Makes the PSA of `cpu`, in the prefix area at `area`.
    ///
    /// # Safety
    /// `area` must be the real address of a zeroed prefix area.
    pub(crate) unsafe fn create(area: usize, cpu: Cpu) {
        // SAFETY: the caller gives a zeroed prefix area, and zeros are a valid Psa.
        let psa = unsafe { &*((area + lowcore::FREE) as *const Self) };
        psa.logical.store(cpu.address().into(), Release);
    }

    /// The logical CPU that this PSA belongs to.
    #[inline]
    pub fn logical(&self) -> Cpu {
        Cpu::from_bits(self.logical.load(Relaxed).into())
    }

    /// The levels at which it holds spin locks.
    #[inline]
    pub fn held(&self) -> Held {
        Held::from_bits_retain(self.held.load(Relaxed))
    }

    /// Records the levels at which it holds spin locks.
    #[inline]
    pub(crate) fn set_held(&self, held: Held) {
        self.held.store(held.bits(), Release);
    }
}

/// Runs `body` with I/O and external interruptions masked, and so on one logical CPU.
///
/// Calls may nest, and may overlap with spin locks in any order. The CPU is enabled again when the
/// last of these ends, if it was enabled before the first.
#[inline(always)]
pub fn disabled<T>(body: impl FnOnce() -> T) -> T {
    disable();
    psa().disables.store(psa().disables.load(Relaxed) + 1, Release);
    let result = body();
    psa().disables.store(psa().disables.load(Relaxed) - 1, Release);
    enable_if_free();
    result
}

/// Runs `instruction`, which this machine may not have, and tells whether it has. If not, the
/// program check is ignored. The caller is disabled.
#[inline]
pub(crate) fn probe(instruction: impl FnOnce()) -> bool {
    psa().probing.store(true, Release);
    instruction();
    // The handler of a program check takes the flag down.
    let is_known = psa().probing.load(Relaxed);
    psa().probing.store(false, Release);
    is_known
}

/// Masks interruptions, and notes whether they were enabled, for [`enable_if_free`].
#[inline]
pub(crate) fn disable() {
    if psw::disable() {
        psa().reenable.store(true, Release);
    }
}

/// Enables the CPU again, unless a spin lock or a call of [`disabled`] still needs it disabled.
#[inline]
pub(crate) fn enable_if_free() {
    let psa = psa();
    if psa.held().is_empty() && psa.reenable.load(Relaxed) && psa.disables.load(Relaxed) == 0 {
        psa.reenable.store(false, Release);
        // SAFETY: the CPU was enabled before, and nothing now needs it disabled.
        unsafe { psw::enable() };
    }
}

/// Whether this CPU takes interruptions at the moment.
#[inline]
pub fn is_enabled() -> bool {
    psw::mask().contains(psw::Mask::EXTERNAL)
}
