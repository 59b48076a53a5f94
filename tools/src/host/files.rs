//! Checks on the files that a user names, and writing results to them.

use crate::host::{in_use, memory};
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::Path;

/// Refuses a file that could not be made, because its folder does not exist.
pub fn check_folder_of(path: &Path) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(folder.is_none_or(Path::is_dir), "there is no folder for {}", path.display());
    Ok(())
}

/// Keeps other launchers from `file` while it is open. If one has it, the error is `if_in_use`.
pub fn lock(file: &File, if_in_use: &str) -> Result<()> {
    match in_use::once_free(|| Ok(file.try_lock()?)) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => bail!("{if_in_use}"),
        locked => Ok(locked?),
    }
}

/// Refuses to replace a file, unless it is an earlier result of `command`.
/// Such a file has one of the `marks` in it. Call this before the work begins.
pub fn check_replaceable(path: &Path, command: &str, marks: &[&str]) -> Result<()> {
    check_folder_of(path)?;
    let is_ours = || {
        let text = path.is_file().then(|| fs::read_to_string(path).ok()).flatten();
        text.is_some_and(|text| text.is_empty() || marks.iter().any(|mark| text.contains(mark)))
    };
    ensure!(
        !path.exists() || is_ours(),
        "{} exists, and is not from vs2mp {command}",
        path.display()
    );
    Ok(())
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// Makes a file, or the names in a folder, outlast a crash of the host.
pub fn sync(path: &Path) -> Result<()> {
    let synced = File::open(path).and_then(|file| file.sync_all());
    synced.with_context(|| format!("cannot sync {}", path.display()))
}

/// Reads a whole file, or refuses it at once if it has more than so many megabytes.
pub fn read_at_most(path: &Path, megabytes: u64) -> Result<Vec<u8>> {
    let limit = megabytes << 20;
    let too_large = format!("it is larger than the limit of {megabytes} MB");
    let file = File::open(path)?;
    let length = file.metadata()?.len();
    ensure!(length <= limit, too_large);
    // A pipe or a device does not tell its length.
    let mut bytes = Vec::new();
    memory::read_to_end(file.take(limit + 1), length as usize, &mut bytes)?;
    ensure!(bytes.len() as u64 <= limit, too_large);
    Ok(bytes)
}
