//! Working out what a program check was about, for the abend's message.

use super::UserTask;
use super::record::Cause;
use core::fmt::Arguments;
use logic::abend::Abend;
use logic::message::Id;
use mending::missing::Missing;
use mending::{Code, trap};
use upper_logic::instruction;
use upper_logic::svc::Fault;
use zarch::dat::PAGE;
use zarch::float;
use zarch::interruption::Context;

impl UserTask {
    /// The data address for which the instruction at `at` has failed. The hardware has given only
    /// its `page`, or for a protection exception nothing.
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
        let is_it = |&address: &usize| page.is_none_or(|page| address / PAGE == page / PAGE);
        candidates.into_iter().flatten().map(|address| address as usize).find(is_it).or(page)
    }

    /// The bytes of the program's instruction at `at`.
    pub(crate) fn fetch_instruction(&self, at: u64) -> Result<Code, Fault> {
        let (at, mut code) = (at as usize, Code::default());
        // The next page may not be the job's, so it is touched only if the instruction goes on there.
        let in_page = code.len().min(PAGE - at % PAGE);
        self.space().fetch(at, &mut code[..in_page])?;
        let length = instruction::length(code[0]);
        if length > in_page {
            self.space().fetch(at, &mut code[..length])?;
        }
        Ok(code)
    }

    /// Tells the user if `fault` has come of an instruction at `at` that real machines have, and
    /// this one lacks. The abend alone would suggest that the program is wrong.
    #[cold]
    pub(super) fn tell_if_missing(&self, fault: &Fault, at: u64, context: &Context) {
        let code = self.fetch_instruction(at).and_then(|code| {
            let executed = trap::executed(code, at, &context.registers);
            executed.map_or(Ok(code), |(target, _)| self.fetch_instruction(target))
        });
        let missing = code.ok().and_then(Missing::of).filter(|_| fault.code == Abend::OPERATION);
        let Some(missing) = missing else { return };
        let say = |text: Arguments<'_>| self.note(Id::InstructionMissing, text);
        match missing.model() {
            None => say(format_args!("this emulator lacks {missing}, at {at:X}; Hyperion has it")),
            Some(model) => {
                say(format_args!("this emulator lacks {missing} at {at:X}"));
                say(format_args!("it was built for a newer machine, the {model} or later"));
                say(format_args!(
                    "Hyperion 4.9 runs it; docs/linux.md has a way to build for z196"
                ));
            }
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
