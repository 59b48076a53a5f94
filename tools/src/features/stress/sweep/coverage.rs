//! How much of the kernel the workloads reach, and which functions have the rest.

use crate::debugger::debuginfo::{DebugInfo, Place};
use std::collections::{BTreeMap, BTreeSet};

/// The demos are not counted: they fail CPUs themselves, and each judges its own outcome.
const DEMOS: [&str; 2] = ["demos::", "core_demos::"];
/// The kernel's crates, lowest first.
const CRATES: [&str; 10] = [
    "zarch",
    "logic",
    "upper_logic",
    "supervisor",
    "ios",
    "paging",
    "jobs",
    "linux",
    "jes3",
    "nucleus",
];

#[derive(Clone, Copy, Default)]
struct Share {
    reached: usize,
    all: usize,
}

/// The share that is reached of each function, by crate.
pub struct Coverage(BTreeMap<String, BTreeMap<String, Share>>);

fn crate_of(place: &Place) -> Option<&str> {
    place.file.as_ref()?.split('/').next()
}

/// The crate and the function that an instruction counts under, unless it is a demo's.
///
/// Of all the functions that it has been inlined into, that is the nearest of the highest crate.
/// So a lock that the pager takes counts as the pager's.
fn owner(places: &[Place]) -> Option<(&str, &str)> {
    if places.iter().any(|place| DEMOS.iter().any(|name| place.function.starts_with(name))) {
        return None;
    }
    let height = |place: &&Place| CRATES.iter().position(|&name| Some(name) == crate_of(place));
    let highest = places.iter().rev().max_by_key(height)?;
    let (name, place) = match crate_of(highest) {
        Some(name) => (name, highest),
        None => ("Rust's library and other crates", places.last()?),
    };
    Some((name, place.function.split("::{").next()?))
}

fn sum<'a>(shares: impl Iterator<Item = &'a Share>) -> Share {
    shares.fold(Share::default(), |sum, share| Share {
        reached: sum.reached + share.reached,
        all: sum.all + share.all,
    })
}

impl Coverage {
    pub fn new(info: &DebugInfo, reached: &BTreeSet<u64>) -> Self {
        let mut crates = BTreeMap::<String, BTreeMap<String, Share>>::new();
        let program = &info.program;
        for address in program.functions.iter().flat_map(|it| program.instructions(it)) {
            let places = info.places(address);
            let Some((name, function)) = owner(&places) else { continue };
            let share = crates.entry(name.into()).or_default().entry(function.into()).or_default();
            share.all += 1;
            share.reached += usize::from(reached.contains(&address));
        }
        Self(crates)
    }

    /// Prints each function that has instructions left out.
    pub fn print_rest(&self) {
        println!("in image left out function");
        for (function, Share { reached, all }) in self.0.values().flatten() {
            if reached < all {
                println!("{all:8} {:8} {function}", all - reached);
            }
        }
    }

    pub fn print_totals(&self) {
        println!("\nin image  reached");
        for (name, functions) in &self.0 {
            let Share { reached, all } = sum(functions.values());
            println!("{all:8} {reached:8} {:3}% {name}", 100 * reached / all);
        }
        let Share { reached, all } = sum(self.0.values().flat_map(BTreeMap::values));
        println!("reached {reached} of {all} instructions");
    }
}
