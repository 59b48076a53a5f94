//! This system as a member of a complex: who it is, and what IPL sets up for it.

use crate::buffer::Buffer;
use crate::initiator::{self, Initiator};
use crate::round::{self, Rounds};
use crate::{intake, writer};
use jobs::{Cards, JobId, Listing, Refused, Spool};
use logic::name::Name;
use logic::wait::WaitCode;
use supervisor::dispatch::{self, Work};
use supervisor::recovery::Step;
use supervisor::{clock, storage, system};
use upper_logic::job::Deck;
use upper_logic::spool::{Index, MAX_SYSTEMS};

const TASK_NAME: Name = Name::new("JES3");
const PRIORITY: u8 = 12;
const LEAST_STORAGE: usize = 16 << 20;
/// The spool numbers its jobs below this. While one runs here it has a second number, above this.
const OWN_JOB_NUMBERS: u32 = 9_000_000;

/// Which system of a complex the operator has said that this is.
pub struct Identity {
    place: usize,
    name: Name,
}

/// What this system keeps as a member.
pub(crate) struct ThisSystem {
    /// Its position in the index's list of systems, from 0.
    pub place: usize,
    pub name: Name,
    /// The time of this IPL, which tells it from earlier IPLs of the same system.
    pub life: u64,
    /// Only the JES3 task uses this. It is too large for a stack.
    pub rounds: Buffer<Rounds>,
    /// The index as it was last read. Only [`crate::known`] uses this, under its lock.
    pub known: Buffer<Index>,
}

/// Set at IPL, and only in a complex.
pub(crate) static THIS_SYSTEM: spin::Once<ThisSystem> = spin::Once::new();

/// Reads a load parameter such as 2EAST: a place in the complex from 1 to 8, and a name.
/// Gives `None` for any other, which leaves the system on its own.
pub fn identify(parameter: &str) -> Option<Identity> {
    let (digit, name) = parameter.split_at_checked(1)?;
    let place = digit.parse::<usize>().ok()?.checked_sub(1)?;
    if place >= MAX_SYSTEMS {
        return None;
    }
    Some(Identity { place, name: Name::parse(name)? })
}

/// Makes this system one of a complex, and sets aside its buffers. For IPL.
/// It stops the system if there is too little storage for that.
pub fn open(Identity { place, name }: Identity) {
    if storage::usable() < LEAST_STORAGE {
        system::stop(
            WaitCode::TooLittleStorage,
            format_args!("a system in a complex needs {} MB", LEAST_STORAGE >> 20),
        );
    }
    // SAFETY: `Rounds` has only numbers, CCWs and indexes, and zeros are valid for each.
    let rounds = unsafe { Buffer::zeroed() };
    // SAFETY: zeros are an index with no systems and no jobs.
    let known = unsafe { Buffer::zeroed() };
    THIS_SYSTEM.call_once(|| ThisSystem { place, name, life: clock::hardware(), rounds, known });
    initiator::open();
    intake::open();
    writer::open();
    jobs::number_from(OWN_JOB_NUMBERS);
    jobs::use_spool(&SharedSpool);
}

/// Whether this system is one of a complex.
pub fn is_member() -> bool {
    THIS_SYSTEM.is_completed()
}

/// Starts the JES3 task and the writer, unless they are running or this system is on its own.
pub fn start() {
    let Some(me) = THIS_SYSTEM.get() else { return };
    let task = |name| Work::task(name).job(name, PRIORITY).restartable();
    if !dispatch::is_active(TASK_NAME) {
        task(TASK_NAME).schedule(move || round::serve(me)).expect("IPL leaves room for JES3");
    }
    if !dispatch::is_active(writer::NAME) {
        task(writer::NAME).schedule(writer::serve).expect("IPL leaves room for the writer");
    }
}

/// The spool, as the jobs' layer sees it.
struct SharedSpool;

impl Spool for SharedSpool {
    fn offer_deck(
        &self,
        deck: &Deck,
        cards: &mut dyn Cards,
        step: Step<'_>,
    ) -> Result<(), Refused> {
        intake::offer_deck(deck, cards, step)
    }

    fn listing_of(&self, job: JobId) -> Option<&'static dyn Listing> {
        Some(Initiator::of(job)?)
    }
}
