//! The trap for an instruction of two bytes, where a spin does not fit.
//!
//! It is a supervisor call with a number of its own. The handler is diverted to a *filter*, which
//! spins for that number and passes any other on. A CPU that is found there is taken back to the
//! instruction, so gdb never sees the difference.

use super::cpus::Cpus;
use super::storage::{Patch, instruction_length};
use crate::formats::Program;
use anyhow::{Context, Result, ensure};
use logic::cpus::Cpu;
use std::collections::BTreeSet;

/// No service has this number. A real call with it would only be slow.
const NUMBER: u8 = 199;
/// The `SVC` instruction.
pub const SHORT_TRAP: [u8; 2] = [0x0A, NUMBER];
/// `LPSWE 0x140`: a return from a supervisor call.
const RETURN_FROM_SVC: [u8; 4] = [0xB2, 0xB2, 0x01, 0x40];

// Real addresses in a CPU's prefix area.
const SVC_NUMBER: u8 = 0x8B;
const SVC_OLD_PSW: u64 = 0x140;
const SVC_NEW_PSW: u64 = 0x1C0;
/// The first half of a PSW that is disabled, with 64-bit addresses and no translation.
const PLAIN_MASK: u64 = 0x0000_0001_8000_0000;

/// The filter lies this far after `zarch_ipl`, in the gap that the kernel leaves for QEMU.
const FILTER_OFFSET: u64 = 0x480;
// Where its second, third and fourth instructions are.
const SPIN: u64 = 4;
const PASS_ON: u64 = 8;
const JUMP_BACK: u64 = 14;
const JUMP_BYTES: usize = 6;

pub struct Filter {
    address: u64,
    handler: u64,
}

/// `JG`: a jump of any distance, which is counted in halfwords.
fn jump(from: u64, to: u64) -> Vec<u8> {
    let halfwords = (to as i32 - from as i32) / 2;
    [&[0xC0, 0xF4], &halfwords.to_be_bytes()[..]].concat()
}

impl Filter {
    /// Writes the filter, before the kernel's first instruction. It stays for good.
    pub fn install(cpus: &mut Cpus, program: &Program) -> Result<Self> {
        let address = program.code_of("zarch_ipl")?.start + FILTER_OFFSET;
        let handler = program.code_of("zarch_supervisor_call")?.start;
        cpus.select_any()?;
        let first_of_handler: [u8; JUMP_BYTES] = cpus.read_real(handler)?;
        ensure!(
            program.function_at(address).is_none()
                && instruction_length(first_of_handler[0]) == JUMP_BYTES,
            "this kernel's assembly is not laid out as vs2mp gdb expects"
        );

        let mut code = vec![0x95, NUMBER, 0x00, SVC_NUMBER]; // CLI: is it the trap's number?
        code.extend([0xA7, 0x84, 0x00, 0x00]); // JE *: if so, spin
        code.extend(first_of_handler); // what the diversion overwrites
        code.extend(jump(address + JUMP_BACK, handler + JUMP_BYTES as u64));
        cpus.machine.controls().write_real(address, &code)?;
        Ok(Self { address, handler })
    }

    /// Where a CPU spins that has come to a short trap.
    pub fn spin(&self) -> u64 {
        self.address + SPIN
    }

    /// Sends every supervisor call through the filter. Some CPU is left selected.
    pub fn divert(&self, cpus: &mut Cpus) -> Result<Patch> {
        // A CPU that has no prefix area yet looks for the handler in absolute zero.
        // Any CPU reaches that by reverse prefixing.
        let cpu = cpus.select_any()?;
        let status = cpus.machine.status(cpu.address())?.context("the CPU has gone")?;
        let new_psw = [PLAIN_MASK.to_be_bytes(), self.handler.to_be_bytes()].concat();
        cpus.machine.controls().write_real(status.prefix + SVC_NEW_PSW, &new_psw)?;

        cpus.patch(self.handler, &jump(self.handler, self.address))
    }

    /// If `cpu` has just executed one of `traps`, takes it back there.
    pub fn take_back(&self, cpus: &mut Cpus, cpu: Cpu, traps: &BTreeSet<u64>) -> Result<()> {
        let psw = cpus.psw(cpu)?;
        let is_in_filter = [self.address, self.spin()].contains(&psw.address());
        if psw.is_problem_state() || !is_in_filter && psw.address() != self.handler {
            return Ok(());
        }
        let [number] = cpus.read_real(SVC_NUMBER.into())?;
        let after_call = cpus.read_psw(SVC_OLD_PSW)?.address();
        let call = after_call.wrapping_sub(SHORT_TRAP.len() as u64);

        if number == NUMBER && traps.contains(&call) {
            // Only the CPU itself can load a whole PSW, so it is given an instruction that does.
            cpus.machine.controls().write_real(SVC_OLD_PSW + 8, &call.to_be_bytes())?;
            let patch = cpus.patch(psw.address(), &RETURN_FROM_SVC)?;
            cpus.step(cpu)?;
            cpus.undo(vec![patch])?;
        } else if is_in_filter {
            // It is a real call, though it may have the same number.
            cpus.machine.controls().set_psw(cpu.address(), self.address + PASS_ON, 0)?;
        }
        Ok(())
    }
}
