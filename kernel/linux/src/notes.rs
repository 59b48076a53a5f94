//! What is kept of a process in a page of its own, which its program cannot reach.
//!
//! These tables are large and seldom used. In the job's storage they cost nothing until they are
//! touched, and begin as zeros. A thread takes [its turn](crate::process::Process::noting) to change them.

use core::ops::Range;
use jobs::{PERSONALITY_PAGES, UserTask};
use upper_logic::svc::Fault;

/// For each of the 64 signals, the 32 bytes that `sigaction` last gave for it.
pub const ACTIONS: Range<usize> = 0..64 * 32;
/// For each call, a byte that says whether it has been named as not served.
pub const NAMED_CALLS: Range<usize> = ACTIONS.end..ACTIONS.end + 512;
/// The interval that `setitimer` last gave, as two doublewords.
pub const ALARM_INTERVAL: Range<usize> = NAMED_CALLS.end..NAMED_CALLS.end + 16;
/// A byte that says whether the user has been told that the job has no folder.
pub const TOLD_OF_FOLDER: usize = ALARM_INTERVAL.end;
/// The same for why it may not have storage that is both writable and executable.
pub const TOLD_OF_CODE: usize = TOLD_OF_FOLDER + 1;

pub fn fetch(task: &UserTask, place: usize, bytes: &mut [u8]) -> Result<(), Fault> {
    task.space().fetch_as_kernel(PERSONALITY_PAGES.start + place, bytes)
}

pub fn store(task: &UserTask, place: usize, bytes: &[u8]) -> Result<(), Fault> {
    task.space().store_as_kernel(PERSONALITY_PAGES.start + place, bytes)
}
