//! Working out what a program check was about, for the abend's message.

use super::UserTask;
use super::record::Cause;
use logic::abend::Abend;
use logic::instruction;
use logic::svc::Fault;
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
        let mut code = [0; 6];
        let is_fetched = self.space().fetch(at as usize, &mut code[..1]).is_ok() && {
            let length = instruction::length(code[0]);
            self.space().fetch(at as usize, &mut code[..length]).is_ok()
        };
        // If the instruction itself cannot be fetched, it is what was wrong.
        let candidates = if is_fetched {
            instruction::operands(code, &context.registers)
        } else {
            [Some(at), None]
        };
        let is_it = |&address: &usize| page.is_none_or(|page| address / PAGE == page / PAGE);
        candidates.into_iter().flatten().map(|address| address as usize).find(is_it).or(page)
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
