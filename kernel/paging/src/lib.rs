//! Paging: an address space for each job, and the frames and disk slots behind its pages.
//!
//! Jobs may have more storage between them than the machine has. A page gets a frame when it is
//! first touched. When frames run short, a task called the pager takes them from pages that have
//! not been used lately, and keeps those pages on a disk until they are wanted again.
//!
//! # Words
//!
//! - *Storage* is IBM's word for memory. *Real* storage is the machine's own, and *virtual*
//!   storage is what a job sees.
//! - A *page* is 4K of virtual storage. It is held in a *frame* of real storage, or in a *slot* on
//!   the paging volume. One that has a frame is *resident*.
//! - A *segment* is a megabyte of virtual storage. An address space has a segment table, which
//!   names a page table for each segment that is in use.
//! - A CPU keeps the translations that it has used in its translation lookaside buffer (TLB).
//!   To *purge* that is to make the CPU forget them.
//! - A *V=R* (virtual equals real) job is not paged. Each of its addresses translates to itself.
//! - GETMAIN and FREEMAIN are the calls by which a job gets and frees storage.
//!
//! # Reading order
//!
//! 1. `page`: the states of a page, as its page-table entry records them.
//! 2. `tables`: all that the one lock guards, and the rules for changing it.
//! 3. `frames`, `slots` and `keys`: what each frame and slot is used for, and who may reach it.
//! 4. `space`: making an address space. `allocation`, `pages` and `gaps`: giving it pages, taking
//!    them back, and finding room for them. `mapping` has the calls that are made of those.
//! 5. `access`: how the kernel reaches a job's storage. A page fault is handled the same way.
//! 6. `pager`, `stealing` and `volume`: moving pages to and from the disk.
//! 7. `resident`: reaching a page without the lock, and taking one away from all CPUs safely.
//! 8. `repair`: what is done when a CPU dies with the lock held.
//! 9. `undo`: putting a job's storage back as it was at its last checkpoint.
//!
//! `setup` divides up storage at IPL, `borrowing` has the frames that are only on loan, [`vary`]
//! takes frames out of use, and `usage` counts them.
#![no_std]
#![warn(missing_docs)]

mod access;
mod allocation;
mod borrowing;
mod frames;
mod gaps;
mod keys;
mod mapping;
mod page;
mod pager;
mod pages;
mod repair;
mod resident;
mod setup;
mod slots;
mod space;
mod stealing;
mod tables;
mod undo;
mod usage;
pub mod vary;
mod volume;

pub use access::Access;
pub use mapping::Map;
pub use page::{Permission, ZEROS};
pub use pager::start_pager;
pub use repair::verify;
pub use resident::touch_resident;
pub use setup::open;
pub use space::{AddressSpace, Unfit};
pub use undo::Burden;
pub use usage::{Paging, paging, real_area, resident};
