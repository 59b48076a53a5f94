//! The dispatcher's lists. A unit of work is in one at most, so all share one array of links.
//!
//! Each list is a ring through a head. The array has a link for each unit of work, and then one for
//! each head. So neither insertion nor removal has a special case, and neither allocates.

use crate::dispatch::{MAX_UNITS, UnitId};

/// A ready queue for each of 32 ranks, and the dispatcher's two other lists.
const LISTS: usize = 34;

/// Names a list, by its head.
#[derive(Clone, Copy)]
pub struct List(usize);

impl List {
    /// The list with this number, which must be below [`LISTS`].
    #[inline(always)]
    pub const fn number(number: usize) -> Self {
        Self(MAX_UNITS + number)
    }
}

/// A node's neighbours, as places in the array.
#[derive(Clone, Copy)]
struct Link {
    previous: u16,
    next: u16,
}

/// The links of all the lists.
pub struct Lists([Link; MAX_UNITS + LISTS]);

impl Lists {
    /// Lists that are all empty.
    pub const fn new() -> Self {
        let mut lists = Self([Link { previous: 0, next: 0 }; _]);
        lists.clear();
        lists
    }

    /// Empties every list, by linking its head to itself.
    pub const fn clear(&mut self) {
        let mut head = MAX_UNITS;
        while head < self.0.len() {
            self.0[head] = Link { previous: head as u16, next: head as u16 };
            head += 1;
        }
    }

    /// The unit of work at the front of `list`.
    #[inline(always)]
    pub fn first(&self, list: List) -> Option<UnitId> {
        self.after(list.0)
    }

    /// The unit of work that follows `unit` in its list.
    #[inline(always)]
    pub fn next(&self, unit: UnitId) -> Option<UnitId> {
        self.after(unit.index())
    }

    /// The unit of work that comes before `unit` in its list.
    pub fn previous(&self, unit: UnitId) -> Option<UnitId> {
        let previous = self.0[unit.index()].previous;
        (usize::from(previous) < MAX_UNITS).then_some(UnitId::from_bits(previous.into()))
    }

    /// The members of `list`, from the front.
    #[inline(always)]
    pub fn iter(&self, list: List) -> impl Iterator<Item = UnitId> {
        let mut node = list.0;
        core::iter::from_fn(move || {
            let unit = self.after(node)?;
            node = unit.index();
            Some(unit)
        })
    }

    /// Puts `unit`, which must be in no list, into `list`: in front of `next`, or else at the end.
    #[inline(always)]
    pub fn insert(&mut self, list: List, unit: UnitId, next: Option<UnitId>) {
        let node = unit.index();
        // In a ring, the end is just in front of the head.
        let next = next.map_or(list.0, UnitId::index);
        let previous = self.0[next].previous;
        self.0[next].previous = node as u16;
        self.0[usize::from(previous)].next = node as u16;
        self.0[node] = Link { previous, next: next as u16 };
    }

    /// Takes `unit` out of the list that it is in.
    #[inline(always)]
    pub fn remove(&mut self, unit: UnitId) {
        let Link { previous, next } = self.0[unit.index()];
        self.0[usize::from(previous)].next = next;
        self.0[usize::from(next)].previous = previous;
    }

    /// The unit of work that follows `node`, or `None` if the head does.
    #[inline(always)]
    fn after(&self, node: usize) -> Option<UnitId> {
        let next = self.0[node].next;
        (usize::from(next) < MAX_UNITS).then_some(UnitId::from_bits(next.into()))
    }
}
