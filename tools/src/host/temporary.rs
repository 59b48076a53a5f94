//! Temporary files and folders. None outlasts the launcher, however it ends.

use crate::host::process::Cleaner;
use anyhow::{Context, Result};
use std::env;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

/// Leaves room in a Hercules command for the rest of it.
const LONGEST_PLAIN_NAME: usize = 120;

/// What to say before the host's own reason.
pub fn cannot_write() -> String {
    format!("cannot write a temporary file in {}", env::temp_dir().display())
}

/// A file that the emulator is given without a name. One from [`Self::new`] is in no
/// folder, so it vanishes with the last process that has it open.
pub struct NamelessFile(pub File);

impl NamelessFile {
    pub fn new(contents: &[u8]) -> Result<Self> {
        let mut file = Self(tempfile::tempfile().with_context(cannot_write)?);
        file.replace(contents)?;
        Ok(file)
    }

    /// One empty file, opened `count` times, so that each opening has a position of its own.
    pub fn opened_several_times(count: usize) -> Result<Vec<Self>> {
        let named = NamedTempFile::new().with_context(cannot_write)?;
        (0..count).map(|_| named.reopen().map(Self).with_context(cannot_write)).collect()
    }

    pub fn replace(&mut self, contents: &[u8]) -> Result<()> {
        self.0.set_len(0)?;
        self.rewind()?;
        self.0.write_all(contents).with_context(cannot_write)?;
        Ok(self.rewind()?)
    }

    /// How a child that inherits the file opens it.
    pub fn path(&self) -> String {
        format!("/dev/fd/{}", self.0.as_raw_fd())
    }

    /// Outside Linux, a child that opens [`Self::path`] shares our position, and starts from there.
    pub fn rewind(&self) -> io::Result<()> {
        (&self.0).rewind()
    }
}

/// A folder that is removed, with all in it, when this is dropped or the process ends.
pub struct TemporaryFolder {
    path: PathBuf,
    _cleaner: Cleaner,
}

impl TemporaryFolder {
    pub fn new() -> Result<Self> {
        Self::new_in(&env::temp_dir())
    }

    fn new_in(parent: &Path) -> Result<Self> {
        let folder = tempfile::tempdir_in(parent)
            .with_context(|| format!("cannot make a temporary folder in {}", parent.display()))?;
        let cleaner = Cleaner::start(r#"command -p rm -rf -- "$@""#, &[folder.path()])?;
        Ok(Self { path: folder.keep(), _cleaner: cleaner })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// A temporary folder whose name can be put in a Hercules command as it is. If its own
/// name has an accent, a blank or the like, it is reached by a link in /tmp.
pub struct PlainFolder {
    path: PathBuf,
    _folders: Vec<TemporaryFolder>,
}

impl PlainFolder {
    pub fn new() -> Result<Self> {
        let folder = TemporaryFolder::new()?;
        if is_plain(folder.path()) {
            return Ok(Self { path: folder.path.clone(), _folders: vec![folder] });
        }
        let why = || format!("Hercules cannot be given the name {}", env::temp_dir().display());
        let for_link = TemporaryFolder::new_in(Path::new("/tmp")).with_context(why)?;
        let path = for_link.path.join("link");
        symlink(folder.path(), &path).with_context(why)?;
        Ok(Self { path, _folders: vec![for_link, folder] })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

fn is_plain(path: &Path) -> bool {
    let name = path.as_os_str().as_encoded_bytes();
    name.len() <= LONGEST_PLAIN_NAME
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte))
}
