//! How the search reaches the program, and where it keeps its notes.
//!
//! Both are in the job's own storage, which may be paged and is slow to reach from the kernel.
//! So the search works on copies of a few short pieces, as a CPU does with its cache.

use crate::Code;

/// How many bytes are copied at a time. A *line* begins at a multiple of this.
pub const LINE: usize = 128;

/// A loaded program, and some room for notes.
///
/// A method that fails gives zeros or does nothing, and [`Storage::has_failed`] then says so.
pub trait Storage {
    /// Copies part of the program, which is within one page. What it does not have is zeros.
    fn fetch(&mut self, address: usize, bytes: &mut [u8]);
    /// Copies a line of the notes. One that has never been stored is zeros.
    fn fetch_notes(&mut self, offset: usize, line: &mut [u8; LINE]);
    /// Keeps a line of the notes. Few lines are ever stored, but they may lie far apart.
    fn store_notes(&mut self, offset: usize, line: &[u8; LINE]);
    /// Whether any of those has failed.
    fn has_failed(&self) -> bool;
}

/// A copy of one line.
#[derive(Clone, Copy)]
pub struct Line {
    /// Its address or offset, divided by [`LINE`].
    number: usize,
    is_changed: bool,
    bytes: [u8; LINE],
}

pub const NO_LINE: Line = Line { number: usize::MAX, is_changed: false, bytes: [0; _] };
const PROGRAM_LINES: usize = 8;
const NOTE_LINES: usize = 16;

/// The lines that were used last. They are on a kernel stack, so there are few. They are borrowed,
/// because to move them in here would put them on that stack three times over.
pub struct Cache<'a> {
    pub storage: &'a mut dyn Storage,
    program: &'a mut [Line; PROGRAM_LINES],
    notes: &'a mut [Line; NOTE_LINES],
}

impl<'a> Cache<'a> {
    pub fn new(
        storage: &'a mut dyn Storage,
        program: &'a mut [Line; PROGRAM_LINES],
        notes: &'a mut [Line; NOTE_LINES],
    ) -> Self {
        Self { storage, program, notes }
    }

    /// The program's bytes from `address` to the end of its line.
    #[inline(always)]
    fn rest_of_line(&mut self, address: usize) -> &[u8] {
        let number = address / LINE;
        let line = &mut self.program[number % PROGRAM_LINES];
        if line.number != number {
            line.number = number;
            self.storage.fetch(number * LINE, &mut line.bytes);
        }
        &line.bytes[address % LINE..]
    }

    /// The 8 bytes of the program at `address`.
    pub fn bytes(&mut self, address: usize) -> [u8; 8] {
        if let Some(bytes) = self.rest_of_line(address).first_chunk() {
            return *bytes;
        }
        core::array::from_fn(|n| self.rest_of_line(address.wrapping_add(n))[0])
    }

    /// The instruction at `address`, with whatever follows a short one.
    #[inline(always)]
    pub fn code(&mut self, address: usize) -> Code {
        let [code @ .., _, _] = self.bytes(address);
        code
    }

    /// The signed number of `length` bytes at `address`.
    pub fn number(&mut self, address: usize, length: usize) -> isize {
        (i64::from_be_bytes(self.bytes(address)) >> (64 - 8 * length)) as isize
    }

    /// The line of the notes that holds `offset`.
    #[inline(always)]
    fn note_line(&mut self, offset: usize) -> &mut Line {
        let number = offset / LINE;
        // The lists each begin a page. Adding the page's number keeps them from sharing one place.
        let place = (number + offset / 4096) % NOTE_LINES;
        if self.notes[place].number != number {
            self.replace_note_line(place, number);
        }
        &mut self.notes[place]
    }

    #[cold]
    fn replace_note_line(&mut self, place: usize, number: usize) {
        let line = &mut self.notes[place];
        if line.is_changed {
            self.storage.store_notes(line.number * LINE, &line.bytes);
        }
        line.number = number;
        line.is_changed = false;
        self.storage.fetch_notes(number * LINE, &mut line.bytes);
    }

    /// Stores every line of the notes that has been changed.
    pub fn store_notes(&mut self) {
        for line in self.notes.iter_mut().filter(|line| line.is_changed) {
            self.storage.store_notes(line.number * LINE, &line.bytes);
            line.is_changed = false;
        }
    }

    /// The notes from `offset` to the end of its line.
    #[inline(always)]
    pub fn notes(&mut self, offset: usize) -> &[u8] {
        &self.note_line(offset).bytes[offset % LINE..]
    }

    /// The same, to be changed.
    #[inline(always)]
    pub fn notes_mut(&mut self, offset: usize) -> &mut [u8] {
        let line = self.note_line(offset);
        line.is_changed = true;
        &mut line.bytes[offset % LINE..]
    }
}
