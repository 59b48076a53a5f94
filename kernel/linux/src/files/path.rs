//! Finding what a path names.

use super::opening::Opening;
use super::{Files, MAY_SEARCH, require};
use crate::errno::{EEXIST, ENAMETOOLONG, ENOENT, ENOTDIR, Failure};
use crate::user;
use upper_logic::files::{Field, Kind, LONGEST_NAME, LONGEST_PATH, Record};

/// In place of a folder's descriptor, this stands for the current folder.
pub const CURRENT_FOLDER: u64 = -100i64 as u64;

/// Whether `path` is in a folder where a C library looks for settings, or for facts about the machine.
/// No job has those.
fn is_the_systems(path: &[u8]) -> bool {
    let start = path.first_chunk::<5>();
    matches!(start, Some(b"/sys/" | b"/etc/" | b"/usr/"))
        || matches!(path.first_chunk(), Some(b"/proc/"))
}

/// A path, as a call gives it.
#[derive(Clone, Copy)]
pub struct Path {
    /// The descriptor of the folder from which it starts, unless it begins with a slash.
    pub from: u64,
    /// Where its text is in the program's storage.
    pub address: u64,
}

impl Path {
    /// The path at `address`, for a call that takes no descriptor with it.
    pub fn at(address: u64) -> Self {
        Self { from: CURRENT_FOLDER, address }
    }
}

/// Where a path leads: to a name in a folder, whether or not a file has that name.
pub(super) struct Place<'a> {
    pub folder: Record<'a>,
    pub file: Option<Record<'a>>,
    name: [u8; LONGEST_NAME],
    name_length: usize,
    /// The path ends with a slash, and so can only name a folder.
    pub wants_folder: bool,
}

impl<'a> Place<'a> {
    pub fn name(&self) -> &[u8] {
        &self.name[..self.name_length]
    }

    /// Whether the path is `/`, or ends with `.` or `..`. Such a name cannot be removed or replaced.
    pub fn is_dots(&self) -> bool {
        matches!(self.name(), b"" | b"." | b"..")
    }

    /// The file that is there.
    pub fn existing(&self) -> Result<Record<'a>, Failure> {
        match self.file {
            None => Err(ENOENT),
            Some(file) if self.wants_folder && file.kind() != Kind::Folder => Err(ENOTDIR),
            Some(file) => Ok(file),
        }
    }

    /// Checks that a file may be given this name.
    pub fn require_changeable(&self, files: &Files) -> Result<(), Failure> {
        let is_removed = self.folder.get(Field::PARENT) == 0;
        if is_removed { Err(ENOENT) } else { files.require_changeable(self.folder) }
    }

    /// Makes an empty file or folder there, with the permissions that the program has `asked` for.
    pub fn create(&self, files: &Files, kind: Kind, asked: u64) -> Result<Record<'a>, Failure> {
        if self.file.is_some() {
            return Err(EEXIST);
        }
        self.require_changeable(files)?;
        let file = self.folder.create(self.name(), kind, files.permissions(asked))?;
        super::stamp(file);
        super::touch(self.folder);
        Ok(file)
    }
}

impl Files<'_> {
    /// Follows `path` up to its last name.
    #[inline(never)] // so that its buffer is on the stack only while it is needed
    pub(super) fn place(&self, path: Path) -> Result<Place<'_>, Failure> {
        let mut buffer = [0; LONGEST_PATH];
        let text = user::fetch_text(self.task.space(), path.address, &mut buffer)?;
        if text.len() == LONGEST_PATH {
            return Err(ENAMETOOLONG);
        }
        if text.is_empty() || is_the_systems(text) {
            return Err(ENOENT);
        }

        let store = self.provide_store()?;
        let start = if text[0] == b'/' {
            store.root()
        } else if path.from as u32 == CURRENT_FOLDER as u32 {
            store.current_folder()
        } else {
            Opening::of(self, path.from, ENOTDIR)?.file()
        };
        let mut folder = start;
        let mut file = Some(start);
        let mut last: &[u8] = b"";
        for name in text.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
            folder = file.ok_or_else(|| self.not_found_in(folder))?;
            if folder.kind() != Kind::Folder {
                return Err(ENOTDIR);
            }
            require(folder, MAY_SEARCH)?;
            file = match name {
                b"." => Some(folder),
                b".." => folder.follow(Field::PARENT),
                _ if name.len() > LONGEST_NAME => return Err(ENAMETOOLONG),
                _ => folder.find(name),
            };
            last = name;
        }

        let mut name = [0; _];
        name[..last.len()].copy_from_slice(last);
        Ok(Place {
            folder,
            file,
            name,
            name_length: last.len(),
            wants_folder: text.ends_with(b"/"),
        })
    }

    /// The file that `path` names.
    pub(super) fn find(&self, path: Path) -> Result<Record<'_>, Failure> {
        self.place(path)?.existing()
    }

    /// The error for a name that `folder` lacks. If that is where the user's folder would be, they are told.
    pub(super) fn not_found_in(&self, folder: Record) -> Failure {
        if folder == self.store().work() { self.for_lack_of_folder(ENOENT) } else { ENOENT }
    }
}
