//! Reaching the store, through copies of the few lines that one call is using.
//!
//! A call looks at the same words again and again, and each visit to a job's page is dear. So it works
//! on copies, as a CPU does with its cache. They go back before the call ends or takes a checkpoint.

use super::Files;
use core::cell::Cell;
use upper_logic::files::{Blocks, Full};

/// A line has the words of one record.
const WORDS: usize = 16;
const LINE_BYTES: u32 = 4 * WORDS as u32;
const LINES: usize = 8;
/// No line of the store is here.
const NOWHERE: u32 = u32::MAX;

/// The copies. A line of the store can be in only one of them, which its address chooses.
pub struct Cache([Line; LINES]);

struct Line {
    /// Its address in the store, or [`NOWHERE`].
    address: Cell<u32>,
    is_changed: Cell<bool>,
    words: Cell<[[u8; 4]; WORDS]>,
}

impl Cache {
    pub const fn new() -> Self {
        Self([const { Line::empty() }; _])
    }
}

impl Line {
    const fn empty() -> Self {
        Self {
            address: Cell::new(NOWHERE),
            is_changed: Cell::new(false),
            words: Cell::new([[0; 4]; _]),
        }
    }

    fn word(&self, address: u32) -> &Cell<[u8; 4]> {
        &self.words.as_array_of_cells()[address as usize / 4 % WORDS]
    }
}

impl Blocks for Files<'_> {
    fn word(&self, address: u32) -> u32 {
        u32::from_be_bytes(self.line(address).word(address).get())
    }

    fn set_word(&self, address: u32, value: u32) {
        let line = self.line(address);
        line.word(address).set(value.to_be_bytes());
        line.is_changed.set(true);
    }

    fn fetch(&self, address: u32, bytes: &mut [u8]) {
        self.drop_lines(address, bytes.len());
        self.fetch_from_page(address, bytes);
    }

    fn store(&self, address: u32, bytes: &[u8]) {
        self.drop_lines(address, bytes.len());
        self.store_in_page(address, bytes);
    }

    fn grow(&self) -> Result<u32, Full> {
        self.task.file_store().grow(self.task.space()).or(Err(Full))
    }
}

impl Files<'_> {
    /// Puts every change in the store itself.
    pub(super) fn write_back(&self) {
        for line in &self.cache.0 {
            if line.is_changed.get() {
                self.write_line(line);
            }
        }
    }

    /// The copy of the line that holds `address`.
    #[inline(always)]
    fn line(&self, address: u32) -> &Line {
        let number = address / LINE_BYTES;
        // Every block's first line is much used. Adding the block's number keeps those apart.
        let line = &self.cache.0[(number + number / 64 * 3) as usize % LINES];
        if line.address.get() != number * LINE_BYTES {
            self.replace(line, number * LINE_BYTES);
        }
        line
    }

    #[inline(never)]
    fn replace(&self, line: &Line, address: u32) {
        if line.is_changed.get() {
            self.write_line(line);
        }
        let mut words = [[0; 4]; WORDS];
        self.fetch_from_page(address, words.as_flattened_mut());
        line.words.set(words);
        line.address.set(address);
    }

    #[inline(never)]
    fn write_line(&self, line: &Line) {
        self.store_in_page(line.address.get(), line.words.get().as_flattened());
        line.is_changed.set(false);
    }

    /// Leaves no copy of the `length` bytes at `address`.
    fn drop_lines(&self, address: u32, length: usize) {
        let first = address - address % LINE_BYTES;
        let span = address - first + length as u32;
        for line in self.cache.0.iter().filter(|it| it.address.get().wrapping_sub(first) < span) {
            if line.is_changed.get() {
                self.write_line(line);
            }
            line.address.set(NOWHERE);
        }
    }

    fn fetch_from_page(&self, offset: u32, bytes: &mut [u8]) {
        let address = self.task.file_store().address_of(offset);
        match address.map(|address| self.task.space().fetch_as_kernel(address, bytes)) {
            Some(Ok(())) => return,
            Some(Err(fault)) => self.fault.set(Some(fault)),
            None => {}
        }
        bytes.fill(0);
    }

    fn store_in_page(&self, offset: u32, bytes: &[u8]) {
        let pages = self.task.file_store();
        if let Some(address) = pages.address_of(offset).filter(|_| self.fault.get().is_none()) {
            pages.note_change(offset);
            self.fault.set(self.task.space().store_as_kernel(address, bytes).err());
        }
    }
}
