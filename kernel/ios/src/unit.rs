//! A unit: what a job allocates and queues requests for. It is a disk or the printer.
//!
//! Each has a unit control block (UCB) under a lock of its own, so that different
//! devices are allocated and used in parallel. SWAP gives a unit another drive.

use crate::path::{self, PATHS, PRINTER, Path};
use core::convert::Infallible;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use core::time::Duration;
use logic::disk::{BLOCK, Label};
use logic::dispatch::UnitId;
use logic::io::{Cell, Operation, Queue, Request, Trouble};
use logic::name::Name;
use supervisor::dispatch::{self, with_queues};
use supervisor::io::{Attachment, MISSING_TIME, token};
use supervisor::lock::{Level, SpinLock};
use supervisor::recovery::{Progress, Step};
use supervisor::storage;

pub const UNITS: usize = PRINTER + 1;

/// What the operator wants of a unit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wish {
    Online,
    /// Offline, once its job has finished with it.
    Draining,
    Offline,
}

pub struct Unit {
    pub ucb: SpinLock<Queue<'static>>,
    /// Stored under that lock: the job that last allocated it, and the label of its volume.
    /// The volume's id is stored last, and is zero if there is none.
    owner: AtomicU64,
    name: AtomicU64,
    blocks: AtomicU32,
    volume: AtomicU64,

    /// Set by the operator: a [`Wish`], and the drive to move to, plus one.
    wish: AtomicU64,
    pub moving_to: AtomicU64,
    /// How often its task has been asked to look at those, and the last time that it did.
    pub asked: AtomicU64,
    pub answered: AtomicU64,
    /// A nudge alone could be used up by a wait for a device.
    pub is_called: AtomicBool,

    /// Set by its task: itself, plus one; and for each good path, the attachment that is good.
    pub task: AtomicU32,
    pub good: [AtomicU64; PATHS],
    pub asking_for_volume: Progress,
}

pub static ALL: [Unit; UNITS] = [const {
    Unit {
        // Every change to a queue is one store, so there is nothing to repair.
        ucb: SpinLock::repaired_by(Level::IosUcb, Queue(&mut []), |_| {}),
        owner: AtomicU64::new(0),
        name: AtomicU64::new(0),
        blocks: AtomicU32::new(0),
        volume: AtomicU64::new(0),
        wish: AtomicU64::new(Wish::Online as u64),
        moving_to: AtomicU64::new(0),
        asked: AtomicU64::new(0),
        answered: AtomicU64::new(0),
        is_called: AtomicBool::new(false),
        task: AtomicU32::new(0),
        good: [const { AtomicU64::new(0) }; _],
        asking_for_volume: Progress::new(),
    }
}; _];

/// Each unit's drive, in a hex digit, so that one store exchanges two.
static DRIVES: AtomicU32 = AtomicU32::new(0x43210);

pub fn open() {
    let depth = if storage::usable() < 8 << 20 { 1 } else { 3 };
    let cells = storage::reserve(UNITS * depth, Cell::free);
    ALL.iter()
        .zip(cells.chunks_mut(depth))
        .for_each(|(unit, cells)| *unit.ucb.obtain() = Queue(cells));
}

pub fn on_drive(drive: usize) -> &'static Unit {
    let drives = DRIVES.load(Acquire);
    &ALL[(0..UNITS)
        .find(|n| (drives >> (4 * n) & 0xF) as usize == drive)
        .expect("every drive has a unit")]
}

impl Unit {
    pub fn index(&self) -> usize {
        (core::ptr::from_ref(self).addr() - ALL.as_ptr().addr()) / size_of::<Self>()
    }

    pub fn drive(&self) -> usize {
        (DRIVES.load(Acquire) >> (4 * self.index()) & 0xF) as usize
    }

    /// Exchanges drives with the unit that has `drive`.
    pub fn take_drive(&self, drive: usize) {
        let (change, other) = ((self.drive() ^ drive) as u32, on_drive(drive).index());
        DRIVES.fetch_xor((change << (4 * self.index())) ^ (change << (4 * other)), Release);
    }

    pub fn paths(&self) -> &'static [Path] {
        path::of_drive(self.drive())
    }

    pub fn is_printer(&self) -> bool {
        self.index() == PRINTER
    }

    pub fn is_good(&self, path: &Path) -> bool {
        self.good[path.index].load(Acquire) == path.device.attachment().0 && path.device.is_online()
    }

    pub fn good_paths(&self) -> impl Iterator<Item = (&'static Path, Attachment)> {
        let good =
            self.paths().iter().map(|path| (path, Attachment(self.good[path.index].load(Acquire))));
        good.filter(|&(path, _)| self.is_good(path))
    }

    pub fn is_ready(&self) -> bool {
        self.good_paths().next().is_some()
    }

    pub fn wish(&self) -> Wish {
        [Wish::Online, Wish::Draining, Wish::Offline][self.wish.load(Acquire) as usize]
    }

    pub fn set_wish(&self, wish: Wish) {
        self.wish.store(wish as u64, Release);
    }

    /// For a message that goes with taking the unit offline.
    pub fn going_offline(&self) -> Step<'_> {
        Step::storing(&self.wish, Wish::Offline as u64)
    }

    /// A kernel task's job frees its units by ending, with nothing to be done.
    pub fn owner(&self) -> Option<Name> {
        let bits = self.owner.load(Acquire);
        Some(Name::from_bits(bits)).filter(|&job| bits != 0 && dispatch::is_active(job))
    }

    /// Frees the unit, if `job` has it.
    fn take_from(&'static self, job: Name) {
        let _queue = self.ucb.obtain();
        let _ = self.owner.compare_exchange(job.to_bits(), 0, Release, Acquire);
    }

    pub fn label(&self) -> Option<Label> {
        let id = self.volume.load(Acquire);
        (id != 0).then(|| Label {
            name: Name::from_bits(self.name.load(Acquire)),
            id,
            blocks: self.blocks.load(Acquire),
        })
    }

    pub fn set_label(&self, label: Option<Label>) {
        self.volume.store(0, Release);
        if let Some(Label { name, id, blocks }) = label {
            self.name.store(name.to_bits(), Release);
            self.blocks.store(blocks, Release);
            self.volume.store(id, Release);
        }
    }

    /// Has its task look at its volume and at what is wanted. Returns what the task will have `answered` then.
    pub fn ask(&self) -> u64 {
        let question = token();
        self.asked.fetch_max(question, AcqRel);
        self.wake_task();
        question
    }

    pub fn await_answer(&self, question: u64, limit: Duration) -> bool {
        dispatch::wait_until(limit, || self.answered.load(Acquire) >= question)
    }

    pub fn wake_task(&self) {
        self.is_called.store(true, Release);
        self.task
            .load(Acquire)
            .checked_sub(1)
            .map(UnitId::from_bits)
            .into_iter()
            .for_each(dispatch::wake_up);
    }
}

impl core::fmt::Display for Unit {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.paths()[0].device.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unavailable {
    /// There is no such disk or printer, or it is offline, or has no volume.
    NotReady,
    /// Another job has it.
    Busy,
}

/// A unit that the caller's job has to itself, until it frees it or ends.
#[derive(Clone, Copy)]
pub struct Allocation(&'static Unit);

fn own_job() -> Name {
    let space =
        dispatch::current_space().and_then(|space| with_queues(|queues| queues.space(space)));
    space.expect("the caller is a task").job
}

/// Allocates the disk or printer that has a path with this number.
pub fn allocate(number: u16) -> Result<Allocation, Unavailable> {
    let (unit, job) =
        (on_drive(path::numbered(number).ok_or(Unavailable::NotReady)?.drive()), own_job());
    // The job must get the volume that is there now, though no interruption has told of it.
    if unit.label().is_some() && unit.owner().is_none() {
        unit.await_answer(unit.ask(), MISSING_TIME);
    }
    let mut queue = unit.ucb.obtain();
    match unit.owner() {
        Some(owner) if owner == job => {}
        _ if unit.wish() != Wish::Online || !unit.is_ready() => return Err(Unavailable::NotReady),
        Some(_) => return Err(Unavailable::Busy),
        None => {
            queue.withdraw_all(dispatch::wake_up);
            unit.owner.store(job.to_bits(), Release);
        }
    }
    Ok(Allocation(unit))
}

/// For a task that is no longer waiting for any request.
pub fn withdraw(task: UnitId) {
    for unit in ALL.iter().filter(|unit| unit.owner.load(Acquire) != 0) {
        unit.ucb.obtain().withdraw(task);
    }
}

/// Frees every unit that `job` has.
pub fn free_all(job: Name) {
    for unit in ALL.iter().filter(|unit| unit.owner.load(Acquire) == job.to_bits()) {
        unit.take_from(job);
    }
}

impl Allocation {
    /// It stays the same when the volume is swapped to another drive.
    pub fn handle(self) -> usize {
        self.0.index()
    }

    pub fn from_handle(handle: usize) -> Option<Self> {
        ALL.get(handle).filter(|unit| unit.owner.load(Acquire) == own_job().to_bits()).map(Self)
    }

    /// The printer has none.
    pub fn label(self) -> Option<Label> {
        self.0.label()
    }

    pub fn is_printer(self) -> bool {
        self.0.is_printer()
    }

    pub fn free(self) {
        self.0.take_from(own_job());
    }

    pub fn perform(self, operation: Operation, data: &mut [u8; BLOCK]) -> Result<(), Trouble> {
        let Ok(outcome) = self.perform_while(operation, data, || Ok::<_, Infallible>(()));
        outcome
    }

    /// Queues a request and waits for it, for as long as `may_go_on` lets it.
    pub fn perform_while<E>(
        self,
        operation: Operation,
        data: &mut [u8; BLOCK],
        may_go_on: impl Fn() -> Result<(), E>,
    ) -> Result<Result<(), Trouble>, E> {
        let (unit, me) = (self.0, dispatch::current_unit());
        assert!(matches!(operation, Operation::Print { .. }) == unit.is_printer());
        let job = own_job().to_bits();
        loop {
            // The serial is taken under the lock, so that no request goes ahead of one that has been begun.
            let mut queue = unit.ucb.obtain();
            if unit.owner.load(Acquire) != job {
                return Ok(Err(Trouble::Offline)); // Another of its tasks has freed the unit.
            } else if queue.submit(me, Request { serial: token(), operation }, data) {
                break;
            }
            drop(queue);
            may_go_on()?;
            dispatch::sleep(Duration::from_millis(1));
        }
        unit.wake_task();
        loop {
            let mut queue = unit.ucb.obtain();
            if let Some(outcome) = queue.collect(me, data) {
                return Ok(outcome);
            } else if !queue.is_awaited_by(me) {
                return Ok(Err(Trouble::Offline)); // Its job has freed the unit, and another has it.
            }
            drop(queue);
            may_go_on()?;
            dispatch::await_wakeup(None);
        }
    }
}
