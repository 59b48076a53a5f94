//! The bytes of a file. They lie in a tree of blocks, which is no taller than the file needs.
//!
//! A tree of height 0 is one block of bytes. A taller one is an *index block*, which has the addresses
//! of 1,024 trees that are one lower. A block that has never been written is left out, and reads as zeros.

use super::{BLOCK, Field, Full, Record, Store};

const BRANCHES: u32 = BLOCK / 4;
/// A tree of this height holds any file.
const TALLEST: u32 = 2;

/// How many blocks of bytes a tree of that `height` has room for.
fn span(height: u32) -> u32 {
    1 << (10 * height)
}

/// Cuts the `length` bytes from `offset` on at the ends of blocks. Gives where each piece lies among them.
fn pieces(offset: u32, length: usize) -> impl Iterator<Item = core::ops::Range<usize>> {
    let mut done = 0;
    core::iter::from_fn(move || {
        let start = done;
        done = length.min(start + (BLOCK - (offset + start as u32) % BLOCK) as usize);
        (start < length).then_some(start..done)
    })
}

impl Record<'_> {
    /// The address of its tree's top block, and the tree's height. One word has their sum.
    fn tree(self) -> (u32, u32) {
        let word = self.get(Field::CONTENTS);
        (word - word % BLOCK, TALLEST.min(word % BLOCK))
    }

    /// The address of its block with that `number`, or zero.
    fn block(self, number: u32) -> u32 {
        let (mut block, mut height) = self.tree();
        if number >= span(height) {
            return 0;
        }
        while height > 0 && block != 0 {
            height -= 1;
            block = self.store.word(block + 4 * (number / span(height) % BRANCHES));
        }
        block
    }

    /// As [`Record::block`], but it adds whatever is missing.
    fn provide_block(self, number: u32) -> Result<u32, Full> {
        let store = self.store;
        let (mut block, mut height) = self.tree();
        // The old tree becomes the first branch of a taller one.
        while block == 0 || number >= span(height) {
            let top = store.take_block()?;
            if block == 0 {
                height = u32::from(number >= span(0)) + u32::from(number >= span(1));
            } else {
                store.set_word(top, block);
                height += 1;
            }
            block = top;
            self.set(Field::CONTENTS, block + height);
        }
        while height > 0 {
            height -= 1;
            let branch = block + 4 * (number / span(height) % BRANCHES);
            block = store.word(branch);
            if block == 0 {
                block = store.take_block()?;
                store.set_word(branch, block);
            }
        }
        Ok(block)
    }

    /// Fills `bytes` from `offset` on, whatever the file's size.
    pub fn read(self, offset: u32, bytes: &mut [u8]) {
        for piece in pieces(offset, bytes.len()) {
            let offset = offset + piece.start as u32;
            match self.block(offset / BLOCK) {
                0 => bytes[piece].fill(0),
                block => self.store.0.fetch(block + offset % BLOCK, &mut bytes[piece]),
            }
        }
    }

    /// Puts `bytes` at `offset`, and leaves the size to the caller. Returns for how many there was room.
    pub fn write(self, offset: u32, bytes: &[u8]) -> usize {
        for piece in pieces(offset, bytes.len()) {
            let offset = offset + piece.start as u32;
            match self.provide_block(offset / BLOCK) {
                Ok(block) => self.store.0.store(block + offset % BLOCK, &bytes[piece]),
                Err(Full) => return piece.start,
            }
        }
        bytes.len()
    }

    /// Gives it that `size`. Whatever lies beyond the size is always zeros.
    pub fn resize(self, size: u32) {
        self.set(Field::SIZE, size);
        let last = if size.is_multiple_of(BLOCK) { 0 } else { self.block(size / BLOCK) };
        if last != 0 {
            self.store.clear(last + size % BLOCK, BLOCK - size % BLOCK);
        }
        let (top, height) = self.tree();
        if size == 0 {
            self.set(Field::CONTENTS, 0);
        }
        self.store.prune(top, height, size.div_ceil(BLOCK));
    }
}

impl Store<'_> {
    /// Frees all of the tree at `top` but what its first `kept` blocks of bytes need.
    fn prune(self, top: u32, height: u32, kept: u32) {
        if top == 0 {
            return;
        }
        if height > 0 {
            let below = span(height - 1);
            // Most of an index block is often empty, so it is fetched in rows.
            let mut row = [[0; 4]; 64];
            for first in (kept / below..BRANCHES).step_by(row.len()) {
                let row = &mut row[..64.min(BRANCHES - first) as usize];
                self.0.fetch(top + 4 * first, row.as_flattened_mut());
                for (number, &branch) in (first..).zip(&*row).filter(|(_, it)| **it != [0; 4]) {
                    let kept_there = kept.saturating_sub(number * below);
                    if kept > 0 && kept_there == 0 {
                        self.set_word(top + 4 * number, 0);
                    }
                    self.prune(u32::from_be_bytes(branch), height - 1, kept_there);
                }
            }
        }
        if kept == 0 {
            self.free_block(top);
        }
    }
}
