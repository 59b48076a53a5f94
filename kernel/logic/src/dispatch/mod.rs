//! Who runs where: the scheduler, which VS2 calls the dispatcher. This is the data that its lock,
//! DISP, guards. The kernel does the switching of registers.
//!
//! A *unit of work* is a task or a service request block (SRB); see [`Kind`]. Each has a *rank*,
//! which follows from its kind and its address space's priority, and each rank has a ready queue.
//! All CPUs share the queues, and each takes the first work of the highest rank that may run on it.
//!
//! ```text
//!          create           pick             leave, to exit         reap
//!   Free ---------> Ready --------> Running ---------------> Ended ------> Free
//!                   ^   ^            |   |
//!                   |   +------------+   | leave, to wait
//!              wake |  leave, to yield   v
//!                   +---------------- Waiting
//! ```
//!
//! Work that has no parent to reap it is freed as soon as it exits.
//!
//! When work becomes ready, the queues *call* the CPU that is doing the least important thing, if
//! that is less important still. They only note the call: the kernel collects the notes with
//! [`Queues::take_signals`], and sends the signals.
//!
//! A CPU can die in the middle of any function here. So the units of work with their [`State`]s,
//! and the set of available CPUs, are the truth. The lists and counts are derived from them, and
//! [`Queues::repair`] derives them again. Every waiter checks its condition when it wakes, so a
//! needless wake-up is harmless.
//!
//! The heart of it is [`Queues::pick`], [`Queues::leave`] and [`Queues::wake`]. Each of the other
//! files adds one thing to that:
//!
//! | File | Adds |
//! |---|---|
//! | `life.rs` | Creating, cancelling and ending work |
//! | `repair.rs` | Rebuilding the queues after a CPU's death |
//! | `timers.rs` | Waits with a deadline |
//! | `affinity.rs` | Work that may run only on some CPUs |
//! | `priority.rs` | Changing and lending priorities |
//! | `partner.rs` | A quick way for two tasks to take turns on one CPU |
//! | `slots.rs` | Which places in the table are in use, and which have a stack |

mod affinity;
mod life;
mod partner;
mod priority;
mod repair;
mod slots;
mod timers;
mod unit;

pub use life::{Placement, Refusal, Spec};
pub use repair::Census;
pub use unit::*;

use crate::abend::Abend;
use crate::cpus::{Cpu, CpuSet, MAX_CPUS};
use crate::ecb::{Armed, Ecb};
use crate::list::{List, Lists};
use crate::lock::SuspendWord;
use crate::name::Name;
use core::mem::take;
use core::ptr;
use timers::Timers;

// Ranks, lowest first: an idle CPU; then for each priority its tasks and, just above them, its
// local SRBs; then global SRBs.
const IDLE: u8 = 0;
const GLOBAL: u8 = 31;

/// The ready queue of `rank`.
#[inline(always)]
const fn ready(rank: u8) -> List {
    List::number(rank as usize)
}

/// Work that waits for a suspend lock. Other waiting work is in no list.
const SUSPENDED: List = List::number(32);
/// Free slots that have a stack, apart from those that have never been used.
const FREE: List = List::number(33);

/// All the work in the system, and what each CPU is doing.
pub struct Queues {
    // The truth.
    units: [Unit; MAX_UNITS],
    spaces: [Space; MAX_SPACES],
    /// CPUs that may be given work.
    available: CpuSet,

    // Derived from that, to make choosing quick.
    /// The ready queues, and the lists of suspended work and of free slots.
    lists: Lists,
    /// The work that has a deadline, soonest first.
    timers: Timers,
    /// A bit for each ready queue that is not empty.
    ready_ranks: u32,
    /// The rank that each CPU runs, or has been called to run.
    cpu_rank: [u8; MAX_CPUS],
    /// CPUs that have been called for some work, and have not picked since.
    called: CpuSet,
    /// CPUs that the kernel has yet to signal.
    to_signal: CpuSet,

    // For `life.rs`. Both are derived.
    /// How many units of work each address space has.
    population: [u16; MAX_SPACES],
    /// How many of those have yet to end.
    active: [u16; MAX_SPACES],

    // For `affinity.rs`. It is derived.
    /// For each ready queue and each CPU, the last work that the CPU has passed over.
    bookmarks: [[Option<UnitId>; MAX_CPUS]; GLOBAL as usize + 1],

    // For `partner.rs`.
    /// CPUs that may be keeping a partner. One too many costs only a signal.
    keepers: CpuSet,

    /// For the trace. If there is one, it is told when work begins to wait, is woken or ends.
    pub watcher: Option<fn(UnitId, Change)>,

    // For `slots.rs`. The last two are derived.
    /// How many of the slots may be used.
    capacity: u16,
    /// Slots from here on have never been used, so no search need look at them.
    fresh: u16,
    /// The slots that cannot be used until they are given a stack.
    lacks_stack: UnitSet,
    /// How many of those there are.
    without_stack: u16,
    /// How many slots are not free.
    in_use: u16,
}

/// Why a unit of work gives up its CPU.
#[derive(Clone, Copy)]
pub enum Request<'a> {
    /// It stays ready, and goes behind the other work of its rank.
    Yield,
    /// It waits for a time.
    Sleep {
        /// The clock's value at which it is woken.
        until: u64,
    },
    /// It waits for an event, unless that has happened: VS2's WAIT.
    Wait {
        /// The event control block that will be posted.
        ecb: &'a Ecb,
        /// The time at which it is woken anyway.
        until: Option<u64>,
    },
    /// It waits for [`Queues::notify`], unless a notification has been kept for it. This suits a
    /// waiter whose waker knows who it is, and so needs no event control block.
    AwaitNotification {
        /// The time at which it is woken anyway.
        until: Option<u64>,
    },
    /// It waits for a child to end, unless that has ended.
    Join {
        /// The unit of work that it created as [joinable](Spec::joinable).
        child: UnitId,
        /// The time at which it is woken anyway.
        until: Option<u64>,
    },
    /// It waits for this suspend lock to be released, unless that has come free.
    Suspend(&'a SuspendWord),
    /// It has ended, normally or by an abend.
    Exit(Result<(), Abend>),
}

/// What a unit of work is about to wait for, and when it is to be woken anyway.
struct Wait {
    awaits: Awaits,
    deadline: Option<u64>,
}

impl Queues {
    /// Chooses what `cpu` runs next, and marks that as running there: the ready work of highest
    /// rank that may run on it. `None` means that it is to be idle.
    #[inline(always)]
    pub fn pick(&mut self, cpu: Cpu) -> Option<UnitId> {
        let id = self.best_for(cpu).filter(|_| self.available.contains(cpu));
        let mut rank = IDLE;
        if let Some(id) = id {
            self.unqueue_ready(id);
            let unit = &mut self.units[id.index()];
            unit.dispatches += 1;
            unit.set_state(State::Running(cpu));
            rank = self.running_rank(id);
        }
        self.cpu_rank[cpu.index()] = rank;
        // The choice is made. It may leave work that another CPU should now look at.
        if self.called.contains(cpu) {
            self.pass_call_on(cpu);
        }
        if !self.keepers.is_empty() {
            self.ask_for_partners(cpu);
        }
        id
    }

    /// `cpu` was called for some work, and may have picked other work instead. So this calls a CPU
    /// for the most important that is still ready.
    #[inline(never)]
    fn pass_call_on(&mut self, cpu: Cpu) {
        self.called = self.called.without(cpu);
        if let Some(rank) = self.ready_ranks.checked_ilog2()
            && let Some(next) = self.lists.first(ready(rank as u8))
        {
            self.call_cpu_for(next);
        }
    }

    /// Whether `id`, which is running on `cpu`, should give that up.
    ///
    /// It should if it has an abend to take. A task also should if the CPU is being withdrawn or is
    /// no longer one of its own, or if more important work is ready; and at the end of its time
    /// slice, it makes way for its equals too. Asking also brings the record of the CPU's rank up
    /// to date.
    pub fn should_preempt(&mut self, cpu: Cpu, id: UnitId, slice_over: bool) -> bool {
        self.cpu_rank[cpu.index()] = self.running_rank(id);
        let best = self.best_for(cpu);
        let unit = self.unit(id);
        // At the end of a slice, an equal counts as one higher.
        let outranks = |other| self.unit(other).rank + u8::from(slice_over) > unit.rank;
        let must_leave =
            !self.available.contains(cpu) || unit.is_loosely_bound && !unit.affinity.contains(cpu);
        unit.abend.is_some()
            || unit.kind == Kind::Task && (must_leave || best.is_some_and(outranks))
    }

    /// Takes the running unit of work `id` off its CPU, and ends it, makes it wait or leaves it
    /// ready, as `request` says. If it has a deadline that is now the soonest, gives that, for
    /// which the caller must set a timer.
    ///
    /// Whether it still has to wait is decided here, under the lock that its waker needs too. So
    /// no wake-up can slip in between the test and the wait.
    #[inline(always)]
    pub fn leave(&mut self, id: UnitId, request: Request<'_>) -> Option<u64> {
        // What it must wait for, or `None` if it need not wait.
        let wait = match request {
            Request::Exit(outcome) => {
                self.tell_watcher(id, Change::Ends);
                self.end(id, outcome);
                return None;
            }
            Request::Yield => None,
            Request::AwaitNotification { until } => {
                let was_notified = take(&mut self.units[id.index()].notified);
                (!was_notified).then_some(Wait { awaits: Awaits::Notification, deadline: until })
            }
            Request::Sleep { until } => Some(Wait { awaits: Awaits::Time, deadline: Some(until) }),
            Request::Wait { ecb, until } => {
                let awaits = self.record_waiter(id, ecb);
                awaits.map(|awaits| Wait { awaits, deadline: until })
            }
            Request::Join { child, until } => {
                let is_active = self.unit(child).is_active();
                is_active.then_some(Wait { awaits: Awaits::End(child), deadline: until })
            }
            Request::Suspend(lock) => match lock.contend() {
                Some(holder) => {
                    // Lend the holder this rank, so that less important work cannot delay both.
                    self.set_rank(holder, self.unit(holder).rank.max(self.unit(id).rank));
                    Some(Wait { awaits: Awaits::Lock(ptr::from_ref(lock).addr()), deadline: None })
                }
                None => None,
            },
        };
        match wait {
            // One that has an abend to take stays ready, whatever it asked for.
            Some(Wait { awaits, deadline }) if self.unit(id).abend.is_none() => {
                self.put_to_wait(id, awaits, deadline);
                deadline.filter(|_| self.timers.first() == Some(id))
            }
            _ => {
                self.queue_ready(id);
                None
            }
        }
    }

    /// Wakes `id` if it is waiting for a notification, by [`Request::AwaitNotification`]. Otherwise the
    /// notification is kept, and its next such wait ends at once.
    #[inline(always)]
    pub fn notify(&mut self, id: UnitId) {
        let unit = &mut self.units[id.index()];
        match unit.state() {
            State::Waiting if unit.awaits == Awaits::Notification => {
                self.end_wait(id);
                return;
            }
            // It may be waiting there as a partner, which that CPU gives back when it is signalled.
            State::Running(cpu) if self.keepers.contains(cpu) => {
                self.to_signal = self.to_signal.with(cpu)
            }
            _ => {}
        }
        unit.notified = true;
    }

    /// Whether the slot `id` is marked as belonging to `space`. The id may be any number, such as
    /// one that a user's program has left in an event control block.
    #[inline]
    pub fn is_in(&self, id: UnitId, space: SpaceId) -> bool {
        self.units.get(id.index()).is_some_and(|unit| unit.space == space)
    }

    /// Makes `id` ready if it is waiting, whatever for.
    pub fn wake(&mut self, id: UnitId) {
        if self.unit(id).state() == State::Waiting {
            self.end_wait(id);
        }
    }

    /// Makes `id`, which must be waiting, ready, and finds it a CPU.
    #[inline(always)]
    fn end_wait(&mut self, id: UnitId) {
        let unit = self.unit(id);
        if matches!(unit.awaits, Awaits::Lock(_)) {
            self.lists.remove(id);
        } else if unit.deadline.is_some() {
            self.remove_timer(id);
        }
        self.queue_ready(id);
        self.call_cpu_for(id);
        self.tell_watcher(id, Change::Wakes);
    }

    #[inline(always)]
    fn tell_watcher(&self, id: UnitId, change: Change) {
        if let Some(watcher) = self.watcher {
            core::hint::cold_path();
            watcher(id, change);
        }
    }

    /// Wakes all that wait for `lock`, which `holder` has just released, and takes back the rank
    /// that they lent it. They then compete for the lock again.
    pub fn wake_suspended(&mut self, lock: &SuspendWord, holder: UnitId) {
        self.set_rank(holder, self.own_rank(holder));
        let released = Awaits::Lock(ptr::from_ref(lock).addr());
        let waiter = |q: &Self| q.lists.iter(SUSPENDED).find(|&id| q.unit(id).awaits == released);
        while let Some(id) = waiter(self) {
            self.wake(id);
        }
    }

    /// Calls a CPU for `id`, if it is ready and one is doing something less important.
    #[inline(always)]
    pub fn call_cpu_for(&mut self, id: UnitId) {
        let unit = self.unit(id);
        if unit.state() != State::Ready {
            return;
        }
        let rank = unit.rank;
        let cpus = unit.affinity.and(self.available);
        if self.any_below(cpus, rank) {
            self.call_least_busy(cpus, rank);
        }
    }

    /// Whether any of `cpus` is doing something less important than `rank`.
    #[inline(always)]
    fn any_below(&self, cpus: CpuSet, rank: u8) -> bool {
        for cpu in cpus.iter() {
            if self.cpu_rank[cpu.index()] < rank {
                return true;
            }
        }
        false
    }

    /// Calls the one of `cpus` that is doing the least important thing. It counts as running `rank`
    /// from now on, so that the next work to become ready calls another.
    #[inline(never)]
    fn call_least_busy(&mut self, cpus: CpuSet, rank: u8) {
        if let Some(cpu) = cpus.iter().min_by_key(|cpu| self.cpu_rank[cpu.index()]) {
            self.cpu_rank[cpu.index()] = rank;
            self.called = self.called.with(cpu);
            self.to_signal = self.to_signal.with(cpu);
        }
    }

    /// Records `id` in `ecb` as its waiter, and gives what it then awaits, or `None` if the event
    /// has happened. An ECB has room for one waiter, so a second gets an abend.
    fn record_waiter(&mut self, id: UnitId, ecb: &Ecb) -> Option<Awaits> {
        let awaits = Awaits::Ecb(ptr::from_ref(ecb).addr());
        let Armed::Waiting(earlier) = ecb.arm(id) else { return None };
        if let Some(first) = earlier
            && self.unit(first).state() == State::Waiting
            && self.unit(first).awaits == awaits
        {
            // The first waiter has just lost its place in the ECB, and will take it again.
            self.wake(first);
            self.units[id.index()].abend = Some(Abend::SECOND_WAITER);
        }
        Some(awaits)
    }

    /// Marks `id` as waiting, and puts it where it will be found, if its waker does not know it.
    #[inline(always)]
    fn put_to_wait(&mut self, id: UnitId, awaits: Awaits, deadline: Option<u64>) {
        let unit = &mut self.units[id.index()];
        unit.awaits = awaits;
        unit.deadline = deadline;
        unit.set_state(State::Waiting);
        if matches!(awaits, Awaits::Lock(_)) {
            self.lists.insert(SUSPENDED, id, None);
        } else if deadline.is_some() {
            self.add_timer(id);
        }
        self.tell_watcher(id, Change::Waits(awaits));
    }

    /// The first work that may run on `cpu`, in the highest ready queue that has any.
    #[inline(always)]
    fn best_for(&mut self, cpu: Cpu) -> Option<UnitId> {
        // The highest bit that is on.
        let rank = self.ready_ranks.checked_ilog2()?;
        let first = self.lists.first(ready(rank as u8))?;
        if self.unit(first).affinity.contains(cpu) { Some(first) } else { self.search_for(cpu) }
    }

    /// Marks `id` as ready, and puts it at the end of its rank's queue.
    #[inline(always)]
    fn queue_ready(&mut self, id: UnitId) {
        let rank = self.unit(id).rank;
        self.unit(id).set_state(State::Ready);
        self.lists.insert(ready(rank), id, None);
        self.ready_ranks |= 1 << rank;
    }

    /// Takes `id` out of its ready queue. Its state is the caller's to change.
    #[inline(always)]
    fn unqueue_ready(&mut self, id: UnitId) {
        if self.unit(id).may_have_bookmark {
            self.move_bookmarks_from(id);
        }
        let rank = self.unit(id).rank;
        self.lists.remove(id);
        if self.lists.first(ready(rank)).is_none() {
            self.ready_ranks &= !(1 << rank);
        }
    }

    /// Changes the rank of `id`, and moves it to that rank's queue if it is ready.
    fn set_rank(&mut self, id: UnitId, rank: u8) {
        let requeue = self.unit(id).state() == State::Ready && self.unit(id).rank != rank;
        if requeue {
            self.unqueue_ready(id);
        }
        self.units[id.index()].rank = rank;
        if requeue {
            self.queue_ready(id);
        }
    }

    /// The rank that `id` has from its kind and its priority, lent or not. It leaves out any rank
    /// that is lent for a suspend lock.
    fn own_rank(&self, id: UnitId) -> u8 {
        let unit = self.unit(id);
        // Rank 0 is for an idle CPU. Each priority then has two: for its tasks, and its local SRBs.
        let tasks = 1 + 2 * self.own_priority(id).max(unit.lent_priority);
        match unit.kind {
            Kind::Task => tasks,
            Kind::LocalSrb => tasks + 1,
            Kind::GlobalSrb => GLOBAL,
        }
    }

    /// The rank that a CPU has while it runs `id`. Nothing preempts an SRB, so a CPU that runs one
    /// counts as of the highest rank, and is never called.
    #[inline(always)]
    fn running_rank(&self, id: UnitId) -> u8 {
        if self.unit(id).kind == Kind::Task { self.unit(id).rank } else { GLOBAL }
    }
}

// Making the queues, and looking at them.
impl Queues {
    /// Queues with no work, and no CPU to give it to.
    pub const fn new() -> Self {
        Self {
            units: [const { Unit::free() }; MAX_UNITS],
            spaces: [Space { job: Name::from_bits(0), priority: 0 }; MAX_SPACES],
            available: CpuSet::NONE,
            keepers: CpuSet::NONE,
            watcher: None,
            lists: Lists::new(),
            timers: Timers::new(),
            bookmarks: [[None; _]; _],
            ready_ranks: 0,
            capacity: MAX_UNITS as u16,
            fresh: 0,
            lacks_stack: UnitSet::NONE,
            without_stack: 0,
            in_use: 0,
            population: [0; MAX_SPACES],
            active: [0; MAX_SPACES],
            cpu_rank: [IDLE; MAX_CPUS],
            called: CpuSet::NONE,
            to_signal: CpuSet::NONE,
        }
    }

    /// The record of a unit of work.
    pub fn unit(&self, id: UnitId) -> &Unit {
        &self.units[id.index()]
    }

    /// The record of an address space, if that exists.
    pub fn space(&self, id: SpaceId) -> Option<Space> {
        (self.population[id.index()] != 0).then_some(self.spaces[id.index()])
    }

    /// The CPUs that may be given work.
    pub fn available(&self) -> CpuSet {
        self.available
    }

    /// Gives the CPUs that must be signalled because of the changes since the last call, and
    /// forgets them.
    #[inline]
    pub fn take_signals(&mut self) -> CpuSet {
        take(&mut self.to_signal)
    }
}

impl Default for Queues {
    fn default() -> Self {
        Self::new()
    }
}
