//! Creating tasks and SRBs (ATTACH and SCHEDULE), and ending them from outside.

use super::stacks::FEWEST_SPARES;
use super::tcb::{Body, Identity, Tcb};
use super::{DISP, current, stock_stacks, wait, with_queues};
use crate::recovery::{Error, Verdict};
use core::marker::PhantomData;
use core::time::Duration;
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::dispatch::{Kind, Placement, Queues, Refusal, Request, Space, SpaceId, Spec, UnitId};
use logic::name::Name;

/// A job that is ending goes ahead of all others, so that they cannot keep it from its end.
pub const ENDING_PRIORITY: u8 = 11;

/// Describes a unit of work. Unless told otherwise, it runs in its creator's
/// address space, on any CPU, and is ended by an abend.
#[derive(Clone, Copy)]
pub struct Work {
    name: Name,
    kind: Kind,
    space: Where,
    affinity: CpuSet,
    last_resort: Option<fn(&Error) -> Verdict>,
}

/// Which address space a new unit is to run in.
#[derive(Clone, Copy)]
enum Where {
    Creator,
    Existing(SpaceId),
    New { job: Option<Name>, priority: u8 },
}

/// A unit that its creator can wait for. Its slot is kept until it is joined
/// or the creator ends.
#[must_use]
pub struct Task {
    id: UnitId,
    _in_creator: PhantomData<*const ()>,
}

/// Names one unit for good. Its id alone passes to another unit when it has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Incarnation {
    /// Its id, while it lasts.
    pub id: UnitId,
    /// Tells it from the other units that have had that id.
    pub generation: u64,
}

impl Work {
    /// A task, which can wait and be preempted.
    pub const fn task(name: Name) -> Self {
        Self {
            name,
            kind: Kind::Task,
            space: Where::Creator,
            affinity: CpuSet::ALL,
            last_resort: None,
        }
    }

    /// An SRB that runs ahead of the tasks of its address space. It cannot wait, but for a suspend
    /// lock.
    pub const fn local_srb(name: Name) -> Self {
        Self { kind: Kind::LocalSrb, ..Self::task(name) }
    }

    /// An SRB that runs ahead of all address spaces.
    pub const fn global_srb(name: Name) -> Self {
        Self { kind: Kind::GlobalSrb, ..Self::task(name) }
    }

    /// Puts it in a new address space of the creator's job, with this priority. A higher one runs
    /// first.
    pub const fn priority(self, priority: u8) -> Self {
        Self { space: Where::New { job: None, priority }, ..self }
    }

    /// Puts it in a new address space of the named job, with this priority.
    pub const fn job(self, job: Name, priority: u8) -> Self {
        Self { space: Where::New { job: Some(job), priority }, ..self }
    }

    /// Puts it in an address space that exists.
    pub const fn in_space(self, space: SpaceId) -> Self {
        Self { space: Where::Existing(space), ..self }
    }

    /// Lets it run only on these CPUs. If they all fail, it gets abend 072.
    pub const fn on(self, affinity: CpuSet) -> Self {
        Self { affinity, ..self }
    }

    /// Gives the unit a recovery routine that is in force from its first
    /// instruction to its last. A retry runs the unit again from the top.
    pub const fn recovered_by(self, routine: fn(&Error) -> Verdict) -> Self {
        Self { last_resort: Some(routine), ..self }
    }

    /// Runs the unit again from the top after any error that is not its own fault, except a cancel.
    pub const fn restartable(self) -> Self {
        self.recovered_by(|error| {
            if error.code.is_external() { Verdict::Retry } else { Verdict::Percolate }
        })
    }

    /// ATTACH: creates the unit, for the caller to join. It may start at once, on another CPU.
    pub fn attach(self, body: impl Fn() + Copy + Send + 'static) -> Result<Task, Refusal> {
        Ok(Task { id: self.create(Body::new(body), true)?.id, _in_creator: PhantomData })
    }

    /// SCHEDULE: creates the unit, with nobody to wait for it.
    pub fn schedule(self, body: impl Fn() + Copy + Send + 'static) -> Result<(), Refusal> {
        self.create_detached(body).map(drop)
    }

    /// As [`Work::schedule`], and names the new unit.
    pub fn create_detached(
        self,
        body: impl Fn() + Copy + Send + 'static,
    ) -> Result<Incarnation, Refusal> {
        self.create(Body::new(body), false)
    }

    fn create(self, body: Body, joinable: bool) -> Result<Incarnation, Refusal> {
        loop {
            let had_stacks = stock_stacks();
            let spares_to_leave = if had_stacks { FEWEST_SPARES } else { 0 };
            match self.try_to_create(body, joinable, spares_to_leave) {
                // Others have used them first.
                Err(Refusal::TooManyUnits) if had_stacks => {}
                result => return result,
            }
        }
    }

    fn try_to_create(
        self,
        body: Body,
        joinable: bool,
        spares_to_leave: usize,
    ) -> Result<Incarnation, Refusal> {
        let Self { name, kind, affinity, last_resort, .. } = self;
        let creator = current();
        with_queues(|queues| {
            if queues.spare_stacks() <= spares_to_leave {
                return Err(Refusal::TooManyUnits);
            }
            let own_space = || creator.map(Tcb::space).ok_or(Refusal::NoSuchSpace);
            let placement = match self.space {
                Where::Creator => Placement::In(own_space()?),
                Where::Existing(space) => Placement::In(space),
                Where::New { job: Some(job), priority } => Placement::New(Space { job, priority }),
                Where::New { job: None, priority } => {
                    let space = queues.space(own_space()?).ok_or(Refusal::NoSuchSpace)?;
                    Placement::New(Space { priority, ..space })
                }
            };
            let spec = Spec { name, kind, placement, affinity, joinable };
            let id = queues.create(creator.map(Tcb::id), &spec, |id, space| {
                // SAFETY: `create` calls this for a free unit, and DISP is held.
                unsafe { Tcb::prepare(Identity { id, name, kind, space, body, last_resort }) }
            })?;
            Ok(Incarnation { id, generation: Tcb::of(id).generation() })
        })
    }
}

impl Task {
    /// Waits for the unit to end, and tells how it did. Gives `None` if it has
    /// not ended within `limit`.
    pub fn join(self, limit: Duration) -> Option<Result<(), Abend>> {
        let child = self.id;
        wait::wait_with_limit(
            limit,
            || with_queues(|queues| queues.reap(child)),
            |until| Request::Join { child, until },
        )
    }
}

/// Ends every unit of `job` with abend 222, which cannot be retried.
pub fn cancel(job: Name) {
    with_queues(|queues| queues.cancel(job));
}

/// Whether any unit of `job` has yet to end.
pub fn is_active(job: Name) -> bool {
    with_queues(|queues| queues.is_active(job))
}

/// The caller's address space, if it is a task or an SRB.
pub fn current_space() -> Option<SpaceId> {
    current().map(Tcb::space)
}

/// Whether the unit that this CPU is running, or has interrupted, is a user's task.
pub fn runs_a_program() -> bool {
    current().is_some_and(|tcb| tcb.problem.space() != 0)
}

/// The caller's id.
pub fn current_unit() -> UnitId {
    current().expect("the caller is a unit of work").id()
}

/// The caller's id, with its generation.
pub fn current_incarnation() -> Incarnation {
    let id = current_unit();
    Incarnation { id, generation: Tcb::of(id).generation() }
}

/// Gives every address space of `job` this priority.
pub fn set_priority(job: Name, priority: u8) {
    with_queues(|queues| queues.set_priority(job, priority));
}

/// Calls `visit` for each slot that has ever been used. DISP is released after every few, so that
/// no CPU is disabled for longer because there are more tasks.
pub fn visit_units(visit: &mut dyn FnMut(&mut Queues, UnitId)) {
    const AT_A_TIME: usize = 8;
    let mut ids = with_queues(|queues| queues.ids());
    while ids.len() > 0 {
        DISP.give_way();
        with_queues(|queues| ids.by_ref().take(AT_A_TIME).for_each(|id| visit(queues, id)));
    }
}
