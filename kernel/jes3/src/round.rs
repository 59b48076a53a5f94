//! The JES3 task, and its rounds.
//!
//! It makes a round when it is asked to, and also five times a second in any case. Those are its
//! *beats*. Each adds one to a count in the index, which shows the others that this system lives.

use crate::buffer::Buffer;
use crate::disk::{Disk, MAX_INITIATORS, Trouble};
use crate::requests::{BEAT, IS_REQUESTED, LAST_ROUND};
use crate::this_system::ThisSystem;
use crate::{adapters, commands, initiator, intake, known, writer};
use core::sync::atomic::Ordering::{AcqRel, Release};
use ios::SPOOL;
use logic::tod;
use supervisor::{clock, cpu, dispatch, wto};
use upper_logic::job::REAL_AREA;
use upper_logic::spool::{Index, MAX_SYSTEMS, Member, Offer};

/// A system whose count stands still for so many of this one's beats is given up for dead.
const MOST_MISSED_BEATS: u32 = 10;

/// Only the JES3 task uses this. It is too large for a stack.
static ROUNDS: spin::Once<Buffer<Rounds>> = spin::Once::new();

/// What the JES3 task works with.
struct Rounds {
    disk: Disk,
    /// The index as this round has read it.
    read: Index,
    /// The same with this system's changes, to be written.
    next: Index,
    heartbeats: [Heartbeat; MAX_SYSTEMS],
}

/// What this system has seen of another's beats.
struct Heartbeat {
    last_count: u32,
    /// For how many of this system's beats the count has been the same.
    missed: u32,
}

/// Sets aside the buffer. For IPL.
pub fn open() {
    // SAFETY: `Rounds` has only numbers, CCWs and indexes, and zeros are valid for each.
    ROUNDS.call_once(|| unsafe { Buffer::zeroed() });
}

/// The whole of the JES3 task. It starts again from here if its CPU dies.
pub fn serve(me: &'static ThisSystem) {
    SPOOL.drive();
    initiator::recover();
    let buffer = ROUNDS.get().expect("IPL has opened it");
    // SAFETY: only the JES3 task uses this buffer, and `start` makes only one such task.
    let rounds = unsafe { buffer.get() };
    let mut next_beat = 0;
    let mut last_trouble = None;
    loop {
        let is_beat = clock::steady() >= next_beat;
        let has_message = adapters::advance(is_beat);
        let is_requested = IS_REQUESTED.swap(false, AcqRel);
        if !is_beat && !has_message && !is_requested {
            dispatch::await_notification(Some(next_beat));
            continue;
        }
        let token = ios::token();
        let trouble = rounds.make_one(me, is_beat).err();
        if let Some(why) = trouble
            && trouble != last_trouble
        {
            wto!(
                SpoolFailed,
                "the spool at {SPOOL} cannot be used, and is tried until it can: {why}"
            );
        }
        last_trouble = trouble;
        LAST_ROUND.store(token, Release);
        if is_beat {
            next_beat = clock::steady() + tod::units(BEAT);
        }
    }
}

impl Rounds {
    /// One round.
    fn make_one(&mut self, me: &ThisSystem, is_beat: bool) -> Result<(), Trouble> {
        // The disk is released whatever has gone wrong, or no other system could use it.
        let updated = self.update_index(me, is_beat);
        let released = self.disk.release();
        updated.and(released)?;
        adapters::tell_of_changes(&self.read, &self.next, me.place);
        self.act(me)
    }

    /// Reserves the disk and reads the index. Writes it back if it has changed, or for a beat.
    fn update_index(&mut self, me: &ThisSystem, is_beat: bool) -> Result<(), Trouble> {
        self.disk.reserve(&mut self.read)?;
        self.next = self.read;
        self.decide(me, is_beat);
        if self.next != self.read {
            // Ask for another round at once. It finds out whether the write was made.
            IS_REQUESTED.store(true, Release);
        } else if !is_beat {
            return Ok(());
        }
        let beat = &mut self.next.members[me.place].beat;
        *beat = beat.wrapping_add(1);
        self.disk.write(&mut self.next)
    }

    /// Makes this system's changes in `next`.
    fn decide(&mut self, me: &ThisSystem, is_beat: bool) {
        let index = &mut self.next;
        index.join(me.place, me.name, me.life);

        // Say what this system has for jobs.
        let cpus = dispatch::available();
        let room = (2 * cpus.len()).min(MAX_INITIATORS) as u8;
        let has_real_area = paging::real_area() == REAL_AREA;
        index.members[me.place].offer = Offer { cpus, room, has_real_area, is_main: me.is_main };

        // Give up the systems that have fallen silent. If the global is one, take its place.
        for (system, heartbeat) in self.heartbeats.iter_mut().enumerate() {
            if system == me.place {
                continue;
            }
            heartbeat.observe(&index.members[system], is_beat);
            if heartbeat.missed >= MOST_MISSED_BEATS && cpu::recovery_is_automatic() {
                index.fail(system);
            }
        }
        index.take_over(me.place);

        commands::apply(index); // the operator's drain or cancel
        initiator::hand_in(index, me.place, &mut self.disk); // jobs that have ended here
        if index.global() == Some(me.place) {
            writer::purge(index); // a job that has been printed
            intake::spool(index, &mut self.disk); // a new deck
            index.schedule(); // queued jobs go to systems with room
        }
    }

    /// Does what the index, as it was read, asks of this system.
    fn act(&mut self, me: &ThisSystem) -> Result<(), Trouble> {
        let index = &self.read;
        if index.members[me.place].life != me.life {
            return Ok(()); // It does not yet show that this system has joined.
        }
        known::update(index, me.place);
        let is_spooling = self.next.last_number != index.last_number;
        intake::answer(index, me.place, is_spooling);
        initiator::follow(index, me.place, &mut self.disk)?;
        writer::follow(index, me.place, &mut self.disk)
    }
}

impl Heartbeat {
    /// Takes note of a system as the index shows it now. Only a beat counts against it, so that
    /// many rounds in quick succession do not make it seem dead.
    fn observe(&mut self, member: &Member, is_beat: bool) {
        if !member.is_active {
            self.missed = 0;
        } else if member.beat == self.last_count {
            self.missed += u32::from(is_beat);
        } else {
            self.last_count = member.beat;
            self.missed = 0;
        }
    }
}
