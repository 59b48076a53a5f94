//! Who this system is, if it is one of a complex.

use logic::name::Name;

/// Who this system is in its complex.
pub struct ThisSystem {
    /// Its position in the index's list of systems, from 0.
    pub place: usize,
    pub name: Name,
    /// It only runs jobs, and never becomes the global.
    pub is_main: bool,
    /// The time of this IPL, which tells it from earlier IPLs of the same system.
    pub life: u64,
}

/// Set at IPL, and only in a complex.
pub static THIS_SYSTEM: spin::Once<ThisSystem> = spin::Once::new();

/// Whether this system is one of a complex.
pub fn is_member() -> bool {
    THIS_SYSTEM.is_completed()
}
