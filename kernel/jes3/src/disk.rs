//! Channel programs for the spool: a shared count-key-data disk, at device number 0140.
//!
//! A reserve can be taken from a system that has paused. So a write also begins with a
//! search for the index's key as it was read, and ends there if another has changed it.

use core::fmt;
use ios::{Fault, SPOOL};
use logic::spool::{Extent, Index, RECORD, Unusable, WORDS};
use zarch::channel::Ccw;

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

/// The index twice, a deck, and the output of every initiator.
const MOST_RECORDS: usize = 2 + logic::spool::DECK_TRACKS + crate::initiator::MOST;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    Device(Fault),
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

/// The first of a job's tracks that hold each.
#[derive(Clone, Copy)]
pub enum Part {
    Output = 0,
    Deck = 1,
}

/// It must not move.
pub struct Disk {
    ccws: [Ccw; 4 * MOST_RECORDS + 1],
    /// For each record that the program finds: two zeros, its cylinder, its head and its number.
    addresses: [[u8; 7]; MOST_RECORDS],
    ccws_used: usize,
    records_used: usize,
    copies: [[u64; WORDS]; 2],
    /// The copy that is to be written, and the key that it had.
    older: usize,
    key: u64,
    sense: [u8; 32],
}

impl Disk {
    fn begin(&mut self) -> Result<(), Fault> {
        SPOOL.settle()?;
        (self.ccws_used, self.records_used) = (0, 0);
        Ok(())
    }

    fn push(&mut self, ccw: Ccw) {
        self.ccws[self.ccws_used] = ccw;
        self.ccws_used += 1;
    }

    /// Finds a record, and then gives `command`. A search that succeeds skips the next CCW.
    fn at(&mut self, [cylinder, head, record]: [usize; 3], command: u8, data: *const [u8]) {
        let address = &mut self.addresses[self.records_used];
        *address = [0, 0, 0, cylinder as u8, 0, head as u8, record as u8];
        let (seek, search) = (Ccw::new(SEEK, &address[..6]), Ccw::new(SEARCH_ID, &address[2..]));
        self.records_used += 1;
        let again = Ccw::transfer_to(&self.ccws[self.ccws_used + 1]);
        for ccw in
            [seek.chained(true), search.chained(true), again, Ccw::new(command, data).chained(true)]
        {
            self.push(ccw);
        }
    }

    fn at_index(&mut self, copy: usize, command: u8) {
        let words =
            core::ptr::slice_from_raw_parts((&raw mut self.copies[copy]).cast::<u8>(), 8 * WORDS);
        self.at([0, 0, copy + 1], command, words);
    }

    fn at_tracks(&mut self, slot: usize, part: Part, command: u8, data: *const [u8]) {
        for (head, start) in (part as usize..).zip((0..data.len()).step_by(RECORD)) {
            let piece = core::ptr::slice_from_raw_parts(
                data.cast::<u8>().wrapping_add(start),
                RECORD.min(data.len() - start),
            );
            self.at([slot + 1, head, 1], command, piece);
        }
    }

    fn run(&mut self) -> Result<(), Fault> {
        let last = &mut self.ccws[self.ccws_used - 1];
        *last = last.chained(false);
        // SAFETY: the program and all that it names are set aside for good.
        unsafe {
            ios::execute_surely(&SPOOL, self.ccws.as_ptr(), 0, ios::token(), SPOOL.attachment())
        }
    }

    /// Waits until no other system has the disk, and reads the index. Then it begins a write.
    pub fn reserve(&mut self, index: &mut Index) -> Result<(), Trouble> {
        self.begin()?;
        let reserve = Ccw::new(RESERVE, &raw mut self.sense);
        self.push(reserve.chained(true));
        (0..2).for_each(|copy| self.at_index(copy, READ_KEY_AND_DATA));
        self.run()?;
        self.older = index.load(&self.copies).map_err(Trouble::Format)?;

        self.begin()?;
        self.key = self.copies[self.older][0];
        let key = core::ptr::slice_from_raw_parts((&raw const self.key).cast::<u8>(), 8);
        self.at([0, 0, self.older + 1], SEARCH_KEY, key);
        self.push(Ccw::new(NO_OPERATION, key));
        Ok(())
    }

    /// Adds to the write. `data` must be left alone until the next round.
    pub fn add(&mut self, slot: usize, part: Part, data: &'static [u8]) {
        self.at_tracks(slot, part, WRITE_DATA, data);
    }

    /// It is all one channel program, so the index is never written without what it names.
    pub fn write(&mut self, index: &mut Index) -> Result<(), Trouble> {
        // A torn copy may have any key, and must not be taken for this one.
        index.sequence += 1 + u64::from(index.sequence + 1 == self.key);
        index.store(&mut self.copies[self.older]);
        self.at_index(self.older, WRITE_KEY_AND_DATA);
        Ok(self.run()?)
    }

    pub fn release(&mut self) -> Result<(), Trouble> {
        self.begin()?;
        let release = Ccw::new(RELEASE, &raw mut self.sense);
        self.push(release);
        Ok(self.run()?)
    }

    /// Needs no reserve. Gives `None` if what is there is not what the index said.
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
            self.at_tracks(slot, part, READ_DATA, &raw mut *data);
            self.run()?;
        }
        Ok(Some(&*data).filter(|data| Extent::of(data) == extent))
    }
}
