//! Jobs that go through the spool of a complex, and what must come of them.

use super::Harness;
use crate::features::complex::Listing;
use crate::features::complex::surroundings::Surroundings;
use crate::formats::Image;
use crate::formats::carried::NAP;
use crate::formats::job::JobOptions;
use anyhow::{Context, Result, bail, ensure};
use logic::cpus::Cpu;
use logic::message::Id;
use logic::name::Name;

pub(super) const CANCEL_SLEEPER: &str = "C SLEEPER";

fn surroundings(harness: &Harness) -> Result<&Surroundings> {
    harness.complex.as_ref().context("the system is in no complex")
}

/// Starts a second system, and has all the jobs go to it.
pub(super) fn add_peer(harness: &mut Harness, image: &Image) -> Result<()> {
    let complex = harness.complex.as_mut().context("the system is in no complex")?;
    complex.add_peer(&mut harness.machine, image)?;
    harness.tell("DRAIN SWEPT")?;
    check_adapters(harness)
}

/// No step takes the drain off the swept system, so it must still be on.
pub(super) fn check_drained(harness: &mut Harness) -> Result<()> {
    let first = harness.ask("D SYSTEMS", &[Id::Systems])?.text;
    ensure!(first.starts_with("SWEPT") && first.ends_with("drained"), "the drain is off: {first}");
    Ok(())
}

/// Sends jobs to the peer until a message has passed each way. A job gets there even if the
/// adapters are stuck, only later, so it is their counts that are watched.
pub(super) fn check_adapters(harness: &mut Harness) -> Result<()> {
    let deadline = harness.machine.deadline();
    let (sent, received) = traffic(harness)?;
    loop {
        submit(harness)?;
        harness.expect("a job to come back from the peer", is_delivered)?;
        let (now_sent, now_received) = traffic(harness)?;
        if now_sent > sent && now_received > received {
            return Ok(());
        }
        ensure!(!deadline.has_run_out(), harness.machine.timeout("a message on each adapter"));
    }
}

/// How many messages have gone to the peer and come from it, by D SYSTEMS.
fn traffic(harness: &mut Harness) -> Result<(u32, u32)> {
    harness.forget();
    harness.tell("D SYSTEMS")?;
    let counts = harness.said(Id::Systems).find_map(|line| {
        let (_, counts) = line.split_once("adapter messages: ")?;
        let (sent, received) = counts.strip_suffix(" from it")?.split_once(" to it, ")?;
        sent.parse().ok().zip(received.parse().ok())
    });
    // There is no such line until the peer has joined.
    Ok(counts.unwrap_or_default())
}

/// Submits a job that says hello.
pub(super) fn submit(harness: &mut Harness) -> Result<()> {
    let arguments = ["0", "hello"].map(String::from).into();
    submit_nap(harness, &JobOptions { restart: true, arguments, ..JobOptions::default() })
}

/// Submits a job that stays in the spool until it is cancelled.
pub(super) fn submit_sleeper(harness: &mut Harness, can_run: bool) -> Result<()> {
    let mut options = JobOptions {
        name: Some(Name::new("SLEEPER")),
        arguments: vec!["3600000".into()],
        ..JobOptions::default()
    };
    if !can_run {
        options.affinity.extend(Cpu::new(5)); // No system has that CPU.
    }
    submit_nap(harness, &options)
}

fn submit_nap(harness: &mut Harness, options: &JobOptions) -> Result<()> {
    harness.complex.as_mut().context("the system is in no complex")?.listings.clear();
    harness.machine.load_reader(&options.deck(NAP)?)
}

/// Cancels the sleeper, if a step that was cut short has left it in the spool.
pub(super) fn empty(harness: &mut Harness) -> Result<()> {
    if surroundings(harness)?.is_idle {
        return Ok(());
    }
    harness.tell(CANCEL_SLEEPER)?;
    harness.expect("the sleeper's listing", is_delivered)
}

/// Whether its listing has been delivered, and its place in the spool freed.
pub(super) fn is_delivered(harness: &Harness) -> bool {
    harness.complex.as_ref().is_some_and(|it| it.is_idle && !it.listings.is_empty())
}

/// The job that says hello must do so, and succeed.
pub(super) fn judge(harness: &Harness) -> Result<()> {
    let listing = only_listing(harness)?;
    let output = String::from_utf8_lossy(&listing.output);
    let log = listing.log.join("; ");
    ensure!(
        listing.has_succeeded() && output == "hello\n",
        "the listing has {output:?}, and {log}"
    );
    Ok(())
}

/// The sleeper must have ended by being cancelled.
pub(super) fn judge_sleeper(harness: &Harness) -> Result<()> {
    let listing = only_listing(harness)?;
    let log = listing.log.join("; ");
    let is_cancelled = listing.log.last().is_some_and(|line| line.contains("ABEND=222"));
    ensure!(is_cancelled, "the listing has {log}");
    Ok(())
}

/// A deck is accepted once, and has one listing.
fn only_listing(harness: &Harness) -> Result<&Listing> {
    let complex = surroundings(harness)?;
    let accepted = harness.said(Id::Spooled).count();
    if let Some(refusal) = harness.said(Id::DeckRefused).next() {
        bail!("{refusal}");
    }
    ensure!(accepted == 1, "the job has been accepted {accepted} times");
    let [listing] = &complex.listings[..] else {
        bail!("{} listings have been delivered", complex.listings.len());
    };
    Ok(listing)
}
