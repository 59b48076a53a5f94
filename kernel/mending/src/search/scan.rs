//! The first step: one quick pass over the bytes, for places that deserve a closer look.
//!
//! Nothing is changed for what is found here. A match may be data, or the middle of an instruction.

use super::Search;
use super::flow::{far, flow, is_operation};
use super::notes::{List, Marks};
use crate::faults::Faults;
use crate::overflow::chooses_rounding;
use core::ops::Range;
use upper_logic::instruction::length;

/// How many bytes are fetched at a time. It divides a page.
const PIECE: usize = 1024;
/// How many instructions after a match are looked at, to see whether they make sense.
const LOOK_AHEAD: usize = 32;

/// A CIE has its version and the start of its name, 1 and "z", this far into it.
const CIE_VERSION: usize = 8;

/// For each byte, whether anything that is looked for begins with it.
static IS_WANTED: [bool; 256] = {
    let mut table = [false; _];
    let mut wanted: &[u8] = &[0x01, 0x07, 0x7F, 0xB2, 0xB3, 0xE7, 0xEB, 0xEC, 0xED];
    while let [byte, rest @ ..] = wanted {
        table[*byte as usize] = true;
        wanted = rest;
    }
    table
};

/// The offset in `piece`, from `offset` on, of the next halfword that begins with a wanted byte.
/// Most of a program's load time is spent here, so it takes four halfwords at a time.
#[inline(always)]
fn next_wanted(piece: &[u8; PIECE], mut offset: usize) -> Option<usize> {
    let is_wanted = |byte: u8| IS_WANTED[usize::from(byte)];
    let mut rest = piece.get(offset..)?;
    while let [a, _, b, _, c, _, d, _, later @ ..] = rest
        && !(is_wanted(*a) || is_wanted(*b) || is_wanted(*c) || is_wanted(*d))
    {
        rest = later;
    }
    offset = PIECE - rest.len();
    while !is_wanted(*piece.get(offset)?) {
        offset += 2;
    }
    Some(offset)
}

impl Search<'_> {
    /// Lists the places in `addresses` that look like one of `faults`, or like a CIE. It also notes
    /// whether the program chooses a rounding mode.
    #[inline(never)] // so that its buffer is on the stack only while it is needed
    pub(super) fn scan(&mut self, addresses: Range<usize>, faults: Faults) {
        let mut piece = [0; PIECE];
        for start in (addresses.start / PIECE * PIECE..addresses.end).step_by(PIECE) {
            self.cache.storage.fetch(start, &mut piece);
            let mut next = 0;
            while let Some(offset) = next_wanted(&piece, next) {
                next = offset + 2;
                let at = start + offset;
                match (piece[offset], piece[offset + 1]) {
                    (0x01, b'z') if at >= CIE_VERSION => {
                        self.push(List::Headings, at - CIE_VERSION)
                    }
                    (0x7F, b'E') if at > self.program.entry => self.note_other_program(at),
                    // Many instructions begin so, and only CDSG is wanted.
                    (0xEB, _) if piece.get(offset + 5).is_some_and(|&last| last != 0x3E) => {}
                    (0xB2, 0x99) | (0xB3, 0x84) => self.note_rounding(at),
                    (0xE7, _) if !faults.contains(Faults::VECTOR_OVERFLOW) => {}
                    (0x07, 0xE0 | 0xF0) | (0xB3 | 0xE7 | 0xEB..=0xED, _)
                        if addresses.contains(&at) =>
                    {
                        let code = match piece[offset..].first_chunk() {
                            Some(&code) => code,
                            None => self.cache.code(at),
                        };
                        if faults.spoil(code) && self.may_be_code(at) {
                            self.push(List::Suspects, at);
                        }
                    }
                    _ => {}
                }
            }
        }
    }

    fn note_rounding(&mut self, at: usize) {
        let before = self.cache.code(at.wrapping_sub(6));
        if chooses_rounding(before, self.cache.code(at)) && self.may_be_code(at) {
            self.chooses_rounding = true;
        }
    }

    /// A program may carry another as data, unwind table and all. Notes where the first begins.
    fn note_other_program(&mut self, at: usize) {
        if self.cache.bytes(at).starts_with(b"\x7FELF\x02\x02") {
            self.other_program = self.other_program.min(at);
        }
    }

    /// Whether what follows `start` makes sense as code. Most matches in data fail this, and so
    /// cost no search.
    fn may_be_code(&mut self, start: usize) -> bool {
        // Anything may follow the target of an EXECUTE. That comes after a jump, a return or padding.
        let before = self.cache.code(start.wrapping_sub(6));
        if let [0xC0, 0xF4, ..] | [_, _, 0xA7, 0xF4, ..] | [.., 0x07, 0x07 | 0xFE] = before {
            return true;
        }
        let mut at = start;
        for _ in 0..LOOK_AHEAD {
            let code = self.cache.code(at);
            if !is_operation(code[0]) {
                return false;
            }
            if !flow(code, at).goes_on() {
                break;
            }
            at += length(code[0]);
        }
        true
    }

    /// The highest address that anything in `addresses` which looks like a BRASL or a BRCL leads to.
    #[inline(never)]
    pub(super) fn furthest_call(&mut self, addresses: Range<usize>) -> usize {
        let (mut piece, mut furthest) = ([0; PIECE], 0);
        for start in (addresses.start / PIECE * PIECE..addresses.end).step_by(PIECE) {
            self.cache.storage.fetch(start, &mut piece);
            for (halfword, at) in piece.as_chunks().0.iter().zip((start..).step_by(2)) {
                if let [0xC0, 0xE5 | 0xF4] = halfword {
                    let target = far(self.cache.code(at), at);
                    if target > furthest && target < self.other_program && self.is_in_code(target) {
                        furthest = target;
                    }
                }
            }
        }
        furthest
    }

    /// Lists the doublewords in `addresses` that point into the code, but not at what is known.
    pub(super) fn scan_for_pointers(&mut self, addresses: Range<usize>) {
        for at in (addresses.start.next_multiple_of(8)..addresses.end).step_by(8) {
            let pointer = self.cache.number(at, 8) as usize;
            if self.is_in_code(pointer) && !self.has(pointer, Marks::CODE | Marks::NAMED) {
                self.mark(pointer, Marks::NAMED);
                self.push(List::Pointers, pointer);
            }
        }
    }
}
