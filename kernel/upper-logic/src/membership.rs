//! The load parameter by which the operator makes a system one of a complex.
//!
//! It has eight characters: the system's place, from 1, and its name, as in `2EAST`. For a *main* a
//! mark comes between the two, and says whose locks it has, as in `3-OLD`.

use crate::spool::MAX_SYSTEMS;
use core::fmt;
use logic::name::Name;
use logic::policy::Policy;

/// The marks for a main, in the order of [`Policy::ALL`].
const MARKS: [char; 3] = ['.', '-', '='];

/// Which system of a complex this is. Its `Display` is the load parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    /// Its position in the spool's list of systems, from 0.
    pub place: usize,
    /// What the operator knows it by.
    pub name: Name,
    /// If it is a main, its locks. A main runs jobs, and never becomes the global. It is a MODEL
    /// of the older systems that IBM's ASP (Asymmetric Multiprocessing System) attached to a complex.
    pub main: Option<Policy>,
}

impl Membership {
    /// The most characters in the name of a system, if it is a main or if it is not.
    pub const fn longest_name(is_main: bool) -> usize {
        if is_main { 6 } else { 7 }
    }

    /// Gives `None` for any other load parameter, which leaves the system on its own.
    pub fn parse(parameter: &str) -> Option<Self> {
        let (digit, rest) = parameter.split_at_checked(1)?;
        let place = digit.parse::<usize>().ok()?.checked_sub(1).filter(|&it| it < MAX_SYSTEMS)?;
        let main = Policy::ALL.into_iter().find(|&policy| rest.starts_with(MARKS[policy as usize]));
        let name = Name::parse(rest.get(usize::from(main.is_some())..)?)?;
        Some(Self { place, name, main })
    }
}

impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.main {
            None => write!(f, "{}{}", self.place + 1, self.name),
            Some(policy) => write!(f, "{}{}{}", self.place + 1, MARKS[policy as usize], self.name),
        }
    }
}
