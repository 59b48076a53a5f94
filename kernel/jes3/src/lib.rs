//! Loosely-coupled multiprocessing: this system as one of a JES3 complex.
//!
//! One task works in *rounds*. It reserves the [`disk`], reads the spool's index, writes
//! what this system has to change, and releases the disk. Then it acts on what it read,
//! and never on what it wrote, so a write that was lost is simply made again.
//! The [`adapters`] tell the other systems to look. [`logic::spool`] has the rules.
#![no_std]

mod adapters;
mod commands;
mod disk;
mod initiator;
mod intake;
mod writer;

pub use commands::{cancel, display_queue, display_systems, drain};

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use core::time::Duration;
use disk::{Disk, Trouble};
use initiator::Initiator;
use ios::SPOOL;
use jobs::{Cards, JobId, Listing, Refused, Spool};
use logic::job::{Deck, REAL_AREA};
use logic::name::Name;
use logic::spool::{Index, MAX_SYSTEMS, Offer};
use logic::tod;
use logic::wait::WaitCode;
use supervisor::dispatch::{self, Work};
use supervisor::lock::{Level, SpinLock};
use supervisor::recovery::Step;
use supervisor::{clock, cpu, storage, system, wto};

const NAME: Name = Name::new("JES3");
const PRIORITY: u8 = 12;
const LEAST_STORAGE: usize = 16 << 20;
const BEAT: Duration = Duration::from_millis(200);
/// A system that misses so many of this one's beats has failed.
const PATIENCE: u32 = 10;

struct Identity {
    place: usize,
    name: Name,
    life: u64,
    /// The task's own. It is too large for a stack.
    work: Buffer<Rounds>,
    known: Buffer<Index>,
}

static SELF: spin::Once<Identity> = spin::Once::new();
/// Guards [`Identity::known`], the index as it was last read.
static KNOWN: SpinLock<()> = SpinLock::repaired_by(Level::TpDncb, (), |()| {});
static IS_CALLED: AtomicBool = AtomicBool::new(false);
/// A token from the start of the last round to have ended.
static LAST_ROUND: AtomicU64 = AtomicU64::new(0);

/// Storage that IPL sets aside, only in a complex.
struct Buffer<T: 'static>(&'static UnsafeCell<T>);
// SAFETY: each user says whose turn it is.
unsafe impl<T> Sync for Buffer<T> {}
// SAFETY: as above.
unsafe impl<T> Send for Buffer<T> {}

impl<T> Buffer<T> {
    /// # Safety
    /// Zeros must be a `T`.
    unsafe fn zeroed() -> Self {
        let pages = storage::reserve(size_of::<T>().div_ceil(4096), || [0u8; 4096]);
        // SAFETY: the pages are ours for good, and the caller vouches for their contents.
        Self(unsafe { &*pages.as_mut_ptr().cast() })
    }

    /// # Safety
    /// It must be the caller's turn, for as long as it uses the reference.
    #[expect(clippy::mut_from_ref)]
    unsafe fn get(&self) -> &mut T {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.0.get() }
    }
}

struct Rounds {
    disk: Disk,
    read: Index,
    next: Index,
    /// Each system's last beat, and for how many of ours it has been the same.
    beats: [(u32, u32); MAX_SYSTEMS],
}

/// Takes a load parameter such as 2EAST: a place in the complex from 1 to 8, and a name.
pub fn identify(parameter: &str) -> Option<(usize, Name)> {
    let (digit, name) = parameter.split_at_checked(1)?;
    Some((
        digit.parse::<usize>().ok()?.checked_sub(1).filter(|&place| place < MAX_SYSTEMS)?,
        Name::parse(name)?,
    ))
}

/// Makes this system one of a complex. For IPL.
pub fn open((place, name): (usize, Name)) {
    if storage::usable() < LEAST_STORAGE {
        system::stop(
            WaitCode::TooLittleStorage,
            format_args!("a system in a complex needs {} MB", LEAST_STORAGE >> 20),
        );
    }
    // SAFETY: zeros are an empty index, and an idle disk.
    let (work, known) = unsafe { (Buffer::zeroed(), Buffer::zeroed()) };
    SELF.call_once(|| Identity { place, name, life: clock::hardware(), work, known });
    initiator::open();
    intake::open();
    writer::open();
    jobs::number_from(9_000_000);
    jobs::use_spool(&SharedSpool);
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

pub fn is_member() -> bool {
    SELF.is_completed()
}

pub fn start() {
    let Some(me) = SELF.get() else { return };
    let task = |name| Work::task(name).job(name, PRIORITY).restartable();
    if !dispatch::is_active(NAME) {
        task(NAME).schedule(move || serve(me)).expect("IPL leaves room for JES3");
    }
    if !dispatch::is_active(writer::NAME) {
        task(writer::NAME).schedule(writer::serve).expect("IPL leaves room for the writer");
    }
}

/// Asks for a round.
fn call() {
    IS_CALLED.store(true, Release);
    SPOOL.wake_driver();
}

/// Has the index read afresh, unless the spool is slow to answer.
fn refresh() {
    let now = ios::token();
    call();
    dispatch::wait_until(10 * BEAT, || !is_member() || LAST_ROUND.load(Acquire) > now);
}

/// Looks at the index as it was last read.
fn known<T>(look: impl FnOnce(&mut Index) -> T) -> Option<T> {
    let (me, _guard) = (SELF.get()?, KNOWN.obtain());
    // SAFETY: the lock is held.
    Some(look(unsafe { me.known.get() }))
}

fn serve(me: &'static Identity) {
    SPOOL.drive();
    initiator::recover();
    adapters::recover();
    // SAFETY: it is this task's.
    let rounds = unsafe { me.work.get() };
    let (mut next_beat, mut last_trouble) = (0, None);
    loop {
        let is_beat = clock::steady() >= next_beat;
        let is_called = adapters::advance(is_beat) | IS_CALLED.swap(false, AcqRel);
        if !is_beat && !is_called {
            dispatch::await_wakeup(Some(next_beat));
            continue;
        }
        let round = ios::token();
        let trouble = rounds.exchange(me, is_beat).and_then(|()| rounds.act(me)).err();
        if let Some(why) = trouble.filter(|_| trouble != last_trouble) {
            wto!(
                SpoolFailed,
                "the spool at {SPOOL} cannot be used, and is tried until it can: {why}"
            );
        }
        last_trouble = trouble;
        LAST_ROUND.store(round, Release);
        if is_beat {
            next_beat = clock::steady() + tod::units(BEAT);
        }
    }
}

impl Rounds {
    fn exchange(&mut self, me: &Identity, is_beat: bool) -> Result<(), Trouble> {
        let written = self.disk.reserve(&mut self.read).and_then(|()| {
            self.next = self.read;
            self.decide(me, is_beat);
            if self.next != self.read {
                // Whether or not the write is made, the next round finds out.
                IS_CALLED.store(true, Release);
            } else if !is_beat {
                return Ok(());
            }
            let beat = &mut self.next.members[me.place].beat;
            *beat = beat.wrapping_add(1);
            self.disk.write(&mut self.next)
        });
        written.and(self.disk.release())?;
        adapters::tell_of_changes(&self.read, &self.next, me.place);
        Ok(())
    }

    fn decide(&mut self, me: &Identity, is_beat: bool) {
        let index = &mut self.next;
        index.join(me.place, me.name, me.life);
        let cpus = dispatch::available();
        let room = (2 * cpus.len()).min(initiator::MOST) as u8;
        index.members[me.place].offer =
            Offer { cpus, room, has_real_area: paging::real_area() == REAL_AREA };
        for (system, (last, missed)) in
            self.beats.iter_mut().enumerate().filter(|&(system, _)| system != me.place)
        {
            let member = index.members[system];
            let is_silent =
                member.is_active && core::mem::replace(last, member.beat) == member.beat;
            *missed = if is_silent { *missed + u32::from(is_beat) } else { 0 };
            if *missed >= PATIENCE && cpu::recovery_is_automatic() {
                index.fail(system);
            }
        }
        index.take_over(me.place);
        commands::apply(index);
        initiator::hand_in(index, me.place, &mut self.disk);
        if index.global == me.place {
            writer::purge(index);
            intake::spool(index, &mut self.disk);
            index.schedule();
        }
    }

    fn act(&mut self, me: &Identity) -> Result<(), Trouble> {
        let index = &self.read;
        if index.members[me.place].life != me.life {
            return Ok(());
        }
        known(|known| {
            announce(known, index, me.place);
            *known = *index;
        });
        intake::answer(index, me.place, self.next.last_number != index.last_number);
        initiator::follow(index, me.place, &mut self.disk)?;
        writer::follow(index, me.place, &mut self.disk)
    }
}

/// The global speaks for the complex.
fn announce(before: &Index, now: &Index, me: usize) {
    let name = now.members[me].name;
    if before.members[me].is_active && !now.members[me].is_active {
        wto!(
            SystemNews,
            "{name} finds that it was given up for dead; it drops its jobs and joins again"
        );
    }
    if now.global() != Some(me) {
        return;
    }
    let is_new = before.epoch != now.epoch;
    if is_new {
        wto!(SystemNews, "{name} is the global; jobs in the spool: {}", now.in_use().count());
    }
    for (old, new) in before.members.iter().zip(&now.members).filter(|(_, new)| new.name != name) {
        if old.is_active && !new.is_active {
            wto!(
                SystemFailed,
                "{} has stopped answering; the jobs that it had are run again",
                new.name
            );
        } else if new.is_active && !is_new && (!old.is_active || old.life != new.life) {
            wto!(SystemNews, "{} has joined", new.name);
        }
    }
}
