//! Disk volumes, as files of the host.

use crate::host::files;
use anyhow::{Context, Result, anyhow, ensure};
use logic::name::Name;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;
use upper_logic::disk::{BLOCK, Label, SECTOR, first_sector_of};

pub const BLOCKS_PER_MEGABYTE: u32 = (1 << 20) / BLOCK as u32;

/// Where a block starts in a volume's file.
pub fn offset_of(block: u32) -> u64 {
    u64::from(first_sector_of(block)) * SECTOR as u64
}

/// Makes an empty file a volume. Every byte is written, as Hercules does not
/// report a write that fails because the host's disk is full.
pub fn format(file: &mut File, name: Name, blocks: u32) -> Result<()> {
    io::copy(&mut io::repeat(0).take(offset_of(blocks)), file)?;
    file.rewind()?;
    Ok(file.write_all(&Label { name, id: fastrand::u64(1..), blocks }.to_bytes())?)
}

/// Opens a volume for one machine alone.
pub fn open(path: &Path) -> Result<File> {
    let open = || {
        ensure!(path.metadata()?.is_file(), "it is not a file");
        let file = File::options().read(true).write(true).open(path)?;
        let mut start = Vec::new();
        (&file).take(SECTOR as u64).read_to_end(&mut start)?;
        Label::parse(&start, file.metadata()?.len() / SECTOR as u64)
            .map_err(|why| anyhow!("{why}"))?;
        files::lock(&file, "it is in use already")?;
        Ok(file)
    };
    open().with_context(|| format!("cannot use {} as a disk", path.display()))
}

/// Opens a volume that [`open`] has taken, for a second path to it.
pub(crate) fn open_again(path: &Path) -> Result<File> {
    let file = File::options().read(true).write(true).open(path);
    file.with_context(|| format!("cannot use {} as a disk", path.display()))
}
