//! Code that a program makes as it runs, which the loader has not seen.
//!
//! The machine executes whatever can be read, so the kernel hears of such code only when the program
//! asks for leave to execute it. Nothing there is mended, as it cannot be told from data. But if the
//! pages can no longer change, and nothing in them looks faulty, they are safe. Otherwise the job ends.

use super::machine;
use crate::task::{Stop, UserTask};
use core::fmt::Arguments;
use core::ops::Range;
use logic::abend::Abend;
use logic::message::Id;
use mending::Code;
use mending::faults::Faults;
use upper_logic::instruction::length;

/// How many bytes are looked at in one go. It divides a page.
const PIECE: usize = 512;
/// An instruction that begins in a piece can end so far beyond it.
const OVERHANG: usize = size_of::<Code>() - 2;

/// A slight fault is no reason to refuse every just-in-time compiler.
fn grave_faults() -> Faults {
    machine::faults() - Faults::SLIGHT
}

impl UserTask {
    /// Whether the program may have storage in which it can both store and execute.
    pub fn may_have_writable_code(&self) -> bool {
        grave_faults().is_empty()
    }

    /// Tells the user why it may not.
    pub fn explain_writable_code(&self) -> Result<(), Stop> {
        self.explain(format_args!("it asks for storage that is both writable and executable"))
    }

    /// Checks the `pages` that the program is about to execute, and can no longer change.
    pub fn check_new_code(&self, pages: Range<usize>) -> Result<(), Stop> {
        let faults = grave_faults();
        if faults.is_empty() {
            return Ok(());
        }
        for start in pages.step_by(PIECE) {
            self.may_go_on()?;
            let mut bytes = [0; PIECE + OVERHANG];
            let (piece, overhang) = bytes.split_at_mut(PIECE);
            self.space().fetch(start, piece)?;
            // What follows the last page need not be the job's.
            let has_overhang = self.space().fetch(start + PIECE, overhang).is_ok();
            for (offset, &code) in bytes.array_windows().enumerate().step_by(2) {
                let code: Code = code;
                let is_whole = has_overhang || offset + length(code[0]) <= PIECE;
                if is_whole && faults.spoil(code) {
                    let at = start + offset;
                    self.explain(format_args!("it has made a doubtful instruction, at {at:X}"))?;
                    return Err(Abend::NEW_CODE.into());
                }
            }
        }
        Ok(())
    }

    fn explain(&self, deed: Arguments<'_>) -> Result<(), Stop> {
        let why = format_args!("this emulator could get such code wrong; Hyperion runs it");
        self.note(Id::InstructionMissing, &[deed, why])
    }
}
