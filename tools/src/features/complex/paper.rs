//! The printers' paper, torn into listings and filed under the jobs' numbers.
//!
//! A global that dies leaves half a listing, or a whole one that the next global prints
//! again. Only the first whole listing of a job is delivered.

use crate::formats::job::unescape;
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

/// What one life of one system prints to.
struct Roll {
    path: PathBuf,
    /// `None` once a later life or a later launcher has come.
    system: Option<usize>,
    reader: Option<BufReader<File>>,
    line: String,
    output: Vec<u8>,
    log: Vec<String>,
    /// A whole listing that has yet to be filed.
    torn_off: Option<Listing>,
}

pub struct Papers {
    paper: PathBuf,
    output: PathBuf,
    rolls: Vec<Roll>,
}

impl Papers {
    /// Paper that an earlier launcher left may have listings that it did not live to file.
    pub fn open(folder: &Path) -> Result<Self> {
        let (paper, output) = (folder.join("paper"), folder.join("output"));
        [&paper, &output].into_iter().try_for_each(fs::create_dir_all)?;
        let paths = fs::read_dir(&paper)?.flatten().map(|entry| entry.path());
        let is_numbered = |path: &PathBuf| {
            path.file_stem().and_then(|stem| stem.to_str()?.parse::<u32>().ok()).is_some()
        };
        let rolls = paths
            .filter(is_numbered)
            .filter(|path| path.extension().is_some_and(|it| it == "1403"))
            .map(|path| Roll::new(path, None));
        Ok(Self { rolls: rolls.collect(), paper, output })
    }

    /// A name for the file of a system's printer.
    pub fn new_roll(&mut self, system: usize) -> Result<PathBuf> {
        let is_unused =
            |path: &PathBuf| !path.exists() && self.rolls.iter().all(|roll| roll.path != *path);
        let path = (1..)
            .map(|n: u32| self.paper.join(format!("{n}.1403")))
            .find(is_unused)
            .context("no name is left")?;
        self.rolls.iter_mut().for_each(|roll| _ = roll.system.take_if(|other| *other == system));
        self.rolls.push(Roll::new(path.clone(), Some(system)));
        Ok(path)
    }

    /// Files and delivers the new listings, and throws away the rolls of systems that have gone.
    pub fn tear_off(
        &mut self,
        is_loaded: impl Fn(usize) -> bool,
        mut deliver: impl FnMut(Listing),
    ) -> Result<()> {
        for roll in &mut self.rolls {
            loop {
                if roll.torn_off.is_none() {
                    roll.torn_off = roll.next_listing()?;
                }
                let Some(listing) = &roll.torn_off else { break };
                let path = self.output.join(&listing.job).with_extension("txt");
                let is_new = file(listing, &self.paper, &path)
                    .with_context(|| format!("cannot write {}", path.display()))?;
                roll.torn_off.take().into_iter().filter(|_| is_new).for_each(&mut deliver);
            }
        }
        let spent = self.rolls.extract_if(.., |roll| !roll.system.is_some_and(&is_loaded));
        spent.for_each(|roll| _ = fs::remove_file(roll.path));
        Ok(())
    }
}

/// Returns false if the job has been delivered before. Its output appears whole, and after its log.
fn file(listing: &Listing, staging: &Path, path: &Path) -> Result<bool> {
    if path.exists() {
        return Ok(false);
    }
    fs::write(path.with_extension("log"), listing.log.join("\n") + "\n")?;
    fs::write(staging.join("listing"), &listing.output)?;
    fs::rename(staging.join("listing"), path)?;
    Ok(true)
}

impl Roll {
    fn new(path: PathBuf, system: Option<usize>) -> Self {
        Self {
            path,
            system,
            reader: None,
            line: String::new(),
            output: Vec::new(),
            log: Vec::new(),
            torn_off: None,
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
                _ => (self.output, self.log) = (Vec::new(), Vec::new()),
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

    /// A complex's folder, in which an earlier launcher has left paper under this name.
    fn folder_with(name: &str) -> Result<tempfile::TempDir> {
        let folder = tempfile::tempdir()?;
        fs::create_dir(folder.path().join("paper"))?;
        fs::write(folder.path().join("paper").join(name), THREE_LISTINGS)?;
        Ok(folder)
    }

    #[test]
    fn a_write_that_fails_loses_no_listing() -> Result<()> {
        let folder = folder_with("1.1403")?;
        let mut papers = Papers::open(folder.path())?;
        let mut delivered = Vec::new();

        let obstacle = folder.path().join("output/J0000002.log");
        fs::create_dir(&obstacle)?;
        assert!(papers.tear_off(|_| false, |listing| delivered.push(listing.job)).is_err());
        assert_eq!(delivered, ["J0000001"]);
        assert!(!folder.path().join("output/J0000002.txt").exists());

        fs::remove_dir(&obstacle)?;
        papers.tear_off(|_| false, |listing| delivered.push(listing.job))?;
        assert_eq!(delivered, ["J0000001", "J0000002", "J0000003"]);
        assert_eq!(fs::read_to_string(folder.path().join("output/J0000002.txt"))?, "two\n");
        Ok(())
    }

    #[test]
    fn a_users_own_file_is_not_taken_for_a_roll() -> Result<()> {
        let folder = folder_with("mine.1403")?;
        let mut papers = Papers::open(folder.path())?;
        papers.tear_off(|_| false, |listing| panic!("{} is delivered", listing.job))?;
        assert_eq!(fs::read_to_string(folder.path().join("paper/mine.1403"))?, THREE_LISTINGS);
        Ok(())
    }
}
