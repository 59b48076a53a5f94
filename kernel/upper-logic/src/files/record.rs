//! Records. One is what Unix calls an inode, but has its file's name too, as there are no links.

use super::{BLOCK, FREE_RECORDS, Full, Store};

/// How long a record is: 16 words, and then a name.
pub(super) const BYTES: u32 = 320;
pub(super) const NAME: u32 = 64;

/// The place of one word in a record.
#[derive(Clone, Copy)]
pub struct Field(pub(super) u32);

impl Field {
    /// Its [`Kind`] and its permissions, as Linux has them.
    pub const MODE: Self = Self(0);
    /// The folder that it is in. One that has been removed has none.
    pub const PARENT: Self = Self(4);
    /// The next in that folder, or among the free records.
    pub const NEXT: Self = Self(8);
    pub(super) const PREVIOUS: Self = Self(12);
    /// The next whose name has the same hash.
    pub(super) const SYNONYM: Self = Self(16);
    /// Whatever is put in a folder later has a higher one, and is listed earlier.
    pub const SERIAL: Self = Self(20);
    pub(super) const NAME_LENGTH: Self = Self(24);
    /// How many bytes a file has, or how many folders a folder has.
    pub const SIZE: Self = Self(28);
    /// For a file or a pipe, its tree of blocks. For a folder, the first in it. For a device, which it is.
    pub const CONTENTS: Self = Self(32);
    /// How many [hold](Record::hold) it.
    pub const HOLDERS: Self = Self(36);
    /// Words that the store leaves to the kernel, for pipes, locks and open files.
    pub const SPARE: [Self; 4] = [Self(48), Self(52), Self(56), Self(60)];
}

/// The place of a time in a record: two words, which count nanoseconds since 1970.
#[derive(Clone, Copy)]
pub enum Time {
    /// When it was last changed.
    Changed = 40,
    /// When it was made, or what the program has said since. To read it changes nothing.
    /// These are the last two spare words, so a pipe and an opening have no such time.
    Read = 56,
}

/// What a record is for, with the bits that say so in Linux's mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An opening of one of the others.
    Opening = 0,
    /// A pipe, which has no name.
    Pipe = 0o010_000,
    /// One of the [`Device`](super::Device)s.
    Device = 0o020_000,
    /// A directory.
    Folder = 0o040_000,
    /// A regular file.
    File = 0o100_000,
}

/// A record in a store.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// The store that it is in.
    pub store: Store<'a>,
    /// Where it is there.
    pub address: u32,
}

impl PartialEq for Record<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.address == other.address
    }
}

impl<'a> Store<'a> {
    /// The record at `address`.
    pub fn record(self, address: u32) -> Record<'a> {
        Record { store: self, address }
    }

    /// A new record, with no name and no holder.
    pub fn new_record(self, kind: Kind, permissions: u32) -> Result<Record<'a>, Full> {
        if self.word(FREE_RECORDS) == 0 {
            let block = self.take_block()?;
            for number in 0..BLOCK / BYTES {
                self.record(block + number * BYTES).free();
            }
        }
        let record = self.record(self.word(FREE_RECORDS));
        self.set_word(FREE_RECORDS, record.get(Field::NEXT));
        self.clear(record.address, NAME);
        record.set(Field::MODE, kind as u32 | permissions);
        Ok(record)
    }
}

impl Record<'_> {
    /// The bits of a mode that are permissions.
    pub const PERMISSIONS: u32 = 0o7777;
    /// A bit of a folder's mode, beyond Linux's: nothing can be made in it, or removed from it.
    pub const READ_ONLY: u32 = 1 << 16;

    /// The word in that `field`.
    pub fn get(self, field: Field) -> u32 {
        self.store.word(self.address + field.0)
    }

    /// Changes it.
    pub fn set(self, field: Field, value: u32) {
        self.store.set_word(self.address + field.0, value);
    }

    /// Adds to it, and gives the sum.
    pub fn add(self, field: Field, change: i32) -> u32 {
        self.store.add(self.address + field.0, change)
    }

    /// One of its times.
    pub fn time(self, which: Time) -> i64 {
        let place = which as u32;
        i64::from(self.get(Field(place))) << 32 | i64::from(self.get(Field(place + 4)))
    }

    /// Changes it.
    pub fn set_time(self, which: Time, nanoseconds: i64) {
        let place = which as u32;
        self.set(Field(place), (nanoseconds >> 32) as u32);
        self.set(Field(place + 4), nanoseconds as u32);
    }

    /// The record that `field` names, if it names one.
    pub fn follow(self, field: Field) -> Option<Self> {
        Some(self.store.record(self.get(field))).filter(|record| record.address != 0)
    }

    /// What it is for.
    pub fn kind(self) -> Kind {
        let bits = self.get(Field::MODE) & 0o170_000;
        let kinds = [Kind::File, Kind::Folder, Kind::Device, Kind::Pipe];
        kinds.into_iter().find(|&kind| kind as u32 == bits).unwrap_or(Kind::Opening)
    }

    /// Keeps it from being freed, even if it is removed from its folder.
    pub fn hold(self) {
        self.add(Field::HOLDERS, 1);
    }

    /// Undoes [`Record::hold`].
    pub fn let_go(self) {
        self.add(Field::HOLDERS, -1);
        self.free_if_unused();
    }

    /// Frees it and its blocks, if it has no name and no holder.
    pub fn free_if_unused(self) {
        if self.get(Field::HOLDERS) > 0 || self.get(Field::PARENT) != 0 {
            return;
        }
        if matches!(self.kind(), Kind::File | Kind::Pipe) {
            self.resize(0);
        }
        self.free();
    }

    fn free(self) {
        self.set(Field::NEXT, self.store.word(FREE_RECORDS));
        self.store.set_word(FREE_RECORDS, self.address);
    }
}
