//! A deck on its way from the global's card reader to the spool.

use crate::disk::{Disk, Part};
use crate::{Buffer, SELF, call, known, refresh};
use core::time::Duration;
use jobs::{Cards, JobId, Refused, announce_refusal};
use logic::job::{Deck, JobCard};
use logic::spool::{DECK_TRACKS, Extent, Index, RECORD};
use supervisor::dispatch;
use supervisor::recovery::{Progress, Step};
use supervisor::wto_once;

struct Intake {
    card: JobCard,
    extent: Extent,
    /// As the index had them when the deck was offered: the epoch, and how many decks this system had spooled.
    epoch: u32,
    decks: u32,
    bytes: [u8; DECK_TRACKS * RECORD],
}

static INTAKE: spin::Once<Buffer<Intake>> = spin::Once::new();
/// Each has a step for every deck. While one has been offered and not answered, the intake is
/// the complex's task's, and otherwise job entry's.
static OFFERED: Progress = Progress::new();
static ANSWERED: Progress = Progress::new();

/// The step of saying what has become of the last deck to be offered.
fn answering() -> Step<'static> {
    ANSWERED.step(OFFERED.last())
}

pub fn open() {
    // SAFETY: zeros are a job card and numbers.
    INTAKE.call_once(|| unsafe { Buffer::zeroed() });
}

/// For job entry: reads the rest of a deck and hands it over, which does `step`.
pub fn offer_deck(deck: &Deck, cards: &mut dyn Cards, step: Step<'_>) -> Result<(), Refused> {
    let (Some(buffer), Some(me)) = (INTAKE.get(), SELF.get()) else {
        return Err(Refused::NotGlobal);
    };
    if !dispatch::wait_until(Duration::from_secs(30), || answering().is_done()) {
        return Err(Refused::SpoolBusy);
    }
    // SAFETY: it is not on offer.
    let intake = unsafe { buffer.get() };
    // The host may have seen in the spool that this is the global, just before it has itself.
    // One round takes over, and the next reads that it has.
    let standing = || {
        known(|index| {
            (index.global() == Some(me.place)).then(|| (index.epoch, index.members[me.place].decks))
        })
    };
    if standing().flatten().is_none() {
        refresh();
        refresh();
    }
    (intake.epoch, intake.decks) = standing().flatten().ok_or(Refused::NotGlobal)?;
    let mut length = 0;
    loop {
        let place = intake.bytes.get_mut(length..length + cards.piece().len());
        place.ok_or(Refused::TooLargeToSpool)?.copy_from_slice(cards.piece());
        length += cards.piece().len();
        if !cards.advance() {
            break;
        }
    }
    jobs::check_length(deck, length.saturating_sub(deck.file_start))?;
    (intake.card, intake.extent) = (deck.card, Extent::of(&intake.bytes[..length]));
    step.mark_done_with(OFFERED.step(OFFERED.last() + 1));
    call();
    Ok(())
}

fn on_offer() -> Option<&'static Intake> {
    // SAFETY: while it is on offer, nothing changes it.
    INTAKE.get().filter(|_| !answering().is_done()).map(|buffer| unsafe { &*buffer.get() })
}

/// For the global: gives the deck a slot, unless it has one.
pub fn spool(index: &mut Index, disk: &mut Disk) {
    if let Some(intake) = on_offer()
        .filter(|it| it.epoch == index.epoch && it.decks == index.members[index.global].decks)
        && let Some(slot) = index.accept(&intake.card, intake.extent)
    {
        disk.add(slot, Part::Deck, &intake.bytes[..intake.extent.length as usize]);
    }
}

/// Says what has become of the deck, once the index shows it. `is_writing` tells that this round may have spooled it.
pub fn answer(index: &Index, me: usize, is_writing: bool) {
    let Some(Intake { card, epoch, decks, .. }) = on_offer() else { return };
    let member = &index.members[me];
    if member.decks != *decks {
        let number = JobId(member.last_spooled);
        wto_once!(answering(), Spooled, "{number} {} is in the spool", card.name);
    } else if is_writing {
        // The next round will show it.
    } else if index.epoch != *epoch || index.global() != Some(me) {
        announce_refusal(answering(), card.name, Refused::NotGlobal);
    } else if index.in_use().count() == index.slots {
        announce_refusal(answering(), card.name, Refused::SpoolFull(index.slots));
    }
}
