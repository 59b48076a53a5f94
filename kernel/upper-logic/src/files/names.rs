//! Folders. What is in one is on its list, for listing, and in the store's hash table, for finding.

use super::record::NAME;
use super::{BLOCK, FIRST_BLOCKS, Field, Full, Kind, LAST_SERIAL, LONGEST_NAME, MOST_NAMES};
use super::{NAME_COUNT, Record};

const BUCKETS: u32 = (FIRST_BLOCKS - 1) * BLOCK / 4;

impl Record<'_> {
    /// Its name, which is put in `buffer`.
    pub fn name(self, buffer: &mut [u8; LONGEST_NAME]) -> &[u8] {
        let name = &mut buffer[..LONGEST_NAME.min(self.get(Field::NAME_LENGTH) as usize)];
        self.store.0.fetch(self.address + NAME, name);
        name
    }

    /// For a folder: the word of the hash table at which the search for `name` begins.
    fn bucket(self, name: &[u8]) -> u32 {
        // This is the hash FNV-1a.
        let mix = |hash: u32, &byte: &u8| (hash ^ u32::from(byte)).wrapping_mul(16_777_619);
        let hash = name.iter().fold(self.address, mix);
        BLOCK + 4 * ((hash ^ hash >> 16) % BUCKETS)
    }

    /// For a folder: what it has of that `name`.
    pub fn find(self, name: &[u8]) -> Option<Self> {
        let mut buffer = [0; _];
        let mut file = self.store.record(self.store.word(self.bucket(name)));
        while file.address != 0 {
            if file.get(Field::PARENT) == self.address && file.name(&mut buffer) == name {
                return Some(file);
            }
            file.address = file.get(Field::SYNONYM);
        }
        None
    }

    /// For a folder: makes an empty file or folder in it, under a `name` that it does not have.
    pub fn create(self, name: &[u8], kind: Kind, permissions: u32) -> Result<Self, Full> {
        if self.store.word(NAME_COUNT) >= MOST_NAMES {
            return Err(Full);
        }
        let file = self.store.new_record(kind, permissions)?;
        file.put_in(self, name);
        Ok(file)
    }

    /// Gives it a `name` in `folder`. It must have none.
    pub fn put_in(self, folder: Self, name: &[u8]) {
        let store = self.store;
        store.0.store(self.address + NAME, name);
        self.set(Field::NAME_LENGTH, name.len() as u32);
        self.set(Field::PARENT, folder.address);
        self.set(Field::SERIAL, store.add(LAST_SERIAL, 1));

        let bucket = folder.bucket(name);
        self.set(Field::SYNONYM, store.word(bucket));
        store.set_word(bucket, self.address);

        let first = folder.get(Field::CONTENTS);
        self.set(Field::PREVIOUS, 0);
        self.set(Field::NEXT, first);
        if first != 0 {
            store.record(first).set(Field::PREVIOUS, self.address);
        }
        folder.set(Field::CONTENTS, self.address);
        self.count_in(folder, 1);
    }

    /// Takes it out of its folder. The caller then gives it another name, or frees it if it is unused.
    pub fn take_out(self) {
        let store = self.store;
        let Some(folder) = self.follow(Field::PARENT) else { return };

        // Find the word that names it among its synonyms.
        let mut link = folder.bucket(self.name(&mut [0; _]));
        loop {
            match store.word(link) {
                0 => break,
                address if address == self.address => {
                    break store.set_word(link, self.get(Field::SYNONYM));
                }
                address => link = address + Field::SYNONYM.0,
            }
        }

        let next = self.get(Field::NEXT);
        let previous = self.get(Field::PREVIOUS);
        if next != 0 {
            store.record(next).set(Field::PREVIOUS, previous);
        }
        if previous != 0 {
            store.record(previous).set(Field::NEXT, next);
        } else {
            folder.set(Field::CONTENTS, next);
        }
        self.set(Field::PARENT, 0);
        self.count_in(folder, -1);
    }

    fn count_in(self, folder: Self, change: i32) {
        self.store.add(NAME_COUNT, change);
        if self.kind() == Kind::Folder {
            folder.add(Field::SIZE, change);
        }
    }
}
