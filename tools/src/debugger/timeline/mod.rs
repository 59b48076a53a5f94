//! What each CPU did, from the kernel's trace table.

#[cfg(feature = "whole")]
mod build;
#[cfg(feature = "whole")]
mod export;
mod table;

pub use table::Table;

use serde::Serialize;

/// Of the data in a page, and of the Chrome trace's metadata.
pub const FORMAT_VERSION: u32 = 2;

/// Nanoseconds from the oldest entry.
pub type Time = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A unit of work has the CPU.
    Run,
    Idle,
    /// The CPU acts as one that has died.
    Adoption,
    /// The CPU holds a spin lock, or spins for one.
    Hold,
    Spin,
    Interruption,
    /// An event that is always recorded, as at IPL or in recovery.
    Milestone,
    Death,
    /// A step of recovery, in the lane of the CPU that died.
    Phase,
    Dead,
    /// A job has taken one. It is shown on the CPU that finished it.
    Checkpoint,
    /// The part of a [`Kind::Run`] whose work a rollback has thrown away.
    Lost,

    // The rest are in the row of a task.
    /// It is on a CPU.
    Turn,
    /// It wants a CPU.
    Ready,
    Wait,
    /// It holds LOCAL or CMS, or is suspended for one.
    Own,
    Suspension,
}

/// A unit of work.
#[derive(Clone, Debug, Serialize)]
pub struct Task {
    /// Its name as a thread, or else as a unit; with a number, if another has that name too.
    pub label: String,
    /// Its name as a unit. For a job's task, that is the job's.
    pub unit: String,
    /// Its id, if it is a thread of a Linux program.
    pub thread: Option<u64>,
    pub has_row: bool,
}

/// Something in the lane of a physical CPU, or in the row of a task. An instant ends when it starts.
#[derive(Clone, Debug)]
pub struct Span {
    pub kind: Kind,
    pub cpu: u16,
    /// Its place in [`Timeline::tasks`].
    pub task: Option<usize>,
    /// For a lock's bar: how many rows of such bars are above it.
    pub depth: usize,
    pub start: Time,
    pub end: Time,
    /// It had not finished when recording ended.
    pub is_cut: bool,
    pub label: String,
    pub detail: String,
}

/// A signal, from its sending to its interruption or its answer, whichever came first, if any.
#[derive(Clone, Debug)]
pub struct Arrow {
    pub from: u16,
    pub to: u16,
    pub sent: Time,
    pub taken: Time,
    pub label: String,
}

/// A held spin lock passes from one lane to another, as a survivor takes on its holder's identity.
#[derive(Clone, Debug, Serialize)]
pub struct Handover {
    pub from: u16,
    pub to: u16,
    /// Those of the lock's bars in the two lanes.
    pub depth: usize,
    pub to_depth: usize,
    pub time: Time,
    pub label: String,
    pub detail: String,
}

/// One task ends the wait of another.
#[derive(Clone, Debug)]
pub struct Wake {
    pub from: usize,
    pub to: usize,
    pub time: Time,
    pub label: String,
}

/// A job goes back to its last checkpoint.
#[derive(Clone, Debug, Serialize)]
pub struct Rollback {
    /// The CPU that put the job back, and when.
    pub cpu: u16,
    pub time: Time,
    /// When the work that is thrown away began.
    pub back_to: Time,
    pub label: String,
}

/// Something worth seeing that happened during a spin. The page has a button for it.
#[derive(Clone, Debug, Serialize)]
pub struct Highlight {
    pub title: &'static str,
    /// What happened, where and when.
    pub note: String,
    pub cpu: u16,
    pub time: Time,
    /// When the spin began, and when its lock was next released.
    pub start: Time,
    pub end: Time,
}

/// How one lockword was used.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Contention {
    pub lock: String,
    pub obtains: u64,
    #[serde(flatten)]
    pub waiting: Waiting,
    pub held: Time,
    pub longest_hold: Time,
    /// It was held when recording ended.
    pub is_hold_cut: bool,
}

/// A word of a program's on which its threads have slept: a mutex, a condition variable or the like.
/// The kernel is not told who holds it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Futex {
    pub futex: String,
    #[serde(flatten)]
    pub waiting: Waiting,
}

/// All the waits for one lock or futex.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Waiting {
    pub waits: u64,
    pub waited: Time,
    pub longest_wait: Time,
    pub longest_wait_start: Time,
    /// One of them had not finished when recording ended.
    pub is_wait_cut: bool,
}

impl Waiting {
    /// Counts one more.
    pub fn add(&mut self, start: Time, end: Time, is_cut: bool) {
        self.waits += 1;
        self.waited += end - start;
        self.is_wait_cut |= is_cut;
        if end - start >= self.longest_wait {
            self.longest_wait = end - start;
            self.longest_wait_start = start;
        }
    }
}

#[derive(Default)]
pub struct Timeline {
    pub events: usize,
    pub overwritten: u64,
    pub end: Time,
    /// When locks, signals and dispatches were being recorded.
    pub detailed: Vec<[Time; 2]>,
    pub tasks: Vec<Task>,
    /// In order of their starts.
    pub spans: Vec<Span>,
    pub arrows: Vec<Arrow>,
    pub wakes: Vec<Wake>,
    pub handovers: Vec<Handover>,
    pub rollbacks: Vec<Rollback>,
    /// The first of each title.
    pub highlights: Vec<Highlight>,
    /// The lock that was waited for longest comes first.
    pub locks: Vec<Contention>,
    /// In the same order.
    pub futexes: Vec<Futex>,
}
