//! The devices that one `V` command names.

/// Up to eight device numbers and ranges of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceList {
    /// The first and the last number of each. A single device is a range of one.
    ranges: [(u16, u16); 8],
    length: usize,
}

impl DeviceList {
    pub(super) const EMPTY: Self = Self { ranges: [(0, 0); _], length: 0 };

    /// Adds a range, and tells whether there was room for it.
    pub(super) fn add(&mut self, first: u16, last: u16) -> bool {
        let Some(place) = self.ranges.get_mut(self.length) else { return false };
        *place = (first, last);
        self.length += 1;
        true
    }

    /// The device, if the list is just one number.
    pub(super) fn only(&self) -> Option<u16> {
        match *self.ranges() {
            [(first, last)] if first == last => Some(first),
            _ => None,
        }
    }

    /// Whether `number` is given by itself, and not just as a part of a range.
    pub fn names(&self, number: u16) -> bool {
        self.ranges().contains(&(number, number))
    }

    /// Every number in the list, once, from the lowest up.
    pub fn numbers(&self) -> impl Iterator<Item = u16> {
        let lowest_from = |from: u16| {
            let ranges = self.ranges().iter().filter(|&&(_, last)| last >= from);
            ranges.map(|&(first, _)| first.max(from)).min()
        };
        core::iter::successors(lowest_from(0), move |number| lowest_from(number.checked_add(1)?))
    }

    fn ranges(&self) -> &[(u16, u16)] {
        &self.ranges[..self.length]
    }
}
