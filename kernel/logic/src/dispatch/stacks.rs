//! Which slots have a stack. One that has none is free, but is not given to new work.

use super::*;
use core::sync::atomic::{Ordering, compiler_fence};

impl Queues {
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
