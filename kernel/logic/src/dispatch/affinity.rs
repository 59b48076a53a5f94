//! Work that is *bound*: it may run only on some CPUs.
//!
//! A CPU must pass over the ready work that is bound to others, and there may be hundreds. So it
//! leaves a *bookmark* in the ready queue, on the last that it has passed, and next time starts there.

use super::*;

impl Queues {
    /// Sets the CPUs on which `id` may run. It is not moved if it is running on another, so it
    /// should then yield.
    pub fn set_affinity(&mut self, id: UnitId, affinity: CpuSet) -> Result<(), Refusal> {
        if affinity != CpuSet::ALL && affinity.and(self.available).is_empty() {
            return Err(Refusal::NoSuchCpu);
        }
        self.bind(id, affinity);
        self.units[id.index()].is_loosely_bound = false;
        Ok(())
    }

    /// As [`Queues::set_affinity`], but if those CPUs fail or leave, `id` simply runs on the others.
    /// The work that it creates is bound loosely too.
    pub fn bind_loosely(&mut self, id: UnitId, affinity: CpuSet) -> Result<(), Refusal> {
        self.set_affinity(id, affinity)?;
        self.units[id.index()].is_loosely_bound = true;
        match self.unit(id).state() {
            // That CPU then finds that it should preempt it.
            State::Running(cpu) if !affinity.contains(cpu) => {
                self.to_signal = self.to_signal.with(cpu)
            }
            _ => self.call_cpu_for(id),
        }
        Ok(())
    }

    /// Lets `id` run on any CPU.
    pub(super) fn unbind(&mut self, id: UnitId) {
        self.bind(id, CpuSet::ALL);
        self.call_cpu_for(id);
    }

    fn bind(&mut self, id: UnitId, affinity: CpuSet) {
        // A CPU that has passed over it may now run it. So it goes to the end of its queue, beyond
        // all bookmarks.
        if self.unit(id).state() == State::Ready {
            self.unqueue_ready(id);
            self.queue_ready(id);
        }
        self.units[id.index()].affinity = affinity;
    }

    /// The first work that may run on `cpu`, in the highest ready queue that has any.
    #[inline(never)]
    pub(super) fn search_for(&mut self, cpu: Cpu) -> Option<UnitId> {
        let mut ranks = self.ready_ranks;
        // The highest bit that is on.
        while let Some(rank) = ranks.checked_ilog2() {
            let bookmark = &mut self.bookmarks[rank as usize][cpu.index()];
            let mut next = match *bookmark {
                Some(passed) => self.lists.next(passed),
                None => self.lists.first(ready(rank as u8)),
            };
            while let Some(id) = next {
                let unit = &mut self.units[id.index()];
                if unit.affinity.contains(cpu) {
                    return Some(id);
                }
                unit.may_have_bookmark = true;
                *bookmark = Some(id);
                next = self.lists.next(id);
            }
            ranks &= !(1 << rank);
        }
        None
    }

    /// Moves any bookmark from `id`, which is about to leave its ready queue, to the work before it.
    #[inline(never)]
    pub(super) fn move_bookmarks_from(&mut self, id: UnitId) {
        let unit = &mut self.units[id.index()];
        unit.may_have_bookmark = false;
        // All the work before a bookmark has been passed over, and so is marked as this was.
        let previous = self.lists.previous(id);
        for bookmark in &mut self.bookmarks[usize::from(unit.rank)] {
            if *bookmark == Some(id) {
                *bookmark = previous;
            }
        }
    }
}
