//! The index of a complex's spool: its systems, its jobs, and the rules for changing them.
//!
//! A *complex* is several systems, each with its own kernel and storage, that share their jobs, as
//! under IBM's job entry subsystem JES3. The *spool* is a disk that they all reach, which holds the
//! jobs and their output. One system, the *global*, takes jobs in and decides where each runs.
//!
//! The index is the one truth of the complex. A system reads it, changes it and writes it back
//! while it has the disk reserved, and acts only on what it has read.
//!
//! The disk's first track has two copies of the index, written by turns, so that a torn write loses
//! only itself. Each job has a *slot*, which is one cylinder of tracks: its output is on the first,
//! and its deck on those that follow.
//!
//! The disk is a 3390. A copy of the index is [`WORDS`] big-endian doublewords: a header of 8, then
//! 4 for each system, 6 for each slot, and a checksum in the last.

use crate::job::{Ending, JobCard};
use core::cmp::Reverse;
use core::fmt;
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::name::Name;

/// The most systems that a complex can have.
pub const MAX_SYSTEMS: usize = 8;
/// The most jobs that a spool can hold at once.
pub const MAX_SLOTS: usize = 64;
/// The size in bytes of the one record on each of a job's tracks.
pub const RECORD: usize = 48 << 10;
/// How many tracks a slot has for the job's deck.
pub const DECK_TRACKS: usize = 8;
/// The size in doublewords of a copy of the index. The first is the record's key on the disk, and
/// the rest its data.
pub const WORDS: usize = 512;

const MAGIC: u64 = u64::from_be_bytes(*b"VS2SPOOL");
const VERSION: u64 = 1;
const HEADER_WORDS: usize = 8;
const MEMBER_WORDS: usize = 4;
const ENTRY_WORDS: usize = 6;

/// Which word of a copy holds what. The members follow the header, and the jobs the members.
mod word {
    pub const SEQUENCE: usize = 0;
    pub const MAGIC: usize = 1;
    pub const VERSION: usize = 2;
    pub const SLOTS: usize = 3;
    pub const LAST_NUMBER: usize = 4;
    pub const GLOBAL: usize = 5;
    pub const EPOCH: usize = 6;
    pub const CHECKSUM: usize = super::WORDS - 1;
}

/// All that the systems of a complex know of each other and of their jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Index {
    /// Counts the writes of the index, and so shows which copy is the newer.
    pub sequence: u64,
    /// How many slots this spool has.
    pub slots: usize,
    /// The number of the job that was last accepted.
    pub last_number: u32,
    /// The global's place among the members. It may have failed; see [`Index::global()`].
    pub global: usize,
    /// Rises whenever the global is replaced or starts again.
    pub epoch: u32,
    /// The systems, each at its own fixed place.
    pub members: [Member; MAX_SYSTEMS],
    /// The job in each slot.
    pub jobs: [Entry; MAX_SLOTS],
}

/// What the index says of one system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// What the operator knows it by.
    pub name: Name,
    /// Names this run of the system, and differs at each IPL. Zero if no system has ever had this
    /// place.
    pub life: u64,
    /// It has joined, and has not been put out since.
    pub is_active: bool,
    /// The operator wants it to get no more jobs.
    pub is_drained: bool,
    /// Its heartbeat, to which it adds one several times a second.
    pub beat: u32,
    /// What it has for jobs.
    pub offer: Offer,
    /// How many decks it has put in the spool in this life.
    pub decks: u32,
    /// The job number that the last of them got.
    pub last_spooled: u32,
}

/// What a system has for jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The CPUs that it has online.
    pub cpus: CpuSet,
    /// How many jobs it runs at once.
    pub room: u8,
    /// Whether it has the [storage](crate::job::REAL_AREA) for jobs that are not paged.
    pub has_real_area: bool,
    /// It is a [main](crate::membership::Membership::main), and so only runs jobs.
    pub is_main: bool,
}

/// How far the job in a slot has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The slot has no job.
    Free,
    /// The job waits for a system to run it.
    Queued,
    /// It has been sent to a system.
    Running,
    /// It has ended, and its output awaits the printer.
    Ended,
}

/// Describes some bytes on a job's tracks, so that a reader can tell whether it has them right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// How many there are.
    pub length: u32,
    /// Their checksum.
    pub checksum: u32,
}

/// What the index says of one slot, and the job in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// How far the job has got.
    pub state: State,
    /// Its number in the complex.
    pub number: u32,
    /// Its name, from its JOB card.
    pub name: Name,
    /// Its priority. Higher is sent out first.
    pub priority: u8,
    /// The CPUs on which it may run.
    pub cpus: CpuSet,
    /// Whether it needs the storage for jobs that are not paged.
    pub is_real: bool,
    /// Whether the operator has cancelled it.
    pub is_cancelled: bool,
    /// The place of the system on which it runs, or last ran.
    pub system: u8,
    /// How often it has been sent to a system. It is sent again if that system fails.
    pub runs: u16,
    /// Its deck, on the slot's tracks.
    pub deck: Extent,
    /// Its output there, once it has ended.
    pub output: Extent,
    /// How it ended, once it has.
    pub ending: Option<Ending>,
}

/// Why a disk is not used as the spool. Its `Display` is the reason for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    /// Neither copy looks like an index, so it may hold someone else's data.
    Foreign,
    /// Its index is of another version of the format.
    Newer,
    /// Neither copy has the right checksum.
    Damaged,
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Foreign => "it is not a vs2mp spool",
            Self::Newer => "its format is not one that this version knows",
            Self::Damaged => "both copies of its index are damaged",
        })
    }
}

fn checksum(words: impl Iterator<Item = u64>) -> u64 {
    words.fold(1974, |sum, word| (sum.rotate_left(23) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

impl Extent {
    /// An extent of all zeros, for a slot that has nothing there yet.
    pub const EMPTY: Self = Self { length: 0, checksum: 0 };

    /// The length and the checksum of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let words = words
            .iter()
            .copied()
            .map(u64::from_be_bytes)
            .chain(rest.iter().map(|&byte| byte.into()));
        Self { length: bytes.len() as u32, checksum: (checksum(words) >> 32) as u32 }
    }

    fn to_word(self) -> u64 {
        join(self.length, self.checksum)
    }

    fn from_word(word: u64, tracks: usize) -> Self {
        Self { length: high(word).min((tracks * RECORD) as u32), checksum: word as u32 }
    }
}

/// Makes a doubleword of two words.
fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn high(word: u64) -> u32 {
    (word >> 32) as u32
}

fn flag(is_on: bool, bit: u8) -> u8 {
    if is_on { bit } else { 0 }
}

impl Member {
    /// A place that no system has ever had.
    const NONE: Self = Self::from_words([0; _]);

    fn can_be_global(&self) -> bool {
        self.is_active && !self.offer.is_main
    }

    // Its flags on the disk.
    const ACTIVE: u8 = 1;
    const DRAINED: u8 = 2;
    const REAL_AREA: u8 = 4;
    const MAIN: u8 = 8;

    fn to_words(self) -> [u64; MEMBER_WORDS] {
        let flags = flag(self.is_active, Self::ACTIVE)
            | flag(self.is_drained, Self::DRAINED)
            | flag(self.offer.has_real_area, Self::REAL_AREA)
            | flag(self.offer.is_main, Self::MAIN);
        let small = u32::from_be_bytes([0, flags, self.offer.cpus.0, self.offer.room]);
        [
            self.name.to_bits(),
            self.life,
            join(self.beat, small),
            join(self.decks, self.last_spooled),
        ]
    }

    const fn from_words([name, life, state, decks]: [u64; MEMBER_WORDS]) -> Self {
        let [.., flags, cpus, room] = state.to_be_bytes();
        Self {
            name: Name::from_bits(name),
            life,
            is_active: flags & Self::ACTIVE != 0,
            is_drained: flags & Self::DRAINED != 0,
            beat: (state >> 32) as u32,
            offer: Offer {
                cpus: CpuSet(cpus),
                room,
                has_real_area: flags & Self::REAL_AREA != 0,
                is_main: flags & Self::MAIN != 0,
            },
            decks: (decks >> 32) as u32,
            last_spooled: decks as u32,
        }
    }

    /// Whether this system is active, and has a CPU and the kind of storage that `job` needs. It
    /// may still have no room.
    pub fn meets_needs_of(&self, job: &Entry) -> bool {
        self.is_active
            && !self.offer.cpus.and(job.cpus).is_empty()
            && (self.offer.has_real_area || !job.is_real)
    }
}

impl Entry {
    const FREE: Self = Self {
        state: State::Free,
        number: 0,
        name: Name::from_bits(0),
        priority: 0,
        cpus: CpuSet::NONE,
        is_real: false,
        is_cancelled: false,
        system: 0,
        runs: 0,
        deck: Extent::EMPTY,
        output: Extent::EMPTY,
        ending: None,
    };

    // Its flags on the disk.
    const REAL: u8 = 1;
    const CANCELLED: u8 = 2;

    fn to_words(self) -> [u64; ENTRY_WORDS] {
        let flags = flag(self.is_real, Self::REAL) | flag(self.is_cancelled, Self::CANCELLED);
        let small = u64::from_be_bytes([
            0,
            0,
            0,
            self.state as u8,
            self.priority,
            self.cpus.0,
            flags,
            self.system,
        ]);
        let ending = self.ending.map_or(0, Ending::to_bits);
        [
            join(self.number, self.runs.into()),
            self.name.to_bits(),
            small,
            self.deck.to_word(),
            self.output.to_word(),
            ending,
        ]
    }

    fn from_words([number, name, small, deck, output, ending]: [u64; ENTRY_WORDS]) -> Self {
        let [.., state, priority, cpus, flags, system] = small.to_be_bytes();
        Self {
            state: [State::Free, State::Queued, State::Running, State::Ended]
                [usize::from(state % 4)],
            number: high(number),
            name: Name::from_bits(name),
            priority,
            cpus: CpuSet(cpus),
            is_real: flags & Self::REAL != 0,
            is_cancelled: flags & Self::CANCELLED != 0,
            system: system % MAX_SYSTEMS as u8,
            runs: number as u16,
            deck: Extent::from_word(deck, DECK_TRACKS),
            output: Extent::from_word(output, 1),
            ending: Ending::from_bits(ending),
        }
    }

    /// Whether the job is now with the system at this place.
    pub fn is_running_on(&self, system: usize) -> bool {
        self.state == State::Running && usize::from(self.system) == system
    }

    /// A number that names this run of this job, and no other. It is never zero.
    pub fn run(&self) -> u64 {
        join(self.number, self.runs.into())
    }

    /// Records that the job has ended, and what output it has left.
    pub fn end(&mut self, ending: Ending, output: Extent) {
        self.state = State::Ended;
        self.ending = Some(ending);
        self.output = output;
    }

    /// Forgets the job, which frees its slot.
    pub fn purge(&mut self) {
        *self = Self::FREE;
    }
}

/// How many jobs each system is running.
type Loads = [usize; MAX_SYSTEMS];

impl Index {
    /// The index of an empty spool with so many `slots`, which no system has joined.
    pub const fn new(slots: usize) -> Self {
        Self {
            sequence: 0,
            slots,
            last_number: 0,
            global: 0,
            epoch: 0,
            members: [Member::NONE; _],
            jobs: [Entry::FREE; _],
        }
    }

    /// Packs the index into `words`, as it is on the disk.
    pub fn store(&self, words: &mut [u64; WORDS]) {
        words.fill(0);
        words[word::SEQUENCE] = self.sequence;
        words[word::MAGIC] = MAGIC;
        words[word::VERSION] = VERSION;
        words[word::SLOTS] = self.slots as u64;
        words[word::LAST_NUMBER] = self.last_number.into();
        words[word::GLOBAL] = self.global as u64;
        words[word::EPOCH] = self.epoch.into();
        let (members, jobs) = words[HEADER_WORDS..].split_at_mut(MAX_SYSTEMS * MEMBER_WORDS);
        for (place, member) in members.as_chunks_mut().0.iter_mut().zip(&self.members) {
            *place = member.to_words();
        }
        for (place, (_, job)) in jobs.as_chunks_mut().0.iter_mut().zip(self.jobs()) {
            *place = job.to_words();
        }
        words[word::CHECKSUM] = checksum(words[..word::CHECKSUM].iter().copied());
    }

    /// Unpacks the newer of the `copies` that are whole. Gives the number of the other copy, which
    /// is the one to write next.
    pub fn load(&mut self, copies: &[[u64; WORDS]; 2]) -> Result<usize, Unusable> {
        let is_whole = |&n: &usize| {
            let words = &copies[n];
            words[word::MAGIC] == MAGIC
                && words[word::VERSION] == VERSION
                && words[word::CHECKSUM] == checksum(words[..word::CHECKSUM].iter().copied())
        };
        let newer = usize::from(copies[1][word::SEQUENCE] > copies[0][word::SEQUENCE]);
        let Some(chosen) = [newer, 1 - newer].into_iter().find(is_whole) else {
            return Err(match copies.iter().find(|words| words[word::MAGIC] == MAGIC) {
                None => Unusable::Foreign,
                Some(words) if words[word::VERSION] != VERSION => Unusable::Newer,
                Some(_) => Unusable::Damaged,
            });
        };
        let words = &copies[chosen];
        self.sequence = words[word::SEQUENCE];
        self.slots = MAX_SLOTS.min(words[word::SLOTS] as usize);
        self.last_number = words[word::LAST_NUMBER] as u32;
        self.global = words[word::GLOBAL] as usize % MAX_SYSTEMS;
        self.epoch = words[word::EPOCH] as u32;
        let (members, jobs) = words[HEADER_WORDS..].split_at(MAX_SYSTEMS * MEMBER_WORDS);
        for (member, &packed) in self.members.iter_mut().zip(members.as_chunks().0) {
            *member = Member::from_words(packed);
        }
        for (job, &packed) in self.jobs.iter_mut().zip(jobs.as_chunks().0) {
            *job = Entry::from_words(packed);
        }
        Ok(1 - chosen)
    }

    /// Each slot, with its number.
    fn jobs(&self) -> impl Iterator<Item = (usize, &Entry)> {
        self.jobs[..self.slots].iter().enumerate()
    }

    /// Each slot that has a job, with its number.
    pub fn in_use(&self) -> impl Iterator<Item = (usize, &Entry)> {
        self.jobs().filter(|(_, job)| job.state != State::Free)
    }

    /// Each slot whose job is now with the system at this place, with its number.
    pub fn running_on(&self, system: usize) -> impl Iterator<Item = (usize, &Entry)> {
        self.jobs().filter(move |(_, job)| job.is_running_on(system))
    }

    /// The global's place, unless it has failed and no system has yet taken over.
    pub fn global(&self) -> Option<usize> {
        Some(self.global).filter(|&global| self.members[global].can_be_global())
    }

    /// Brings a system in, unless it is in. Whatever an earlier life of it was running is run
    /// again.
    pub fn join(&mut self, system: usize, name: Name, life: u64) {
        let member = self.members[system];
        if member.life == life && member.is_active {
            return;
        }
        if self.global == system {
            self.epoch += 1;
        }
        self.fail(system);
        self.members[system] = if member.life == life {
            // It was put out although it had not failed, and is back.
            Member { is_active: true, ..member }
        } else {
            let is_drained = member.is_drained && member.name == name;
            Member { name, life, is_active: true, is_drained, ..Member::NONE }
        };
    }

    /// Puts a system out, and its jobs back in the queue. That is safe even if it is only slow,
    /// because it can change nothing without reading this first.
    pub fn fail(&mut self, system: usize) {
        self.members[system].is_active = false;
        for job in self.jobs.iter_mut().filter(|job| job.is_running_on(system)) {
            job.state = State::Queued;
        }
    }

    /// Makes `system` the global, if there is none and it can be.
    pub fn take_over(&mut self, system: usize) {
        if self.global().is_none() && self.members[system].can_be_global() {
            self.global = system;
            self.epoch += 1;
        }
    }

    /// For the global: queues a job, under the next number. Gives its slot, or `None` if the spool
    /// is full.
    pub fn accept(&mut self, card: &JobCard, deck: Extent) -> Option<usize> {
        let (slot, _) = self.jobs().find(|(_, job)| job.state == State::Free)?;
        self.last_number = self.last_number % 8_999_999 + 1;
        let JobCard { name, priority, cpus, real: is_real, .. } = *card;
        self.jobs[slot] = Entry {
            state: State::Queued,
            number: self.last_number,
            name,
            priority,
            cpus,
            is_real,
            deck,
            ..Entry::FREE
        };
        let global = &mut self.members[self.global];
        global.decks += 1;
        global.last_spooled = self.last_number;
        Some(slot)
    }

    /// The global's work: sends each job, by priority and then by age, to the emptiest system that
    /// will do.
    pub fn schedule(&mut self) {
        for job in self.jobs.iter_mut().filter(|job| job.state == State::Queued && job.is_cancelled)
        {
            job.end(Ending::Abended(Abend::CANCELLED), Extent::of(&[]));
        }
        let mut loads: Loads = core::array::from_fn(|system| self.running_on(system).count());
        while (0..MAX_SYSTEMS).any(|system| self.has_room(system, &loads)) {
            let queued = self.jobs().filter(|(_, job)| job.state == State::Queued);
            let choices = queued.filter_map(|(slot, job)| {
                let order = (Reverse(job.priority), job.number);
                Some((order, slot, self.best_system_for(job, &loads)?))
            });
            let Some((_, slot, system)) = choices.min() else { return };
            let job = &mut self.jobs[slot];
            job.state = State::Running;
            job.system = system as u8;
            job.runs = job.runs.wrapping_add(1);
            loads[system] += 1;
        }
    }

    /// Whether `system` may be sent another job.
    fn has_room(&self, system: usize, loads: &Loads) -> bool {
        let member = &self.members[system];
        member.is_active && !member.is_drained && loads[system] < member.offer.room.into()
    }

    /// The emptiest system that can take `job`. Among equals, the global comes last.
    fn best_system_for(&self, job: &Entry, loads: &Loads) -> Option<usize> {
        // Jobs that are not paged are usually linked at one address, so a system gets one at a
        // time.
        let has_no_clash =
            |system| !job.is_real || self.running_on(system).all(|(_, other)| !other.is_real);
        let candidates = (0..MAX_SYSTEMS).filter(|&system| {
            self.has_room(system, loads)
                && self.members[system].meets_needs_of(job)
                && has_no_clash(system)
        });
        candidates.min_by_key(|&system| {
            let percent_full = loads[system] * 100 / usize::from(self.members[system].offer.room);
            (percent_full, system == self.global)
        })
    }
}
