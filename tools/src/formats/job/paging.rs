//! The paging volume, which holds the pages of jobs that are not in storage.

use anyhow::Result;
use std::fs::File;
use std::io::Write;
use upper_logic::job::VOLUME_LABEL;

/// Makes an empty file a paging volume. It takes up room only as it is written to.
pub fn format_volume(file: &mut File, megabytes: u32) -> Result<()> {
    const PAGES_PER_MEGABYTE: u32 = 256;
    file.write_all(
        &[&VOLUME_LABEL[..], &(megabytes * PAGES_PER_MEGABYTE - 1).to_be_bytes()].concat(),
    )?;
    Ok(file.set_len(u64::from(megabytes) << 20)?)
}
