//! Where a job stands with its checkpoints. [`crate::rollback`] tells how the phases are used.

use core::ops::RangeInclusive;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use logic::dispatch::UnitId;
use logic::tod::MICROSECOND;
use supervisor::clock;
use supervisor::recovery::Progress;

/// A time that never comes.
pub const NEVER: u64 = u64::MAX;

/// What a job as a whole is doing. Each phase but the first names the task that leads it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Running,
    /// Its tasks are coming to rest, for a checkpoint.
    Stopping(UnitId),
    /// The new checkpoint counts, and what belongs to it is being put away.
    Committing(UnitId),
    /// Its tasks are dropping what they were doing, for a rollback.
    Unwinding(UnitId),
    /// It is being put back as it was at the checkpoint.
    Restoring(UnitId),
}

/// A job's phase, and the number of its last checkpoint. They are one word, so one swap commits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Standing {
    /// Checkpoints count from 1.
    pub checkpoint: u64,
    pub phase: Phase,
}

impl Standing {
    // From the right, the word has a byte for the phase, two for its leader, and then the number.
    const LEADER_SHIFT: u32 = 8;
    const NUMBER_SHIFT: u32 = 24;

    pub fn to_bits(self) -> u64 {
        let (kind, leader) = match self.phase {
            Phase::Running => (0, UnitId::from_bits(0)),
            Phase::Stopping(leader) => (1, leader),
            Phase::Committing(leader) => (2, leader),
            Phase::Unwinding(leader) => (3, leader),
            Phase::Restoring(leader) => (4, leader),
        };
        let leader = u64::from(leader.to_bits());
        self.checkpoint << Self::NUMBER_SHIFT | leader << Self::LEADER_SHIFT | kind
    }

    #[inline]
    fn from_bits(bits: u64) -> Self {
        let leader = UnitId::from_bits((bits >> Self::LEADER_SHIFT) as u32);
        let phase = match bits as u8 {
            0 => Phase::Running,
            1 => Phase::Stopping(leader),
            2 => Phase::Committing(leader),
            3 => Phase::Unwinding(leader),
            _ => Phase::Restoring(leader),
        };
        Self { checkpoint: bits >> Self::NUMBER_SHIFT, phase }
    }

    /// The same checkpoint, in another phase.
    pub fn with(self, phase: Phase) -> Self {
        Self { phase, ..self }
    }
}

/// What the table of jobs has about a job's checkpoints. Its times are steady ones.
pub struct Checkpoints {
    is_on: AtomicBool,
    /// A job that takes checkpoints only in order to [stop](crate::orders) cannot go back to them.
    pub can_roll_back: AtomicBool,
    /// Its [`Standing`].
    pub word: AtomicU64,
    /// When the job last went on from a checkpoint.
    pub since: AtomicU64,
    /// What the last checkpoint is thought to have cost.
    pub cost: AtomicU64,
    /// What the copies of pages have cost since then.
    pub copying: AtomicU64,
    /// How often the time between checkpoints is halved, because CPUs have failed lately.
    pub haste: AtomicU8,
    /// When something needs the next checkpoint, or [`NEVER`].
    pub wanted_by: AtomicU64,
    /// Counts the rollbacks that have been begun, and those that the operator has been told of.
    pub rollbacks: Progress,
    pub told: Progress,
    pub rollbacks_at_checkpoint: AtomicU64,
}

impl Checkpoints {
    pub const fn new() -> Self {
        Self {
            is_on: AtomicBool::new(false),
            can_roll_back: AtomicBool::new(false),
            word: AtomicU64::new(0),
            since: AtomicU64::new(0),
            cost: AtomicU64::new(0),
            copying: AtomicU64::new(0),
            haste: AtomicU8::new(0),
            wanted_by: AtomicU64::new(0),
            rollbacks: Progress::new(),
            told: Progress::new(),
            rollbacks_at_checkpoint: AtomicU64::new(0),
        }
    }

    /// Makes them those of a new job. If it takes checkpoints, its first is wanted at once.
    pub fn reset(&self, is_on: bool) {
        self.is_on.store(is_on, Release);
        self.can_roll_back.store(is_on, Release);
        self.word.store(0, Release);
        self.copying.store(0, Release);
        self.haste.store(0, Release);
        self.wanted_by.store(if is_on { 0 } else { NEVER }, Release);
        self.rollbacks.reset();
        self.told.reset();
        self.rollbacks_at_checkpoint.store(0, Release);
    }

    /// Has the job take checkpoints from now on, and the next at once.
    pub fn insist(&self) {
        self.is_on.store(true, Release);
        self.want(When::Now);
    }

    /// Whether the job takes checkpoints.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Acquire)
    }

    #[inline]
    pub fn standing(&self) -> Standing {
        Standing::from_bits(self.word.load(Acquire))
    }

    #[inline]
    pub fn phase(&self) -> Phase {
        self.standing().phase
    }

    /// Moves from the standing `old` to `new`, unless another task has moved on. Tells whether it has.
    pub fn change(&self, old: Standing, new: Standing) -> bool {
        self.word.compare_exchange(old.to_bits(), new.to_bits(), AcqRel, Acquire).is_ok()
    }

    /// When something needs a checkpoint, if anything does.
    #[inline]
    pub fn wanted(&self) -> Option<u64> {
        Some(self.wanted_by.load(Acquire)).filter(|&time| time != NEVER)
    }
}

/// How soon a checkpoint is wanted.
#[derive(Clone, Copy)]
pub enum When {
    Now,
    /// Before a person would notice, as for output that is held back.
    Soon,
    /// At the usual time, even if the job is waiting then.
    AsUsual,
}

const MILLISECOND: u64 = 1000 * MICROSECOND;
/// The least and the most time from one checkpoint to the next, for each reason.
const USUAL: RangeInclusive<u64> = 80 * MILLISECOND..=2000 * MILLISECOND;
const SOON: RangeInclusive<u64> = 5 * MILLISECOND..=50 * MILLISECOND;
/// Within those, the time is so many times what the last checkpoint has cost.
const TIMES_THE_COST: u64 = 12;
/// About how long the program check takes that comes before each copy.
const CHECK_TIME: u64 = 5 * MICROSECOND;
/// With this much haste, even the longest of those times is less than a tick.
pub const MOST_HASTE: u8 = 8;

// When the next checkpoint is taken.
impl Checkpoints {
    /// Notes how long it has taken to copy a page at its first store, with any wait for the pager.
    pub fn note_copy(&self, time: u64) {
        self.copying.fetch_add(time + CHECK_TIME, AcqRel);
    }

    /// The time that `when` stands for.
    pub fn time(&self, when: When) -> u64 {
        let limits = match when {
            When::Now => return 0,
            When::Soon => SOON,
            When::AsUsual => USUAL,
        };
        let interval =
            (TIMES_THE_COST * self.cost.load(Acquire)).clamp(*limits.start(), *limits.end());
        self.since.load(Acquire) + (interval >> self.haste.load(Acquire))
    }

    /// Asks for a checkpoint, if the job takes any. The first of its tasks to see the time come takes it.
    pub fn want(&self, when: When) {
        if self.is_on() {
            self.wanted_by.fetch_min(self.time(when), AcqRel);
        }
    }

    /// Asks for a checkpoint if the usual time has come.
    pub fn want_if_due(&self) {
        if self.is_on() && clock::steady() >= self.time(When::AsUsual) {
            self.want(When::Now);
        }
    }

    /// Whether the time has come at which a checkpoint is wanted.
    #[inline]
    pub fn is_due(&self) -> bool {
        self.wanted().is_some_and(|time| clock::steady() >= time)
    }
}
