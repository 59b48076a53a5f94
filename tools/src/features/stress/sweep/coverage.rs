//! How much of the kernel the workloads reach, and which functions have the rest.

use super::stores::is_store;
use crate::debugger::debuginfo::{DebugInfo, Place};
use crate::formats::Program;
use std::collections::{BTreeMap, BTreeSet};
use upper_logic::instruction::length;

/// The demos are not counted: they fail CPUs themselves, and each judges its own outcome.
const DEMOS: [&str; 2] = ["demos::", "core_demos::"];
/// The kernel's crates, lowest first.
const CRATES: [&str; 11] = [
    "zarch",
    "logic",
    "upper_logic",
    "supervisor",
    "ios",
    "paging",
    "mending",
    "jobs",
    "linux",
    "jes3",
    "nucleus",
];

/// How the names begin of the functions that only a bug in the kernel leads to.
const FATAL: [&str; 7] = [
    "core::panicking::",
    "core::option::expect_failed",
    "core::option::unwrap_failed",
    "core::result::unwrap_failed",
    "core::slice::index::slice_",
    "core::str::slice_error_fail",
    "supervisor::system::stop",
];

#[derive(Clone, Copy, Default)]
struct Share {
    reached: usize,
    all: usize,
    /// The same for the instructions that store, signal or do I/O.
    stores_reached: usize,
    stores: usize,
    /// Those of the stores left out that only IPL executes before there is a second CPU, or only a panic.
    stores_out_of_reach: usize,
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
        stores_reached: sum.stores_reached + share.stores_reached,
        stores: sum.stores + share.stores,
        stores_out_of_reach: sum.stores_out_of_reach + share.stores_out_of_reach,
    })
}

fn is_fatal(program: &Program, address: u64) -> bool {
    let name = program.function_at(address).map_or("", |function| &function.name);
    FATAL.iter().any(|start| name.starts_with(start))
}

/// Whether the code at `address` is in a fatal function, or calls one with no choice on its way.
fn must_panic(program: &Program, mut address: u64) -> bool {
    const MOST_STEPS: usize = 64;
    for _ in 0..MOST_STEPS {
        let rest = program.image.flat().get(address as usize..).unwrap_or_default();
        let Some(&code) = rest.first_chunk::<6>().filter(|_| !is_fatal(program, address)) else {
            return is_fatal(program, address);
        };
        let relative = |halfwords: i32| address.wrapping_add_signed(2 * i64::from(halfwords));
        address = match code {
            // BRASL, and J.
            [0xC0, 0xE5, far @ ..] => return is_fatal(program, relative(i32::from_be_bytes(far))),
            [0xA7, 0xF4, high, low, ..] => relative(i16::from_be_bytes([high, low]).into()),
            // The other branches.
            [0x07 | 0x0D | 0x47, ..] | [0xEC, .., 0x64..=0x7F | 0xE4..] => return false,
            [0xA7 | 0xC0, second, ..] if matches!(second & 15, 4..=7) => return false,
            [first, ..] => address + length(first) as u64,
        };
    }
    false
}

impl Coverage {
    /// `at_boot` are the instructions that IPL executes before it starts a second CPU.
    pub fn new(info: &DebugInfo, reached: &BTreeSet<u64>, at_boot: &BTreeSet<u64>) -> Self {
        let mut crates = BTreeMap::<String, BTreeMap<String, Share>>::new();
        let program = &info.program;
        for address in program.functions.iter().flat_map(|it| program.instructions(it)) {
            let places = info.places(address);
            let Some((name, function)) = owner(&places) else { continue };
            let share = crates.entry(name.into()).or_default().entry(function.into()).or_default();
            share.all += 1;
            let is_reached = reached.contains(&address);
            share.reached += usize::from(is_reached);
            if is_store(program, address) {
                share.stores += 1;
                share.stores_reached += usize::from(is_reached);
                let is_out_of_reach = at_boot.contains(&address) || must_panic(program, address);
                share.stores_out_of_reach += usize::from(!is_reached && is_out_of_reach);
            }
        }
        Self(crates)
    }

    /// Prints each function that has instructions left out.
    pub fn print_rest(&self) {
        println!("in image left out   stores function");
        for (function, share) in self.0.values().flatten() {
            if share.reached < share.all {
                let stores = share.stores_in_reach() - share.stores_reached;
                println!("{:8} {:8} {stores:8} {function}", share.all, share.all - share.reached);
            }
        }
    }

    pub fn print_totals(&self) {
        println!("\nin image  reached        stores  reached");
        for (name, functions) in &self.0 {
            let share = sum(functions.values());
            let all = columns(share.reached, share.all);
            println!("{all} {} {name}", columns(share.stores_reached, share.stores_in_reach()));
        }
        let share = sum(self.0.values().flat_map(BTreeMap::values));
        let Share { reached, all, stores_reached, stores, stores_out_of_reach } = share;
        println!("reached {reached} of {all} instructions");
        println!(
            "reached {stores_reached} of {stores} that store, signal or do I/O; \
             {stores_out_of_reach} of the rest run only before there is a second CPU, or in a panic"
        );
    }
}

impl Share {
    fn stores_in_reach(&self) -> usize {
        self.stores - self.stores_out_of_reach
    }
}

fn columns(reached: usize, all: usize) -> String {
    format!("{all:8} {reached:8} {:3}%", 100 * reached / all.max(1))
}
