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

/// A signal, from its sending to the interruption that it caused, if it caused one.
#[derive(Clone, Debug)]
pub struct Arrow {
    pub from: u16,
    pub to: u16,
    pub sent: Time,
    pub taken: Time,
    pub label: String,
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
    /// The lock that was waited for longest comes first.
    pub locks: Vec<Contention>,
}
