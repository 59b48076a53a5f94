//! The dispatcher's recovery routine, and the check that it is not needed.

use super::*;

/// How many of the slots for units of work are in each [`State`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    /// Those that could take new work.
    pub free: usize,
    /// Those whose work wants a CPU.
    pub ready: usize,
    /// Those whose work is on a CPU, or is a CPU's partner.
    pub running: usize,
    /// Those whose work waits for something.
    pub waiting: usize,
    /// Those whose work has ended, and is yet to be reaped.
    pub ended: usize,
}

impl Queues {
    /// Rebuilds everything from the states of the units of work. It trusts nothing derived,
    /// so it can be cut short and run again.
    ///
    /// It wakes every waiter, which also makes good any wake-up or timer that
    /// a dead CPU had yet to pass on.
    pub fn repair(&mut self) {
        self.lists.clear();
        self.timers.clear();
        self.bookmarks = [[None; _]; _];
        self.ready_ranks = 0;
        self.in_use = 0;
        self.population = [0; _];
        self.active = [0; _];
        self.without_stack = self.lacks_stack.len() as u16;
        for id in self.ids() {
            let unit = self.unit(id);
            let unwanted = unit.state() == State::Ended && unit.parent.is_none();
            if unit.state() == State::Free || unwanted {
                unit.set_state(State::Free);
                if !self.lacks_stack.contains(id) {
                    self.lists.insert(FREE, id, None);
                }
                continue;
            }
            let (space, is_active) = (unit.space.index(), unit.is_active());
            self.population[space] += 1;
            self.active[space] += u16::from(is_active);
            self.in_use += 1;
            // A dead CPU may have owed it a notification, for a wait that it is about to begin.
            self.units[id.index()].notified = true;
            // Those that lent it a rank are woken too, and will lend it again if they must.
            self.units[id.index()].rank = self.own_rank(id);
            if matches!(self.unit(id).state(), State::Ready | State::Waiting) {
                self.queue_ready(id);
            }
        }
        // What each CPU was called for is not known, so have them all look.
        self.called = self.available;
        self.to_signal = self.available;
    }

    /// Makes ready all the work that is marked as running on `cpu`, except `current`, and then
    /// repairs.
    ///
    /// This is for a CPU that was cut short in the dispatcher. It may have work that it had picked
    /// but not started, or saved but not queued, or kept as its partner.
    pub fn recall(&mut self, cpu: Cpu, current: Option<UnitId>) {
        for id in self.ids().filter(|&id| Some(id) != current) {
            if self.unit(id).state() == State::Running(cpu) {
                self.unit(id).set_state(State::Ready);
            }
        }
        self.keepers = self.keepers.without(cpu);
        self.repair();
    }

    /// As [`Queues::recall`], for a CPU that will not be back. Work that can run on none of the
    /// CPUs that are `alive` and available gets abend 072, and is unbound so that it can run to
    /// take that. Work that is only loosely bound is just unbound.
    pub fn remove_cpu(&mut self, cpu: Cpu, alive: CpuSet) {
        self.available = self.available.without(cpu);
        self.recall(cpu, None);
        for id in self.ids() {
            let unit = self.unit(id);
            let stranded = unit.affinity.and(self.available).and(alive).is_empty();
            if unit.is_active() && unit.affinity != CpuSet::ALL && stranded {
                if !unit.is_loosely_bound {
                    self.schedule_abend(id, unit.abend.unwrap_or(Abend::NO_CPU));
                }
                self.unbind(id);
            }
        }
    }

    /// Checks that all that is derived agrees with the states of the units of work. Gives their
    /// census, or says what is wrong.
    pub fn verify(&self) -> Result<Census, &'static str> {
        self.verify_lists()?;
        self.verify_counts()
    }

    /// Checks that each list has just the work whose state puts it there.
    fn verify_lists(&self) -> Result<(), &'static str> {
        let holds_exactly = |list: List, wanted: &dyn Fn(UnitId, &Unit) -> bool| {
            // A damaged list may never come back to its head.
            let members = || self.lists.iter(list).take(MAX_UNITS + 1);
            let expected = self.ids().filter(|&id| wanted(id, self.unit(id))).count();
            members().count() == expected && members().all(|id| wanted(id, self.unit(id)))
        };
        let waiting = |unit: &Unit| unit.state() == State::Waiting;

        for rank in 0..=GLOBAL {
            let queue = ready(rank);
            let belongs = |_, u: &Unit| u.state() == State::Ready && u.rank == rank;
            require(holds_exactly(queue, &belongs), "a ready queue is wrong")?;
            let marked = self.ready_ranks & 1 << rank != 0;
            require(marked == self.lists.first(queue).is_some(), "a ready queue's bit is wrong")?;
        }
        require(self.has_sound_timers(), "the timer queue is wrong")?;
        let suspended = |_, unit: &Unit| waiting(unit) && matches!(unit.awaits, Awaits::Lock(_));
        require(holds_exactly(SUSPENDED, &suspended), "the suspend queue is wrong")?;
        let free =
            |id: UnitId, unit: &Unit| unit.state() == State::Free && !self.lacks_stack.contains(id);
        require(holds_exactly(FREE, &free), "the pool of units is wrong")
    }

    /// Counts the work in each state, on each CPU and in each address space, and checks the counts.
    fn verify_counts(&self) -> Result<Census, &'static str> {
        let mut census = Census::default();
        let mut population = [0; MAX_SPACES];
        let mut active = [0; MAX_SPACES];
        let mut running = [0; MAX_CPUS];
        for unit in &self.units[..self.fresh.into()] {
            match unit.state() {
                State::Free => census.free += 1,
                State::Ready => census.ready += 1,
                State::Waiting => census.waiting += 1,
                State::Ended => census.ended += 1,
                State::Running(cpu) => {
                    running[cpu.index()] += 1;
                    let most: u8 = if self.keepers.contains(cpu) { 2 } else { 1 };
                    require(running[cpu.index()] <= most, "too many units are running on one CPU")?;
                    census.running += 1;
                }
            }
            population[unit.space.index()] += u16::from(unit.state() != State::Free);
            active[unit.space.index()] += u16::from(unit.is_active());
        }
        require(
            population == self.population && active == self.active,
            "an address space's count is wrong",
        )?;
        census.free += usize::from(self.capacity - self.fresh);
        require(census.free == self.room(), "the count of free units is wrong")?;
        let without_stack = self.ids_without_stack().count();
        require(without_stack == self.without_stack.into(), "the count of stacks is wrong")?;
        Ok(census)
    }
}

/// Gives `fault` as an error, unless `is_sound`.
fn require(is_sound: bool, fault: &'static str) -> Result<(), &'static str> {
    if is_sound { Ok(()) } else { Err(fault) }
}
