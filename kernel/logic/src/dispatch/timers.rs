//! The waiting work that has a deadline, kept so that the soonest is at hand.
//!
//! It is a binary heap: an array in which the work at place `n` is due no later than that at `2n + 1`
//! and `2n + 2`. To add or remove one takes at most eleven moves, however many there are.

use super::*;

/// So many are woken at a time. If more are due, the next deadline has passed, and the timer
/// interrupts again as soon as the CPU is enabled.
const MOST_TO_EXPIRE: usize = 8;

pub(super) struct Timers {
    heap: [UnitId; MAX_UNITS],
    length: usize,
    /// The place in `heap` of each unit of work that is there.
    places: [u16; MAX_UNITS],
}

impl Timers {
    pub const fn new() -> Self {
        Self { heap: [UnitId::from_bits(0); _], length: 0, places: [0; _] }
    }

    pub fn clear(&mut self) {
        self.length = 0;
    }

    /// The work that is due first.
    #[inline(always)]
    pub fn first(&self) -> Option<UnitId> {
        self.heap[..self.length].first().copied()
    }

    fn put(&mut self, place: usize, id: UnitId) {
        self.heap[place] = id;
        self.places[id.index()] = place as u16;
    }
}

impl Queues {
    /// Wakes work whose deadline is `now` or earlier, soonest first.
    pub fn expire(&mut self, now: u64) {
        for _ in 0..MOST_TO_EXPIRE {
            match self.timers.first() {
                Some(id) if self.unit(id).deadline <= Some(now) => self.wake(id),
                _ => return,
            }
        }
    }

    /// The soonest deadline of any waiting work.
    pub fn next_deadline(&self) -> Option<u64> {
        self.unit(self.timers.first()?).deadline
    }

    pub(super) fn add_timer(&mut self, id: UnitId) {
        self.timers.length += 1;
        self.fill_hole(self.timers.length - 1, id);
    }

    pub(super) fn remove_timer(&mut self, id: UnitId) {
        self.timers.length -= 1;
        let last = self.timers.heap[self.timers.length];
        if last != id {
            self.fill_hole(self.timers.places[id.index()].into(), last);
        }
    }

    /// Moves the `hole` in the heap up or down to where `id` belongs, and puts it there.
    fn fill_hole(&mut self, mut hole: usize, id: UnitId) {
        let deadline = self.unit(id).deadline;
        while hole > 0 && self.deadline_at((hole - 1) / 2) > deadline {
            let above = (hole - 1) / 2;
            self.timers.put(hole, self.timers.heap[above]);
            hole = above;
        }
        while let Some(below) = self.sooner_below(hole)
            && self.deadline_at(below) < deadline
        {
            self.timers.put(hole, self.timers.heap[below]);
            hole = below;
        }
        self.timers.put(hole, id);
    }

    /// Of the two places below `place`, the one whose work is due sooner.
    fn sooner_below(&self, place: usize) -> Option<usize> {
        let below = 2 * place + 1..self.timers.length.min(2 * place + 3);
        below.min_by_key(|&place| self.deadline_at(place))
    }

    fn deadline_at(&self, place: usize) -> Option<u64> {
        self.unit(self.timers.heap[place]).deadline
    }

    /// Whether the heap is in order, and has just the waiting work that has a deadline.
    pub(super) fn has_sound_timers(&self) -> bool {
        let is_timed =
            |id| self.unit(id).state() == State::Waiting && self.unit(id).deadline.is_some();
        let is_in_place = |place: usize| {
            let id = self.timers.heap[place];
            let is_in_order =
                self.deadline_at(place.saturating_sub(1) / 2) <= self.deadline_at(place);
            is_timed(id) && usize::from(self.timers.places[id.index()]) == place && is_in_order
        };
        self.ids().filter(|&id| is_timed(id)).count() == self.timers.length
            && (0..self.timers.length).all(is_in_place)
    }
}
