//! Making this system a member of a complex: what IPL sets up and starts.

use crate::initiator::{self, Initiator};
use crate::this_system::{THIS_SYSTEM, ThisSystem};
use crate::{intake, known, round, writer};
use jobs::{Cards, JobId, Listing, Refused, Spool};
use logic::name::Name;
use logic::wait::WaitCode;
use supervisor::dispatch::{self, Work};
use supervisor::recovery::Step;
use supervisor::{clock, storage, system};
use upper_logic::job::Deck;
use upper_logic::membership::Membership;

const TASK_NAME: Name = Name::new("JES3");
const PRIORITY: u8 = 12;
const LEAST_STORAGE: usize = 16 << 20;
/// The spool numbers its jobs below this. While one runs here it has a second number, above this.
const OWN_JOB_NUMBERS: u32 = 9_000_000;

/// Makes this system one of a complex, and sets aside its buffers. For IPL.
/// It stops the system if there is too little storage for that.
pub fn open(Membership { place, name, main }: Membership) {
    if storage::usable() < LEAST_STORAGE {
        system::stop(
            WaitCode::TooLittleStorage,
            format_args!("a system in a complex needs {} MB", LEAST_STORAGE >> 20),
        );
    }
    THIS_SYSTEM.call_once(|| ThisSystem {
        place,
        name,
        is_main: main.is_some(),
        life: clock::hardware(),
    });
    round::open();
    known::open();
    initiator::open();
    intake::open();
    writer::open();
    jobs::number_from(OWN_JOB_NUMBERS);
    jobs::use_spool(&SharedSpool);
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
