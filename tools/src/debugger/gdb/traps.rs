//! gdb's breakpoints, as traps in the kernel's code. They are there only while the machine runs.
//!
//! A trap is a spin, which takes four bytes. An instruction of two bytes gets a short trap instead.

use super::cpus::Cpus;
use super::good_copy::GoodCopy;
use super::short_trap::{Filter, SHORT_TRAP};
use super::step::SPIN;
use super::storage::{Patch, instruction_length};
use crate::formats::Program;
use anyhow::{Context, Result};
use std::collections::BTreeSet;
use std::mem;
use std::ops::Range;

pub struct Traps {
    program: Program,
    code: Range<u64>,
    filter: Filter,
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
    /// The machine must be at the kernel's first instruction.
    pub fn new(cpus: &mut Cpus, program: &Program) -> Result<Self> {
        let start = program.code_of("zarch_ipl")?.start;
        let end = program.functions.last().context("the kernel has no code")?.addresses.end;
        Ok(Self {
            program: program.clone(),
            code: start..end,
            filter: Filter::install(cpus, program)?,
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
        !self.patches.is_empty()
    }

    pub fn has_spin_at(&self, address: u64) -> bool {
        self.spins.contains(&address) || address == self.filter.spin()
    }

    pub fn has_trap_at(&self, address: u64) -> bool {
        self.spins.contains(&address) || self.short_traps.contains(&address)
    }

    /// Plants gdb's breakpoints, and one more at `extra`.
    pub fn plant(&mut self, cpus: &mut Cpus, extra: Option<u64>) -> Result<()> {
        cpus.select_any()?;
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
            self.patches.push(self.filter.divert(cpus)?);
            // IPL undoes a part of the diversion. Catching each peer as it starts brings us here again in time.
            self.spins.insert(self.peer_start);
        }

        for &address in &self.spins {
            self.patches.push(cpus.patch(address, &SPIN)?);
        }
        for &address in &self.short_traps {
            self.patches.push(cpus.patch(address, &SHORT_TRAP)?);
        }
        for patch in &self.patches {
            self.good_copy.note_change(patch.addresses());
        }
        self.good_copy.update(cpus)
    }

    /// Puts the code back as it was, and any CPU that has come to a short trap.
    pub fn remove(&mut self, cpus: &mut Cpus) -> Result<()> {
        cpus.select_any()?;
        for patch in &self.patches {
            self.good_copy.note_change(patch.addresses());
        }
        cpus.undo(mem::take(&mut self.patches))?;
        self.good_copy.update(cpus)?;

        if !self.short_traps.is_empty() {
            for cpu in cpus.running.iter() {
                self.filter.take_back(cpus, cpu, &self.short_traps)?;
            }
        }
        Ok(())
    }
}
