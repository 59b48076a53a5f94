//! Files of results, which replace earlier results of their kind and nothing else.

use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::Path;

/// To be called before the work. A file that `command` made has one of the `marks` in it.
pub fn check_replaceable(path: &Path, command: &str, marks: &[&str]) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    ensure!(folder.is_none_or(Path::is_dir), "there is no folder for {}", path.display());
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
