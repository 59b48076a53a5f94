//! A deck on its way from the global's card reader to the spool.
//!
//! Two tasks take part. Job entry reads the deck into a buffer and *offers* it. The JES3 task
//! writes it to the spool, and *answers* the operator once it has read back an index that shows it.

use crate::buffer::Buffer;
use crate::disk::{Disk, Part};
use crate::member::THIS_SYSTEM;
use crate::{known, round};
use core::time::Duration;
use jobs::{Cards, JobId, Refused, announce_refusal};
use supervisor::dispatch;
use supervisor::recovery::{Progress, Step};
use supervisor::wto_once;
use upper_logic::job::{Deck, JobCard};
use upper_logic::spool::{DECK_TRACKS, Extent, Index, RECORD};

/// The deck that is on offer.
struct Intake {
    card: JobCard,
    /// The deck's length and checksum.
    extent: Extent,
    offered_at: Standing,
    bytes: [u8; DECK_TRACKS * RECORD],
}

/// How things stood in the index when a deck was offered. A later index is compared with this, so
/// that the deck is spooled only once, however many writes are lost or made again.
#[derive(Clone, Copy)]
struct Standing {
    /// This changes with each new global.
    epoch: u32,
    /// How many decks this system had spooled. Once that has changed, the deck is in the spool.
    decks: u32,
}

/// While a deck has been offered and not answered, only the JES3 task uses this. At other times,
/// only job entry does.
static INTAKE: spin::Once<Buffer<Intake>> = spin::Once::new();
/// These count the decks: step n of each is the offer of the nth deck, and its answer.
static OFFERED: Progress = Progress::new();
static ANSWERED: Progress = Progress::new();

/// The step of saying what has become of the last deck to be offered.
fn answering() -> Step<'static> {
    ANSWERED.step(OFFERED.last())
}

/// Sets aside the buffer. For IPL.
pub fn open() {
    // SAFETY: an `Intake` has only numbers, flags and an optional size, and zeros are valid for each.
    INTAKE.call_once(|| unsafe { Buffer::zeroed() });
}

/// For job entry: reads the rest of a deck and offers it. The instruction that makes the offer also
/// marks `step` done.
pub fn offer_deck(deck: &Deck, cards: &mut dyn Cards, step: Step<'_>) -> Result<(), Refused> {
    let (Some(buffer), Some(me)) = (INTAKE.get(), THIS_SYSTEM.get()) else {
        return Err(Refused::NotGlobal);
    };
    if !dispatch::wait_until(Duration::from_secs(30), || answering().is_done()) {
        return Err(Refused::SpoolBusy);
    }
    // SAFETY: the last deck has been answered, as just seen, so the buffer is job entry's.
    let intake = unsafe { buffer.get() };
    // The launcher may have seen in the spool that this system is the global, just before the
    // system has seen that itself. One round takes over, and the next reads that it has.
    if standing_as_global(me.place).is_none() {
        round::refresh();
        round::refresh();
    }
    intake.offered_at = standing_as_global(me.place).ok_or(Refused::NotGlobal)?;
    // If job entry has lost a CPU, the earlier pieces are in the buffer already.
    let mut length = cards.offset();
    loop {
        let place = intake.bytes.get_mut(length..length + cards.piece().len());
        place.ok_or(Refused::TooLargeToSpool)?.copy_from_slice(cards.piece());
        length += cards.piece().len();
        if !cards.advance() {
            break;
        }
    }
    jobs::check_length(deck, length.saturating_sub(deck.file_start))?;
    intake.card = deck.card;
    intake.extent = Extent::of(&intake.bytes[..length]);
    step.mark_done_with(OFFERED.step(OFFERED.last() + 1));
    round::request();
    Ok(())
}

/// How things stand in the index as last read, if it has the system in place `me` as the global.
fn standing_as_global(me: usize) -> Option<Standing> {
    known::with_index(|index| {
        let is_global = index.global() == Some(me);
        is_global.then(|| Standing { epoch: index.epoch, decks: index.members[me].decks })
    })?
}

/// For the JES3 task: the deck that has been offered and not yet answered.
fn on_offer() -> Option<&'static Intake> {
    let buffer = INTAKE.get()?;
    if answering().is_done() {
        return None;
    }
    // SAFETY: job entry leaves the buffer alone until the answer, which the caller gives.
    Some(unsafe { buffer.get() })
}

/// For the global's round: gives the deck a slot, unless it has one or the spool is full, and adds
/// it to the write.
pub fn spool(index: &mut Index, disk: &mut Disk) {
    if let Some(intake) = on_offer()
        && intake.offered_at.epoch == index.epoch
        && intake.offered_at.decks == index.members[index.global].decks
        && let Some(slot) = index.accept(&intake.card, intake.extent)
    {
        disk.add(slot, Part::Deck, &intake.bytes[..intake.extent.length as usize]);
    }
}

/// After a round: tells the operator what has become of the deck, once the index shows it.
/// `is_spooling` says that this round's write, which `index` does not show, has a new deck in it.
pub fn answer(index: &Index, me: usize, is_spooling: bool) {
    let Some(Intake { card, offered_at, .. }) = on_offer() else { return };
    let member = &index.members[me];
    if member.decks != offered_at.decks {
        let number = JobId(member.last_spooled);
        wto_once!(answering(), Spooled, "{number} {} is in the spool", card.name);
    } else if is_spooling {
        // The next round will show it.
    } else if index.epoch != offered_at.epoch || index.global() != Some(me) {
        announce_refusal(answering(), card.name, Refused::NotGlobal);
    } else if index.in_use().count() == index.slots {
        announce_refusal(answering(), card.name, Refused::SpoolFull(index.slots));
    }
}
