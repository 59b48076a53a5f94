//! What the systems' printers print, cut into listings and filed under the jobs' numbers.
//!
//! A global that dies leaves half a listing, or a whole one that the next global prints
//! again. Only the first whole listing of a job is delivered.

use crate::formats::job::unescape;
use crate::host::files;
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::mem;
use std::path::{Path, PathBuf};

pub struct Listing {
    /// As in J0000012.
    pub job: String,
    /// The job's own text.
    pub output: Vec<u8>,
    /// What the system said of it: any abends, and last where and how it ended.
    pub log: Vec<String>,
}

impl Listing {
    /// Whether the job has ended with return code 0.
    pub(crate) fn has_succeeded(&self) -> bool {
        self.log.last().is_some_and(|line| line.ends_with("RC=0"))
    }

    /// Whether the job was lost with a system, and run again.
    pub(super) fn was_run_again(&self) -> bool {
        !self.log.iter().any(|line| line.contains("run 1:"))
    }
}

/// The file that one system prints to, from its start to its end.
struct PrinterFile {
    path: PathBuf,
    /// `None` once that system has been started again, or if an earlier launcher left the file.
    system: Option<usize>,
    reader: Option<BufReader<File>>,
    line: String,
    output: Vec<u8>,
    log: Vec<String>,
    /// A whole listing that has yet to be filed.
    unfiled: Option<Listing>,
}

pub struct Printers {
    /// The folder of the printers' files.
    printed: PathBuf,
    /// The folder of the listings that have been delivered.
    output: PathBuf,
    files: Vec<PrinterFile>,
}

impl Printers {
    /// Takes over the files that an earlier launcher left, as it may have died before it read them.
    pub fn open(folder: &Path) -> Result<Self> {
        let printed = folder.join("paper");
        let output = folder.join("output");
        fs::create_dir_all(&printed)?;
        fs::create_dir_all(&output)?;
        let paths = fs::read_dir(&printed)?.flatten().map(|entry| entry.path());
        let is_numbered = |path: &PathBuf| {
            path.file_stem().and_then(|stem| stem.to_str()?.parse::<u32>().ok()).is_some()
        };
        let files = paths
            .filter(is_numbered)
            .filter(|path| path.extension().is_some_and(|it| it == "1403"))
            .map(|path| PrinterFile::new(path, None));
        Ok(Self { files: files.collect(), printed, output })
    }

    /// A name for the file of a system's printer.
    pub fn new_file(&mut self, system: usize) -> Result<PathBuf> {
        let is_unused =
            |path: &PathBuf| !path.exists() && self.files.iter().all(|file| file.path != *path);
        let path = (1..)
            .map(|n: u32| self.printed.join(format!("{n}.1403")))
            .find(is_unused)
            .context("no name is left")?;
        for file in &mut self.files {
            if file.system == Some(system) {
                file.system = None;
            }
        }
        self.files.push(PrinterFile::new(path.clone(), Some(system)));
        Ok(path)
    }

    /// Files and delivers the new listings, and removes the files of systems that have gone.
    pub fn collect_listings(
        &mut self,
        is_on: impl Fn(usize) -> bool,
        mut deliver: impl FnMut(Listing),
    ) -> Result<()> {
        for file in &mut self.files {
            loop {
                if file.unfiled.is_none() {
                    file.unfiled = file.next_listing()?;
                }
                let Some(listing) = &file.unfiled else { break };
                let path = self.output.join(&listing.job).with_extension("txt");
                let filing = file_listing(listing, &self.printed, &path)
                    .with_context(|| format!("cannot write {}", path.display()))?;
                if let Some(listing) = file.unfiled.take()
                    && filing == Filing::New
                {
                    deliver(listing);
                }
            }
        }
        let spent = self.files.extract_if(.., |file| !file.system.is_some_and(&is_on));
        for file in spent {
            let _ = fs::remove_file(file.path);
        }
        Ok(())
    }
}

#[derive(PartialEq, Eq)]
enum Filing {
    New,
    /// The job has been delivered before.
    Duplicate,
}

/// Writes the log, and then the output. That is renamed into place, so that it appears whole,
/// even after a crash of the host.
fn file_listing(listing: &Listing, staging: &Path, path: &Path) -> Result<Filing> {
    if path.exists() {
        return Ok(Filing::Duplicate);
    }
    fs::write(path.with_extension("log"), listing.log.join("\n") + "\n")?;
    fs::write(staging.join("listing"), &listing.output)?;
    files::sync(&path.with_extension("log"))?;
    files::sync(&staging.join("listing"))?;
    fs::rename(staging.join("listing"), path)?;
    files::sync(path.parent().context("a listing is in a folder")?)?;
    Ok(Filing::New)
}

impl PrinterFile {
    fn new(path: PathBuf, system: Option<usize>) -> Self {
        Self {
            path,
            system,
            reader: None,
            line: String::new(),
            output: Vec::new(),
            log: Vec::new(),
            unfiled: None,
        }
    }

    /// A line's first character says whose it is, so a job's text cannot end a listing.
    fn next_listing(&mut self) -> Result<Option<Listing>> {
        self.reader =
            self.reader.take().or_else(|| File::open(&self.path).ok().map(BufReader::new));
        let Some(reader) = &mut self.reader else { return Ok(None) };
        while reader.read_line(&mut self.line)? > 0 && self.line.ends_with('\n') {
            let line = mem::take(&mut self.line);
            let text = line.trim_end().get(2..).unwrap_or("");
            match (line.chars().next(), text.split_once(' ')) {
                (Some('|'), _) => self.output.extend([unescape(text), vec![b'\n']].concat()),
                (Some('+'), _) => self.output.extend(unescape(text)),
                (Some('!'), _) => self.log.push(text.into()),
                (Some('*'), Some(("END", ending))) => {
                    let job = ending.chars().take_while(char::is_ascii_alphanumeric).collect();
                    self.log.push(ending.into());
                    return Ok(Some(Listing {
                        job,
                        output: mem::take(&mut self.output),
                        log: mem::take(&mut self.log),
                    }));
                }
                // The start of a listing, so what came before was only part of one.
                _ => {
                    self.output.clear();
                    self.log.clear();
                }
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREE_LISTINGS: &str = "| one\n* END J0000001 RC=0\n\
                                  | two\n* END J0000002 RC=0\n\
                                  | three\n* END J0000003 RC=0\n";

    /// A complex's folder, in which an earlier launcher has left a printer's file under this name.
    fn folder_with(name: &str) -> Result<tempfile::TempDir> {
        let folder = tempfile::tempdir()?;
        fs::create_dir(folder.path().join("paper"))?;
        fs::write(folder.path().join("paper").join(name), THREE_LISTINGS)?;
        Ok(folder)
    }

    #[test]
    fn a_write_that_fails_loses_no_listing() -> Result<()> {
        let folder = folder_with("1.1403")?;
        let mut printers = Printers::open(folder.path())?;
        let mut delivered = Vec::new();

        let obstacle = folder.path().join("output/J0000002.log");
        fs::create_dir(&obstacle)?;
        assert!(
            printers.collect_listings(|_| false, |listing| delivered.push(listing.job)).is_err()
        );
        assert_eq!(delivered, ["J0000001"]);
        assert!(!folder.path().join("output/J0000002.txt").exists());

        fs::remove_dir(&obstacle)?;
        printers.collect_listings(|_| false, |listing| delivered.push(listing.job))?;
        assert_eq!(delivered, ["J0000001", "J0000002", "J0000003"]);
        assert_eq!(fs::read_to_string(folder.path().join("output/J0000002.txt"))?, "two\n");
        Ok(())
    }

    #[test]
    fn a_users_own_file_is_not_taken_for_a_printers() -> Result<()> {
        let folder = folder_with("mine.1403")?;
        let mut printers = Printers::open(folder.path())?;
        printers.collect_listings(|_| false, |listing| panic!("{} is delivered", listing.job))?;
        assert_eq!(fs::read_to_string(folder.path().join("paper/mine.1403"))?, THREE_LISTINGS);
        Ok(())
    }
}
