//! A job that goes through the spool of a complex, and what must come of it.

use super::{Fate, Harness};
use crate::features::complex::NAP;
use crate::formats::Fact;
use crate::formats::job::JobOptions;
use anyhow::{Context, Result, bail, ensure};
use logic::message::Id;

pub(super) fn submit(harness: &mut Harness) -> Result<()> {
    harness.complex.as_mut().context("the system is in no complex")?.listings.clear();
    let arguments = ["0", "hello"].map(String::from).into();
    let options = JobOptions { restart: true, arguments, ..JobOptions::default() };
    harness.machine.load_reader(&options.deck(NAP)?)
}

/// Whether its listing has been delivered, and its place in the spool freed.
pub(super) fn is_delivered(harness: &Harness) -> bool {
    harness.complex.as_ref().is_some_and(|it| it.is_idle && !it.listings.is_empty())
}

/// Its deck may be lost with a CPU's registers. If not, it is accepted once, and its listing is right.
pub(super) fn judge(harness: &Harness, fate: Fate) -> Result<()> {
    let complex = harness.complex.as_ref().context("the system is in no complex")?;
    let accepted = harness.said(Id::Spooled).count();
    if let Some(refusal) = harness.said(Id::DeckRefused).next() {
        let is_excused = harness.facts().any(|it| it == Fact::DeckRefused { by_cpu_failure: true });
        let is_gone = accepted == 0 && complex.is_idle && complex.listings.is_empty();
        ensure!(fate == Fate::Gone && is_excused && is_gone, "{refusal}");
        return Ok(());
    }
    ensure!(accepted == 1, "the job has been accepted {accepted} times");
    let [listing] = &complex.listings[..] else {
        bail!("{} listings have been delivered", complex.listings.len());
    };
    let output = String::from_utf8_lossy(&listing.output);
    let log = listing.log.join("; ");
    ensure!(
        listing.has_succeeded() && output == "hello\n",
        "the listing has {output:?}, and {log}"
    );
    Ok(())
}
