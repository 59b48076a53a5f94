//! Holding one of two CPUs at a chosen place in the shipped kernel.

use super::eventually;
use anyhow::{Context, Result};
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::{Machine, SHIPPED_ELF};

/// The instructions of the code that comes from all these functions.
pub fn code_within(info: &DebugInfo, functions: &[&str]) -> impl Iterator<Item = u64> {
    let program = &info.program;
    let all = program.functions.iter().flat_map(|function| program.instructions(function));
    all.filter(|&address| info.is_within(address, functions))
}

/// The first of [`code_within`].
pub fn first_within(info: &DebugInfo, functions: &[&str]) -> Result<u64> {
    let first = code_within(info, functions).next();
    first.with_context(|| format!("the kernel has no code in {functions:?}"))
}

/// The Hercules command that sets a breakpoint at [`first_within`] these functions.
/// Unless recovery is off, a CPU that meets it is taken for dead.
pub fn break_in(functions: &[&str]) -> Result<String> {
    let address = first_within(&DebugInfo::new(SHIPPED_ELF)?, functions)?;
    Ok(format!("b {address:x}"))
}

/// Waits until one of two CPUs is held at the breakpoint, and takes the breakpoint away.
pub fn held_cpu(machine: &mut Machine) -> Result<u16> {
    let mut held = None;
    eventually("the breakpoint", machine.config().patience(), || {
        held = (0..2).find(|&cpu| machine.has_stopped(cpu).unwrap_or(false));
        held.is_some()
    })?;
    machine.hercules("b-")?;
    held.context("it has just been seen")
}

/// Whether the device may still be running a channel program.
pub fn is_busy(machine: &mut Machine, device: u16) -> bool {
    let says_so =
        |line: &String| line.contains(&format!(":{device:04X} ")) && line.contains(" busy");
    machine.hercules("devlist").map_or(true, |list| list.iter().any(says_so))
}
