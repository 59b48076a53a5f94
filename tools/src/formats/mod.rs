//! The bytes and the text that the host and the kernel exchange. Nothing here runs a machine.

pub mod carried;
pub mod disk;
pub mod folder;
mod hex;
mod image;
pub mod job;
mod message;
mod status;
pub(crate) mod symbols;
pub mod text;
pub(crate) mod unwind;

pub use carried::{CORE_ELF, SHIPPED_ELF};
pub use hex::{hex_lines, parse_hex};
pub use image::Image;
pub use message::{Answer, Fact, Message, TaskState};
pub use status::{CpuStatus, Psw};
pub use symbols::{Function, Program};
