//! Working out what a program check was about, for the abend's message.

use crate::report::Cause;
use crate::task::{Stop, UserTask};
use logic::abend::Abend;
use logic::message::Id;
use mending::missing::Missing;
use mending::trap;
use upper_logic::instruction;
use upper_logic::svc::Fault;
use zarch::dat::PAGE;
use zarch::float;
use zarch::interruption::Context;

impl UserTask {
    /// The data address for which the instruction at `at` has failed. The hardware has given only
    /// its `page`, and for a storage key nothing.
    #[cold]
    pub(super) fn failing_address(
        &self,
        at: u64,
        context: &Context,
        page: Option<usize>,
    ) -> Option<usize> {
        let candidates = match self.fetch_instruction(at) {
            Ok(code) => instruction::operands(code, &context.registers),
            // If the instruction itself cannot be fetched, it is what was wrong.
            Err(_) => [Some(at), None],
        };
        let mut candidates = candidates.into_iter().flatten().map(|address| address as usize);
        match page {
            Some(page) => candidates.find(|address| address / PAGE == page / PAGE).or(Some(page)),
            // Of two operands, either may be the one.
            None => candidates.next().filter(|_| candidates.next().is_none()),
        }
    }

    /// Tells the user if `fault` has come of an instruction at `at` that real machines have, and
    /// this one lacks. The abend alone would suggest that the program is wrong.
    #[cold]
    pub(super) fn tell_if_missing(
        &self,
        fault: &Fault,
        at: u64,
        context: &Context,
    ) -> Result<(), Stop> {
        let code = self.fetch_instruction(at).and_then(|code| {
            let executed = trap::executed(code, at, &context.registers);
            executed.map_or(Ok(code), |(target, _)| self.fetch_instruction(target))
        });
        let missing = code.ok().and_then(Missing::of).filter(|_| fault.code == Abend::OPERATION);
        let Some(missing) = missing else { return Ok(()) };
        match missing.model() {
            None => {
                let text =
                    format_args!("this emulator lacks {missing}, at {at:X}; Hyperion has it");
                self.note(Id::InstructionMissing, &[text])
            }
            Some(model) => self.note(
                Id::InstructionMissing,
                &[
                    format_args!("this emulator lacks {missing} at {at:X}"),
                    format_args!("it was built for a newer machine, the {model} or later"),
                    format_args!("Hyperion 4.9 runs it; docs/linux.md has a way to build for z196"),
                ],
            ),
        }
    }
}

/// What else is known of the program check that is `fault`.
pub(super) fn cause_of(fault: &Fault) -> Cause {
    if fault.code != Abend::DATA {
        return Cause::Unknown;
    }
    // The program's floating-point control register is still in the CPU, with the code in it.
    let [_, _, code, _] = float::control().to_be_bytes();
    Cause::Data(code)
}
