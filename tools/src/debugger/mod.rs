//! Looking into the kernel and its jobs from outside, with the help of their debugging information.

pub mod debuginfo;
pub mod dump;
#[cfg(feature = "whole")]
pub mod gdb;
pub mod job;
#[cfg(feature = "whole")]
pub mod step;
pub mod timeline;
