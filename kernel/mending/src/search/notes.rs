//! What the search writes down: a byte of marks for each halfword of code, and lists of addresses.

use super::Search;

bitflags::bitflags! {
    /// What is known of one halfword.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Marks: u8 {
        /// An instruction begins here.
        const START = 1;
        /// It is a later part of an instruction.
        const INSIDE = 2;
        /// The instruction is a jump to an address in a register, such as a `switch` has.
        const JUMPS = 4;
        /// A function begins or ends here.
        const BORDER = 8;
        /// The function that begins here is in the unwind table, so its end is marked too.
        const LISTED = 16;
        /// The program takes this address.
        const NAMED = 32;
        /// The program fetches or stores here, so it is data.
        const DATA = 64;
        /// The proof that is under way has been here.
        const TRIED = 128;

        /// It is known to be code.
        const CODE = Self::START.bits() | Self::INSIDE.bits();
    }
}

/// The lists. Each holds addresses.
#[derive(Clone, Copy)]
pub enum List {
    /// Where the bytes look like a faulty instruction, from the lowest up.
    Suspects,
    /// Where a CIE, which heads part of an unwind table, may begin.
    Headings,
    /// Code that the function in hand branches to, and that is yet to be followed.
    Branches,
    /// Other code that is yet to be followed.
    Callees,
    /// Places just after a call, which are code if the call returns.
    Returns,
    /// The LARL (load address relative long) instructions that have been found.
    Larls,
    /// The addresses of code, perhaps, that are in the program's data.
    Pointers,
    /// The targets of EXECUTE instructions.
    Executed,
    /// Where the runs of the proof that is under way begin.
    Trial,
}

pub const LISTS: usize = List::Trial as usize + 1;
const PAGE: usize = 4096;
/// A program's addresses fit in a word.
const ITEM: usize = size_of::<u32>();

impl Search<'_> {
    /// The marks at `address`. Outside the code there are none.
    #[inline(never)]
    pub(super) fn marks(&mut self, address: usize) -> Marks {
        if !self.span.contains(&address) {
            return Marks::empty();
        }
        Marks::from_bits_retain(self.cache.notes((address - self.span.start) / 2)[0])
    }

    /// Whether `address` has any of `marks`.
    #[inline(always)]
    pub(super) fn has(&mut self, address: usize, marks: Marks) -> bool {
        self.marks(address).intersects(marks)
    }

    #[inline(never)]
    pub(super) fn mark(&mut self, address: usize, marks: Marks) {
        if self.span.contains(&address) {
            self.cache.notes_mut((address - self.span.start) / 2)[0] |= marks.bits();
        }
    }

    /// Takes off marks that [`Self::mark`] has put on.
    pub(super) fn unmark(&mut self, address: usize, marks: Marks) {
        self.cache.notes_mut((address - self.span.start) / 2)[0] &= !marks.bits();
    }

    /// Where in the notes an item is. The lists come after the marks, and take pages in turn.
    fn offset_of(&self, list: List, index: usize) -> usize {
        let page = index * ITEM / PAGE * LISTS + list as usize;
        (self.span.len() / 2 + 1).next_multiple_of(PAGE) + page * PAGE + index * ITEM % PAGE
    }

    pub(super) fn length(&self, list: List) -> usize {
        self.lengths[list as usize]
    }

    /// An item of a list, if the list is that long. Once the storage has failed, every list looks
    /// empty, and so the search soon ends.
    pub(super) fn item(&mut self, list: List, index: usize) -> Option<usize> {
        if index >= self.length(list) || self.cache.storage.has_failed() {
            return None;
        }
        let offset = self.offset_of(list, index);
        self.cache.notes(offset).first_chunk().map(|&item| u32::from_be_bytes(item) as usize)
    }

    pub(super) fn push(&mut self, list: List, address: usize) {
        let offset = self.offset_of(list, self.length(list));
        self.cache.notes_mut(offset)[..ITEM].copy_from_slice(&(address as u32).to_be_bytes());
        self.lengths[list as usize] += 1;
    }

    pub(super) fn pop(&mut self, list: List) -> Option<usize> {
        let last = self.length(list).checked_sub(1)?;
        let address = self.item(list, last);
        self.lengths[list as usize] = last;
        address
    }
}
