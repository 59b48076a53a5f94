//! How units of work and CPUs come and go.

use super::*;
use core::fmt;

/// What a new unit of work is to be.
#[derive(Clone, Copy)]
pub struct Spec {
    /// What the operator will know it by.
    pub name: Name,
    /// Whether it is a task or an SRB.
    pub kind: Kind,
    /// The address space that it will belong to.
    pub placement: Placement,
    /// The CPUs on which it may run.
    pub affinity: CpuSet,
    /// Whether its creator will join it: wait for its end, and learn its outcome. If so, its slot
    /// is kept until it is [reaped](Queues::reap), or its creator ends.
    pub joinable: bool,
}

/// Which address space a new unit of work belongs to.
#[derive(Clone, Copy)]
pub enum Placement {
    /// One that exists.
    In(SpaceId),
    /// A new one, with this job and priority.
    New(Space),
}

/// Why the dispatcher will not do what it is asked. Its `Display` is the reason for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Every slot for a unit of work is in use, or there is no storage for its stack.
    TooManyUnits,
    /// Every address space is in use.
    TooManySpaces,
    /// The address space has no work left, and so no longer exists.
    NoSuchSpace,
    /// The priority is above [`MAX_PRIORITY`].
    BadPriority,
    /// The affinity has no CPU that is available.
    NoSuchCpu,
    /// The creator is being cancelled.
    Cancelled,
    /// The CPU that is to be withdrawn is the only one.
    LastCpu,
    /// The unit of work with this name could run on no CPU but the one that is to be withdrawn.
    Bound(Name),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyUnits => write!(f, "there is no room for another task or SRB"),
            Self::TooManySpaces => write!(f, "all {MAX_SPACES} address spaces are in use"),
            Self::NoSuchSpace => write!(f, "the address space has ended"),
            Self::BadPriority => write!(f, "priorities run from 0 to {MAX_PRIORITY}"),
            Self::NoSuchCpu => write!(f, "no such CPU is online"),
            Self::Cancelled => write!(f, "the job is being cancelled"),
            Self::LastCpu => write!(f, "it is the last CPU"),
            Self::Bound(name) => write!(f, "{name} can run on no other CPU"),
        }
    }
}

impl Queues {
    /// Creates a unit of work, and makes it ready. `prepare` is called just before that, to give it
    /// a stack and registers.
    pub fn create(
        &mut self,
        creator: Option<UnitId>,
        spec: &Spec,
        prepare: impl FnOnce(UnitId, SpaceId),
    ) -> Result<UnitId, Refusal> {
        if creator.is_some_and(|id| self.unit(id).cancelled) {
            return Err(Refusal::Cancelled);
        }
        if spec.affinity != CpuSet::ALL && spec.affinity.and(self.available).is_empty() {
            return Err(Refusal::NoSuchCpu);
        }
        let space = self.place(spec.placement)?;
        let id = self.take_slot()?;
        let parent = creator.filter(|_| spec.joinable);
        if let Some(parent) = parent {
            self.units[parent.index()].has_children = true;
        }
        let Spec { name, kind, affinity, .. } = *spec;
        self.units[id.index()] = Unit { name, kind, space, affinity, parent, ..Unit::free() };
        self.units[id.index()].is_loosely_bound =
            creator.is_some_and(|creator| self.unit(creator).is_loosely_bound);
        self.units[id.index()].rank = self.own_rank(id);
        self.population[space.index()] += 1;
        self.active[space.index()] += 1;
        prepare(id, space);
        self.queue_ready(id);
        self.call_cpu_for(id);
        Ok(id)
    }

    /// If `child` has ended, frees it and tells how it ended.
    pub fn reap(&mut self, child: UnitId) -> Option<Result<(), Abend>> {
        let unit = self.unit(child);
        let outcome = (unit.state() == State::Ended).then_some(unit.outcome)?;
        self.free_slot(child);
        Some(outcome)
    }

    /// Whether any unit of work of `job` has yet to end.
    pub fn is_active(&self, job: Name) -> bool {
        self.spaces.iter().zip(&self.active).any(|(space, &active)| space.job == job && active > 0)
    }

    /// The units of work of `job` that have yet to end.
    pub fn units_of(&self, job: Name) -> impl Iterator<Item = UnitId> {
        self.ids().filter(move |&id| self.belongs_to(id, job))
    }

    /// Gives every unit of work of `job` abend 222, and forbids it to create more.
    pub fn cancel(&mut self, job: Name) {
        for id in self.ids() {
            if self.belongs_to(id, job) {
                self.units[id.index()].cancelled = true;
                self.schedule_abend(id, Abend::CANCELLED);
            }
        }
    }

    /// Interrupts `id`, and marks it so that it [needs attention](Unit::needs_attention) whenever it is
    /// dispatched from now on. That is how a user's task is made to see that it is to stop.
    pub fn alert(&mut self, id: UnitId) {
        self.units[id.index()].alerted = true;
        self.notify(id);
        self.interrupt(id);
    }

    /// Undoes [`Queues::alert`], for a task that is to go on.
    pub fn withdraw_alert(&mut self, id: UnitId) {
        self.units[id.index()].alerted = false;
    }

    /// Gives the abend that `id` is to take, if there is one, and forgets it.
    pub fn take_abend(&mut self, id: UnitId) -> Option<Abend> {
        self.units[id.index()].abend.take()
    }

    /// Lets `cpu` be given work.
    pub fn add_cpu(&mut self, cpu: Cpu) {
        self.available = self.available.with(cpu);
    }

    /// Gives `cpu` no more work, unless that would leave work with nowhere to run.
    pub fn withdraw_cpu(&mut self, cpu: Cpu) -> Result<(), Refusal> {
        let others = self.available.without(cpu);
        if others.is_empty() {
            return Err(Refusal::LastCpu);
        }
        let is_stranded = |unit: &Unit| unit.is_active() && unit.affinity.and(others).is_empty();
        let mut units = self.units[..self.fresh.into()].iter();
        if let Some(unit) = units.find(|unit| is_stranded(unit) && !unit.is_loosely_bound) {
            return Err(Refusal::Bound(unit.name));
        }
        for id in self.ids() {
            if is_stranded(self.unit(id)) {
                self.unbind(id);
            }
        }
        self.available = others;
        self.to_signal = self.to_signal.with(cpu);
        Ok(())
    }

    /// Has `id` abend as soon as it next runs enabled.
    pub(super) fn schedule_abend(&mut self, id: UnitId, abend: Abend) {
        self.units[id.index()].abend = Some(abend);
        self.interrupt(id);
    }

    /// Wakes `id`, or signals its CPU if it is running.
    fn interrupt(&mut self, id: UnitId) {
        match self.unit(id).state() {
            State::Running(cpu) => self.to_signal = self.to_signal.with(cpu),
            _ => self.wake(id),
        }
    }

    /// Ends `id`. Its slot is freed at once, unless it has a parent to learn the outcome.
    pub(super) fn end(&mut self, id: UnitId, outcome: Result<(), Abend>) {
        self.units[id.index()].outcome = outcome;
        self.active[self.unit(id).space.index()] -= 1;
        // Nobody will join its children now. Free those that have ended, and let the rest free
        // themselves.
        if self.unit(id).has_children {
            for child in self.ids() {
                if self.unit(child).parent == Some(id) {
                    self.units[child.index()].parent = None;
                    self.reap(child);
                }
            }
        }
        match self.unit(id).parent {
            Some(parent) => {
                self.unit(id).set_state(State::Ended);
                if self.unit(parent).awaits == Awaits::End(id) {
                    self.wake(parent);
                }
            }
            None => self.free_slot(id),
        }
    }

    /// Whether `id` is work of `job` that has yet to end.
    pub fn belongs_to(&self, id: UnitId, job: Name) -> bool {
        self.unit(id).is_active() && self.spaces[self.unit(id).space.index()].job == job
    }

    fn free_slot(&mut self, id: UnitId) {
        self.unit(id).set_state(State::Free);
        self.in_use -= 1;
        self.population[self.unit(id).space.index()] -= 1;
        self.lists.insert(FREE, id, self.lists.first(FREE));
    }

    /// Finds a slot for a new unit of work: one that has been freed, or else a fresh one.
    fn take_slot(&mut self) -> Result<UnitId, Refusal> {
        if self.spare_stacks() == 0 {
            return Err(Refusal::TooManyUnits);
        }
        self.in_use += 1;
        if let Some(id) = self.lists.first(FREE) {
            self.lists.remove(id);
            return Ok(id);
        }
        let id = self.fresh;
        self.fresh += 1;
        Ok(UnitId::from_bits(id.into()))
    }

    /// Finds or sets up the address space for a new unit of work.
    fn place(&mut self, placement: Placement) -> Result<SpaceId, Refusal> {
        match placement {
            Placement::In(id) => self.space(id).map(|_| id).ok_or(Refusal::NoSuchSpace),
            Placement::New(space) if space.priority > MAX_PRIORITY => Err(Refusal::BadPriority),
            Placement::New(space) => {
                let unused = SpaceId::all().find(|&id| self.space(id).is_none());
                let id = unused.ok_or(Refusal::TooManySpaces)?;
                self.spaces[id.index()] = space;
                Ok(id)
            }
        }
    }
}
