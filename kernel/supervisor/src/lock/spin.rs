//! Spin locks, which a logical CPU holds, disabled.
//!
//! A lock is a word in storage, the *lockword*: zero when it is free, and otherwise 0x40 plus the
//! number of the logical CPU that holds it. COMPARE AND SWAP (CS) sets it only if it is zero, as
//! one step that no other CPU can split.
//!
//! The holder is disabled so that it cannot be preempted while others spin, nor be interrupted by a
//! handler that wants the same lock. Follow [`SpinLock::obtain`] to `RawLock::try_once`.
//!
//! While locks are being traced, or those of an older system modelled, a request is handed to
//! `with_extras.rs`, which calls the same functions here.

use super::{LONG_SPIN, Mode, Spin, with_extras};
use crate::psa::{self, psa};
use crate::trace::{self, Event};
use crate::{cpu, extras};
use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, Release};
use logic::cpus::{Cpu, CpuSet};
use logic::lock::{Held, Kind, Level, NotObtained, Released, SpinWord, Tested};

/// How often a waiting CPU looks at the lockword between two windows.
const POLLS: u32 = 100;

/// The part of a lock that recovery can use without knowing its data's type.
#[repr(C)]
pub struct RawLock {
    /// It comes first, so the lockword's address is also the lock's.
    word: SpinWord,
    /// The level's bit, at hand for the fast path.
    bit: Held,
    pub(super) level: Level,
    /// A hint that some CPU has been spinning for it for a while.
    is_wanted: AtomicBool,
    /// Calls the repair routine of the [`SpinLock`] that this is a part of, if that has one.
    repair: Option<unsafe fn(*const RawLock)>,
}

/// A spin lock, with the data that it guards.
#[repr(C)]
pub struct SpinLock<T> {
    raw: RawLock,
    repair: fn(&mut T),
    data: UnsafeCell<T>,
}

// SAFETY: the data is reached only by the lock's holder.
unsafe impl<T: Send> Sync for SpinLock<T> {}

/// Proves that this logical CPU holds the lock and is disabled. It cannot
/// leave the CPU, nor may it be kept from a body that an abend abandons.
pub struct SpinGuard<T: 'static> {
    lock: &'static SpinLock<T>,
    _on_this_cpu: PhantomData<*const ()>,
}

impl<T> SpinLock<T> {
    /// A lock whose holders repair its data in their own recovery routines.
    pub const fn new(level: Level, data: T) -> Self {
        assert!(!matches!(level.kind(), Kind::Suspend), "LOCAL and CMS are not spin locks");
        let is_wanted = AtomicBool::new(false);
        let raw =
            RawLock { word: SpinWord::new(), bit: level.bit(), level, is_wanted, repair: None };
        Self { raw, repair: |_| {}, data: UnsafeCell::new(data) }
    }

    /// A lock with a *repair routine*. If a holder abends, as it does when its CPU's registers are
    /// lost, `repair` runs before anyone else sees the data. It may itself be cut short and run
    /// again. A holder that was only stopped is resumed, and needs no repair.
    pub const fn repaired_by(level: Level, data: T, repair: fn(&mut T)) -> Self {
        let mut lock = Self::new(level, data);
        lock.repair = repair;
        lock.raw.repair = Some(|raw| {
            // SAFETY: `raw` is the first field of a SpinLock<T>, which the caller holds.
            unsafe {
                let lock = &*raw.cast::<Self>();
                (lock.repair)(&mut *lock.data.get());
            }
        });
        lock
    }

    /// SETLOCK OBTAIN: disables the CPU and obtains the lock, spinning if need be. Abends 073
    /// unless the lock is above all that the caller holds.
    #[inline]
    pub fn obtain(&'static self) -> SpinGuard<T> {
        psa::disable();
        self.obtain_disabled()
    }

    /// As [`SpinLock::obtain`], for a caller that is disabled already.
    #[inline(always)]
    pub(crate) fn obtain_disabled(&'static self) -> SpinGuard<T> {
        // A higher level has a higher bit, so one comparison checks the order.
        if psa().held().bits() >= self.raw.bit.bits() {
            super::refuse(self.raw.level, self.raw.address());
        }
        if extras::any_is_on() || !self.raw.try_once() {
            self.raw.obtain_slowly();
        }
        self.guard()
    }

    /// SETLOCK OBTAIN in full, with its return codes. Some levels are a *class* of many locks, such
    /// as one for each device. To ask for a second of a class is abend 073 in either mode.
    pub fn setlock(&'static self, mode: Mode) -> Result<SpinGuard<T>, NotObtained> {
        crate::disabled(|| {
            if self.test() == Tested::Held {
                Err(NotObtained::AlreadyHeld)
            } else if mode == Mode::Unconditional {
                Ok(self.obtain())
            } else if psa().held().contains(self.raw.level.bit()) {
                super::refuse(self.raw.level, self.raw.address())
            } else if self.raw.obtain_if_free() {
                Ok(self.guard())
            } else {
                Err(NotObtained::HeldByAnother)
            }
        })
    }

    /// Lets a CPU that is spinning for the lock have it first. Long work releases the lock between
    /// its pieces, and calls this. Otherwise it would be back before a spinner saw the lock free.
    pub fn give_way(&self) {
        /// The spinner may have died, so it is given only so many chances.
        const CHANCES: u32 = 64;
        if self.raw.is_wanted.load(Relaxed) {
            for _ in (0..CHANCES).take_while(|_| self.raw.is_wanted.load(Relaxed)) {
                zarch::diagnose::yield_host();
            }
            self.raw.is_wanted.store(false, Relaxed);
        }
    }

    /// SETLOCK TEST: whether the caller holds it.
    pub fn test(&self) -> Tested {
        let mine = crate::disabled(|| self.holder() == Some(cpu::id()));
        if mine { Tested::Held } else { Tested::NotHeld }
    }

    /// SETLOCK RELEASE, with its return codes, for a caller that has no guard.
    ///
    /// # Safety
    /// If the caller holds the lock, its guard must never be used or dropped.
    pub unsafe fn release(&self) -> Released {
        crate::disabled(|| self.raw.release())
    }

    /// Its repair routine, if it has one.
    pub fn repair_routine(&self) -> Option<fn(&mut T)> {
        self.raw.has_repair().then_some(self.repair)
    }

    /// Who held it a moment ago.
    pub fn holder(&self) -> Option<Cpu> {
        self.raw.word.holder()
    }

    /// The logical CPUs that were spinning for it a moment ago, and had been for some time.
    pub fn spinners(&self) -> CpuSet {
        let spins_for = |cpu| cpu::inspect_psa(cpu, |psa| psa.spins_for.load(Relaxed));
        CpuSet::ALL.iter().filter(|&cpu| spins_for(cpu) == self.raw.address()).collect()
    }

    /// Its place in the hierarchy.
    pub const fn level(&self) -> Level {
        self.raw.level
    }

    /// The data, for code that has made sure in some other way that it is alone with it.
    pub(crate) const fn data(&self) -> *mut T {
        self.data.get()
    }

    #[inline(always)]
    fn guard(&'static self) -> SpinGuard<T> {
        SpinGuard { lock: self, _on_this_cpu: PhantomData }
    }
}

impl RawLock {
    /// Who held it a moment ago.
    pub fn holder(&self) -> Option<Cpu> {
        self.word.holder()
    }

    /// The address of the lockword, by which messages and the trace name the lock.
    pub fn address(&self) -> u64 {
        ptr::from_ref(self).addr() as u64
    }

    pub(super) fn has_repair(&self) -> bool {
        self.repair.is_some()
    }

    /// Tries once for the lock, and tells whether this CPU now has it.
    ///
    /// The PSA is written before the lockword. So if this CPU dies in between, the PSA may name a
    /// lock that it never got, and recovery sees that from the lockword. In the other order, it
    /// could die holding a lock that recovery would never find.
    #[inline(always)]
    pub(super) fn try_once(&'static self) -> bool {
        // Look with a plain load first. A CS holds up the other CPUs' access
        // to storage, and on Hercules one that fails gives up the host's core.
        if self.holder().is_some() {
            return false;
        }
        let psa = psa();
        let before = psa.held();
        psa.locks[self.level as usize].store(ptr::from_ref(self).cast_mut().cast(), Release);
        psa.set_held(before | self.bit);
        let obtained = self.word.try_obtain(psa.logical());
        if !obtained {
            psa.set_held(before);
        }
        obtained
    }

    /// The rest of a request whose fast path has not got the lock.
    #[cold]
    #[inline(never)]
    fn obtain_slowly(&'static self) {
        if extras::any_is_on() { with_extras::obtain(self) } else { self.spin() }
    }

    /// A conditional request.
    fn obtain_if_free(&'static self) -> bool {
        if extras::any_is_on() { with_extras::obtain_if_free(self) } else { self.try_once() }
    }

    /// Spins until this CPU has the lock.
    #[inline(never)]
    pub(super) fn spin(&'static self) {
        super::note_contention(self.level, self.address());
        let poll = || (0..POLLS).any(|_| self.try_once());
        // Most waits are over before it is worth opening a window.
        if poll() {
            return;
        }
        // What `Spin::turn` calls may obtain and release a lock of its own, and that release must
        // not enable the CPU.
        crate::disabled(|| {
            let mut spin = Spin::new(LONG_SPIN);
            psa().spins_for.store(self.address(), Relaxed);
            while !poll() {
                self.is_wanted.store(true, Relaxed);
                if let Some(holder) = self.holder() {
                    spin.turn_for(holder, format_args!("{} at {:X}", self.level, self.address()));
                }
            }
            self.is_wanted.store(false, Relaxed);
            psa().spins_for.store(0, Relaxed);
        });
    }

    /// Frees the lock, if this CPU holds it.
    #[inline(always)]
    fn release(&self) -> Released {
        if extras::any_is_on() { with_extras::release(self) } else { self.free_lockword() }
    }

    /// The reverse of `try_once`: the lockword first, and then the PSA.
    #[inline(always)]
    pub(super) fn free_lockword(&self) -> Released {
        let psa = psa();
        let released = self.word.release(psa.logical());
        if released == Released::Done {
            psa.set_held(psa.held() ^ self.bit);
        }
        released
    }
}

impl<T> Deref for SpinGuard<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard shows that this CPU holds the lock.
        unsafe { &*self.lock.data() }
    }
}

impl<T> DerefMut for SpinGuard<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the lock is held, and this is its one guard.
        unsafe { &mut *self.lock.data() }
    }
}

impl<T> Drop for SpinGuard<T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.lock.raw.release();
        psa::enable_if_free();
    }
}

/// After an error: frees those of this CPU's locks that are `chosen` and are not in `keep`, highest
/// first.
///
/// No lockword is simply cleared, since its holder may have been half-way through a change. The
/// lock's repair routine runs first, while the lock still keeps everyone else out.
pub(super) fn free_abandoned(keep: Held, chosen: fn(&RawLock) -> bool) {
    let psa = psa();
    for level in (psa.held() - keep).levels() {
        let pointer = psa.locks[level as usize].load(Relaxed).cast::<RawLock>();
        // SAFETY: try_once stored a static lock's address before it set the bit.
        let lock = unsafe { &*pointer };
        if lock.holder() != Some(psa.logical()) {
            // The CPU died in `try_once` or `free_lockword`, between the PSA and the lockword.
            psa.set_held(psa.held() - level.bit());
        } else if chosen(lock) {
            if let Some(repair) = lock.repair {
                trace::record(Event::Repair { level });
                let before = psa.repairing.swap(true, Release);
                // SAFETY: this CPU holds the lock, and the guard is abandoned.
                unsafe { repair(pointer) };
                psa.repairing.store(before, Release);
            }
            lock.release();
        }
    }
}
