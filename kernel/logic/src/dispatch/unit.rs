//! The dispatcher's records: units of work and address spaces.

use crate::abend::Abend;
use crate::cpus::{Cpu, CpuSet};
use crate::name::Name;
use core::sync::atomic::{AtomicU8, AtomicU32, Ordering};

/// How many tasks and SRBs can exist at once, given storage for their stacks.
pub const MAX_UNITS: usize = 1120;
/// How many address spaces can exist at once.
pub const MAX_SPACES: usize = 160;
/// The highest priority of an address space. The lowest is 0.
pub const MAX_PRIORITY: u8 = 14;

/// Names a unit of work, by its slot in the dispatcher's table. Once that has ended and been freed,
/// the same id may name another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UnitId(u16);

impl UnitId {
    /// Its place in a table that has [`MAX_UNITS`] entries.
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The id in the low half of a word, whose high half is left for flags.
    pub const fn to_bits(self) -> u32 {
        self.0 as u32
    }

    /// The id that is in the low half of a word. Nothing checks that it is in use.
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits as u16)
    }
}

/// A set of units of work, with a bit for each slot.
#[derive(Clone, Copy)]
pub struct UnitSet([u64; MAX_UNITS.div_ceil(64)]);

impl UnitSet {
    /// The empty set.
    pub const NONE: Self = Self([0; _]);

    /// Whether `id` is in it.
    pub fn contains(&self, id: UnitId) -> bool {
        self.0[id.index() / 64] & 1 << (id.index() % 64) != 0
    }

    /// Puts `id` in it, with one store.
    pub fn insert(&mut self, id: UnitId) {
        self.0[id.index() / 64] |= 1 << (id.index() % 64);
    }

    /// Takes `id` out of it, with one store.
    pub fn remove(&mut self, id: UnitId) {
        self.0[id.index() / 64] &= !(1 << (id.index() % 64));
    }

    /// How many members it has.
    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Its members, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = UnitId> {
        let words = (0u32..).zip(&self.0).filter(|(_, word)| **word != 0);
        words.flat_map(|(n, &word)| {
            let bits = (word.trailing_zeros()..64).filter(move |bit| word & 1 << bit != 0);
            bits.map(move |bit| UnitId::from_bits(64 * n + bit))
        })
    }
}

/// The task to wake when something happens, if there is one.
///
/// It is one word, so any CPU can read or change it with no lock, and none can die half-way.
/// That word is the task's id plus one, or zero for nobody.
#[derive(Default)]
pub struct Waiter(AtomicU32);

impl Waiter {
    const NOBODY: u32 = 0;

    /// Nobody is waiting.
    pub const fn new() -> Self {
        Self(AtomicU32::new(Self::NOBODY))
    }

    /// The task that is waiting.
    #[inline]
    pub fn get(&self) -> Option<UnitId> {
        Self::decode(self.0.load(Ordering::Acquire))
    }

    /// Makes `task` the one that is waiting, in place of any other.
    #[inline]
    pub fn set(&self, task: UnitId) {
        self.0.store(task.to_bits() + 1, Ordering::Release);
    }

    /// Makes `task` the one that is waiting, unless there is one. Tells whether it did.
    #[inline]
    pub fn set_if_empty(&self, task: UnitId) -> bool {
        let word = task.to_bits() + 1;
        self.0.compare_exchange(Self::NOBODY, word, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }

    /// Forgets the task that was waiting.
    #[inline]
    pub fn clear(&self) {
        self.0.store(Self::NOBODY, Ordering::Release);
    }

    /// Forgets the task that was waiting and gives it, in one atomic step.
    #[inline]
    pub fn take(&self) -> Option<UnitId> {
        Self::decode(self.0.swap(Self::NOBODY, Ordering::Release))
    }

    #[inline]
    fn decode(word: u32) -> Option<UnitId> {
        word.checked_sub(1).map(UnitId::from_bits)
    }
}

/// Names an address space: VS2's address-space identifier (ASID).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceId(pub(super) u8);

impl SpaceId {
    /// Every id, whether or not it is in use.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..MAX_SPACES as u8).map(Self)
    }

    /// Its place in a table that has [`MAX_SPACES`] entries.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// What the dispatcher knows of an address space, which is VS2's process: its address-space control
/// block (ASCB). It exists for as long as it has units of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// The job or workload that it belongs to, which may have other address spaces too.
    pub job: Name,
    /// The priority of its work. Higher runs first, up to [`MAX_PRIORITY`].
    pub priority: u8,
}

/// The kinds of unit of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A thread. It can wait, and more important work preempts it.
    Task,
    /// A service request block (SRB): a short routine that runs ahead of its address space's tasks.
    /// It is not preempted, and can wait for nothing but a suspend lock.
    LocalSrb,
    /// An SRB that runs ahead of the work of every address space.
    GlobalSrb,
}

/// Where a unit of work is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The slot has no unit of work in it.
    Free,
    /// It wants a CPU, and is in the ready queue of its rank.
    Ready,
    /// This logical CPU is running it, or keeps it as its partner.
    Running(Cpu),
    /// It wants no CPU until what it [awaits](Unit::awaits) has happened.
    Waiting,
    /// Finished, and kept until its parent has seen how.
    Ended,
}

/// What a unit of work waits for. An address here serves only to tell events apart, and is never
/// followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaits {
    /// Only its deadline.
    Time,
    /// A post of the event control block at this address.
    Ecb(usize),
    /// The release of the suspend lock at this address.
    Lock(usize),
    /// The end of this child.
    End(UnitId),
    /// A call of [`Queues::notify`](super::Queues::notify).
    Notification,
}

/// What the [watcher](super::Queues::watcher) of the queues is told of a unit of work.
#[derive(Clone, Copy)]
pub enum Change {
    /// It begins to wait for this.
    Waits(Awaits),
    /// Its wait is over, and it is ready.
    Wakes,
    /// It ends.
    Ends,
}

/// A unit of work: a task or an SRB. Its registers and its stack are the kernel's business, and are
/// not here.
///
/// `state` is the source of truth. It is one byte, and is stored after the fields that it makes
/// meaningful, so a CPU that dies never leaves a unit of work half in a state.
pub struct Unit {
    pub(super) state: AtomicU8,
    /// What the operator knows it by.
    pub name: Name,
    /// Whether it is a task or an SRB.
    pub kind: Kind,
    /// The address space that it belongs to, which gives it its priority.
    pub space: SpaceId,
    /// The CPUs on which it may run.
    pub affinity: CpuSet,
    /// Its affinity is only a preference, which is dropped if none of those CPUs is left.
    pub is_loosely_bound: bool,
    /// The task that may join it: wait for its end, and learn its outcome.
    pub parent: Option<UnitId>,
    /// An abend that it is to be given when it is next dispatched.
    pub abend: Option<Abend>,
    /// It is being cancelled, and may create nothing more.
    pub cancelled: bool,
    /// Its kernel code must see whether it is to end, before its program goes on.
    pub(super) alerted: bool,
    /// A notification has come while it was not waiting for one, and is kept for its next such
    /// wait.
    pub(super) notified: bool,
    /// How often it has been chosen from the ready queues.
    pub dispatches: u64,
    /// The priority of a more important task that waits for a resource of this one's, or zero.
    pub lent_priority: u8,

    /// While it is waiting, what for.
    pub awaits: Awaits,
    /// While it is waiting, the time at which it is woken anyway, if there is one.
    pub deadline: Option<u64>,

    /// Once it has ended, whether that was normally or by an abend.
    pub outcome: Result<(), Abend>,

    /// How important it is, which chooses its ready queue. While it holds a suspend lock, it is
    /// lent the rank of those that wait for the lock.
    pub(super) rank: u8,
    /// Whether it has ever been a parent. If not, its end need not search for children.
    pub(super) has_children: bool,
    /// Some CPU has passed over it in its ready queue, and may have left a bookmark on it.
    pub(super) may_have_bookmark: bool,
}

impl Unit {
    // The values of `state`. Dumps are read by these numbers.
    const FREE: u8 = 0;
    const READY: u8 = 1;
    const WAITING: u8 = 2;
    const ENDED: u8 = 3;
    /// The CPU's address is added to this.
    const RUNNING: u8 = 0x40;

    pub(super) const fn free() -> Self {
        Self {
            state: AtomicU8::new(Self::FREE),
            name: Name::from_bits(0),
            kind: Kind::Task,
            space: SpaceId(0),
            affinity: CpuSet::NONE,
            is_loosely_bound: false,
            parent: None,
            abend: None,
            cancelled: false,
            alerted: false,
            notified: false,
            dispatches: 0,
            lent_priority: 0,
            awaits: Awaits::Time,
            deadline: None,
            outcome: Ok(()),
            rank: 0,
            has_children: false,
            may_have_bookmark: false,
        }
    }

    /// Where it is in its life.
    #[inline]
    pub fn state(&self) -> State {
        match self.state.load(Ordering::Acquire) {
            Self::FREE => State::Free,
            Self::READY => State::Ready,
            Self::WAITING => State::Waiting,
            Self::ENDED => State::Ended,
            running => State::Running(Cpu::from_bits(running.into())),
        }
    }

    /// Whether it has an abend or an alert to deal with, and so cannot simply carry on where it was
    /// when it is dispatched.
    #[inline]
    pub fn needs_attention(&self) -> bool {
        self.alerted | self.abend.is_some()
    }

    /// Whether it has yet to end.
    pub fn is_active(&self) -> bool {
        !matches!(self.state(), State::Free | State::Ended)
    }

    /// Puts it in `state`, with one store that comes after all earlier ones.
    #[inline]
    pub(super) fn set_state(&self, state: State) {
        let byte = match state {
            State::Free => Self::FREE,
            State::Ready => Self::READY,
            State::Waiting => Self::WAITING,
            State::Ended => Self::ENDED,
            State::Running(cpu) => Self::RUNNING | cpu.address() as u8,
        };
        self.state.store(byte, Ordering::Release);
    }
}
