//! What each CPU did, from the kernel's trace table.

mod build;
mod export;
mod table;

pub use table::Table;

use serde::Serialize;

/// Of the data in a page, and of the Chrome trace's metadata.
pub const FORMAT_VERSION: u32 = 1;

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
    /// A unit holds LOCAL or CMS, or is suspended for one. It is shown on the CPU where it asked.
    Own,
    Suspension,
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
}

/// Something in the lane of a physical CPU. An instant ends when it starts.
#[derive(Clone, Debug)]
pub struct Span {
    pub kind: Kind,
    pub cpu: u16,
    /// For a hold or a spin: how many spin locks the CPU had already.
    pub depth: usize,
    pub start: Time,
    pub end: Time,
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
    /// That of the lock's bar, in both lanes.
    pub depth: usize,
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
    pub waits: u64,
    pub waited: Time,
    pub longest_wait: Time,
    pub held: Time,
    pub longest_hold: Time,
}

#[derive(Default)]
pub struct Timeline {
    pub events: usize,
    pub overwritten: u64,
    pub end: Time,
    /// When locks, signals and dispatches were being recorded.
    pub detailed: Vec<[Time; 2]>,
    /// In order of their starts.
    pub spans: Vec<Span>,
    pub arrows: Vec<Arrow>,
    pub handovers: Vec<Handover>,
    pub rollbacks: Vec<Rollback>,
    /// The first of each title.
    pub highlights: Vec<Highlight>,
    /// The lock that was waited for longest comes first.
    pub locks: Vec<Contention>,
}
