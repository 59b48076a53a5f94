//! Looking into the kernel from outside, with the help of its debugging information.

pub mod debuginfo;
pub mod dump;
#[cfg(feature = "whole")]
pub mod gdb;
#[cfg(feature = "whole")]
pub mod step;
pub mod timeline;
