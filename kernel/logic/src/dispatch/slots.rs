//! The table of units has a *slot* for each that there can be. This counts the slots, and keeps track
//! of which have a stack. One that has none is free, but is not given to new work.

use super::*;
use core::sync::atomic::{Ordering, compiler_fence};

impl Queues {
    /// Limits how many units of work can exist, since each needs a stack. It must be called before
    /// any is created.
    pub fn set_capacity(&mut self, units: usize) {
        self.capacity = units.min(MAX_UNITS) as u16;
    }

    /// How many units of work can exist at once.
    pub fn capacity(&self) -> usize {
        self.capacity.into()
    }

    /// How many more there is room for.
    pub fn room(&self) -> usize {
        (self.capacity - self.in_use).into()
    }

    /// How many units of work `space` has, with those that have ended and are not yet reaped.
    pub fn population(&self, space: SpaceId) -> usize {
        self.population[space.index()].into()
    }

    /// The id of every slot that has ever been used, some of which may be free again.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = UnitId> + use<> {
        (0..self.fresh.into()).map(UnitId::from_bits)
    }

    /// Marks every slot as having no stack. It must be called before any work is created.
    pub fn start_without_stacks(&mut self) {
        for slot in 0..self.capacity {
            self.lacks_stack.insert(UnitId::from_bits(slot.into()));
        }
        self.without_stack = self.capacity;
    }

    /// How many free slots have a stack.
    pub fn spare_stacks(&self) -> usize {
        self.room() - usize::from(self.without_stack)
    }

    /// The slots that have no stack, lowest first.
    pub fn ids_without_stack(&self) -> impl Iterator<Item = UnitId> {
        self.lacks_stack.iter()
    }

    /// Records that `id`, which must be the first slot that had no stack, now has one.
    pub fn add_stack(&mut self, id: UnitId) {
        self.fresh = self.fresh.max(id.index() as u16 + 1);
        // A repair looks only at the slots below `fresh`, so that must be stored first.
        compiler_fence(Ordering::Release);
        self.lacks_stack.remove(id);
        self.without_stack -= 1;
        self.lists.insert(FREE, id, None);
    }

    /// If more than `kept` free slots have a stack, takes it from one, and returns that slot.
    pub fn remove_spare_stack(&mut self, kept: usize) -> Option<UnitId> {
        let id = self.lists.iter(FREE).nth(kept)?;
        self.lacks_stack.insert(id);
        self.without_stack += 1;
        self.lists.remove(id);
        Some(id)
    }
}
