//! The clean copy of a deck, from which its job can be run again.
//!
//! Cards cannot be read twice, and a program changes its own data. So a job that asks for restart
//! has its whole deck kept in pages of its own address space, out of its program's reach. They are
//! paged and counted like any others, and go when the job does.

use crate::deck::Cards;
use core::ops::Range;
use paging::AddressSpace;
use upper_logic::elf;
use upper_logic::job::Deck;
use zarch::dat::PAGE;

/// How many bytes the copy of `deck` needs, in whole pages.
pub(crate) fn size_of(deck: &Deck) -> usize {
    let file = deck.program.file_bytes().max(deck.card.size.unwrap_or(0)).max(elf::HEADER_BYTES);
    (deck.file_start + file).next_multiple_of(PAGE)
}

/// A copy that is being read.
pub(crate) struct KeptDeck {
    space: AddressSpace,
    /// The address of its first byte.
    start: usize,
    /// What has yet to be read.
    rest: Range<usize>,
    buffer: [u8; Deck::HEAD_BYTES],
    length: usize,
}

impl KeptDeck {
    /// The copy that is at `addresses`. It has no piece in hand until it is advanced.
    pub fn open(space: AddressSpace, addresses: Range<usize>) -> Self {
        Self { space, start: addresses.start, rest: addresses, buffer: [0; _], length: 0 }
    }
}

impl Cards for KeptDeck {
    fn piece(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    fn offset(&self) -> usize {
        self.rest.start - self.length - self.start
    }

    /// If the paging volume has failed, the deck ends early, and is found to be truncated.
    fn advance(&mut self) -> bool {
        let length = self.rest.len().min(self.buffer.len());
        let fetched = self.space.fetch_as_kernel(self.rest.start, &mut self.buffer[..length]);
        self.length = if fetched.is_ok() { length } else { 0 };
        self.rest.start += self.length;
        self.length > 0
    }
}
