//! The user's folder, which `--dir` gives to a job.
//!
//! This file reads the folder into a [store](upper_logic::files), and `save` puts the job's changes
//! back. Every path is opened by `cap-std`, which keeps it within the folder.

mod image;
mod save;

pub use image::{Image, Item};
pub use save::Report;

use super::job::printable;
use anyhow::{Context, Result, anyhow, ensure};
use cap_std::fs::{Dir, Metadata, MetadataExt};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use upper_logic::files::{BLOCK, FIRST_BLOCKS, Field, Full, Kind, LONGEST_NAME};
use upper_logic::files::{MOST_BYTES, MOST_NAMES, Record, Store, Time};

/// A folder, and what it held when it was read.
pub struct Folder {
    path: PathBuf,
    dir: Dir,
    pub image: Image,
    /// What is in it that a job is not given: links, devices and the like, and what cannot be read.
    left_out: Vec<PathBuf>,
}

/// A file or a folder that is to go into the store.
struct Found {
    path: PathBuf,
    /// The index of the folder that it is in, unless that is the top one.
    parent: Option<usize>,
    metadata: Metadata,
}

impl Folder {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let dir = Dir::open_ambient_dir(path, cap_std::ambient_authority())?;
            let mut folder =
                Self { path: path.into(), dir, image: Image::default(), left_out: Vec::new() };
            // The limits are checked before any file is read.
            let (found, bytes) = folder.survey()?;
            folder.image = Image::with_room(bytes)?;
            folder.fill_image(&found)?;
            anyhow::Ok(folder)
        };
        read().with_context(|| format!("the folder {} is refused", path.display()))
    }

    /// What the user should know about the reading, if anything.
    pub fn note(&self) -> Option<String> {
        let first = self.show(self.left_out.first()?);
        let more = match self.left_out.len() - 1 {
            0 => String::new(),
            count => format!(", or {count} more"),
        };
        Some(format!(
            "the job is not given {first}{more}: links, special files and what cannot be read are left out"
        ))
    }

    /// A `path` within the folder, for a message.
    fn show(&self, path: &Path) -> String {
        printable(self.path.join(path).as_os_str().as_bytes())
    }

    /// Lists all that is in it, with each folder before its contents. Also gives the size of its store.
    fn survey(&mut self) -> Result<(Vec<Found>, usize)> {
        let mut found: Vec<Found> = Vec::new();
        let mut bytes = u64::from((FIRST_BLOCKS + 1) * BLOCK);
        let mut unlisted = vec![None];
        while let Some(parent) = unlisted.pop() {
            let folder = parent.map_or(PathBuf::new(), |index: usize| found[index].path.clone());
            let start = found.len();
            for entry in self.dir.read_dir(Path::new(".").join(&folder))? {
                let entry = entry?;
                let path = folder.join(entry.file_name());
                let metadata = entry.metadata()?;
                let is_plain =
                    metadata.is_file() || metadata.is_dir() && self.dir.read_dir(&path).is_ok();
                if !is_plain
                    || entry.file_name().len() > LONGEST_NAME
                    || !image::is_short_enough(&path)
                {
                    self.left_out.push(path);
                    continue;
                }
                bytes += Store::room_for(if metadata.is_file() { metadata.len() } else { 0 });
                found.push(Found { path, parent, metadata });
                ensure!(bytes <= MOST_BYTES.into(), too_large());
                ensure!(
                    found.len() <= MOST_NAMES as usize,
                    "it has more than {MOST_NAMES} files and folders"
                );
            }
            // A store lists the last that was added first.
            found[start..].sort_by(|one, other| other.path.cmp(&one.path));
            unlisted.extend(
                (start..found.len()).filter(|&index| found[index].metadata.is_dir()).map(Some),
            );
        }
        Ok((found, bytes as usize))
    }

    fn fill_image(&mut self, found: &[Found]) -> Result<()> {
        let store = Store(&self.image);
        store.format(true);
        set_time(store.work(), &self.dir.dir_metadata()?);
        let mut records = Vec::new();
        for Found { path, parent, metadata } in found {
            let bytes = match metadata.is_file().then(|| self.dir.read(path)).transpose() {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    self.left_out.push(path.clone());
                    records.push(store.work()); // which keeps the indexes right
                    continue;
                }
                bytes => bytes.with_context(|| format!("cannot read {}", self.show(path)))?,
            };
            let folder: Record = parent.map_or(store.work(), |index| records[index]);
            let name = path.file_name().unwrap_or_default().as_bytes();
            let kind = if metadata.is_file() { Kind::File } else { Kind::Folder };
            let record = folder
                .create(name, kind, metadata.mode() & 0o777)
                .map_err(|Full| anyhow!(too_large()))?;
            if let Some(bytes) = bytes {
                ensure!(
                    bytes.len() <= MOST_BYTES as usize && record.write(0, &bytes) == bytes.len(),
                    too_large()
                );
                record.set(Field::SIZE, bytes.len() as u32);
            }
            set_time(record, metadata);
            records.push(record);
        }
        Ok(())
    }
}

fn too_large() -> String {
    format!("it has more than {} MB, with each file counted in blocks of 4K", MOST_BYTES >> 20)
}

fn set_time(record: Record, metadata: &Metadata) {
    let nanoseconds =
        |seconds: i64, rest| seconds.saturating_mul(1_000_000_000).saturating_add(rest);
    record.set_time(Time::Changed, nanoseconds(metadata.mtime(), metadata.mtime_nsec()));
    record.set_time(Time::Read, nanoseconds(metadata.atime(), metadata.atime_nsec()));
}
