//! Following code that is known to be code, and marking each instruction of it.

use super::Search;
use super::flow::{Flow, LINK, Reference, Target, far, flow, is_operation, reference};
use super::notes::{List, Marks};
use core::ops::Range;
use upper_logic::instruction::length;

impl Search<'_> {
    /// Marks the code at `start`, and all that it branches to within the listed function that is in
    /// hand, if one is. Whatever else it leads to goes on a list.
    pub(super) fn follow(&mut self, start: usize) {
        let function = &self.function.clone();
        self.follow_run(start, function);
        while let Some(target) = self.pop(List::Branches) {
            self.follow_run(target, function);
        }
    }

    /// Marks a *run*: instructions that come one after another.
    fn follow_run(&mut self, mut at: usize, function: &Range<usize>) {
        if !self.is_in_code(at) {
            return;
        }
        let end = if function.is_empty() { self.span.end } else { function.end };
        while at < end && !self.has(at, Marks::CODE) {
            let code = self.cache.code(at);
            let next = at + length(code[0]);
            self.mark(at, Marks::START);
            for inside in (at + 2..next).step_by(2) {
                self.mark(inside, Marks::INSIDE);
            }
            self.known_end = self.known_end.max(next);

            match reference(code) {
                Some(Reference::Takes) => self.note_larl(at, far(code, at)),
                Some(Reference::Executes) => self.note_executed(far(code, at)),
                Some(Reference::Touches) => self.mark(far(code, at), Marks::DATA),
                None => {}
            }
            // What the machine would refuse ends the run, unless a recovery routine steps over it.
            if code[0] != 0 && !is_operation(code[0]) {
                return self.push(List::Returns, next);
            }
            let flow = flow(code, at);
            self.note_target(at, flow, function);
            if matches!(flow, Flow::Call { .. } | Flow::ServiceCall) {
                if !self.is_sure_to_return(flow, next, function) {
                    return self.note_return(flow, next);
                }
            } else if !flow.goes_on() {
                return;
            }
            at = next;
        }
    }

    fn note_target(&mut self, at: usize, flow: Flow, function: &Range<usize>) {
        match flow {
            Flow::Branch { target: Target::Computed, .. } => self.mark(at, Marks::JUMPS),
            Flow::Branch { target: Target::At(target), .. }
                if function.contains(&target) && !self.has(target, Marks::CODE) =>
            {
                self.push(List::Branches, target);
            }
            Flow::Branch { target: Target::At(target), .. } => self.note_callee(target),
            Flow::Call { target: Target::At(target), .. } => {
                self.mark(target, Marks::BORDER);
                self.note_callee(target);
            }
            _ => {}
        }
    }

    /// Within a listed function, code follows an ordinary call. But a call that links by another
    /// register, or one before a place whose address is taken, may be a way to step over data.
    fn is_sure_to_return(&mut self, call: Flow, next: usize, function: &Range<usize>) -> bool {
        matches!(call, Flow::Call { link: LINK, .. } | Flow::ServiceCall)
            && !function.is_empty()
            && !self.has(next, Marks::NAMED | Marks::DATA)
    }

    /// Code is at even addresses, so the last bit is free. It says that the call has used up the
    /// link register.
    fn note_return(&mut self, call: Flow, next: usize) {
        let is_link_spent = matches!(call, Flow::Call { link: LINK, .. });
        self.push(List::Returns, next | usize::from(is_link_spent));
    }

    fn note_callee(&mut self, target: usize) {
        if self.is_in_code(target) && !self.has(target, Marks::CODE) {
            self.push(List::Callees, target);
        }
    }

    fn note_larl(&mut self, at: usize, target: usize) {
        self.push(List::Larls, at);
        self.mark(target, Marks::NAMED);
    }

    pub(super) fn note_executed(&mut self, target: usize) {
        if self.is_in_code(target) && self.faults.spoil(self.cache.code(target)) {
            self.push(List::Executed, target);
        }
    }
}
