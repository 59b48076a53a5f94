//! The point at which JES3 plugs into the jobs.
//!
//! A system on its own runs each deck as it is read, and prints the job's output on the
//! console. A system in a *complex* shares a *spool* with others: a disk on which decks wait to
//! be run, and each job's output, its *listing*, waits to be printed.

use crate::{Cards, JobId, Refused};
use core::fmt;
use supervisor::recovery::Step;
use upper_logic::job::{Deck, Ending};

/// Marks a line of a listing as the system's own, and not the program's.
pub const SYSTEM_MARK: char = '!';

/// What the jobs need of a spool.
pub trait Spool: Sync {
    /// Reads the rest of `deck` from `cards`, and takes it over. Taking it over marks `step` done,
    /// and from then on it is for the spool to tell the operator what becomes of the deck.
    fn offer_deck(&self, deck: &Deck, cards: &mut dyn Cards, step: Step<'_>)
    -> Result<(), Refused>;

    /// Where the output of `job` goes, if it is the spool that has sent the job here.
    fn listing_of(&self, job: JobId) -> Option<&'static dyn Listing>;
}

/// The output of one job from the spool.
pub trait Listing {
    /// Adds a line, after a `mark` that says whose it is, unless `step` is done already.
    /// Returns false if there is no room.
    fn add(&self, step: Step<'_>, mark: char, text: &dyn fmt::Display) -> bool;

    /// Drops all the lines so far, as the job is to be run again. Only one task is left to add any.
    fn clear(&self);

    /// Closes the listing, as the job has ended.
    fn end(&self, ending: Ending);
}

static SPOOL: spin::Once<&'static dyn Spool> = spin::Once::new();

/// Sends all decks to `spool` from now on. For IPL, before the other CPUs start.
pub fn use_spool(spool: &'static dyn Spool) {
    SPOOL.call_once(|| spool);
}

/// The spool, if this system is in a complex.
pub(crate) fn get() -> Option<&'static dyn Spool> {
    SPOOL.get().copied()
}

/// Where the output of `job` goes, or `None` if it goes to the console.
pub(crate) fn listing_of(job: JobId) -> Option<&'static dyn Listing> {
    get()?.listing_of(job)
}
