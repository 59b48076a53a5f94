//! The storage that the search for faulty instructions works in.
//!
//! Its notes go in pages of the job that is being loaded. So they can be paged, and they
//! outlast the loader's CPU.

use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use logic::abend::Abend;
use mending::search::{LINE, Storage};
use paging::{AddressSpace, Permission, Unfit};
use upper_logic::svc::Fault;
use zarch::dat::PAGE;

/// Where the notes go.
pub enum Room {
    /// Addresses that the job has yet to be given. It is lent each page that is needed.
    Heap(Range<usize>),
    /// Pages of zeros that it has already.
    Stack(Range<usize>),
}

pub struct Scratch<'a> {
    space: AddressSpace,
    /// The addresses of the program.
    program: Range<usize>,
    room: Room,
    /// The end of the highest note, which the caller keeps.
    used: &'a AtomicUsize,
    /// The first thing to have gone wrong.
    failure: &'a Cell<Option<Unfit>>,
}

impl<'a> Scratch<'a> {
    pub fn new(
        space: AddressSpace,
        program: Range<usize>,
        room: Room,
        used: &'a AtomicUsize,
        failure: &'a Cell<Option<Unfit>>,
    ) -> Self {
        Self { space, program, room, used, failure }
    }

    fn addresses(&self) -> Range<usize> {
        let (Room::Heap(addresses) | Room::Stack(addresses)) = &self.room;
        addresses.clone()
    }

    fn fail(&self, why: Unfit) {
        self.failure.set(self.failure.get().or(Some(why)));
    }

    fn fetch_or_zeros(&self, address: usize, bytes: &mut [u8]) {
        if let Err(fault) = self.space.fetch(address, bytes) {
            bytes.fill(0);
            // A protection exception only means that the job has nothing there.
            if fault.code != Abend::PROTECTION {
                self.fail(unfit(fault));
            }
        }
    }

    fn try_to_store(&mut self, offset: usize, line: &[u8; LINE]) -> Result<(), Unfit> {
        let address = self.addresses().start + offset;
        if address + LINE > self.addresses().end {
            return Err(Unfit::Full);
        }
        if offset + LINE > self.used.load(Acquire) {
            self.used.swap(offset + LINE, AcqRel);
        }
        if self.space.store(address, line).is_ok() {
            return Ok(());
        }
        self.space.give(address..address + LINE, Permission::Write)?;
        self.space.store(address, line).map_err(unfit)
    }

    /// Leaves the room as it was before there were any notes. It can be cut short and called again.
    pub fn clear(&self) {
        let start = self.addresses().start;
        let end = start + self.used.load(Acquire);
        match &self.room {
            Room::Heap(_) if start == end => {}
            Room::Heap(_) => {
                self.space.abandon_change();
                self.space.map().take(start..end.next_multiple_of(PAGE));
            }
            Room::Stack(_) => {
                for address in (start..end).step_by(LINE) {
                    if let Err(fault) = self.space.store(address, &[0; LINE]) {
                        return self.fail(unfit(fault));
                    }
                }
            }
        }
        self.used.store(0, Release);
    }
}

/// Why the loader could not reach a page that the job has.
pub fn unfit(fault: Fault) -> Unfit {
    if fault.code == Abend::PAGING_FAILED { Unfit::VolumeFailed } else { Unfit::Full }
}

impl Storage for Scratch<'_> {
    fn fetch(&mut self, address: usize, bytes: &mut [u8]) {
        // A wrong guess can lead the search anywhere, and a touch below the stack would make it grow.
        if address < self.program.end && address + bytes.len() > self.program.start {
            self.fetch_or_zeros(address, bytes);
        } else {
            bytes.fill(0);
        }
    }

    fn fetch_notes(&mut self, offset: usize, line: &mut [u8; LINE]) {
        if offset < self.used.load(Acquire) {
            self.fetch_or_zeros(self.addresses().start + offset, line);
        } else {
            line.fill(0);
        }
    }

    fn store_notes(&mut self, offset: usize, line: &[u8; LINE]) {
        if let Err(why) = self.try_to_store(offset, line) {
            self.fail(why);
        }
    }

    fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }
}
