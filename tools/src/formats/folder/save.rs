//! Putting what a job has changed back into the user's folder.
//!
//! First each new or changed file is written in full, under a temporary name. If that fails, as on a
//! full disk, no file of the user's has been touched. Only then is each renamed into its place, and
//! last what the job has removed is removed. So a killed launcher leaves every file whole.
//!
//! Nothing is replaced or removed unless it is still what the job was given. Otherwise both versions are kept.

use super::{Folder, Image, Item};
use anyhow::{Context, Result};
use cap_std::fs::{MetadataExt, OpenOptions, OpenOptionsExt, Permissions, PermissionsExt};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process;
use std::time::SystemTime;
use upper_logic::files::{Field, Kind, Record};
use upper_logic::link::Left;

/// What a new file and a new folder usually get in a job. The user's own umask may take more away.
const USUAL_PERMISSIONS: [u32; 2] = [0o644, 0o755];

/// What the user is to be told.
#[derive(Default)]
pub struct Report {
    pub notes: Vec<String>,
    /// Some of the job's changes are lost.
    pub has_failed: bool,
}

/// A file of the job's that has been written, and is not yet in its place.
struct Staged<'a> {
    temporary: PathBuf,
    place: PathBuf,
    /// What the job was given under that name.
    given: Option<Record<'a>>,
}

struct Saving<'a> {
    folder: &'a Folder,
    job: &'a str,
    /// The job has left its store whole. If not, nothing of the user's is replaced or removed.
    is_whole: bool,
    given: BTreeMap<PathBuf, Record<'a>>,
    left: BTreeMap<PathBuf, Record<'a>>,
    /// Where each of the job's folders is, once that is known.
    folders: HashMap<PathBuf, PathBuf>,
    staged: Vec<Staged<'a>>,
    /// What has been put beside its place, because something else was there: the place, and where it is.
    displaced: Vec<(PathBuf, PathBuf)>,
    /// The device and inode of each file that was in its place already. Where the host ignores the
    /// case of names, such a file may also have a name that the job has removed.
    in_place: HashSet<(u64, u64)>,
    /// The read-only folders that have been made writable for now, each with its own mode.
    unlocked: Vec<(PathBuf, u32)>,
    notes: Vec<String>,
}

impl Folder {
    /// Makes the changes by which `job` has turned this folder's image into `after`.
    pub fn save(&self, job: &str, after: &Image, left: Left) -> Report {
        let mut notes = Vec::new();
        let mut save = || {
            anyhow::ensure!(
                left != Left::Unreadable,
                "they were on the paging volume, which has failed"
            );
            let mut saving = Saving {
                folder: self,
                job,
                is_whole: left == Left::Whole,
                given: self.image.listing()?,
                left: after.listing()?,
                folders: HashMap::from([(PathBuf::new(), PathBuf::new())]),
                staged: Vec::new(),
                displaced: Vec::new(),
                in_place: HashSet::new(),
                unlocked: Vec::new(),
                notes: Vec::new(),
            };
            let saved = saving.save_all();
            notes = saving.notes;
            saved
        };
        let saved = save();
        if let Err(why) = &saved {
            notes.push(format!(
                "the files of {job} are not saved in {}: {why:#}",
                self.path.display()
            ));
        }
        Report { notes, has_failed: saved.is_err() }
    }
}

impl Saving<'_> {
    fn save_all(&mut self) -> Result<()> {
        let dir = &self.folder.dir;
        // Launchers that share the folder take turns. Not every file system has locks.
        let lock = dir.open(".")?.into_std();
        let _ = lock.lock();
        if !self.is_whole {
            let job = self.job;
            self.notes.push(format!(
                "{job} ended in the middle of using a file, so nothing is replaced or removed"
            ));
        }

        let changed = self.change_files();
        for (place, mode) in self.unlocked.iter().rev() {
            // The job may have removed the folder.
            let _ = dir.set_permissions(place, Permissions::from_mode(*mode));
        }
        changed?;
        self.set_permissions_of_folders()?;
        self.settle_displaced()
    }

    fn change_files(&mut self) -> Result<()> {
        if let Err(why) = self.stage_all() {
            for Staged { temporary, .. } in &self.staged {
                let _ = self.folder.dir.remove_file(temporary);
            }
            return Err(why.context("no file has been changed"));
        }
        for staged in std::mem::take(&mut self.staged) {
            self.put_in_place(&staged).with_context(|| {
                let (place, id) = (self.folder.show(&staged.place), process::id());
                format!("some are left under the names .vs2mp-{id}-N.part, from {place} on")
            })?;
        }
        if self.is_whole { self.remove_all() } else { Ok(()) }
    }

    /// Lets the owner change the folder that `place` is in. A job can do the same, and undo it before it ends.
    fn unlock_folder_of(&mut self, place: &Path) {
        const OWNER_MAY_CHANGE: u32 = 0o300;
        let dir = &self.folder.dir;
        let folder = Path::new(".").join(place.parent().unwrap_or(Path::new("")));
        let Ok(metadata) = dir.symlink_metadata(&folder) else { return };
        let mode = metadata.mode() & 0o7777;
        if metadata.is_dir()
            && mode & OWNER_MAY_CHANGE != OWNER_MAY_CHANGE
            && dir.set_permissions(&folder, Permissions::from_mode(mode | OWNER_MAY_CHANGE)).is_ok()
        {
            self.unlocked.push((folder, mode));
        }
    }

    fn stage_all(&mut self) -> Result<()> {
        let mut changes = Vec::new();
        for (path, &record) in &self.left {
            let given = self.given.get(path).copied();
            if given.is_none_or(|given| Item::of(given) != Item::of(record)) {
                changes.push((path.clone(), record, given));
            }
        }
        // If the host crashes, a file of the user's must not have gone for one that is not yet on the disk.
        let loses_a_file = changes.iter().any(|(_, _, given)| given.is_some())
            || self.given.keys().any(|path| !self.left.contains_key(path));

        for (path, record, given) in changes {
            let shown = self.folder.show(&path);
            if record.kind() == Kind::Folder {
                self.provide_folder(&path).context(shown)?;
            } else {
                self.stage(&path, Item::of(record), given, loses_a_file).context(shown)?;
            }
        }
        Ok(())
    }

    /// Where the job's `path` is on the host, given where its folder is.
    fn place_of(&mut self, path: &Path) -> io::Result<PathBuf> {
        let folder = self.provide_folder(path.parent().unwrap_or(Path::new("")))?;
        Ok(folder.join(path.file_name().unwrap_or_default()))
    }

    /// Sees that the job's folder at `path` exists, and gives its place. No link is followed.
    fn provide_folder(&mut self, path: &Path) -> io::Result<PathBuf> {
        if let Some(place) = self.folders.get(path) {
            return Ok(place.clone());
        }
        let dir = &self.folder.dir;
        let mut place = self.place_of(path)?;
        match dir.symlink_metadata(&place) {
            Ok(metadata) if metadata.is_dir() => {}
            present => {
                if present.is_ok() {
                    place = self.displace(&place);
                }
                self.unlock_folder_of(&place);
                dir.create_dir(&place)?;
            }
        }
        self.folders.insert(path.into(), place.clone());
        Ok(place)
    }

    /// Finds a free name beside `place`, for what cannot go there.
    fn displace(&mut self, place: &Path) -> PathBuf {
        let name = place.file_name().unwrap_or_default().as_bytes();
        let stem = String::from_utf8_lossy(&name[..name.len().min(200)]);
        let mut beside = place.with_file_name(format!("{stem}.{}", self.job));
        for number in 2.. {
            if self.folder.dir.symlink_metadata(&beside).is_err()
                && !self.left.contains_key(&beside)
            {
                break;
            }
            beside.set_file_name(OsStr::new(&format!("{stem}.{}-{number}", self.job)));
        }
        self.displaced.push((place.into(), beside.clone()));
        beside
    }

    /// Whether the host has a file at `place`, with just these `bytes`.
    fn has(&self, place: &Path, bytes: &[u8]) -> bool {
        let dir = &self.folder.dir;
        let is_alike = dir
            .symlink_metadata(place)
            .is_ok_and(|it| it.is_file() && it.len() == bytes.len() as u64);
        is_alike && dir.read(place).is_ok_and(|present| present == bytes)
    }

    /// Whether the host still has the file at `place` that the job was `given`.
    fn is_as_given(&self, place: &Path, given: Option<Record>) -> bool {
        given.and_then(|it| Item::of(it).bytes).is_some_and(|bytes| self.has(place, &bytes))
    }
}

impl<'a> Saving<'a> {
    fn stage(
        &mut self,
        path: &Path,
        item: Item,
        given: Option<Record<'a>>,
        must_sync: bool,
    ) -> io::Result<()> {
        let dir = &self.folder.dir;
        let place = self.place_of(path)?;
        self.unlock_folder_of(&place);
        let temporary =
            place.with_file_name(format!(".vs2mp-{}-{}.part", process::id(), self.staged.len()));
        let options =
            OpenOptions::new().write(true).create_new(true).mode(item.permissions).clone();
        let mut file = dir.open_with(&temporary, &options)?.into_std();
        let present = dir.symlink_metadata(&place).ok().filter(|it| it.is_file());
        self.staged.push(Staged { temporary: temporary.clone(), place, given });

        file.write_all(&item.bytes.unwrap_or_default())?;
        // The machine's clock may be a little ahead of the host's.
        file.set_modified(SystemTime::now().min(SystemTime::UNIX_EPOCH + item.time))?;
        let was = given.map(|given| given.get(Field::MODE) & 0o777);
        let mode = match present {
            Some(present) if was == Some(item.permissions) => Some(present.mode() & 0o777),
            _ if was.is_none() && USUAL_PERMISSIONS.contains(&item.permissions) => None,
            _ => Some(item.permissions),
        };
        if let Some(mode) = mode {
            file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))?;
        }
        if must_sync { file.sync_all() } else { Ok(()) }
    }

    fn put_in_place(&mut self, Staged { temporary, place, given }: &Staged) -> io::Result<()> {
        let dir = &self.folder.dir;
        let is_free = dir.symlink_metadata(place).is_err();
        if is_free || self.is_whole && self.is_as_given(place, *given) {
            return dir.rename(temporary, dir, place);
        }
        // Another job may have come to the same result.
        if dir.read(temporary).is_ok_and(|bytes| self.has(place, &bytes)) {
            let present = dir.symlink_metadata(place)?;
            self.in_place.insert((present.dev(), present.ino()));
            return dir.remove_file(temporary);
        }
        dir.rename(temporary, dir, self.displace(place))
    }

    /// Removes what the job was given and has not left, with each folder after its contents.
    fn remove_all(&mut self) -> Result<()> {
        let dir = &self.folder.dir;
        for (path, &given) in self.given.clone().iter().rev() {
            let is_left = self.left.get(path).is_some_and(|left| left.kind() == given.kind());
            let Ok(present) = dir.symlink_metadata(path) else { continue };
            if is_left || self.in_place.contains(&(present.dev(), present.ino())) {
                continue;
            }
            self.unlock_folder_of(path);
            let removed = if given.kind() == Kind::Folder {
                dir.remove_dir(path)
            } else if self.is_as_given(path, Some(given)) {
                dir.remove_file(path)
            } else {
                Err(ErrorKind::AlreadyExists.into())
            };
            let shown = self.folder.show(path);
            match removed {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::AlreadyExists
                            | ErrorKind::DirectoryNotEmpty
                            | ErrorKind::NotADirectory
                    ) =>
                {
                    let job = self.job;
                    self.notes.push(format!("{job} has removed {shown}, but that is kept, as it has more than the job saw"));
                }
                other => other.context(shown)?,
            }
        }
        Ok(())
    }

    /// This comes last, as a folder may no longer allow changes afterwards.
    fn set_permissions_of_folders(&self) -> Result<()> {
        let dir = &self.folder.dir;
        for (path, &record) in self.left.iter().rev().filter(|(_, it)| it.kind() == Kind::Folder) {
            let permissions = Item::of(record).permissions;
            let given = self.given.get(path).filter(|it| it.kind() == Kind::Folder);
            let is_changed = match given {
                Some(&given) => Item::of(given).permissions != permissions,
                None => !USUAL_PERMISSIONS.contains(&permissions),
            };
            if let Some(place) = self.folders.get(path).filter(|_| is_changed) {
                let mode = dir.symlink_metadata(place)?.mode() & 0o7000 | permissions;
                dir.set_permissions(place, Permissions::from_mode(mode))
                    .with_context(|| self.folder.show(place))?;
            }
        }
        Ok(())
    }

    /// Moves into its place whatever was kept out only by something that the job has removed.
    fn settle_displaced(&mut self) -> Result<()> {
        let Self { folder, job, .. } = *self;
        for (place, beside) in self.displaced.iter().rev() {
            if folder.dir.symlink_metadata(place).is_err() {
                folder
                    .dir
                    .rename(beside, &folder.dir, place)
                    .with_context(|| folder.show(place))?;
                continue;
            }
            let why = if self.is_whole { "is not what the job was given" } else { "is kept" };
            let (place, beside) = (folder.show(place), folder.show(beside));
            self.notes.push(format!("{place} {why}, so the version of {job} is {beside}"));
        }
        Ok(())
    }
}
