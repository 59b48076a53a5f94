//! Breakpoints and the instruction trace. Each has one range of addresses, for all CPUs.
//!
//! A CPU at a breakpoint executes that instruction when it is stopped, restarted, reset or removed.
//! It may also keep stale address translations, which on 3.13 a `stop` and a `start` clear.

use super::{Controls, replies};
use anyhow::Result;
use std::ops::Range;
use std::time::Duration;

impl Controls<'_> {
    /// Leaves the registers out of the lines that breakpoints and the trace log.
    pub fn log_no_registers(&mut self) -> Result<()> {
        self.tell("traceopt noregs")
    }

    /// A CPU stops before the instruction, but still executes it if it is then reset or removed.
    pub fn break_at(&mut self, address: u64) -> Result<()> {
        self.tell(&format!("b {address:x}"))
    }

    /// As [`Self::break_at`], for every instruction from `first` to `last`.
    pub fn break_between(&mut self, first: u64, last: u64) -> Result<()> {
        self.tell(&format!("b {first:x}-{last:x}"))
    }

    pub fn remove_breakpoints(&mut self) -> Result<()> {
        self.tell("b-")
    }

    /// Logs each instruction at these addresses, as it is executed.
    pub fn start_trace(&mut self, addresses: Range<u64>) -> Result<()> {
        self.tell(&format!("t+ {:x}-{:x}", addresses.start, addresses.end - 1))
    }

    pub fn end_trace(&mut self) -> Result<()> {
        self.tell("t-")
    }

    /// Slows the TOD clock and the timers.
    pub fn slow_clock(&mut self, factor: u32) -> Result<()> {
        self.tell(&format!("toddrag {factor}"))
    }

    /// Sets how often the emulator looks whether a timer has run out.
    pub fn set_timer_interval(&mut self, interval: Duration) -> Result<()> {
        self.tell(&format!("timerint {}", interval.as_micros()))
    }

    /// The mnemonic and operands of the instruction at a real address of `cpu`.
    pub fn disassemble(&mut self, cpu: u16, address: u64) -> Result<Option<String>> {
        self.select(cpu)?;
        let lines = self.ask(&format!("u R{address:x}.2"))?;
        Ok(lines.iter().find_map(|line| replies::disassembled(line)))
    }
}
