//! The unit control block (UCB): all that the kernel knows of one disk, or of the printer.
//!
//! A UCB has a queue of requests, a task that serves the queue, and at most one job that owns it.
//! Each has a lock of its own, so different devices are allocated and used in parallel.
//!
//! A job holds on to the UCB, and not to the drive. So the operator can move a disk to another
//! drive while a job is using it.

use crate::drives;
use crate::path::{self, PATHS, PRINTER, Path};
use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use logic::dispatch::Waiter;
use logic::name::Name;
use supervisor::io::{Attachment, Handshake};
use supervisor::lock::{Level, SpinLock};
use supervisor::recovery::{Progress, Step};
use supervisor::{dispatch, storage};
use upper_logic::disk::Label;
use upper_logic::io::{Cell, Queue};

/// How many UCBs there are: one for each disk drive, and then the printer's.
pub const UCBS: usize = PRINTER + 1;

/// The state that a UCB is meant to be in. The operator sets it, and the UCB's task brings it about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Online,
    /// Offline, once its job has finished with it.
    Draining,
    Offline,
}

/// A disk or the printer, as a job sees it.
pub struct Ucb {
    /// The requests. Its lock is VS2's IOSUCB lock.
    pub queue: SpinLock<Queue<'static>>,

    // These four are changed only under that lock, but may be read without it.
    /// The name of the job that last allocated it, or zero if that job has freed it.
    owner: AtomicU64,
    /// The parts of its volume's label. The id is stored last, and is zero if there is no volume.
    volume_id: AtomicU64,
    volume_name: AtomicU64,
    volume_blocks: AtomicU32,

    // These tell its task what to do.
    /// A [`Wanted`].
    wanted: AtomicU64,
    pub pending_move: PendingMove,
    /// Requests for its task to check its volume, and to look at what is wanted.
    pub surveys: Handshake,
    /// Says that there is something new for the task. A wake-up alone is not enough: the task
    /// may be waiting for its device, and that wait would use it up.
    pub is_called: AtomicBool,

    // Only its task changes the rest.
    /// Its task, once that has started.
    pub task: Waiter,
    /// For each path, the attachment under which the task accepted it, or zero.
    accepted: [AtomicU64; PATHS],
    /// Records that the operator has been asked for the missing volume, so as to ask only once.
    pub asking_for_volume: Progress,
}

/// Every UCB.
pub static ALL: [Ucb; UCBS] = [const {
    Ucb {
        // Every change to a queue is one store, so there is nothing to repair.
        queue: SpinLock::repaired_by(Level::IosUcb, Queue(&mut []), |_| {}),
        owner: AtomicU64::new(0),
        volume_id: AtomicU64::new(0),
        volume_name: AtomicU64::new(0),
        volume_blocks: AtomicU32::new(0),
        wanted: AtomicU64::new(Wanted::Online as u64),
        pending_move: PendingMove::none(),
        surveys: Handshake::new(),
        is_called: AtomicBool::new(false),
        task: Waiter::new(),
        accepted: [const { AtomicU64::new(0) }; _],
        asking_for_volume: Progress::new(),
    }
}; _];

/// Sets aside storage for each UCB's queue. IPL calls it once.
pub fn open() {
    // Each place in a queue holds a whole block, so a machine with under 8 MB gets fewer.
    let depth = if storage::usable() < 8 << 20 { 1 } else { 3 };
    let cells = storage::reserve(UCBS * depth, Cell::free);
    for (ucb, cells) in ALL.iter().zip(cells.chunks_mut(depth)) {
        *ucb.queue.obtain() = Queue(cells);
    }
}

/// The UCB that has `drive` now.
pub fn on_drive(drive: usize) -> &'static Ucb {
    &ALL[drives::ucb_on(drive)]
}

// Its drive, and the paths to that.
impl Ucb {
    /// Its place in [`ALL`], which never changes.
    pub fn index(&self) -> usize {
        (core::ptr::from_ref(self).addr() - ALL.as_ptr().addr()) / size_of::<Self>()
    }

    pub fn is_printer(&self) -> bool {
        self.index() == PRINTER
    }

    /// The drive that it has now.
    pub fn drive(&self) -> usize {
        drives::drive_of(self.index())
    }

    /// The paths to its drive, whether or not they can be used.
    pub fn paths(&self) -> &'static [Path] {
        path::of_drive(self.drive())
    }

    /// Whether the machine has a device at any of its paths.
    pub fn is_present(&self) -> bool {
        self.paths().iter().any(|path| path.device.is_present())
    }

    /// Whether `path` is *good*, which means that requests may go by it: the task has accepted it,
    /// it has had no new attachment since, and it is online.
    pub fn is_good(&self, path: &Path) -> bool {
        self.accepted_under(path) == path.device.attachment() && path.device.is_online()
    }

    /// Its good paths, each with the attachment under which it was accepted.
    pub fn good_paths(&self) -> impl Iterator<Item = (&'static Path, Attachment)> {
        let paths = self.paths().iter().map(|path| (path, self.accepted_under(path)));
        paths.filter(|&(path, _)| self.is_good(path))
    }

    /// Whether it has a good path.
    pub fn is_ready(&self) -> bool {
        self.good_paths().next().is_some()
    }

    fn accepted_under(&self, path: &Path) -> Attachment {
        Attachment(self.accepted[path.index].load(Acquire))
    }

    /// Whether the task has accepted `path` and not dropped it. It may have gone bad since.
    pub fn has_accepted(&self, path: &Path) -> bool {
        self.accepted_under(path) != Attachment(0)
    }

    /// The step of accepting `path`, to be done together with a message.
    pub fn accepting(&self, path: &Path, attachment: Attachment) -> Step<'_> {
        Step::storing(&self.accepted[path.index], attachment.0)
    }

    /// The step of dropping `path`, to be done together with a message.
    pub fn dropping(&self, path: &Path) -> Step<'_> {
        Step::storing(&self.accepted[path.index], 0)
    }

    /// Stops using `path`, with no message.
    pub fn drop_path(&self, path: &Path) {
        self.accepted[path.index].store(0, Release);
    }

    /// Stops using every path, with no message.
    pub fn drop_all_paths(&self) {
        for attachment in &self.accepted {
            attachment.store(0, Release);
        }
    }
}

// Its job and its volume.
impl Ucb {
    /// The job that has it. A job that has ended does not count, so one that is made of kernel
    /// tasks frees its devices just by ending.
    pub fn owner(&self) -> Option<Name> {
        self.last_owner().filter(|&job| dispatch::is_active(job))
    }

    /// The job that allocated it and has not freed it, even if that job has ended.
    /// Unlike [`Ucb::owner`], this takes no lock.
    pub fn last_owner(&self) -> Option<Name> {
        let bits = self.owner.load(Acquire);
        (bits != 0).then(|| Name::from_bits(bits))
    }

    /// Gives it to `job`. The caller holds the queue's lock.
    pub fn set_owner(&self, job: Name) {
        self.owner.store(job.to_bits(), Release);
    }

    /// Frees it, if `job` has it.
    pub fn take_from(&'static self, job: Name) {
        let _queue = self.queue.obtain();
        let _ = self.owner.compare_exchange(job.to_bits(), 0, Release, Acquire);
    }

    /// The label of its volume, if it has one.
    pub fn label(&self) -> Option<Label> {
        let id = self.volume_id.load(Acquire);
        (id != 0).then(|| Label {
            name: Name::from_bits(self.volume_name.load(Acquire)),
            id,
            blocks: self.volume_blocks.load(Acquire),
        })
    }

    /// Records which volume it has. The caller holds the queue's lock. If the CPU dies part way,
    /// the UCB is left with no volume, and never with half a label.
    pub fn set_label(&self, label: Option<Label>) {
        self.volume_id.store(0, Release);
        if let Some(Label { name, id, blocks }) = label {
            self.volume_name.store(name.to_bits(), Release);
            self.volume_blocks.store(blocks, Release);
            self.volume_id.store(id, Release);
        }
    }
}

// Telling its task what to do.
impl Ucb {
    pub fn wanted(&self) -> Wanted {
        const BY_NUMBER: [Wanted; 3] = [Wanted::Online, Wanted::Draining, Wanted::Offline];
        BY_NUMBER[self.wanted.load(Acquire) as usize]
    }

    pub fn set_wanted(&self, wanted: Wanted) {
        self.wanted.store(wanted as u64, Release);
    }

    /// The step of setting [`Wanted::Offline`], to be done together with a message.
    pub fn going_offline(&self) -> Step<'_> {
        Step::storing(&self.wanted, Wanted::Offline as u64)
    }

    /// Asks its task for a survey, and returns the request's token, by which to wait for it.
    pub fn ask(&self) -> u64 {
        let request = self.surveys.ask();
        self.wake_task();
        request
    }

    /// Has its task go round its loop once more.
    pub fn wake_task(&self) {
        self.is_called.store(true, Release);
        if let Some(task) = self.task.get() {
            dispatch::notify(task);
        }
    }
}

/// The operator knows a UCB by the device number of its drive's first path.
impl fmt::Display for Ucb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.paths()[0].device.fmt(f)
    }
}

/// The drive that SWAP has told a UCB to move to, if any.
///
/// It is one word, so that a [`Step`] can set it. Zero means none, so it holds the drive plus one.
pub struct PendingMove(AtomicU64);

impl PendingMove {
    const NONE: u64 = 0;

    const fn none() -> Self {
        Self(AtomicU64::new(Self::NONE))
    }

    pub fn destination(&self) -> Option<usize> {
        let drive = self.0.load(Acquire).checked_sub(1)?;
        Some(drive as usize)
    }

    /// Orders a move to `drive` and marks `step` done, in one instruction.
    /// It does neither if a move is pending already.
    pub fn order(&self, step: Step<'_>, drive: usize) {
        step.swap(&self.0, Self::NONE, drive as u64 + 1);
    }

    /// Records that the move has been made.
    pub fn clear(&self) {
        self.0.store(Self::NONE, Release);
    }
}
