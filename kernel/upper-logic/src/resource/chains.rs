//! Lists of numbers, whose count is chosen at IPL. A *member* is in one of them at most.
//!
//! Each list is a ring through a head. There is a link for each member, and then one for each head.

/// How far away a node's neighbours are. So zeros are an empty list, or a member that is in none.
#[derive(Clone, Copy, Default)]
pub struct Link {
    previous: i16,
    next: i16,
}

pub struct Chains {
    links: &'static mut [Link],
    members: usize,
}

impl Chains {
    pub const fn none() -> Self {
        Self::new(&mut [], 0)
    }

    /// Empty lists for so many `members`: one list for each of the `links` beyond theirs.
    pub const fn new(links: &'static mut [Link], members: usize) -> Self {
        Self { links, members }
    }

    /// Empties every list.
    pub fn clear(&mut self) {
        self.links.fill(Link::default());
    }

    pub fn first(&self, list: usize) -> Option<usize> {
        self.after(self.members + list)
    }

    pub fn last(&self, list: usize) -> Option<usize> {
        self.before(self.members + list)
    }

    /// The member that follows `node`, or `None` if the head does.
    pub fn after(&self, node: usize) -> Option<usize> {
        Some(self.next(node)).filter(|&next| next < self.members)
    }

    /// The member that comes before `node`, or `None` if the head does.
    pub fn before(&self, node: usize) -> Option<usize> {
        Some(self.previous(node)).filter(|&previous| previous < self.members)
    }

    pub fn iter(&self, list: usize) -> impl Iterator<Item = usize> {
        core::iter::successors(self.first(list), |&member| self.after(member))
    }

    /// Whether `member` is in any list.
    pub fn contains(&self, member: usize) -> bool {
        self.next(member) != member
    }

    /// Puts `member`, which must be in no list, at the end of `list`.
    pub fn push(&mut self, list: usize, member: usize) {
        self.insert(list, member, self.last(list));
    }

    /// Puts `member`, which must be in no list, into `list`: after `previous`, or else at the front.
    pub fn insert(&mut self, list: usize, member: usize, previous: Option<usize>) {
        let previous = previous.unwrap_or(self.members + list);
        self.join(member, self.next(previous));
        self.join(previous, member);
    }

    /// Takes `member` out of its list, if it is in one.
    pub fn remove(&mut self, member: usize) {
        self.join(self.previous(member), self.next(member));
        self.links[member] = Link::default();
    }

    fn next(&self, node: usize) -> usize {
        node.wrapping_add_signed(self.links[node].next.into())
    }

    fn previous(&self, node: usize) -> usize {
        node.wrapping_add_signed(self.links[node].previous.into())
    }

    /// Makes `second` follow `first`.
    fn join(&mut self, first: usize, second: usize) {
        let distance = second as i16 - first as i16;
        self.links[first].next = distance;
        self.links[second].previous = -distance;
    }
}
