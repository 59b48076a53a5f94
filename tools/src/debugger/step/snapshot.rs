//! The machine as it is at one stop, read from the emulator.

use super::control::{CPUS, Control, Instruction};
use super::milestone::Cast;
use super::run::Race;
use crate::debugger::debuginfo::{Kernel, Storage, name, number};
use crate::formats::CpuStatus;
use anyhow::Result;
use logic::cpus::MAX_CPUS;
use logic::lock::Level;
use serde_json::Value;

/// How much of a stack is read, to find the calls on it.
const STACK_BYTES: u64 = 20 << 10;

pub struct Snapshot<'a> {
    pub cast: Cast<'a>,
    storage: Storage,
    /// `None` for a CPU that has been removed.
    pub cpus: [Option<CpuStatus>; 2],
    /// Whether each is running the kernel.
    pub is_alive: [bool; 2],
    /// The instruction that each is held before, if a breakpoint holds it.
    pub next: [Option<Instruction>; 2],
    /// For each, its instruction's address, and an address in each call that led there.
    pub calls: [Vec<u64>; 2],
    pub tod: u64,
    pub race: Option<Race>,
}

impl<'a> Snapshot<'a> {
    pub fn take(control: &mut Control, cast: Cast<'a>, race: Option<Race>) -> Result<Self> {
        let some_cpu = control.some_cpu();
        let next = CPUS.map(|cpu| control.held(cpu));
        let is_alive = CPUS.map(|cpu| control.is_alive(cpu));
        let machine = &mut control.machine;
        let statics = machine.absolute_storage(0..cast.info.program.end())?;
        let mut snapshot = Self {
            cast,
            storage: Storage(vec![(0, statics)]),
            cpus: [machine.status(0)?, machine.status(1)?],
            is_alive,
            next,
            calls: Default::default(),
            tod: machine.controls().tod_clock(some_cpu)?,
            race,
        };

        // Tasks' control blocks and stacks are not among the kernel's static data.
        let size = u64::from(machine.config().storage) << 20;
        let tcb_bytes = snapshot.kernel().size_of("dispatch::tcb::Tcb")?;
        let mut pieces = Vec::new();
        for cpu in CPUS {
            pieces.push((number(&snapshot.psa(cpu)?["current"]), tcb_bytes));
            if let Some(status) = snapshot.cpus[usize::from(cpu)] {
                pieces.push((status.registers[15], STACK_BYTES));
            }
        }
        for (start, length) in pieces {
            if (cast.info.program.end()..size).contains(&start) {
                let bytes = machine.absolute_storage(start..size.min(start + length))?;
                snapshot.storage.0.push((start, bytes));
            }
        }

        let word = |address| snapshot.storage.word(address);
        let calls = snapshot.cpus.map(|cpu| match cpu {
            Some(status) => cast.info.backtrace(status.psw.address(), status.registers, word),
            None => Vec::new(),
        });
        Ok(Self { calls, ..snapshot })
    }

    pub fn kernel(&self) -> Kernel<'_, 'a> {
        Kernel { info: self.cast.info, storage: &self.storage }
    }

    /// The four bytes at an absolute address.
    pub fn word(&self, address: u64) -> u32 {
        self.storage.at(address).first_chunk().copied().map_or(0, u32::from_be_bytes)
    }

    /// The kernel's part of a logical CPU's prefix area.
    pub fn psa(&self, logical: u16) -> Result<Value> {
        self.kernel().psa(self.cast.info.prefix_area(logical)?)
    }

    /// The logical CPU whose prefix `physical` has, if it has one.
    pub fn logical_cpu_on(&self, physical: u16) -> Option<u16> {
        let prefix = self.cpus[usize::from(physical)]?.prefix;
        CPUS.into_iter().find(|&cpu| self.cast.info.prefix_area(cpu).is_ok_and(|it| it == prefix))
    }

    /// The name of the unit of work that a logical CPU is running.
    pub fn current_unit(&self, logical: u16) -> Result<Option<String>> {
        let tcb = number(&self.psa(logical)?["current"]);
        if tcb == 0 {
            return Ok(None);
        }
        Ok(Some(name(&self.kernel().value("dispatch::tcb::Tcb", tcb)?["identity"]["name"])))
    }

    /// The CPU that a lockword or a claim names.
    pub fn cpu_named_by(word: u32) -> Option<u16> {
        (word != 0).then_some(word as u16 % MAX_CPUS as u16)
    }

    pub fn holder_of(&self, lockword: u64) -> Option<u16> {
        Self::cpu_named_by(self.word(lockword))
    }

    /// The spin locks that a logical CPU holds. Its PSA lists more, for a moment, so the lockwords decide.
    pub fn locks_of(&self, logical: u16) -> Result<Vec<(Level, u64)>> {
        let is_held = |&(_, lockword): &(Level, u64)| self.holder_of(lockword) == Some(logical);
        Ok(Kernel::locks(&self.psa(logical)?).filter(is_held).collect())
    }

    /// Whether a logical CPU is waiting for that lock.
    fn waits_for(&self, logical: u16, lockword: u64) -> Result<bool> {
        if self.holder_of(lockword) == Some(logical) {
            return Ok(false);
        }
        let noted = number(&self.psa(logical)?["spins_for"]);
        if noted != 0 {
            return Ok(noted == lockword);
        }
        // The PSA says so only after the first few tries. Until then, the calls show that
        // it is spinning, which must be for a lock of the other CPU's.
        let Some(physical) =
            CPUS.into_iter().find(|&cpu| self.logical_cpu_on(cpu) == Some(logical))
        else {
            return Ok(false);
        };
        let is_spin = |&call: &u64| self.cast.info.is_within(call, &["RawLock::spin"]);
        let is_spinning = self.calls[usize::from(physical)].iter().any(is_spin);
        Ok(is_spinning
            && matches!(self.locks_of(1 - logical)?[..], [(_, only)] if only == lockword))
    }

    /// A line with a lockword, its holder and its waiters.
    pub fn describe_lock(&self, name: &str, lockword: u64) -> Result<String> {
        let mut line =
            format!("The lockword of {name}, at {lockword:X}, is {:X}: ", self.word(lockword));
        match self.holder_of(lockword) {
            Some(holder) => line += &format!("held by CPU {holder}"),
            None => line += "free",
        }
        for cpu in CPUS {
            if self.waits_for(cpu, lockword)? {
                line += &format!("; CPU {cpu} waits for it");
            }
        }
        Ok(line)
    }
}
