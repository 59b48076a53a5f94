//! The one operation that a console device has in hand.
//!
//! It stays in hand until its outcome has been dealt with, so a CPU that takes
//! over from a dead one deals with it again. That does no harm: removing a printed
//! line twice removes it once, and accepting a typed line is a [`Step`].

use crate::recovery::{Progress, Step};
use core::sync::atomic::{AtomicU8, Ordering};
use logic::line_queue::Ticket;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Idle,
    Read,
    Write,
}

pub struct Transfer {
    operation: AtomicU8,
    /// The line being written.
    pub ticket: Ticket,
    reading: Progress,
}

impl Transfer {
    pub const fn idle() -> Self {
        Self { operation: AtomicU8::new(0), ticket: Ticket::VOID, reading: Progress::new() }
    }

    pub fn operation(&self) -> Operation {
        [Operation::Idle, Operation::Read, Operation::Write]
            [usize::from(self.operation.load(Ordering::Acquire))]
    }

    /// Takes an operation in hand once its buffers are ready, or with `Idle` lets go of one that
    /// has been dealt with.
    pub fn commit(&mut self, operation: Operation) {
        if operation == Operation::Read {
            self.reading.reset();
        }
        self.operation.store(operation as u8, Ordering::Release);
    }

    /// The step of accepting the line that has been read.
    pub fn acceptance(&self) -> Step<'_> {
        self.reading.step(1)
    }
}
