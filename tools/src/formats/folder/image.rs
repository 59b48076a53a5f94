//! A [store](upper_logic::files) in the launcher's memory. One that has come from the machine is not trusted.

use crate::host::memory;
use anyhow::{Result, bail, ensure};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;
use upper_logic::files::{BLOCK, Blocks, FIRST_BLOCKS, Field, Full, Kind, LONGEST_PATH};
use upper_logic::files::{MOST_BYTES, MOST_NAMES, Record, Store, Time};

#[derive(Default)]
pub struct Image(Mutex<Vec<u8>>);

/// A file or a folder, as a store has it.
#[derive(PartialEq, Eq, Hash)]
pub struct Item {
    pub permissions: u32,
    /// A folder has none.
    pub bytes: Option<Vec<u8>>,
    /// When a file was last changed, since 1970.
    pub time: Duration,
}

/// Whether the host can take `path` in one call, with room to spare for a longer name.
pub(super) fn is_short_enough(path: &Path) -> bool {
    path.as_os_str().len() < LONGEST_PATH - 96
}

impl Image {
    /// The blocks of a new store, which can grow to so many `bytes`.
    pub(super) fn with_room(bytes: usize) -> Result<Self> {
        let mut blocks = Vec::new();
        memory::reserve(&mut blocks, bytes)?;
        blocks.resize((FIRST_BLOCKS * BLOCK) as usize, 0);
        Ok(Self(Mutex::new(blocks)))
    }

    pub fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.0.lock().expect("no holder panics")
    }

    pub fn copy(&self) -> Self {
        Self(Mutex::new(self.bytes().clone()))
    }

    /// Takes in a piece that the machine has sent. The store may have grown.
    pub fn patch(&self, offset: u64, piece: &[u8]) -> Result<()> {
        let end = offset.saturating_add(piece.len() as u64);
        ensure!(end <= MOST_BYTES.into(), "the kernel has sent a piece that is of no folder");
        let mut bytes = self.bytes();
        if bytes.len() < end as usize {
            bytes.resize(end as usize, 0);
        }
        bytes[offset as usize..end as usize].copy_from_slice(piece);
        Ok(())
    }

    /// All that the user's folder has in it, by path. So each folder comes before its contents.
    pub fn listing(&self) -> Result<BTreeMap<PathBuf, Record<'_>>> {
        let mut listing = BTreeMap::new();
        let mut unlisted = vec![(PathBuf::new(), Store(self).work())];
        while let Some((path, folder)) = unlisted.pop() {
            let mut next = folder.follow(Field::CONTENTS);
            while let Some(file) = next {
                // No sum of addresses can then overflow.
                ensure!(file.address < MOST_BYTES, "its store is damaged");
                let path = path.join(checked_name(file)?);
                ensure!(is_short_enough(&path), "it has made a path that is too long for the host");
                match file.kind() {
                    Kind::Folder => unlisted.push((path.clone(), file)),
                    Kind::File if file.get(Field::SIZE) <= MOST_BYTES => {}
                    _ => bail!("its store is damaged"),
                }
                // A list that ran in a circle would fail one of these.
                let is_new = listing.insert(path, file).is_none();
                ensure!(is_new && listing.len() <= MOST_NAMES as usize, "its store is damaged");
                next = file.follow(Field::NEXT);
            }
        }
        Ok(listing)
    }
}

fn checked_name(file: Record) -> Result<PathBuf> {
    let mut buffer = [0; _];
    let name = file.name(&mut buffer);
    let is_one_name =
        !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
    ensure!(is_one_name, "it has a file whose name is not one");
    Ok(OsStr::from_bytes(name).into())
}

impl Item {
    /// What `record` holds, which is from a [listing](Image::listing).
    pub fn of(record: Record) -> Self {
        let permissions = record.get(Field::MODE) & 0o777;
        if record.kind() == Kind::Folder {
            return Self { permissions, bytes: None, time: Duration::ZERO };
        }
        let mut bytes = vec![0; record.get(Field::SIZE) as usize];
        record.read(0, &mut bytes);
        let time = Duration::from_nanos(record.time(Time::Changed).max(0) as u64);
        Self { permissions, bytes: Some(bytes), time }
    }
}

impl Blocks for Image {
    fn fetch(&self, address: u32, bytes: &mut [u8]) {
        match self.bytes().get(address as usize..address as usize + bytes.len()) {
            Some(stored) => bytes.copy_from_slice(stored),
            None => bytes.fill(0),
        }
    }

    fn store(&self, address: u32, bytes: &[u8]) {
        self.bytes()[address as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    fn grow(&self) -> Result<u32, Full> {
        let mut bytes = self.bytes();
        let address = bytes.len() as u32;
        if address == MOST_BYTES {
            return Err(Full);
        }
        bytes.extend_from_slice(&[0; BLOCK as usize]);
        Ok(address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn image() -> Image {
        let image = Image::with_room(0).unwrap();
        Store(&image).format(true);
        image
    }

    #[test]
    fn a_name_that_would_lead_out_of_the_folder_is_refused() {
        for name in [&b".."[..], b"../x", b"/etc/passwd", b"a/b", b"", b".", b"a\0b"] {
            let image = image();
            Store(&image).work().create(name, Kind::File, 0o644).unwrap();
            assert!(image.listing().is_err(), "{name:?}");
        }
    }

    #[test]
    fn a_circle_is_refused() {
        for field in [Field::NEXT, Field::CONTENTS] {
            let image = image();
            let folder = Store(&image).work().create(b"a", Kind::Folder, 0o755).unwrap();
            folder.set(field, folder.address);
            assert!(image.listing().is_err());
        }
    }

    /// Files are written and resized at random, at sizes where a tree gains a level.
    #[test]
    fn a_file_behaves_as_an_array_does_and_its_blocks_are_used_again() {
        let mut random = fastrand::Rng::with_seed(1);
        let image = image();
        let work = Store(&image).work();
        for _ in 0..20 {
            let file = work.create(b"file", Kind::File, 0o644).unwrap();
            let mut model = Vec::new();
            for _ in 0..12 {
                let near = random.choice([0, 4096, 8192, 4 << 20, 5 << 20]).unwrap();
                let place = (near + random.usize(..9000)).saturating_sub(4500);
                if random.bool() {
                    model.resize(place, 0);
                    file.resize(place as u32);
                } else {
                    let bytes = vec![random.u8(1..); random.usize(1..9000)];
                    model.resize(model.len().max(place + bytes.len()), 0);
                    model[place..][..bytes.len()].copy_from_slice(&bytes);
                    assert_eq!(file.write(place as u32, &bytes), bytes.len());
                    file.set(Field::SIZE, model.len() as u32);
                }
                assert!(Item::of(file).bytes.as_ref() == Some(&model));
            }
            file.take_out();
            file.free_if_unused();
            assert!(work.find(b"file").is_none());
        }
        assert!(image.bytes().len() < 40 * BLOCK as usize, "{}", image.bytes().len());
    }
}
