//! Finding the code that no branch or call leads to: by jump tables, by addresses that the program
//! takes, and in the gaps of a function. Each place must be [proved](super::proof) to be code.

use super::Search;
use super::flow::{self, Flow, Registers, Target, far, flow, is_operation, is_padding};
use super::notes::{List, Marks};
use super::proof::Claim;
use super::unwind::Function;
use core::ops::Range;
use upper_logic::instruction::length;

/// How many instructions after a LARL are looked at, to see what its address is for.
const LOOK_AHEAD: usize = 48;
/// The registers that carry a function's arguments, 2 to 6.
const ARGUMENTS: Registers = 0b111_1100;
/// Compilers begin a function at a multiple of this.
const FUNCTION_ALIGNMENT: usize = 8;
/// A jump table is looked for only if its first case is this near.
const LARGEST_FUNCTION: usize = 256 << 10;
const EXECUTE: u8 = 0x44;

/// The ways to write a jump table: an entry's length, and whether it counts from the table's start.
const TABLE_FORMS: [(usize, bool); 3] = [(8, true), (4, true), (8, false)];

impl Search<'_> {
    /// Follows all that the lists lead to, the surest first, but for the addresses that are taken.
    pub(super) fn settle(&mut self) {
        loop {
            // While one function is followed by itself, those that it calls are left on their list.
            if self.function.is_empty()
                && let Some(callee) = self.pop(List::Callees)
            {
                self.follow(callee);
            } else if let Some(place) = self.pop(List::Returns) {
                self.follow_if_proved(place, Claim::Remainder);
            } else if let Some(larl) = self.item(List::Larls, self.larls_settled) {
                self.larls_settled += 1;
                self.try_as_table(larl);
            } else {
                return;
            }
        }
    }

    /// Follows the cases of a `switch`, if the LARL at `larl` gives the address of its jump table.
    fn try_as_table(&mut self, larl: usize) {
        let table = far(self.cache.code(larl), larl);
        for (length, is_relative) in TABLE_FORMS {
            let origin = if is_relative { table } else { 0 };
            let case = |search: &mut Self, entry| {
                origin.wrapping_add_signed(search.cache.number(entry, length))
            };
            let first = case(self, table);
            if !table.is_multiple_of(length) || !self.is_in_code(first) || first == table {
                continue;
            }
            // Most of what is left points at constants, or at some function that is far away.
            if first >= self.code_end.max(self.known_end) || first.abs_diff(larl) > LARGEST_FUNCTION
            {
                continue;
            }
            let function = self.function_around(larl);
            if !self.has_jump(&function) {
                return;
            }
            for entry in (table..usize::MAX).step_by(length) {
                let case = case(self, entry);
                let is_next_object = entry != table && self.has(entry, Marks::NAMED);
                if is_next_object || !(function.start..=function.end).contains(&case) {
                    break;
                }
                // A case that cannot happen may be given the address of the function's end.
                if case != function.end && !self.follow_if_proved(case, Claim::Case) {
                    break;
                }
            }
        }
    }

    /// Tries each address that the program takes, as a function. Tells whether any was one.
    pub(super) fn try_taken_addresses(&mut self) -> bool {
        self.find_end_of_code();
        let mut has_found = false;
        let (mut larls_seen, mut larls_tried, mut pointers_tried) = (0, 0, 0);
        loop {
            // One use as data outweighs any number of others, so all are seen before any is tried.
            while let Some(larl) = self.item(List::Larls, larls_seen) {
                larls_seen += 1;
                self.see_how_address_is_used(larl);
            }
            let is_code = if let Some(larl) = self.item(List::Larls, larls_tried) {
                larls_tried += 1;
                let address = far(self.cache.code(larl), larl);
                self.try_as_function(address)
            } else if let Some(pointer) = self.item(List::Pointers, pointers_tried) {
                pointers_tried += 1;
                self.try_as_function(pointer) || self.try_as_label(pointer)
            } else {
                return has_found;
            };
            if is_code {
                has_found = true;
                self.settle();
            }
        }
    }

    /// Constants come after the code in its segment, and some may look like a function. So no hint
    /// is taken beyond the known code, but for the instructions that join it without a break.
    pub(super) fn find_end_of_code(&mut self) {
        let mut at = self.known_end.max(self.code_end);
        let mut furthest_target = at;
        self.code_end = at;
        while self.is_in_code(at) && self.take_step() {
            let code = self.cache.code(at);
            if !is_operation(code[0]) || self.has(at, Marks::DATA) {
                // It is no break, if the code has jumped over it.
                if furthest_target <= at {
                    return;
                }
                at = furthest_target;
                continue;
            }
            let flow = flow(code, at);
            if let Flow::Branch { target: Target::At(target), .. }
            | Flow::Call { target: Target::At(target), .. } = flow
                && self.is_in_code(target)
            {
                furthest_target = furthest_target.max(target);
            }
            at += length(code[0]);
            if !flow.goes_on() {
                self.code_end = at;
            }
        }
    }

    /// Whether `address` could be code that is yet to be found.
    fn is_open(&mut self, address: usize) -> bool {
        self.take_step()
            && address < self.code_end
            && self.is_in_code(address)
            && !self.has(address, Marks::CODE | Marks::DATA)
    }

    fn try_as_function(&mut self, address: usize) -> bool {
        if !self.is_open(address) {
            return false;
        }
        // Within a listed function it can only be a label, and that needs a jump to reach it.
        let start = self.start_of_function(address);
        if self.has(start, Marks::LISTED) {
            let function = self.function_around(address);
            return self.has_jump(&function) && self.follow_if_proved(address, Claim::Function);
        }
        let may_be_label =
            !address.is_multiple_of(FUNCTION_ALIGNMENT) || self.has_jump(&(start..address));
        let is_proved = self.follow_if_proved(address, Claim::Function);
        if is_proved && !may_be_label {
            self.mark(address, Marks::BORDER);
        }
        is_proved
    }

    /// For a pointer that may be in a jump table, whose own address the program has had to work out.
    fn try_as_label(&mut self, pointer: usize) -> bool {
        if !self.is_open(pointer) {
            return false;
        }
        let function = self.function_around(pointer);
        self.has_jump(&function) && self.follow_if_proved(pointer, Claim::Case)
    }

    /// Marks the address that a LARL takes as data, if the instructions after it fetch or store there.
    fn see_how_address_is_used(&mut self, larl: usize) {
        let code = self.cache.code(larl);
        let address = far(code, larl);
        if !self.is_in_code(address) || address > self.code_end || self.has(address, Marks::CODE) {
            return;
        }
        // The registers that have the address, or one that is worked out from it.
        let mut holders: Registers = 1 << (code[1] >> 4);
        let mut stored_at = None;
        let mut at = larl + length(code[0]);
        for _ in 0..LOOK_AHEAD {
            let code = self.cache.code(at);
            if flow::addressing(code) & holders != 0 {
                return match code {
                    [EXECUTE, _, base, 0, ..] if base & 15 == 0 => self.note_executed(address),
                    _ => self.mark(address, Marks::DATA),
                };
            }
            let changed = flow::changed(code);
            match code {
                // Code that is not optimized stores it with STG, and loads it again with LG.
                [0xE3, _, place @ .., 0x24] if changed & holders != 0 => stored_at = Some(place),
                [0xE3, _, place @ .., 0x04] if stored_at == Some(place) => holders |= changed,
                _ if flow::copied(code) & holders != 0 => holders |= changed,
                _ => holders &= !changed,
            }
            at = match flow(code, at) {
                Flow::Branch { target: Target::At(target), is_conditional: false } => target,
                Flow::Call { target: Target::At(target), .. } => {
                    holders &= ARGUMENTS;
                    stored_at = None;
                    target
                }
                flow if flow.goes_on() => at + length(code[0]),
                _ => return,
            };
            if holders == 0 && stored_at.is_none() || !self.is_in_code(at) {
                return;
            }
        }
    }

    /// Tries the gaps in a listed function, if a suspect is in one and there is a way to reach them.
    /// A handler of exceptions is entered from outside, and a jump table may have some other form.
    pub(super) fn try_gaps(&mut self, function: &Function) {
        if !self.has_doubt(&function.addresses) {
            return;
        }
        if !function.has_handlers && !self.has_jump(&function.addresses) {
            return;
        }
        let mut is_after_code = false;
        for at in function.addresses.clone().step_by(2) {
            if is_after_code && !self.has(at, Marks::CODE) {
                if is_padding(self.cache.code(at)) {
                    continue;
                }
                self.follow_if_proved(at, Claim::Remainder);
                self.settle();
            }
            is_after_code = self.has(at, Marks::CODE);
        }
    }

    fn start_of_function(&mut self, mut at: usize) -> usize {
        while at > self.span.start && !self.has(at, Marks::BORDER) && self.take_step() {
            at -= 2;
        }
        at
    }

    /// From the border before `at` to the one after it.
    fn function_around(&mut self, at: usize) -> Range<usize> {
        let mut end = at + 2;
        while end < self.span.end && !self.has(end, Marks::BORDER) && self.take_step() {
            end += 2;
        }
        self.start_of_function(at)..end
    }

    fn has_jump(&mut self, addresses: &Range<usize>) -> bool {
        addresses.clone().step_by(2).any(|at| self.has(at, Marks::JUMPS))
    }
}
