//! Keeping the kernel from taking the traps for damage.
//!
//! After a program check the kernel compares its code with a copy that it made at IPL, and mends
//! what differs (`supervisor/src/recovery/refresh.rs`). So whatever a trap does to the code is done
//! to the copy too, and to the copy's checksum. Real damage is still found, and mended.

use super::cpus::Cpus;
use crate::formats::Program;
use anyhow::Result;
use std::collections::BTreeSet;
use std::ops::Range;

// The kernel's variable is a `spin::Once` of the copy's slice and checksum. These are its offsets.
const POINTER: u64 = 0;
const LENGTH: u64 = 8;
const CHECKSUM: u64 = 16;
const STATE: u64 = 24;
/// The state of a `spin::Once` that has its value.
const COMPLETE: u8 = 2;

pub struct GoodCopy {
    /// `None` if this kernel keeps no copy.
    variable: Option<u64>,
    /// The address of the first doubleword that the kernel copies.
    code_start: u64,
    /// The doublewords of code that have changed since the copy last matched them.
    /// A trap that was there while IPL made the copy is in the copy too.
    changed: BTreeSet<u64>,
}

impl GoodCopy {
    pub fn new(program: &Program, code_start: u64) -> Self {
        let variable = program.data("supervisor::recovery::refresh::COPY").ok();
        Self { variable: variable.map(|range| range.start), code_start, changed: BTreeSet::new() }
    }

    /// Notes that a trap has been planted at `addresses`, or removed.
    pub fn note_change(&mut self, addresses: Range<u64>) {
        self.changed.extend(addresses.map(|address| address / 8 * 8));
    }

    /// Makes the copy match the code, if IPL has made it yet. Some CPU must be selected.
    pub fn update(&mut self, cpus: &mut Cpus) -> Result<()> {
        let Some(variable) = self.variable else { return Ok(()) };
        if self.changed.is_empty() || cpus.read_real(variable + STATE)? != [COMPLETE] {
            return Ok(());
        }
        let copy = cpus.read_doubleword(variable + POINTER)?;
        let length = cpus.read_doubleword(variable + LENGTH)?;
        let mut checksum = cpus.read_doubleword(variable + CHECKSUM)?;

        while let Some(address) = self.changed.pop_first() {
            let offset = address - self.code_start;
            let in_code = cpus.read_doubleword(address)?;
            let in_copy = cpus.read_doubleword(copy + offset)?;
            cpus.machine.controls().write_real(copy + offset, &in_code.to_be_bytes())?;
            // The checksum has each doubleword rotated once for every one that follows it.
            let following = length.wrapping_sub(offset / 8 + 1);
            checksum ^= (in_code ^ in_copy).rotate_left(following as u32);
        }
        cpus.machine.controls().write_real(variable + CHECKSUM, &checksum.to_be_bytes())
    }
}
