//! Job entry: the task that reads decks from the card reader. The operator sees it as JES, for
//! job entry subsystem.
//!
//! Cards come from outside, so they are read and parsed in storage key 1. A program, or a channel
//! that does I/O for it, may store only into pages of its own key unless that is 0. So neither
//! the channel nor the parser can store into the rest of the kernel.

use crate::deck::{Cards, Refused, announce_refusal};
use crate::{JobId, loader, spool};
use core::sync::atomic::{AtomicU32, Ordering};
use ios::READER;
use logic::job::{CARD, Deck, JobCard};
use logic::name::Name;
use supervisor::console;
use supervisor::dispatch::{self, Work};
use supervisor::io::Attachment;
use supervisor::recovery::{Progress, Step};
use supervisor::storage::Domain;
use zarch::channel::{Ccw, DeviceStatus, Status};

const KEY: u8 = 1;
const PRIORITY: u8 = 12;
/// The channel command that reads one card.
const READ: u8 = 0x02;
/// How many cards one channel program reads. They are one piece of the deck.
const CARDS: usize = 100;
const _: () = assert!(CARDS * CARD >= Deck::HEAD_BYTES);

/// A channel program, with one CCW (channel command word) for each card, and room for the cards.
struct Buffer {
    ccws: [Ccw; CARDS],
    cards: [[u8; CARD]; CARDS],
}

/// The storage that is in key 1: the buffer, and a stack for the parser.
static DOMAIN: Domain<Buffer> = Domain::new(Buffer { ccws: [Ccw::NONE; _], cards: [[0; _]; _] });
/// The number of the job whose cards are being read, or zero.
static READING: AtomicU32 = AtomicU32::new(0);
/// Has the one step of [`dealt_with`].
static DECK: Progress = Progress::new();

/// The step of refusing the deck that is being read, or of handing it to the spool.
fn dealt_with() -> Step<'static> {
    DECK.step(1)
}

/// Gives the buffer its key, and writes the channel program, which never changes. For IPL.
pub(crate) fn open() {
    DOMAIN.open(KEY);
    // SAFETY: only job entry's task uses the buffer, and IPL has not yet started it.
    let Buffer { ccws, cards } = unsafe { &mut *DOMAIN.data() };
    for (n, card) in cards.iter_mut().enumerate() {
        ccws[n] = Ccw::new(READ, card).chained(n + 1 < CARDS);
    }
}

/// Starts the task that reads decks from the card reader, unless it is running.
pub fn start_job_entry() {
    const NAME: Name = Name::new("JES");
    if !dispatch::is_active(NAME) {
        let task = Work::task(NAME).job(NAME, PRIORITY).restartable();
        task.schedule(serve).expect("IPL leaves room for job entry");
    }
}

/// The whole of the task. It starts again from here if its CPU dies.
fn serve() {
    refuse_half_read_deck();
    // It reads before it waits, as the news of a deck may have died with a CPU.
    loop {
        let _ = READER.settle();
        let attachment = READER.attachment();
        let was_online = READER.is_online();
        if was_online {
            read_deck();
            READING.store(0, Ordering::Release);
        }
        await_change(attachment, was_online);
    }
}

/// Cards cannot be read twice, so a deck that was half read when the task's CPU died is lost.
fn refuse_half_read_deck() {
    let id = JobId(READING.load(Ordering::Acquire));
    let was_reading = id.0 != 0 && !dealt_with().is_done();
    if was_reading && loader::abandon(id) {
        Reader::first().skip_rest();
        let why = "a CPU failed while its deck was being read; submit it again";
        announce_refusal(dealt_with(), JobCard::DEFAULT.name, why);
    }
    READING.store(0, Ordering::Release);
}

/// Waits until the reader has been given new cards, or has gone online or offline.
fn await_change(attachment: Attachment, was_online: bool) {
    loop {
        // New cards bring the status "device end", which `look` counts as a new attachment.
        let _ = READER.look();
        if READER.attachment() != attachment || READER.is_online() != was_online {
            return;
        }
        dispatch::await_notification(None);
    }
}

/// Reads the deck that is in the reader, if there is one, and starts, spools or refuses it.
fn read_deck() {
    let id = JobId::next();
    DECK.reset();
    READING.store(id.0, Ordering::Release);
    let mut reader = Reader::first();
    let head = reader.piece();
    if head.is_empty() {
        dealt_with().mark_done();
        id.give_back();
        return;
    }
    // SAFETY: IPL has opened the domain, and no other task uses it.
    let parsed = unsafe { DOMAIN.call(|| Deck::parse(head)) };
    let name = parsed.as_ref().map_or(JobCard::DEFAULT.name, |deck| deck.card.name);
    let accepted = match &parsed {
        Ok(deck) => match spool::get() {
            Some(spool) => spool.offer_deck(deck, &mut reader, dealt_with()),
            None => loader::start_from_cards(id, deck, &mut reader),
        },
        Err(why) => Err(Refused::Deck(*why)),
    };
    if let Err(why) = accepted {
        reader.skip_rest();
        console::await_room();
        if reader.was_changed && why == Refused::TRUNCATED {
            let why = "the card reader was changed while its deck was being read; submit it again";
            announce_refusal(dealt_with(), name, why);
        } else {
            announce_refusal(dealt_with(), name, why);
        }
    }
}

/// The deck that is in the card reader.
///
/// The operator can put in another between any two pieces. This deck then ends there, and is
/// refused unless all of it had been read. The new one is left untouched, for [`serve`] to find.
struct Reader {
    /// The reader's attachment when the deck was begun. Each new deck changes that.
    attachment: Attachment,
    /// The deck has ended because the attachment has changed.
    was_changed: bool,
    /// How many cards are in the buffer.
    cards: usize,
    /// The end of the deck has not been met.
    has_more: bool,
}

impl Reader {
    /// Waits until the device is idle, and reads the first piece.
    fn first() -> Self {
        let is_idle = READER.settle().is_ok();
        let attachment = READER.attachment();
        let mut reader = Self { attachment, was_changed: false, cards: 0, has_more: is_idle };
        reader.advance();
        reader
    }

    /// Throws away the cards that are left, so that they are not taken for another deck.
    fn skip_rest(&mut self) {
        while self.advance() {}
    }

    /// Runs the channel program, and returns its status. Gives `None` if the device has failed, or
    /// has another deck.
    fn read(&mut self) -> Option<Status> {
        let token = ios::token();
        // SAFETY: the program and its buffer are static. No slice from `piece` is in use, as
        // `self` is borrowed mutably and there is only one `Reader` at a time.
        let result =
            unsafe { READER.execute(channel_program(), KEY, token, Some(self.attachment)) };
        // `execute` also fails if the next deck has come just after the program ended. The cards
        // that it has read are then this deck's, and its status is kept under its token.
        let status = result.ok().or_else(|| READER.status_of(token));
        self.was_changed = status.is_none() && READER.attachment() != self.attachment;
        status
    }
}

fn channel_program() -> *const Ccw {
    // SAFETY: the domain is static, and this only takes an address within it.
    unsafe { (&raw const (*DOMAIN.data()).ccws).cast() }
}

impl Cards for Reader {
    fn piece(&self) -> &[u8] {
        // SAFETY: the channel stores into the buffer only during `advance`, which cannot be
        // called while this borrow lasts.
        unsafe { (&(*DOMAIN.data()).cards)[..self.cards].as_flattened() }
    }

    fn advance(&mut self) -> bool {
        let status = if self.has_more { self.read() } else { None };
        let Some(status) = status else {
            self.cards = 0;
            self.has_more = false;
            return false;
        };
        // The read that finds no card ends the program early, with the status "unit exception"
        // or "unit check". Each CCW before that one has read a card.
        self.has_more =
            status.is_clean() && !status.device().contains(DeviceStatus::UNIT_EXCEPTION);
        self.cards = if self.has_more {
            CARDS
        } else {
            status.ccws_used(channel_program()).clamp(1, CARDS) - 1
        };
        self.cards > 0
    }
}
