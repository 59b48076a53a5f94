//! The kernel's part of the prefixed save area (PSA), and disablement.
//!
//! The same real address gives each CPU its own PSA. It holds what recovery
//! must know about a CPU whose registers are lost: what it was running, the
//! locks it holds and its recovery routines.

use crate::dispatch::Tcb;
use crate::lock::RawLock;
use crate::recovery::{Error, RecoveryStack};
use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};
use logic::cpus::Cpu;
use logic::lock::{Held, Level};
use zarch::{lowcore, psw};

/// All zeros is a valid PSA. Stores are `Release` so that the compiler keeps
/// them in order: the CPU may die between any two.
#[repr(C)]
pub struct Psa {
    logical: AtomicU32,
    /// The levels of the spin locks held, and the lock at each.
    held: AtomicU32,
    pub locks: [AtomicPtr<RawLock>; Level::ALL.len()],
    /// The lockword that it has long been spinning for, or zero. Only a dump reads it.
    pub spins_for: AtomicU64,
    current: TcbSlot,
    /// A second task that this CPU keeps, and whether it has been posted.
    pub partner: TcbSlot,
    pub partner_is_ready: AtomicBool,
    /// For the dispatcher and the idle CPU. Each unit of work has its own.
    pub recovery: RecoveryStack,
    /// How many calls of [`disabled`] are under way.
    pub disables: AtomicU32,
    /// To be enabled again when those calls have ended and no spin lock is held.
    pub reenable: AtomicBool,
    /// The current task has been dispatched since the last tick.
    pub new_slice: AtomicBool,
    /// A lock's data is being repaired.
    pub repairing: AtomicBool,
    /// The next instruction may not exist, and is to be skipped if it does not.
    pub probing: AtomicBool,
    /// A handler has the supervisor lock of the Model 65 MP (modelled).
    pub in_supervisor: AtomicBool,
    /// A job's page is being touched without the ASM lock.
    pub touching: AtomicBool,
    /// The error on its way to a recovery routine.
    pub error: Cell<Error>,
    /// How many requests at each level have had to wait.
    pub waits: [AtomicU64; Level::ALL.len()],
}

/// The PSA of the CPU that is running. Enabled code may move to another CPU at
/// any moment, and can rely only on a single load.
#[inline]
pub fn psa() -> &'static Psa {
    // SAFETY: every prefix area has a Psa there. Its one non-atomic field is
    // used only by its own CPU, disabled.
    unsafe { &*(lowcore::FREE as *const Psa) }
}

/// Looks at the PSA of any logical CPU.
pub fn inspect<T>(cpu: Cpu, look: impl FnOnce(&Psa) -> T) -> T {
    disabled(|| {
        // The address of our own prefix area would reach absolute zero instead.
        let area = if cpu == psa().logical() { 0 } else { crate::cpu::prefix_of(cpu) };
        // SAFETY: as for `psa`.
        look(unsafe { &*((area + lowcore::FREE) as *const Psa) })
    })
}

impl Psa {
    /// # Safety
    /// `area` must be the real address of a zeroed prefix area.
    pub unsafe fn create(area: usize, cpu: Cpu) {
        // SAFETY: the caller's promise.
        let psa = unsafe { &*((area + lowcore::FREE) as *const Self) };
        psa.logical.store(cpu.address().into(), Release);
    }

    #[inline]
    pub fn logical(&self) -> Cpu {
        Cpu::from_bits(self.logical.load(Relaxed).into())
    }

    #[inline]
    pub fn held(&self) -> Held {
        Held::from_bits_retain(self.held.load(Relaxed))
    }

    #[inline]
    pub fn set_held(&self, held: Held) {
        self.held.store(held.bits(), Release);
    }

    #[inline]
    pub fn current(&self) -> Option<&'static Tcb> {
        self.current.get()
    }

    #[inline]
    pub fn set_current(&self, tcb: Option<&'static Tcb>) {
        self.current.set(tcb);
    }
}

#[repr(transparent)]
pub struct TcbSlot(AtomicPtr<Tcb>);

impl TcbSlot {
    #[inline]
    pub fn get(&self) -> Option<&'static Tcb> {
        // SAFETY: only `set` stores here.
        unsafe { self.0.load(Relaxed).as_ref() }
    }

    #[inline]
    pub fn set(&self, tcb: Option<&'static Tcb>) {
        self.0.store(tcb.map_or(ptr::null(), ptr::from_ref).cast_mut(), Release);
    }
}

/// Runs `body` with I/O and external interruptions masked, and so on one logical CPU.
#[inline]
pub fn disabled<T>(body: impl FnOnce() -> T) -> T {
    disable();
    psa().disables.store(psa().disables.load(Relaxed) + 1, Release);
    let result = body();
    psa().disables.store(psa().disables.load(Relaxed) - 1, Release);
    enable_if_free();
    result
}

/// Masks interruptions until [`enable_if_free`] finds no reason left to.
#[inline]
pub fn disable() {
    if psw::disable() {
        psa().reenable.store(true, Release);
    }
}

/// For a disabled CPU that may just have lost its last reason to be.
#[inline]
pub fn enable_if_free() {
    let psa = psa();
    if psa.held().is_empty() && psa.reenable.load(Relaxed) && psa.disables.load(Relaxed) == 0 {
        psa.reenable.store(false, Release);
        // SAFETY: the CPU was enabled before, and nothing now needs it disabled.
        unsafe { psw::enable() };
    }
}

#[inline]
pub fn is_enabled() -> bool {
    psw::mask().contains(psw::Mask::EXTERNAL)
}
