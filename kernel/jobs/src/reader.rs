//! Job entry: the task that reads decks from the card reader. The operator sees it as JES, for
//! job entry subsystem.
//!
//! Cards come from outside, so they are read and parsed in storage key 1. A program, or a channel
//! that does I/O for it, may store only into pages of its own key unless that is 0. So neither
//! the channel nor the parser can store into the rest of the kernel.
//!
//! Cards cannot be read twice. So the piece that is in hand and its place in the deck are kept in
//! storage, and if the task's CPU dies, it goes on from there.

use crate::deck::{Cards, Refused, announce_refusal};
use crate::id::JobId;
use crate::{loader, spool};
use core::cell::Cell;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use core::time::Duration;
use ios::Execute;
use ios::READER;
use logic::name::Name;
use supervisor::dispatch::{self, Work};
use supervisor::io::{Attachment, Handshake};
use supervisor::message;
use supervisor::recovery::{Progress, Step};
use supervisor::storage::Domain;
use upper_logic::job::{CARD, Deck, JobCard};
use zarch::channel::{Ccw, DeviceStatus};

const KEY: u8 = 1;
const PRIORITY: u8 = 12;
/// IPL does not wait longer than this for a reader that does not answer.
const FIRST_LOOK_TIME: Duration = Duration::from_secs(1);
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
/// Counts the pieces of all decks. This is the token of the read that brings the one in hand.
static PIECE: AtomicU64 = AtomicU64::new(0);
/// IPL asks whether the task has had its first look at the reader.
static FIRST_LOOK: Handshake = Handshake::new();
const ALL_REQUESTS: u64 = u64::MAX;

/// What is known of the deck that is being read. Each field is filled in before the [`Stage`] that names it.
struct Known {
    progress: Progress,
    /// The number that its job is to have.
    id: Cell<JobId>,
    /// The reader's attachment when the deck was begun. Each new deck changes that.
    attachment: Cell<Attachment>,
    /// What [`PIECE`] was for its first piece.
    first_piece: Cell<u64>,
    deck: Cell<Option<Deck>>,
    refusal: Cell<Refused>,
}

// SAFETY: only job entry's task uses it.
unsafe impl Sync for Known {}

static KNOWN: Known = Known {
    progress: Progress::new(),
    id: Cell::new(JobId(0)),
    attachment: Cell::new(Attachment(0)),
    first_piece: Cell::new(0),
    deck: Cell::new(None),
    refusal: Cell::new(Refused::CutOff),
};

/// How far the task has got with a deck.
enum Stage {
    /// It has an `id`, an `attachment` and a `first_piece`.
    Begun = 1,
    /// `deck` has what its first piece says.
    Parsed,
    /// Its job has a task, which waits to be let run.
    Loaded,
    /// `refusal` says why it is not to be a job.
    Refused,
    /// It has been started or handed to the spool, or its refusal has been announced.
    DealtWith,
}

fn step(stage: Stage) -> Step<'static> {
    KNOWN.progress.step(stage as u64)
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

/// Starts the task that reads decks from the card reader, unless it is running, and waits until it
/// has looked for one.
///
/// The emulator puts cards in the reader first, and tells of them afterwards. A read in between
/// would begin the deck, and then take the news for that of another. So the first read, which no news
/// has called for, must be over before the system says that it is ready for decks.
pub fn start_job_entry() {
    const NAME: Name = Name::new("JES");
    let request = FIRST_LOOK.ask();
    if !dispatch::is_active(NAME) {
        let task = Work::task(NAME).job(NAME, PRIORITY).restartable();
        task.schedule(serve).expect("IPL leaves room for job entry");
    }
    FIRST_LOOK.await_answer(request, FIRST_LOOK_TIME);
}

/// The whole of the task. It starts again from here if its CPU dies.
fn serve() {
    if step(Stage::Begun).is_done() {
        read_deck();
    }
    // It reads before it waits, as the news of a deck may have died with a CPU.
    loop {
        let _ = READER.settle();
        let attachment = READER.attachment();
        let was_online = READER.is_online();
        if was_online {
            begin_deck(attachment);
            read_deck();
        }
        FIRST_LOOK.answer(ALL_REQUESTS);
        await_change(attachment, was_online);
    }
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

/// Makes ready for the deck that is in the reader, if there is one.
fn begin_deck(attachment: Attachment) {
    KNOWN.progress.reset();
    // The swap also keeps the stores below from coming before that one.
    KNOWN.first_piece.set(PIECE.fetch_add(1, AcqRel) + 1);
    KNOWN.id.set(JobId::next());
    KNOWN.attachment.set(attachment);
    KNOWN.deck.set(None);
    step(Stage::Begun).mark_done();
}

/// Reads the rest of the deck that has been begun, and starts, spools or refuses it.
fn read_deck() {
    if step(Stage::DealtWith).is_done() {
        return;
    }
    let mut reader = Reader::at_piece();
    FIRST_LOOK.answer(ALL_REQUESTS);
    if !step(Stage::Refused).is_done() {
        let Err(why) = take_in(&mut reader) else { return step(Stage::DealtWith).mark_done() };
        let is_cut_off = reader.was_changed && why == Refused::TRUNCATED;
        KNOWN.refusal.set(if is_cut_off { Refused::CutOff } else { why });
        step(Stage::Refused).mark_done();
    }
    loader::abandon(KNOWN.id.get());
    // The cards that are left are thrown away, so that they are not taken for another deck.
    while reader.advance() {}
    let name = KNOWN.deck.get().map_or(JobCard::DEFAULT.name, |deck| deck.card.name);
    message::await_room();
    announce_refusal(step(Stage::DealtWith), name, KNOWN.refusal.get());
}

/// Makes a job of the deck, or hands it to the spool. An empty reader is no error.
fn take_in(reader: &mut Reader) -> Result<(), Refused> {
    let id = KNOWN.id.get();
    if !step(Stage::Parsed).is_done() {
        let head = reader.piece();
        if head.is_empty() {
            step(Stage::DealtWith).mark_done();
            id.give_back();
            return Ok(());
        }
        // SAFETY: IPL has opened the domain, and no other task uses it.
        let parsed = unsafe { DOMAIN.call(|| Deck::parse(head)) };
        KNOWN.deck.set(Some(parsed.map_err(Refused::Deck)?));
        step(Stage::Parsed).mark_done();
    }
    let deck = KNOWN.deck.get().expect("it has been parsed");
    if let Some(spool) = spool::get() {
        return spool.offer_deck(&deck, reader, step(Stage::DealtWith));
    }
    if !step(Stage::Loaded).is_done() {
        loader::start_from_cards(id, &deck, reader)?;
        step(Stage::Loaded).mark_done();
    }
    loader::let_run(id);
    Ok(())
}

/// The deck that is in the card reader.
///
/// The operator can put in another between any two pieces. This deck then ends there, and is
/// refused unless all of it had been read. The new one is left untouched, for [`serve`] to find.
struct Reader {
    /// The deck has ended because the attachment has changed.
    was_changed: bool,
    /// How many cards are in the buffer.
    cards: usize,
    /// The end of the deck has not been met.
    has_more: bool,
}

impl Reader {
    /// Gets the piece that [`PIECE`] names. If that has been read already, it is still in the buffer,
    /// and the device has kept its status.
    fn at_piece() -> Self {
        let (token, attachment) = (PIECE.load(Acquire), KNOWN.attachment.get());
        // SAFETY: the program and its buffer are static. No slice from `piece` is in use, as there
        // is only one `Reader` at a time, and `advance` borrows that mutably.
        let result = unsafe { READER.execute(channel_program(), KEY, token, Some(attachment)) };
        // `execute` also fails if the next deck has come just after the program ended. The cards
        // that it has read are then this deck's, and its status is kept under its token.
        let Some(status) = result.ok().or_else(|| READER.status_of(token)) else {
            return Self {
                was_changed: READER.attachment() != attachment,
                cards: 0,
                has_more: false,
            };
        };
        // The read that finds no card ends the program early, with the status "unit exception"
        // or "unit check". Each CCW before that one has read a card.
        let has_more = status.is_clean() && !status.device().contains(DeviceStatus::UNIT_EXCEPTION);
        let cards =
            if has_more { CARDS } else { status.ccws_used(channel_program()).clamp(1, CARDS) - 1 };
        Self { was_changed: false, cards, has_more }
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

    fn offset(&self) -> usize {
        (PIECE.load(Acquire) - KNOWN.first_piece.get()) as usize * CARDS * CARD
    }

    fn advance(&mut self) -> bool {
        if !self.has_more {
            return false;
        }
        PIECE.fetch_add(1, AcqRel);
        *self = Self::at_piece();
        self.cards > 0
    }
}
