//! A queue of console lines that needs no lock, so that any code can add to it.
//!
//! It is a pool of cells, each free, being filled or full. A cell's state word says which, and
//! names the CPU that is filling it. So the cells of a CPU that dies while filling them can be
//! found and freed.

use crate::cpus::Cpu;
use crate::line::Line;
use crate::message::MAX_LINE;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

// A cell's states, in increasing order of value:
const FREE: u64 = 0;
/// The address of the CPU that is filling it is added to this.
const FILLING: u64 = 0x40;
/// A serial number is added to this, so the oldest line has the lowest state.
const FULL: u64 = 1 << 63;

/// The state of a cell that `cpu` is filling.
const fn filling_by(cpu: Cpu) -> u64 {
    FILLING | cpu.address() as u64
}

struct Cell {
    state: AtomicU64,
    length: AtomicU8,
    text: [AtomicU8; MAX_LINE],
}

/// A queue with room for `CELLS` lines, for any number of writers and one reader.
pub struct LineQueue<const CELLS: usize> {
    cells: [Cell; CELLS],
    /// No cell from this one on has ever been used. A writer takes the first that is free, so most never are.
    unused: AtomicUsize,
    /// The serial number for the next line.
    serial: AtomicU64,
    /// What that was when the reader last found every cell free. While it is the same, there is no line.
    serial_when_empty: AtomicU64,
}

/// Names one line in the queue, and no later line that has the same cell. An older line's ticket is
/// less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    state: u64,
    cell: usize,
}

impl Ticket {
    /// A ticket that names no line.
    pub const VOID: Self = Self { state: FREE, cell: 0 };

    /// The line's place in the order of adding. The first line has 1.
    pub const fn serial(self) -> u64 {
        self.state % FULL + 1
    }
}

impl<const CELLS: usize> Default for LineQueue<CELLS> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const CELLS: usize> LineQueue<CELLS> {
    /// An empty queue.
    pub const fn new() -> Self {
        const fn cell() -> Cell {
            let text = [const { AtomicU8::new(0) }; MAX_LINE];
            Cell { state: AtomicU64::new(FREE), length: AtomicU8::new(0), text }
        }
        Self {
            cells: [const { cell() }; CELLS],
            unused: AtomicUsize::new(0),
            serial: AtomicU64::new(0),
            serial_when_empty: AtomicU64::new(0),
        }
    }

    /// Adds a line for `cpu`, which must be the caller. Returns false if no cell is free.
    #[must_use]
    pub fn push(&self, cpu: Cpu, line: &Line) -> bool {
        self.push_by(cpu, line, |state, full| {
            state.store(full, Release);
            true
        })
    }

    /// As [`LineQueue::push`], but the one store that shows the line to the reader is left to
    /// `publish`, which can so record in the same instruction that the line is written. It is given
    /// the cell's state word, and what that is to hold. If it returns false, the line is dropped.
    #[must_use]
    #[inline(always)]
    pub fn push_by(
        &self,
        cpu: Cpu,
        line: &Line,
        publish: impl FnOnce(&AtomicU64, u64) -> bool,
    ) -> bool {
        let mine = filling_by(cpu);
        let Some(cell) = self.claim_free_cell(mine) else { return false };
        for (place, &byte) in cell.text.iter().zip(line.as_bytes()) {
            place.store(byte, Relaxed);
        }
        cell.length.store(line.as_bytes().len() as u8, Relaxed);
        let serial = self.serial.fetch_add(1, AcqRel);
        if !publish(&cell.state, FULL | serial) {
            cell.state.store(FREE, Release);
        }
        true
    }

    /// Finds a free cell and gives it the state `mine`, by a swap that only one CPU can win.
    fn claim_free_cell(&self, mine: u64) -> Option<&Cell> {
        for (index, cell) in self.cells.iter().enumerate() {
            if cell.state.load(Relaxed) != FREE {
                continue;
            }
            if index >= self.unused.load(Acquire) {
                self.unused.fetch_max(index + 1, AcqRel);
            }
            if cell.state.compare_exchange(FREE, mine, Acquire, Relaxed).is_ok() {
                return Some(cell);
            }
        }
        None
    }

    /// The cells that are worth looking at.
    fn used_cells(&self) -> &[Cell] {
        &self.cells[..self.unused.load(Acquire)]
    }

    /// The oldest line, for the queue's one reader. It stays until it is removed, so it is not
    /// lost if the reader's CPU dies.
    pub fn oldest(&self) -> Option<(Ticket, Line)> {
        let serial = self.serial.load(Acquire);
        if serial == self.serial_when_empty.load(Relaxed) {
            return None;
        }
        // A writer takes its cell before its number. So if all are free, each line to come has a later number.
        if self.used_cells().iter().all(|cell| cell.state.load(Acquire) == FREE) {
            self.serial_when_empty.store(serial, Relaxed);
            return None;
        }

        let scan = || {
            let states = self.used_cells().iter().map(|cell| cell.state.load(Acquire));
            let tickets = states.enumerate().map(|(cell, state)| Ticket { state, cell });
            tickets.filter(|ticket| ticket.state >= FULL).min()
        };
        // A scan can pass a cell just before it is filled and then find the same
        // writer's next line. By the second scan, the earlier one is in view.
        let mut oldest = scan()?;
        while let Some(older) = scan().filter(|&found| found < oldest) {
            oldest = older;
        }
        let cell = &self.cells[oldest.cell];
        let text = cell.text.iter().take(cell.length.load(Relaxed).into());
        Some((oldest, text.map(|byte| byte.load(Relaxed)).collect()))
    }

    /// Frees the cell of a line that has been dealt with. Removing a line twice does no harm.
    pub fn remove(&self, ticket: Ticket) {
        let _ = self.cells[ticket.cell].state.compare_exchange(ticket.state, FREE, AcqRel, Relaxed);
    }

    /// Frees the cells that `cpu` was filling when its work was abandoned.
    pub fn reclaim(&self, cpu: Cpu) {
        for cell in self.used_cells() {
            if cell.state.load(Relaxed) == filling_by(cpu) {
                cell.state.store(FREE, Release);
            }
        }
    }

    /// How many cells are full or being filled.
    pub fn in_use(&self) -> usize {
        self.used_cells().iter().filter(|cell| cell.state.load(Relaxed) != FREE).count()
    }

    /// The CPUs that are filling cells.
    pub fn fillers(&self) -> impl Iterator<Item = Cpu> {
        let states = self.used_cells().iter().map(|cell| cell.state.load(Relaxed));
        states.filter(|state| (FILLING..FULL).contains(state)).map(Cpu::from_bits)
    }
}
