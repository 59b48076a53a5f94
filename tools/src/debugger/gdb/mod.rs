//! The other end of gdb's remote protocol: a Hercules machine, with a thread for each CPU.
//!
//! Hercules has one range of breakpoints, and a CPU that meets it looks dead to its peers. So that
//! is used only to step. One of gdb's breakpoints is a *trap* instead: a jump to itself, planted
//! in the kernel's code. A CPU that comes to it spins there, alive, until all are stopped at once.
//!
//! | File, in reading order | Job |
//! |---|---|
//! | `cpus` | Stops and starts the CPUs together, and knows which of them the kernel has running |
//! | `storage` | Reads and changes storage, as one CPU sees it |
//! | `step` | Has one CPU execute one instruction |
//! | `good_copy` | Keeps the kernel from taking the traps for damage |
//! | `short_trap` | Has a trap for the instructions that are too short for a spin |
//! | `traps` | Plants the traps, and finds the CPUs that have come to them |
//! | `runner` | Carries out gdb's "step" and "continue" |
//! | `monitor` | Carries out gdb's `monitor` command |
//! | `registers` | Describes the registers to gdb, and reads and changes them |
//! | `target` | Offers all that to the `gdbstub` crate |
//! | `server` | Talks to gdb |
//! | `symbols` | Makes the file from which gdb reads the kernel's symbols |

mod cpus;
mod good_copy;
mod monitor;
mod registers;
mod runner;
mod server;
mod short_trap;
mod step;
mod storage;
mod symbols;
mod target;
mod traps;

pub use monitor::Request;
pub use registers::describe_registers;
pub use server::{Session, StopReason, print_reply, refusal, serve};
pub use symbols::symbol_file;
pub use target::Debuggee;
