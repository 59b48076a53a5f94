//! Job entry: the task that reads decks from the card reader.
//!
//! Cards come from outside, so they are read and parsed in key 1. Neither the
//! channel nor the parser can then store into the rest of the kernel.

use crate::JobId;
use crate::loader::{self, Cards};
use crate::spool;
use core::sync::atomic::{AtomicU32, Ordering};
use ios::READER;
use logic::job::{CARD, Deck, JobCard};
use logic::name::Name;
use supervisor::dispatch::{self, Work};
use supervisor::recovery::{Progress, Step};
use supervisor::storage::Domain;
use zarch::channel::{Ccw, DeviceStatus};

const KEY: u8 = 1;
const PRIORITY: u8 = 12;
const READ: u8 = 0x02;
const CARDS: usize = 100;
const _: () = assert!(CARDS * CARD >= Deck::HEAD_BYTES);

struct Hopper {
    ccws: [Ccw; CARDS],
    cards: [[u8; CARD]; CARDS],
}

static DOMAIN: Domain<Hopper> = Domain::new(Hopper { ccws: [Ccw::NONE; _], cards: [[0; _]; _] });
/// The job whose cards are being read, or zero.
static READING: AtomicU32 = AtomicU32::new(0);
static DECK: Progress = Progress::new();

/// The step of refusing the deck that is being read, or of handing it to the spool.
fn dealt_with() -> Step<'static> {
    DECK.step(1)
}

pub(crate) fn open() {
    DOMAIN.open(KEY);
    // SAFETY: the task does not yet exist.
    let Hopper { ccws, cards } = unsafe { &mut *DOMAIN.data() };
    for (n, card) in cards.iter_mut().enumerate() {
        ccws[n] = Ccw::new(READ, card).chained(n + 1 < CARDS);
    }
}

pub fn start_job_entry() {
    const NAME: Name = Name::new("JES");
    if !dispatch::is_active(NAME) {
        Work::task(NAME)
            .job(NAME, PRIORITY)
            .restartable()
            .schedule(serve)
            .expect("IPL leaves room for job entry");
    }
}

fn serve() {
    // Cards cannot be read twice, so a deck that was half read when the CPU died is lost.
    let id = JobId(READING.load(Ordering::Acquire));
    if id.0 != 0 && !dealt_with().is_done() && loader::abandon(id) {
        Reader::first().skip_rest();
        loader::announce_refusal(
            dealt_with(),
            JobCard::DEFAULT.name,
            "a CPU failed while its deck was being read; submit it again",
        );
    }
    READING.store(0, Ordering::Release);
    // It looks before it waits: the reader's attention may have died with a CPU.
    loop {
        let _ = READER.settle();
        let (hopper, was_online) = (READER.attachment(), READER.is_online());
        if was_online {
            read_deck();
            READING.store(0, Ordering::Release);
        }
        // New cards bring device end.
        while (READER.look(), READER.attachment()).1 == hopper && READER.is_online() == was_online {
            dispatch::await_wakeup(None);
        }
    }
}

fn read_deck() {
    let id = JobId::next();
    DECK.reset();
    READING.store(id.0, Ordering::Release);
    let mut reader = Reader::first();
    let head = reader.piece();
    if head.is_empty() {
        dealt_with().mark_done();
        return id.give_back();
    }
    // SAFETY: this is the domain's one task.
    let (name, started) = match unsafe { DOMAIN.call(|| Deck::parse(head)) } {
        Ok(deck) => match spool::get() {
            Some(spool) => (deck.card.name, spool.offer_deck(&deck, &mut reader, dealt_with())),
            None => (deck.card.name, loader::start(id, &deck, &mut reader)),
        },
        Err(why) => (JobCard::DEFAULT.name, Err(loader::Refused::Deck(why))),
    };
    if let Err(why) = started {
        reader.skip_rest();
        supervisor::console::await_room();
        loader::announce_refusal(dealt_with(), name, why);
    }
}

struct Reader {
    cards: usize,
    has_more: bool,
}

impl Reader {
    fn first() -> Self {
        let mut reader = Self { cards: 0, has_more: READER.settle().is_ok() };
        reader.advance();
        reader
    }

    fn skip_rest(&mut self) {
        while self.advance() {}
    }
}

impl Cards for Reader {
    fn piece(&self) -> &[u8] {
        // SAFETY: the channel stores there only during `advance`.
        unsafe { (&(*DOMAIN.data()).cards)[..self.cards].as_flattened() }
    }

    fn advance(&mut self) -> bool {
        // SAFETY: the program and its buffers are static, and `first` has settled the device.
        let (program, status) = unsafe {
            let program = (&raw const (*DOMAIN.data()).ccws).cast();
            (
                program,
                self.has_more
                    .then(|| READER.execute(program, KEY, ios::token(), None).ok())
                    .flatten(),
            )
        };
        // The read that finds the hopper empty ends the chain, with this or with unit check.
        let empty = DeviceStatus::UNIT_EXCEPTION;
        (self.cards, self.has_more) = match status {
            Some(status) if status.is_clean() && !status.device().contains(empty) => (CARDS, true),
            Some(status) => (status.ccws_used(program).clamp(1, CARDS) - 1, false),
            None => (0, false),
        };
        self.cards > 0
    }
}
