//! Having one CPU execute one instruction, while the others are held.

use super::cpus::Cpus;
use super::storage::{instruction_length, room_in_page};
use crate::formats::Psw;
use crate::host::Deadline;
use anyhow::{Context, Result, ensure};
use logic::cpus::Cpu;
use std::time::Duration;

/// `J *`: a jump to itself.
pub const SPIN: [u8; 4] = [0xA7, 0xF4, 0x00, 0x00];

const SIGP: u8 = 0xAE;
const SIGP_LENGTH: u64 = 4;

// The orders that matter here.
const SENSE: u8 = 0x01;
/// Start, and restart.
const STARTS: [u8; 2] = [0x04, 0x06];
/// Stop, stop and store status, and the two resets.
const STOPS: [u8; 4] = [0x05, 0x09, 0x0B, 0x0C];

// Real addresses in a CPU's prefix area.
const EXTERNAL_OLD_PSW: u64 = 0x130;
const IO_OLD_PSW: u64 = 0x170;
const EXTERNAL_NEW_PSW: u64 = 0x1B0;
const MACHINE_CHECK_NEW_PSW: u64 = 0x1E0;
const IO_NEW_PSW: u64 = 0x1F0;

/// A CPU in an enabled wait has had several ticks by then.
const WAITING_TIME: Duration = Duration::from_millis(100);

/// A SIGP instruction's operands.
#[derive(Clone, Copy)]
struct Sigp {
    order: u8,
    target: Cpu,
}

impl Cpus {
    /// Has `cpu` execute one instruction, unless an interruption comes first.
    ///
    /// Someone who is stepping through a task does not want to land in the handler of every tick.
    /// So a CPU that a timer or a device has just interrupted is noted in `interrupted`, and is
    /// shown where it was: see [`Self::shown_psw`].
    pub fn step(&mut self, cpu: Cpu) -> Result<()> {
        self.interrupted[cpu.index()] = None;
        let before = self.psw(cpu)?;
        let sigp = self.next_sigp(cpu, before)?;

        // Hercules would say that a held CPU is stopped, and the kernel would take it for dead.
        // So the instruction is skipped, and given the condition code for "running".
        if let Some(Sigp { order: SENSE, target }) = sigp
            && self.running.contains(target)
            && !self.unsettled.contains(cpu)
        {
            let next = before.address() + SIGP_LENGTH;
            return self.machine.controls().set_psw(cpu.address(), next, 0);
        }

        self.break_everywhere()?;
        // Unless that breakpoint is holding the CPU already, the first start only brings it there.
        if !self.unsettled.contains(cpu) {
            self.advance(cpu)?;
        }
        if self.psw(cpu)? == before && !before.is_wait() {
            self.advance(cpu)?;
        }
        self.take_in()?;
        self.forget_if_halted(cpu)?;
        self.note_interruption(cpu, before)?;

        if let Some(sigp) = sigp {
            let after = self.shown_psw(cpu)?;
            if after.address() == before.address() + SIGP_LENGTH && after.condition_code() == 0 {
                self.follow_order(sigp)?;
            }
        }
        self.settle(cpu)?;
        self.note_interruption(cpu, before)
    }

    /// The PSW of `cpu`, or the one that it had before an interruption took it in mid-step.
    pub fn shown_psw(&mut self, cpu: Cpu) -> Result<Psw> {
        let psw = self.psw(cpu)?;
        match self.interrupted[cpu.index()] {
            Some(old_psw) => self.read_psw(old_psw),
            None => Ok(psw),
        }
    }

    /// Sets Hercules's breakpoint on every instruction. [`Self::settle`] takes it away.
    pub fn break_everywhere(&mut self) -> Result<()> {
        self.machine.controls().break_between(0, u64::MAX)
    }

    /// Starts `cpu`, and waits until the breakpoint has it again.
    fn advance(&mut self, cpu: Cpu) -> Result<()> {
        self.machine.controls().start(cpu.address())?;
        let deadline = self.machine.deadline();
        let last_tick = Deadline::new(WAITING_TIME);
        while !self.machine.controls().selected_has_stopped()? {
            ensure!(!deadline.has_run_out(), self.machine.timeout("one instruction"));
            if last_tick.has_run_out() && self.psw(cpu)?.is_wait() {
                self.machine.controls().stop_selected()?;
                return self.machine.await_stop(cpu.address());
            }
            self.machine.poll(Duration::from_micros(200))?;
        }
        Ok(())
    }

    /// The operands of the instruction that `psw` points to, if that is a SIGP.
    fn next_sigp(&mut self, cpu: Cpu, psw: Psw) -> Result<Option<Sigp>> {
        if psw.is_problem_state() {
            return Ok(None);
        }
        let Some(address) = self.instruction_address(cpu, psw)? else { return Ok(None) };
        let [SIGP, r1_and_r3, high, low] = self.read_real(address)? else { return Ok(None) };

        // Register R3 has the target's address. The order is the last byte of base plus displacement.
        let status = self.machine.status(cpu.address())?.context("the CPU has gone")?;
        let target = Cpu::new(status.registers[usize::from(r1_and_r3 & 0xF)] as u16);
        let base = match usize::from(high >> 4) {
            0 => 0,
            number => status.registers[number],
        };
        let order = (base as u8).wrapping_add(low);
        Ok(target.map(|target| Sigp { order, target }))
    }

    /// Takes note of an order that was accepted while the breakpoint was everywhere.
    fn follow_order(&mut self, Sigp { order, target }: Sigp) -> Result<()> {
        if STARTS.contains(&order) {
            self.catch_started(target)?;
        } else if STOPS.contains(&order) {
            self.machine.await_stop(target.address())?;
            self.set_running(target, false);
            self.interrupted[target.index()] = None;
        }
        Ok(())
    }

    /// Holds a CPU that has just been started, and so runs as far as the breakpoint.
    pub fn catch_started(&mut self, cpu: Cpu) -> Result<()> {
        self.machine.await_stop(cpu.address())?;
        self.set_running(cpu, true);
        self.interrupted[cpu.index()] = None;
        self.forget_if_halted(cpu)?;
        self.settle(cpu)
    }

    /// Takes Hercules's breakpoint away, and leaves `cpu` where it is but stopped in the ordinary way.
    ///
    /// At that breakpoint a CPU misses signals from devices, and will execute its instruction
    /// whatever is done to its PSW. So it is given a spin to execute, and is stopped in that.
    pub fn settle(&mut self, cpu: Cpu) -> Result<()> {
        self.machine.controls().remove_breakpoints()?;
        self.unsettled = self.unsettled.without(cpu);
        if !self.running.contains(cpu) {
            return Ok(());
        }
        let psw = self.psw(cpu)?;
        let Some(address) = self.instruction_address(cpu, psw)? else { return Ok(()) };

        // Hercules has made a copy of an instruction that crosses a page, and would not see the spin.
        let [opcode] = self.read_real(address)?;
        if instruction_length(opcode).max(SPIN.len()) > room_in_page(address) {
            self.unsettled = self.unsettled.with(cpu);
            return Ok(());
        }

        // An interruption may take the CPU out of the spin, so the handlers begin with one too.
        let mut patches = Vec::new();
        if psw.is_enabled() {
            for new_psw in [EXTERNAL_NEW_PSW, IO_NEW_PSW, MACHINE_CHECK_NEW_PSW] {
                let handler = self.read_psw(new_psw)?;
                if !handler.is_wait() {
                    patches.push(self.patch(handler.address(), &SPIN)?);
                }
            }
        }
        patches.push(self.patch(address, &SPIN)?);
        self.machine.controls().start(cpu.address())?;
        self.machine.controls().stop_selected()?;
        self.machine.await_stop(cpu.address())?;
        self.undo(patches)
    }

    /// Notes it if `cpu` has come from the kernel's code to the handler of an external or I/O interruption.
    fn note_interruption(&mut self, cpu: Cpu, before: Psw) -> Result<()> {
        let now = self.psw(cpu)?;
        if now == before || now.is_enabled() || !self.running.contains(cpu) {
            return Ok(());
        }
        for (new_psw, old_psw) in [(EXTERNAL_NEW_PSW, EXTERNAL_OLD_PSW), (IO_NEW_PSW, IO_OLD_PSW)] {
            let old = self.read_psw(old_psw)?;
            if self.read_psw(new_psw)? == now && !old.is_wait() && !old.is_problem_state() {
                self.interrupted[cpu.index()] = Some(old_psw);
            }
        }
        Ok(())
    }
}
