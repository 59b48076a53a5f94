//! Storage, as one CPU sees it: through its address translation if that is on, and then its prefix.

use super::cpus::Cpus;
use crate::formats::Psw;
use anyhow::{Context, Result};
use logic::cpus::Cpu;
use std::ops::Range;

pub const PAGE: u64 = 4096;
/// The most that one Hercules command stores.
const LONGEST_STORE: usize = 32;

/// Bytes that have been replaced for a while.
pub struct Patch {
    address: u64,
    original: Vec<u8>,
}

impl Patch {
    pub fn addresses(&self) -> Range<u64> {
        self.address..self.address + self.original.len() as u64
    }
}

impl Cpus {
    /// Fills as much of `buffer` as lies in the first page, and returns how much that is.
    pub fn read(&mut self, cpu: Cpu, address: u64, buffer: &mut [u8]) -> Result<usize> {
        let length = buffer.len().min(room_in_page(address));
        let real = self.real_address(cpu, address)?;
        let bytes = self.machine.real_storage(real..real + length as u64)?;
        buffer[..length].copy_from_slice(&bytes);
        Ok(length)
    }

    /// No protection applies, so this can change the kernel's code too.
    pub fn write(&mut self, cpu: Cpu, mut address: u64, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let length = bytes.len().min(room_in_page(address)).min(LONGEST_STORE);
            let real = self.real_address(cpu, address)?;
            self.machine.controls().write_real(real, &bytes[..length])?;
            address += length as u64;
            bytes = &bytes[length..];
        }
        Ok(())
    }

    /// Leaves `cpu` selected.
    fn real_address(&mut self, cpu: Cpu, address: u64) -> Result<u64> {
        let size = u64::from(self.machine.config().storage) << 20;
        let page = address / PAGE * PAGE;
        let frame = self.machine.controls().translate(cpu.address(), page)?;
        // Without 64-bit addressing, Hercules might drop the high bits of an address.
        let is_reachable = address < 1 << 31 || matches!(self.psw(cpu)?, Psw::Long(..));
        let frame = frame.filter(|&frame| frame < size && is_reachable);
        let frame = frame.with_context(|| format!("{cpu} has no storage at {address:X}"))?;
        Ok(frame + address % PAGE)
    }

    /// The real address of the instruction that `psw` points to, if it has one. Leaves `cpu` selected.
    pub fn instruction_address(&mut self, cpu: Cpu, psw: Psw) -> Result<Option<u64>> {
        if psw.is_wait() {
            return Ok(None);
        }
        // A program has a space of its own. The kernel's addresses translate to themselves.
        if psw.is_problem_state() {
            return self.machine.controls().translate(cpu.address(), psw.address());
        }
        self.machine.controls().select(cpu.address())?;
        let size = u64::from(self.machine.config().storage) << 20;
        Ok(Some(psw.address()).filter(|&address| address < size))
    }

    /// Reads at a real address of the selected CPU.
    pub fn read_real<const N: usize>(&mut self, address: u64) -> Result<[u8; N]> {
        let bytes = self.machine.real_storage(address..address + N as u64)?;
        Ok(bytes.try_into().expect("it has the length that was asked for"))
    }

    /// Reads a doubleword at a real address of the selected CPU.
    pub fn read_doubleword(&mut self, address: u64) -> Result<u64> {
        self.read_real(address).map(u64::from_be_bytes)
    }

    /// Reads a PSW that is stored at a real address of the selected CPU.
    pub fn read_psw(&mut self, address: u64) -> Result<Psw> {
        let bits = u128::from_be_bytes(self.read_real(address)?);
        Ok(Psw::Long((bits >> 64) as u64, bits as u64))
    }

    /// Stores `bytes` at a real address of the selected CPU.
    pub fn patch(&mut self, address: u64, bytes: &[u8]) -> Result<Patch> {
        let original = self.machine.real_storage(address..address + bytes.len() as u64)?;
        self.machine.controls().write_real(address, bytes)?;
        Ok(Patch { address, original })
    }

    /// Undoes the latest first, as they may overlap.
    pub fn undo(&mut self, patches: Vec<Patch>) -> Result<()> {
        for patch in patches.iter().rev() {
            self.machine.controls().write_real(patch.address, &patch.original)?;
        }
        Ok(())
    }
}

pub fn room_in_page(address: u64) -> usize {
    (PAGE - address % PAGE) as usize
}

/// The first two bits of an instruction give its length.
pub fn instruction_length(opcode: u8) -> usize {
    [2, 4, 4, 6][usize::from(opcode >> 6)]
}
