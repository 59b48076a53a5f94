//! Finding the faulty instructions in a loaded program, without mistaking data for them.
//!
//! Constants lie among the code, and their bytes can be anything. So a place counts as an
//! instruction only if the flow of control can be traced to it. The search has three steps, and
//! most programs need only the first two:
//!
//! 1. [`scan`] lists the *suspects*: the places whose bytes look like a faulty instruction.
//! 2. Each function that the [`unwind`] table lists, and that has a suspect in it, is [`follow`]ed.
//!    That takes in the places that it only [`hints`] at, if there is a [`proof`] that they are code.
//! 3. If a suspect among the code is still in doubt, all the rest of the program is followed too.

mod flow;
mod follow;
mod hints;
mod notes;
mod proof;
mod scan;
mod storage;
mod unwind;

pub use storage::{LINE, Storage};

use crate::Code;
use crate::faults::Faults;
use core::ops::Range;
use notes::{LISTS, List, Marks};
use storage::{Cache, NO_LINE};
use unwind::{Function, Reader};
use upper_logic::elf::{Program, Segment};

/// How many steps the third part may take for each byte of code. The limit keeps
/// the time in step with the size, whatever the program is.
const STEPS_PER_BYTE: usize = 16;
/// The target of an EXECUTE may lie just beyond the last of the code, after its padding.
const LONGEST_INSTRUCTION: usize = 6;

/// What the search has made of a suspect. One that is not reported is data, or within an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It is this instruction.
    Instruction(Code),
    /// It lies among the code, but nothing is seen to lead to it.
    InDoubt,
}

struct Search<'a> {
    program: &'a Program,
    faults: Faults,
    cache: Cache<'a>,
    /// From the start of the first executable segment to the end of the last.
    span: Range<usize>,
    /// The listed function that is being followed by itself. Otherwise it is empty.
    function: Range<usize>,
    /// How many items each list has.
    lengths: [usize; LISTS],
    /// How many of the LARLs have been tried for a jump table.
    larls_settled: usize,
    /// The end of the highest instruction that has been marked.
    known_end: usize,
    /// Where the code seems to end, and the constants to begin.
    code_end: usize,
    /// Where another ELF file begins within this one, or `usize::MAX`.
    other_program: usize,
    /// Whether the scan has seen something that sets the rounding mode.
    chooses_rounding: bool,
    steps_left: usize,
}

/// What a search has come to. The rest of it is in the notes.
#[derive(Clone, Copy, Default)]
pub struct Found {
    /// How many suspects there are.
    pub suspects: usize,
    /// A suspect below this lies among the code.
    pub code_end: usize,
}

/// Looks for the instructions in `program` that have one of `faults`. It changes only the notes.
#[inline(never)] // so that its cache is on the stack only while it is needed
pub fn search(program: &Program, faults: Faults, storage: &mut dyn Storage) -> Found {
    let mut program_lines = [NO_LINE; _];
    let mut note_lines = [NO_LINE; _];
    let cache = Cache::new(storage, &mut program_lines, &mut note_lines);
    let mut search = Search::new(program, cache);
    search.list_suspects(faults - Faults::OVERFLOWS);
    if search.chooses_rounding && faults.intersects(Faults::OVERFLOWS) {
        search.list_suspects(faults);
    }
    if search.length(List::Suspects) == 0 {
        return Found::default();
    }
    // Some linkers put the unwind table in a segment with the constants.
    if search.length(List::Headings) == 0 {
        for segment in program.segments().iter().filter(|segment| !segment.executable) {
            search.scan(contents(segment), Faults::empty());
        }
    }
    search.follow_functions_with_suspects();
    if search.has_doubt_among_code() {
        search.follow_everything();
    }
    search.finish()
}

/// Calls `visit` with each suspect that a search has `found` not to be data, unless the storage fails.
/// It only reads the notes, so it can be cut short and called again.
#[inline(never)] // likewise
pub fn report(
    program: &Program,
    found: Found,
    storage: &mut dyn Storage,
    visit: &mut dyn FnMut(usize, Finding),
) {
    let mut program_lines = [NO_LINE; _];
    let mut note_lines = [NO_LINE; _];
    let cache = Cache::new(storage, &mut program_lines, &mut note_lines);
    let mut search = Search::new(program, cache);
    search.lengths[List::Suspects as usize] = found.suspects;
    for index in 0..found.suspects {
        let Some(at) = search.item(List::Suspects, index) else { return };
        let (marks, code) = (search.marks(at), search.cache.code(at));
        if search.cache.storage.has_failed() {
            return;
        } else if marks.contains(Marks::START) {
            visit(at, Finding::Instruction(code));
        } else if at < found.code_end && !marks.intersects(Marks::INSIDE | Marks::DATA) {
            visit(at, Finding::InDoubt);
        }
    }
}

/// The addresses of the executable parts of `program`.
fn code_of(program: &Program) -> impl Iterator<Item = Range<usize>> {
    program.segments().iter().filter(|segment| segment.executable).map(contents)
}

/// The addresses of what the file has for a segment.
fn contents(segment: &Segment) -> Range<usize> {
    segment.address..segment.address + segment.file_size
}

impl<'a> Search<'a> {
    fn new(program: &'a Program, cache: Cache<'a>) -> Self {
        let span = code_of(program).reduce(|first, last| first.start..last.end).unwrap_or(0..0);
        Self {
            program,
            faults: Faults::empty(),
            cache,
            span: span.start & !1..span.end,
            function: 0..0,
            lengths: [0; _],
            larls_settled: 0,
            known_end: 0,
            code_end: 0,
            other_program: usize::MAX,
            chooses_rounding: false,
            steps_left: STEPS_PER_BYTE * code_of(program).map(|code| code.len()).sum::<usize>(),
        }
    }

    /// Begins the search, or begins it again, for the instructions that have one of `faults`.
    fn list_suspects(&mut self, faults: Faults) {
        self.faults = faults;
        self.lengths = [0; _];
        for addresses in code_of(self.program) {
            self.scan(addresses, faults);
        }
    }

    fn follow_functions_with_suspects(&mut self) {
        let mut table = Reader::default();
        while let Some(function) = table.next(self) {
            self.code_end = self.code_end.max(function.addresses.end);
            if self.has_doubt(&function.addresses) {
                self.follow_listed(&function);
                self.settle();
                self.try_gaps(&function);
            }
        }
        self.function = 0..0;
    }

    fn follow_listed(&mut self, Function { addresses, .. }: &Function) {
        self.function = addresses.clone();
        self.mark(addresses.start, Marks::BORDER | Marks::LISTED);
        self.mark(addresses.end, Marks::BORDER);
        self.follow(addresses.start);
    }

    /// Whether a suspect is in doubt, other than among the constants that come after the code.
    fn has_doubt_among_code(&mut self) -> bool {
        if !self.has_doubt(&self.span.clone()) {
            return false;
        }
        let furthest_call = self.furthest_call(self.span.clone());
        self.code_end = self.code_end.max(furthest_call).max(self.program.entry);
        self.find_end_of_code();
        self.has_doubt(&(self.span.start..self.code_end + 2 * LONGEST_INSTRUCTION))
    }

    fn follow_everything(&mut self) {
        let mut table = Reader::default();
        while let Some(function) = table.next(self) {
            self.follow_listed(&function);
        }
        self.function = 0..0;
        for segment in self.program.segments() {
            self.scan_for_pointers(contents(segment));
        }
        self.mark(self.program.entry, Marks::BORDER);
        self.push(List::Callees, self.program.entry);
        self.settle();
        while self.try_taken_addresses() {}

        let mut table = Reader::default();
        while let Some(function) = table.next(self) {
            self.try_gaps(&function);
        }
    }

    fn finish(&mut self) -> Found {
        while let Some(target) = self.pop(List::Executed) {
            if !self.has(target, Marks::INSIDE) {
                self.mark(target, Marks::START);
            }
        }
        // If the steps ran out, the code may go on beyond where it seemed to end.
        let code_end = if self.steps_left == 0 { self.span.end } else { self.code_end };
        self.cache.store_notes();
        Found { suspects: self.length(List::Suspects), code_end }
    }

    /// Whether some suspect within `addresses` is not yet known to be code.
    fn has_doubt(&mut self, addresses: &Range<usize>) -> bool {
        // They are in order, so the first is found by halving.
        let (mut low, mut high) = (0, self.length(List::Suspects));
        while low < high {
            let middle = low.midpoint(high);
            match self.item(List::Suspects, middle) {
                Some(at) if at < addresses.start => low = middle + 1,
                _ => high = middle,
            }
        }
        while let Some(at) = self.item(List::Suspects, low).filter(|at| addresses.contains(at)) {
            if !self.has(at, Marks::CODE) {
                return true;
            }
            low += 1;
        }
        false
    }

    /// Whether an instruction could be at `address`: it is even, and in an executable segment.
    fn is_in_code(&self, address: usize) -> bool {
        let holds_it =
            |segment: &Segment| segment.executable && contents(segment).contains(&address);
        address.is_multiple_of(2)
            && self.span.contains(&address)
            && self.program.segments().iter().any(holds_it)
    }

    /// Counts a step, and tells whether there was one left.
    fn take_step(&mut self) -> bool {
        self.steps_left = self.steps_left.saturating_sub(1);
        self.steps_left > 0
    }
}
