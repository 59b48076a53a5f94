//! Channel programs for the spool: a shared count-key-data disk, at device number 0140.
//!
//! Such a disk has no numbered blocks. A *record* is named by its cylinder, its head (which track
//! of the cylinder) and its number on the track, and may have a *key* before its data. A channel
//! program, which is a list of CCWs (channel command words), seeks to the track and then has the
//! disk search it for the record. Cylinder 0 has two copies of the index, and each job's *slot* in
//! the spool is one of the later cylinders.
//!
//! A system *reserves* the disk to keep the others out. But a reserve can be taken from a system
//! that has paused. So a write also begins with a search for the index's key as it was read, and
//! ends there if another system has changed it.

use core::fmt;
use ios::{Fault, SPOOL};
use upper_logic::spool::{Extent, Index, RECORD, Unusable, WORDS};
use zarch::channel::Ccw;

// The disk's channel commands:
const NO_OPERATION: u8 = 0x03;
const WRITE_DATA: u8 = 0x05;
const READ_DATA: u8 = 0x06;
const SEEK: u8 = 0x07;
const WRITE_KEY_AND_DATA: u8 = 0x0D;
const READ_KEY_AND_DATA: u8 = 0x0E;
const SEARCH_KEY: u8 = 0x29;
const SEARCH_ID: u8 = 0x31;
const RELEASE: u8 = 0x94;
const RESERVE: u8 = 0xB4;

/// The most that one program names: the index twice, a deck, and the output of every initiator.
const MOST_RECORDS: usize = 2 + upper_logic::spool::DECK_TRACKS + crate::initiator::MAX_INITIATORS;
/// Seek, search, jump back to the search, and the command itself.
const CCWS_PER_RECORD: usize = 4;

/// Why the spool cannot be used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    /// The disk has failed, or is not there.
    Device(Fault),
    /// The disk has no index that this kernel can use.
    Format(Unusable),
}

impl From<Fault> for Trouble {
    fn from(fault: Fault) -> Self {
        Self::Device(fault)
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Device(why) => why.fmt(f),
            Self::Format(why) => why.fmt(f),
        }
    }
}

/// The two things that a job has on its cylinder. The value is the track on which each begins.
#[derive(Clone, Copy)]
pub enum Part {
    Output = 0,
    Deck = 1,
}

/// Where a record is on the disk.
struct RecordId {
    cylinder: usize,
    head: usize,
    /// Its number on the track, from 1.
    record: usize,
}

impl RecordId {
    /// Copy 0 or 1 of the index.
    fn of_index(copy: usize) -> Self {
        Self { cylinder: 0, head: 0, record: copy + 1 }
    }
}

/// The channel program that is being built, and the data that it names. The CCWs hold the
/// addresses of the other fields, so a `Disk` must not move.
pub struct Disk {
    ccws: [Ccw; CCWS_PER_RECORD * MOST_RECORDS + 1],
    /// For each record that the program finds, what the seek and the search are given: two zeros,
    /// two bytes each of cylinder and head, and the record's number.
    addresses: [[u8; 7]; MOST_RECORDS],
    ccws_used: usize,
    records_used: usize,
    /// The two copies of the index, as they are on the disk.
    copies: [[u64; WORDS]; 2],
    /// Which copy is to be written next. They take turns, so a torn write spoils only one.
    older: usize,
    /// The key that that copy had when it was read.
    key: u64,
    /// Takes the bytes that a reserve or a release sends back. Nothing reads them.
    sense: [u8; 32],
}

impl Disk {
    /// Waits until the channel has finished with the last program, and begins an empty one.
    fn begin(&mut self) -> Result<(), Fault> {
        SPOOL.settle()?;
        self.ccws_used = 0;
        self.records_used = 0;
        Ok(())
    }

    fn push(&mut self, ccw: Ccw) {
        self.ccws[self.ccws_used] = ccw;
        self.ccws_used += 1;
    }

    /// Adds the CCWs that find a record and then give `command`.
    fn push_record(&mut self, id: RecordId, command: u8, data: *const [u8]) {
        let address = &mut self.addresses[self.records_used];
        *address = [0, 0, 0, id.cylinder as u8, 0, id.head as u8, id.record as u8];
        let seek = Ccw::new(SEEK, &address[..6]);
        let search = Ccw::new(SEARCH_ID, &address[2..]);
        self.records_used += 1;
        // A search looks at one record as it passes. If that is the one, the channel skips the
        // next CCW. So the next CCW jumps back to the search.
        let again = Ccw::transfer_to(&self.ccws[self.ccws_used + 1]);
        self.push(seek.chained(true));
        self.push(search.chained(true));
        self.push(again);
        self.push(Ccw::new(command, data).chained(true));
    }

    /// Adds the CCWs that read or write one copy of the index.
    fn push_index(&mut self, copy: usize, command: u8) {
        let words =
            core::ptr::slice_from_raw_parts((&raw mut self.copies[copy]).cast::<u8>(), 8 * WORDS);
        self.push_record(RecordId::of_index(copy), command, words);
    }

    /// Adds the CCWs that read or write a part of the job in `slot`. Each track has one record.
    fn push_tracks(&mut self, slot: usize, part: Part, command: u8, data: *const [u8]) {
        for (head, start) in (part as usize..).zip((0..data.len()).step_by(RECORD)) {
            let piece = core::ptr::slice_from_raw_parts(
                data.cast::<u8>().wrapping_add(start),
                RECORD.min(data.len() - start),
            );
            self.push_record(RecordId { cylinder: slot + 1, head, record: 1 }, command, piece);
        }
    }

    /// Ends the program at its last CCW, runs it and waits for it.
    fn run(&mut self) -> Result<(), Fault> {
        let last = &mut self.ccws[self.ccws_used - 1];
        *last = last.chained(false);
        // SAFETY: the program and all that it names are in `Buffer`s, which never move and are
        // never freed. `begin` waits for the channel before the program is changed.
        unsafe {
            ios::execute_surely(&SPOOL, self.ccws.as_ptr(), 0, ios::token(), SPOOL.attachment())
        }
    }

    /// Waits until no other system has the disk, and reads `index`. Then it begins the program for
    /// a write, which [`Disk::add`] adds to and [`Disk::write`] runs.
    pub fn reserve(&mut self, index: &mut Index) -> Result<(), Trouble> {
        self.begin()?;
        let reserve = Ccw::new(RESERVE, &raw mut self.sense);
        self.push(reserve.chained(true));
        for copy in 0..2 {
            self.push_index(copy, READ_KEY_AND_DATA);
        }
        self.run()?;
        self.older = index.load(&self.copies).map_err(Trouble::Format)?;

        self.begin()?;
        self.key = self.copies[self.older][0];
        let key = core::ptr::slice_from_raw_parts((&raw const self.key).cast::<u8>(), 8);
        self.push_record(RecordId::of_index(self.older), SEARCH_KEY, key);
        // If the key is still the same, the channel skips this CCW. If not, the program ends
        // here, as this one is not chained to the next.
        self.push(Ccw::new(NO_OPERATION, key));
        Ok(())
    }

    /// Adds a job's deck or output to the write. `data` must be left alone until the next round.
    pub fn add(&mut self, slot: usize, part: Part, data: &'static [u8]) {
        self.push_tracks(slot, part, WRITE_DATA, data);
    }

    /// Writes whatever has been added, and then `index`. It is all one channel program, so the
    /// index is never written without what it names.
    pub fn write(&mut self, index: &mut Index) -> Result<(), Trouble> {
        // The sequence number is the key. A torn copy may have any key, and the new one must
        // differ from it, or another system's search would not notice this write.
        index.sequence += 1;
        if index.sequence == self.key {
            index.sequence += 1;
        }
        index.store(&mut self.copies[self.older]);
        self.push_index(self.older, WRITE_KEY_AND_DATA);
        Ok(self.run()?)
    }

    /// Lets the other systems use the disk.
    pub fn release(&mut self) -> Result<(), Trouble> {
        self.begin()?;
        let release = Ccw::new(RELEASE, &raw mut self.sense);
        self.push(release);
        Ok(self.run()?)
    }

    /// Reads a job's deck or output into `buffer`. It needs no reserve. Gives `None` if the bytes
    /// do not have the checksum in `extent`, which comes from the index.
    pub fn read(
        &mut self,
        slot: usize,
        part: Part,
        extent: Extent,
        buffer: &'static mut [u8],
    ) -> Result<Option<&'static [u8]>, Trouble> {
        let data = &mut buffer[..extent.length as usize];
        if !data.is_empty() {
            self.begin()?;
            self.push_tracks(slot, part, READ_DATA, &raw mut *data);
            self.run()?;
        }
        let is_intact = Extent::of(data) == extent;
        Ok(is_intact.then_some(data))
    }
}
