//! Looking into a user's job: its threads, their registers and its storage.

mod in_dump;
mod orders;
mod report;
#[cfg(feature = "whole")]
pub mod step;

pub use in_dump::report_jobs;
pub use orders::{Orders, Piece, StoppedJob};
pub use report::{Report, describe_wait, name_of};
