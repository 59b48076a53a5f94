//! Proving that a place is code, when the program only hints at it.
//!
//! Every path from there must be made of real instructions, must agree with all that is marked, and
//! must end as code does: in a return, a call or a jump. Data seldom keeps that up for long.

use super::Search;
use super::flow::{self, Flow, LINK, Target, flow, is_operation, is_padding};
use super::notes::{List, Marks};
use upper_logic::instruction::length;

/// What a place is thought to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// A whole function. The program takes its address, as it would that of data.
    Function,
    /// A case of a `switch`, or a label for a computed `goto`. A table has its address.
    Case,
    /// More of a function that is known in part. Nothing is known to have its address.
    Remainder,
}

impl Search<'_> {
    /// Follows the code at `start` if the claim can be proved, and tells whether it could.
    /// The last bit of `start` is on if a call has used up the link register.
    pub(super) fn follow_if_proved(&mut self, start: usize, claim: Claim) -> bool {
        self.push(List::Trial, start);
        // Nothing but a function begins by saving registers on the stack, with STMG.
        let has_frame = matches!(self.cache.code(start & !1), [0xEB, _, 0xF0, _, 0, 0x24]);
        let mut runs = 0;
        let mut is_proved = true;
        while is_proved && let Some(run) = self.item(List::Trial, runs) {
            is_proved = self.try_run(run, claim, runs == 0, has_frame);
            runs += 1;
        }
        while let Some(run) = self.pop(List::Trial) {
            self.forget_run(run & !1);
        }
        if is_proved {
            self.follow(start & !1);
        }
        is_proved
    }

    /// Whether a run makes sense. The runs that it branches to go on the list.
    fn try_run(&mut self, run: usize, claim: Claim, is_first_run: bool, has_frame: bool) -> bool {
        let (start, mut is_link_spent) = (run & !1, run & 1 == 1);
        let mut at = start;
        // Whether nothing but padding has been met, and whether nothing but BCR.
        let (mut is_all_padding, mut is_all_bcr) = (is_first_run, is_first_run);
        loop {
            let marks = self.marks(at);
            if !self.take_step() || !self.is_in_code(at) {
                return false;
            }
            if marks.intersects(Marks::INSIDE | Marks::DATA) {
                return false;
            }
            // Code does not run on into another function, nor a whole function into known code.
            let is_barred = marks.contains(Marks::BORDER)
                || marks.contains(Marks::START) && claim == Claim::Function;
            if at != start && is_barred {
                return false;
            }
            if marks.intersects(Marks::START | Marks::TRIED) {
                return true;
            }
            // What has its address taken needs a claim of its own.
            if marks.contains(Marks::NAMED) && is_all_padding && claim == Claim::Remainder {
                return false;
            }

            let code = self.cache.code(at);
            let next = at + length(code[0]);
            if !is_operation(code[0]) {
                // A halfword of zeros is one way to write a trap. But code has some other path too.
                return has_frame || code[..2] == [0, 0] && self.length(List::Trial) > 1;
            }
            if (at + 2..next).step_by(2).any(|it| self.has(it, Marks::START | Marks::DATA)) {
                return false;
            }
            self.mark(at, Marks::TRIED);
            is_link_spent &= flow::changed(code) & 1 << LINK == 0;
            is_all_padding &= is_padding(code);

            let flow = flow(code, at);
            match flow {
                Flow::Branch { target: Target::At(target), .. } if self.is_in_code(target) => {
                    self.push(List::Trial, target | usize::from(is_link_spent));
                }
                Flow::Branch { target: Target::At(_), .. } => return false,
                Flow::Call { target: Target::At(target), .. } => {
                    return self.is_in_code(target) && !self.has(target, Marks::INSIDE);
                }
                Flow::Branch { target: Target::Caller, .. } if is_link_spent => return false,
                Flow::Branch { target: Target::Caller, .. } | Flow::Next | Flow::Stop => {}
                // The rest need a register to be set first. A table of halfwords would not do that.
                _ if is_all_bcr && claim != Claim::Remainder => return false,
                _ => {}
            }
            if !flow.goes_on() {
                return true;
            }
            is_all_bcr &= code[0] == 0x07;
            at = next;
        }
    }

    fn forget_run(&mut self, mut at: usize) {
        while self.has(at, Marks::TRIED) {
            self.unmark(at, Marks::TRIED);
            at += length(self.cache.code(at)[0]);
        }
    }
}
