//! gdb's breakpoints, as traps in the kernel's code. They are there only while the machine runs.
//!
//! A trap is a spin, which takes four bytes. An instruction of two bytes gets a *short trap*
//! instead: a supervisor call, with a spin at the start of its handler. A CPU that is found there
//! is taken back to the instruction, so gdb never sees the difference.

use super::cpus::Cpus;
use super::good_copy::GoodCopy;
use super::step::SPIN;
use super::storage::{Patch, instruction_length};
use crate::formats::Program;
use anyhow::{Context, Result};
use logic::cpus::Cpu;
use std::collections::BTreeSet;
use std::mem;
use std::ops::Range;

/// `SVC 255`.
const SHORT_TRAP: [u8; 2] = [0x0A, 0xFF];
/// `LPSWE 0x140`: a return from a supervisor call.
const RETURN_FROM_SVC: [u8; 4] = [0xB2, 0xB2, 0x01, 0x40];

// Real addresses in a CPU's prefix area.
const SVC_NUMBER: u64 = 0x8B;
const SVC_OLD_PSW: u64 = 0x140;
const SVC_NEW_PSW: u64 = 0x1C0;
/// The first half of a PSW that is disabled, with 64-bit addresses and no translation.
const PLAIN_MASK: u64 = 0x0000_0001_8000_0000;

pub struct Traps {
    program: Program,
    code: Range<u64>,
    svc_handler: u64,
    peer_start: u64,
    /// Where gdb wants breakpoints.
    pub breakpoints: BTreeSet<u64>,
    /// Where the spins and the short traps are, or last were.
    spins: BTreeSet<u64>,
    short_traps: BTreeSet<u64>,
    patches: Vec<Patch>,
    good_copy: GoodCopy,
}

impl Traps {
    pub fn new(program: &Program) -> Result<Self> {
        let start = program.code_of("zarch_ipl")?.start;
        let end = program.functions.last().context("the kernel has no code")?.addresses.end;
        Ok(Self {
            program: program.clone(),
            code: start..end,
            svc_handler: program.code_of("zarch_supervisor_call")?.start,
            peer_start: program.code_of("zarch_peer")?.start,
            breakpoints: BTreeSet::new(),
            spins: BTreeSet::new(),
            short_traps: BTreeSet::new(),
            patches: Vec::new(),
            good_copy: GoodCopy::new(program, start),
        })
    }

    /// Whether one of the kernel's instructions begins at `address`.
    pub fn can_break_at(&self, address: u64) -> bool {
        match self.program.function_at(address) {
            Some(function) => self.program.instructions(function).any(|start| start == address),
            None => self.code.contains(&address) && address.is_multiple_of(2),
        }
    }

    pub fn has_spins(&self) -> bool {
        !self.spins.is_empty()
    }

    pub fn has_spin_at(&self, address: u64) -> bool {
        self.spins.contains(&address)
    }

    pub fn has_trap_at(&self, address: u64) -> bool {
        self.has_spin_at(address) || self.short_traps.contains(&address)
    }

    /// Plants gdb's breakpoints, and one more at `extra`.
    pub fn plant(&mut self, cpus: &mut Cpus, extra: Option<u64>) -> Result<()> {
        let selected = cpus.select_any()?;
        self.spins.clear();
        self.short_traps.clear();
        for &address in self.breakpoints.iter().chain(&extra) {
            let [opcode] = cpus.read_real(address)?;
            if instruction_length(opcode) < SPIN.len() {
                self.short_traps.insert(address);
            } else {
                self.spins.insert(address);
            }
        }
        if !self.short_traps.is_empty() {
            self.prepare_for_short_traps(cpus, selected)?;
        }

        for &address in &self.spins {
            self.patches.push(cpus.patch(address, &SPIN)?);
        }
        for &address in &self.short_traps {
            self.patches.push(cpus.patch(address, &SHORT_TRAP)?);
        }
        for patch in &self.patches {
            self.good_copy.note_change(patch.address);
        }
        self.good_copy.update(cpus)
    }

    fn prepare_for_short_traps(&mut self, cpus: &mut Cpus, selected: Cpu) -> Result<()> {
        self.spins.insert(self.svc_handler);

        // A CPU that has no prefix area yet looks for the handler in absolute zero.
        // The selected CPU reaches that by reverse prefixing.
        let status = cpus.machine.status(selected.address())?.context("the CPU has gone")?;
        let new_psw = [PLAIN_MASK.to_be_bytes(), self.svc_handler.to_be_bytes()].concat();
        cpus.machine.controls().write_real(status.prefix + SVC_NEW_PSW, &new_psw)?;

        // IPL overwrites that PSW. Catching each peer as it starts brings us here again in time.
        self.spins.insert(self.peer_start);
        Ok(())
    }

    /// Puts the code back as it was, and any CPU that has come to a short trap.
    pub fn remove(&mut self, cpus: &mut Cpus) -> Result<()> {
        cpus.select_any()?;
        for patch in &self.patches {
            self.good_copy.note_change(patch.address);
        }
        cpus.undo(mem::take(&mut self.patches))?;
        self.good_copy.update(cpus)?;

        if !self.short_traps.is_empty() {
            for cpu in cpus.running.iter() {
                self.return_from_short_trap(cpus, cpu)?;
            }
        }
        Ok(())
    }

    fn return_from_short_trap(&self, cpus: &mut Cpus, cpu: Cpu) -> Result<()> {
        let psw = cpus.psw(cpu)?;
        if psw.address() != self.svc_handler || psw.is_problem_state() {
            return Ok(());
        }
        let [number] = cpus.read_real(SVC_NUMBER)?;
        let after_call = cpus.read_psw(SVC_OLD_PSW)?.address();
        let call = after_call.wrapping_sub(SHORT_TRAP.len() as u64);
        if number != SHORT_TRAP[1] || !self.short_traps.contains(&call) {
            return Ok(());
        }

        // Only the CPU itself can load a whole PSW, so it is given an instruction that does.
        cpus.machine.controls().write_real(SVC_OLD_PSW + 8, &call.to_be_bytes())?;
        let patch = cpus.patch(self.svc_handler, &RETURN_FROM_SVC)?;
        cpus.step(cpu)?;
        cpus.undo(vec![patch])
    }
}
