//! Looking into the kernel from outside, with the help of its debugging information.

pub mod debuginfo;
pub mod dump;
pub mod gdb;
pub mod step;
pub mod timeline;
