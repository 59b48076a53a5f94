//! VS2's lock hierarchy, and the two kinds of lockword.
//!
//! A *lockword* is zero while its lock is free, and otherwise names the holder, so that the locks
//! of a CPU that fails can be told from the rest. Each lock has a [`Level`], and may be waited for
//! only if that is above every level that the requester holds. So no two CPUs can ever wait for
//! each other's locks.
//!
//! VS2's service for obtaining, releasing and testing a lock is SETLOCK. The kernel builds it from
//! what is here, and adds the spinning and the waiting.

use crate::cpus::Cpu;
use crate::dispatch::UnitId;
use crate::sync::{AtomicU32, constructor};
use core::fmt;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// Defines [`Level`] and [`Held`] from one table. A row has a level's variant, its name in VS2, its
/// [`Kind`], and what it guards in VS2.
macro_rules! hierarchy {
    ($($(#[$doc:meta])* $level:ident $name:ident $kind:ident $subject:literal;)*) => {
        /// A lock's rank in the hierarchy. Locks are taken upward: LOCAL first, DISP last.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Level {
            $($(#[$doc])* $level,)*
        }

        bitflags::bitflags! {
            /// The levels at which locks are held, with VS2's bit for each. A higher level has a
            /// higher bit.
            #[derive(Clone, Copy, Debug, PartialEq, Eq)]
            pub struct Held: u32 {
                $(
                    #[doc = concat!("A lock of [`Level::", stringify!($level), "`] is held.")]
                    const $name = 1 << Level::$level as u32;
                )*
            }
        }

        impl Level {
            /// Every level, lowest first.
            pub const ALL: [Self; 13] = [$(Self::$level),*];

            /// VS2's name for it, such as `DISP`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$level => stringify!($name),)*
                }
            }

            /// How its locks are held and waited for.
            pub const fn kind(self) -> Kind {
                match self {
                    $(Self::$level => Kind::$kind,)*
                }
            }

            /// What it guards in VS2, in a few words for the operator.
            pub const fn subject(self) -> &'static str {
                match self {
                    $(Self::$level => $subject,)*
                }
            }
        }
    };
}

hierarchy! {
    /// The lock for one address space's own data. Each address space has one.
    Local LOCAL Suspend "one address space's data";
    /// Cross-memory services: data that address spaces share. Its holder must hold LOCAL.
    Cms CMS Suspend "cross-memory services";
    /// The system resources manager. Here it guards the requests for resources.
    Srm SRM Spin "system resources manager";
    /// Teleprocessing (terminals and networks): access-method control blocks and data extent
    /// blocks. Here it guards the jobs' questions, and the operator's order to a complex.
    TpAcbDeb TPACBDEB Class "teleprocessing access blocks";
    /// Teleprocessing: destination node control blocks. Here it guards the 3270 display's messages,
    /// and the spool's index as it was last read.
    TpDncb TPDNCB Class "teleprocessing destinations";
    /// Teleprocessing: node control blocks. Here it guards a ledger, and the
    /// output of jobs from the spool.
    TpNcb TPNCB Class "teleprocessing nodes";
    /// The I/O supervisor's logical channel queues. Here only the LOCKS demo uses it.
    IosLch IOSLCH Class "logical channel queues";
    /// The I/O supervisor's unit control blocks, one for each device. Here it guards the consoles,
    /// and each device's queue.
    IosUcb IOSUCB Class "unit control blocks";
    /// The I/O supervisor's channel availability table. Here it guards the creation of the devices'
    /// tasks.
    IosCat IOSCAT Class "channel availability table";
    /// The I/O supervisor's synchronisation. Here it guards which drive has which volume.
    IoSynch IOSYNCH Class "I/O supervisor synchronisation";
    /// Storage allocation. Here it guards the kernel's heap, the system queue area (SQA).
    Salloc SALLOC Spin "storage allocation";
    /// The auxiliary storage manager, which does the paging. Here it guards the jobs' page tables,
    /// the frames, and the slots of the paging volume.
    Asm ASM Class "auxiliary storage";
    /// The dispatcher's lock, which guards its [queues](crate::dispatch::Queues). It is the
    /// highest, so the holder of any other lock can wake a task.
    Disp DISP Spin "dispatcher";
}

/// How a lock is held, and how it is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Held by a unit of work, which stays enabled for interruptions and may move between CPUs. A
    /// requester that must wait gives up its CPU.
    Suspend,
    /// Held by a CPU, which is disabled for interruptions. A requester that must wait spins. The
    /// level has one lockword in the whole system.
    Spin,
    /// A spin lock with a lockword for each resource, of which a CPU may hold one.
    Class,
}

impl Level {
    /// The set that has only this level.
    #[inline]
    pub const fn bit(self) -> Held {
        Held::from_bits_retain(1 << self as u32)
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Held {
    /// Whether the holder of these locks may make an *unconditional* request for `level`: one that
    /// waits if it must. The level must be above all that are held, and CMS needs LOCAL.
    #[inline]
    pub const fn permits(self, level: Level) -> bool {
        // A bit is greater than all the lower bits together, so one comparison tests them all.
        let is_above_all = level.bit().bits() > self.bits();
        is_above_all && (!matches!(level, Level::Cms) || self.contains(Self::LOCAL))
    }

    /// The levels in the set, highest first, which is the order in which recovery frees them.
    pub fn levels(self) -> impl Iterator<Item = Level> {
        Level::ALL.into_iter().rev().filter(move |level| self.contains(level.bit()))
    }
}

/// Why a *conditional* request, which never waits, got no lock. The values are VS2's return codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotObtained {
    /// The requester holds it already.
    AlreadyHeld = 4,
    /// Another CPU or unit of work holds it.
    HeldByAnother = 8,
}

/// What came of releasing a lock. The values are VS2's return codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Released {
    /// The caller held it, and it is now free.
    Done = 0,
    /// Nobody held it.
    WasFree = 4,
    /// Another CPU holds it, and still does.
    HeldByAnother = 8,
}

/// What a test of a lock found. The values are VS2's return codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tested {
    /// The caller holds it.
    Held = 0,
    /// The caller does not hold it, though another may.
    NotHeld = 4,
}

/// The lockword of a spin lock: zero, or the logical CPU that holds it.
pub struct SpinWord(AtomicU32);
constructor! {
    /// A lockword that is free.
    SpinWord = Self(AtomicU32::new(0))
}

impl SpinWord {
    /// What the word holds while `cpu` has the lock. The 0x40 tells CPU 0 from a free lock.
    const fn held_by(cpu: Cpu) -> u32 {
        0x40 | cpu.address() as u32
    }

    /// Takes the lock for `cpu` if it is free, and tells whether it did. That is one compare and
    /// swap, so of two CPUs that try at once only one can succeed.
    #[inline]
    pub fn try_obtain(&self, cpu: Cpu) -> bool {
        self.0.compare_exchange(0, Self::held_by(cpu), Acquire, Relaxed).is_ok()
    }

    /// Frees the lock, if `cpu` holds it. A plain store will do, because only the holder changes
    /// a lockword that is set.
    #[inline]
    pub fn release(&self, cpu: Cpu) -> Released {
        match self.0.load(Relaxed) {
            word if word == Self::held_by(cpu) => {
                self.0.store(0, Release);
                Released::Done
            }
            0 => Released::WasFree,
            _ => Released::HeldByAnother,
        }
    }

    /// The CPU that holds the lock. Unless that is the caller, the answer may be out of date at
    /// once.
    #[inline]
    pub fn holder(&self) -> Option<Cpu> {
        let word = self.0.load(Relaxed);
        (word != 0).then_some(Cpu::from_bits(word.into()))
    }
}

/// The lockword of a suspend lock: zero, or the unit of work that holds it and whether others are
/// suspended on it. Those others are in the dispatcher's queues, which a release need not touch if
/// there are none.
pub struct SuspendWord(AtomicU32);
constructor! {
    /// A lockword that is free.
    SuspendWord = Self(AtomicU32::new(0))
}

impl SuspendWord {
    /// The lock is held, by the unit of work in the word's low half.
    const HELD: u32 = 1 << 30;
    /// Another has asked to be woken at the release.
    const CONTENDED: u32 = 1 << 31;

    /// Takes the lock for the unit of work `unit` if it is free, and tells whether it did.
    pub fn try_obtain(&self, unit: UnitId) -> bool {
        self.0.compare_exchange(0, Self::HELD | unit.to_bits(), Acquire, Relaxed).is_ok()
    }

    /// Asks to be woken at the release, and gives the holder. `None` means that the lock has come
    /// free, so that nobody would wake the caller, and it must not wait.
    pub(crate) fn contend(&self) -> Option<UnitId> {
        let mark_if_held = |word| (word != 0).then_some(word | Self::CONTENDED);
        let before = self.0.fetch_update(AcqRel, Acquire, mark_if_held).ok()?;
        Some(UnitId::from_bits(before))
    }

    /// Frees the lock, for its holder. If this returns true, others are waiting, and the caller
    /// must [wake them](crate::dispatch::Queues::wake_suspended).
    #[must_use]
    pub fn release(&self) -> bool {
        let before = self.0.swap(0, AcqRel);
        before & Self::CONTENDED != 0
    }

    /// The unit of work that holds the lock. Unless that is the caller, the answer may be out of
    /// date at once.
    pub fn holder(&self) -> Option<UnitId> {
        let word = self.0.load(Relaxed);
        (word != 0).then_some(UnitId::from_bits(word))
    }
}
