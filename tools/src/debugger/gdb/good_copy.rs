//! Keeping the kernel from taking the traps for damage.
//!
//! After a program check the kernel compares its code with a copy that it made at IPL, and mends
//! what differs (`supervisor/src/recovery/refresh.rs`). So whatever a trap does to the code is done
//! to the copy too, and to its page's checksum. Real damage is still found, and mended.

use super::cpus::Cpus;
use crate::formats::Program;
use anyhow::Result;
use std::collections::BTreeSet;
use std::ops::Range;

// The kernel's variable is a `spin::Once` of two slices: the copy, and the checksums. These are its offsets.
const POINTER: u64 = 0;
const LENGTH: u64 = 8;
const CHECKSUMS: u64 = 16;
const PAGES: u64 = 24;
const STATE: u64 = 32;
const PAGE: u64 = 4096;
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
        let copy_bytes = 8 * cpus.read_doubleword(variable + LENGTH)?;
        let checksums = cpus.read_doubleword(variable + CHECKSUMS)?;
        let code_end = self.code_start + PAGE * cpus.read_doubleword(variable + PAGES)?;

        while let Some(address) = self.changed.pop_first() {
            // The words that share a place in the copy add up to what is there, but for the change.
            let offset = address - self.code_start;
            let place = offset % copy_bytes;
            let mut change = cpus.read_doubleword(copy + place)?;
            for sharer in (self.code_start + place..code_end).step_by(copy_bytes as usize) {
                change ^= cpus.read_doubleword(sharer)?;
            }
            flip(cpus, copy + place, change)?;
            // A checksum has each doubleword rotated once for every one that follows it in its page.
            let following = (PAGE - offset % PAGE) / 8 - 1;
            flip(cpus, checksums + offset / PAGE * 8, change.rotate_left(following as u32))?;
        }
        Ok(())
    }
}

/// Inverts these `bits` of the doubleword at `address`.
fn flip(cpus: &mut Cpus, address: u64, bits: u64) -> Result<()> {
    let word = cpus.read_doubleword(address)? ^ bits;
    cpus.machine.controls().write_real(address, &word.to_be_bytes())
}
