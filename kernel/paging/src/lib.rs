//! Paging: an address space for each job, and the frames and disk slots behind its pages.
//!
//! `space` is what the jobs see. `tables` and `frames` record where each page is, under the
//! ASM lock. The `pager` task moves pages to and from the `volume`.
#![no_std]

mod allocation;
mod frames;
mod pager;
mod resident;
mod space;
mod tables;
pub mod vary;
mod volume;

pub use pager::start_pager;
pub use resident::touch_resident;
pub use space::{Access, Paging, Space, Unfit, open, paging, real_area, verify};

use supervisor::storage;
use vary::Standing;
use zarch::dat::PAGE;

/// How many bytes of storage the kernel occupies: all that is neither for jobs nor offline.
pub fn resident() -> usize {
    let offline = vary::stretches().filter(|(_, standing)| *standing == Standing::Offline);
    let offline: usize = offline.map(|(range, _)| range.len()).sum();
    storage::usable() - paging().frames * PAGE - real_area().len() - offline
}
