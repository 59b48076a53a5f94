//! Making up for an emulator that gets some instructions wrong.
//!
//! The kernel tries each doubtful instruction once, to learn the machine's *faults*. When it loads a
//! program, it finds the instructions that have those faults, and puts a *trap* in place of each.
//! When the program comes to a trap, the kernel carries out the instruction itself.
//!
//! This crate has the rules for all that. It never touches the machine, so it is tested on the host.
//! The `mended` module of the `jobs` crate applies it. docs/instructions.md lists the faults.
//!
//! # Reading order
//!
//! 1. `operation`: the instructions that can be mended, and how each is recognised.
//! 2. [`faults`]: which of them this machine gets wrong.
//! 3. [`trap`]: what is put in their place.
//! 4. [`search`]: how they are told from data.
//! 5. [`execution`] and `arithmetic`: their right results. `shortcut` gets the usual ones sooner.
//! 6. [`overflow`]: arithmetic that is left to the machine, and corrected afterwards.
//! 7. [`missing`]: the instructions that an emulator may lack altogether.
#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod arithmetic;
pub mod execution;
pub mod faults;
pub mod missing;
mod operation;
pub mod overflow;
pub mod search;
mod shortcut;
pub mod trap;

/// The bytes of an instruction. If it has fewer than six, the rest mean nothing.
pub type Code = [u8; 6];
