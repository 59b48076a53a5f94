//! Reading the trace table out of a machine's storage.

use crate::formats::Program;
use anyhow::{Context, Result, ensure};
use logic::ring::{Slot, View};
use logic::trace::Entry;
use std::ops::Range;

/// Far more than a kernel has, so that a damaged table cannot ask for all the host's memory.
const MOST_SLOTS: u64 = 1 << 22;

pub struct Table {
    /// In the order of their slots, which is nearly that of their times.
    pub entries: Vec<Entry>,
    /// How many older entries have made way for these.
    pub overwritten: u64,
}

impl Table {
    /// `read` gives absolute storage, which must not change meanwhile.
    pub fn read(
        program: &Program,
        mut read: impl FnMut(Range<u64>) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let header = doublewords(&read(program.data("vs2mp_trace")?)?);
        let [count, start, length] =
            header.try_into().ok().context("the trace table has a form that is not known")?;
        if start == 0 {
            // IPL has not yet given the table its storage.
            return Ok(Self { entries: Vec::new(), overwritten: 0 });
        }
        let sound = length.is_power_of_two() && length <= MOST_SLOTS;
        let end = sound.then(|| start.checked_add(length * size_of::<Slot>() as u64)).flatten();
        let words = doublewords(&read(start..end.context("the trace table is damaged")?)?);
        let slots: Vec<_> = words.as_chunks().0.iter().copied().map(Slot::from_words).collect();
        ensure!(slots.len() as u64 == length, "the trace table is cut short");

        let written = count.into();
        let entries = View::new(&written, &slots).since(0).filter_map(Entry::decode).collect();
        // A slot's first word is its entry's number plus one. The table may once have been shorter.
        let stamps = words.iter().step_by(size_of::<Slot>() / 8).filter(|&&stamp| stamp != 0);
        let before_oldest = stamps.min().map_or(0, |stamp| stamp - 1);
        Ok(Self { entries, overwritten: before_oldest.max(count.saturating_sub(length)) })
    }
}

fn doublewords(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}
