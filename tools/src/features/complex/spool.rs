//! The spool's file: a 3390 in Hercules's format, with the records that [`upper_logic::spool`] describes.

use crate::host::files;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use upper_logic::spool::{DECK_TRACKS, Index, RECORD, Unusable, WORDS};

const HEADER: usize = 512;
const HEADS: usize = 15;
const TRACK: usize = 56_832;
/// A track begins with its home address and record zero, and each record with its count field.
const TRACK_START: usize = 5 + 16;
const COUNT: usize = 8;

pub struct Spool {
    file: File,
    /// Why a sync has failed. The host tells of a lost write only once, so no later sync counts.
    sync_failure: Option<io::Error>,
}

fn size(slots: usize) -> u64 {
    (HEADER + (slots + 1) * HEADS * TRACK) as u64
}

impl Spool {
    /// Makes it, with so many slots, unless the folder has one. That is then a warm start.
    pub fn open(folder: &Path, slots: usize) -> Result<Self> {
        let path = folder.join("spool");
        let open = || {
            if !path.exists() {
                fs::create_dir_all(folder)?;
                // Its jobs' numbers start at 1, and would be taken for those of an earlier spool.
                for name in ["paper", "output"] {
                    let is_empty =
                        fs::read_dir(folder.join(name)).map_or(true, |mut it| it.next().is_none());
                    ensure!(
                        is_empty,
                        "a new spool needs an empty '{name}' beside it; move that away, or name another --folder"
                    );
                }
                let new = tempfile::NamedTempFile::new_in(folder)?;
                format(BufWriter::new(new.as_file()), slots)?;
                new.as_file().sync_all()?;
                new.persist_noclobber(&path)?;
                files::sync(folder)?;
            }
            let file = File::options().read(true).write(true).open(&path)?;
            files::lock(&file, "another complex is using it")?;
            let spool = Self { file, sync_failure: None };
            let slots = spool.index()?.slots;
            ensure!(
                spool.file.metadata()?.len() >= size(slots),
                "it is shorter than its index says"
            );
            Ok(spool)
        };
        open().with_context(|| format!("cannot use {}", path.display()))
    }

    pub fn file(&self) -> Result<File> {
        Ok(self.file.try_clone()?)
    }

    /// Makes all that the systems have written outlast a crash of the host.
    pub fn sync(&mut self) -> Result<()> {
        if self.sync_failure.is_none() {
            self.sync_failure = self.file.sync_data().err();
        }
        if let Some(why) = &self.sync_failure {
            bail!("cannot sync the spool, so a job may not outlast a crash of the host: {why}");
        }
        Ok(())
    }

    pub fn index(&self) -> Result<Box<Index>> {
        let mut bytes = [[0; COUNT + 8 * WORDS]; 2];
        let mut index = Box::new(Index::new(0));
        let mut read = || {
            self.file
                .read_exact_at(bytes.as_flattened_mut(), (HEADER + TRACK_START) as u64)
                .or(Err(Unusable::Foreign))?;
            let words = |record: &[u8]| {
                std::array::from_fn(|n| u64::from_be_bytes(record[COUNT..].as_chunks().0[n]))
            };
            index.load(&bytes.each_ref().map(|record| words(record)))
        };
        // One read can overlap the writing of both copies.
        read().or_else(|_| read()).map_err(|why| anyhow!("{why}"))?;
        Ok(index)
    }
}

/// Every byte is written, so that the host's disk cannot fill up under the complex.
fn format(mut file: impl Write, slots: usize) -> Result<()> {
    let mut header =
        [&b"CKD_P370"[..], &(HEADS as u32).to_le_bytes(), &(TRACK as u32).to_le_bytes(), &[0x90]]
            .concat();
    header.resize(HEADER, 0);
    file.write_all(&header)?;
    let mut words = [0; WORDS];
    Index::new(slots).store(&mut words);
    let index = words.map(u64::to_be_bytes).concat();
    let blank = vec![0; RECORD];
    for (cylinder, head) in
        (0..=slots).flat_map(|cylinder| (0..HEADS).map(move |head| (cylinder, head)))
    {
        // Each record's key length, and its key and data.
        let records: &[(u8, &[u8])] = match (cylinder, head) {
            (0, 0) => &[(8, &index), (8, &index)],
            (1.., ..=DECK_TRACKS) => &[(0, &blank)],
            _ => &[],
        };
        let place = [0, cylinder as u8, 0, head as u8];
        let mut track = [&[0][..], &place].concat();
        for (number, &(key, bytes)) in [(0, &[0; 8][..])].iter().chain(records).enumerate() {
            let data = (bytes.len() as u16 - u16::from(key)).to_be_bytes();
            track.extend([&place[..], &[number as u8, key], &data, bytes].concat());
        }
        track.extend([0xFF; COUNT]);
        file.write_all(&track)?;
        file.write_all(&vec![0; TRACK - track.len()])?;
    }
    Ok(file.flush()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_spool_is_refused_beside_old_paper() -> Result<()> {
        let folder = tempfile::tempdir()?;
        fs::create_dir(folder.path().join("paper"))?;
        fs::write(folder.path().join("paper/1.1403"), "| old\n* END J0000001 RC=0\n")?;
        let refusal = Spool::open(folder.path(), 1).err().context("a spool is made")?;
        assert!(format!("{refusal:#}").contains("a new spool needs an empty 'paper'"));
        assert!(!folder.path().join("spool").exists());
        Ok(())
    }
}
