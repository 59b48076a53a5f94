//! The sweep's results, as a table with a row for each function of the kernel.

use super::Verdict;
use crate::features::stress::Fate;
use crate::formats::Program;
use std::collections::BTreeMap;

/// In the order of the table's columns.
pub const FATES: [Fate; 3] = [Fate::Stopped, Fate::Gone, Fate::Held];

/// What came of the failure of a CPU at each address, with each fate.
pub type Results = BTreeMap<(u64, Fate), Verdict>;

#[derive(Default)]
struct Row {
    instructions: usize,
    /// One for each of [`FATES`].
    tallies: [Tally; 3],
}

#[derive(Default)]
struct Tally {
    survived: usize,
    coded_waits: usize,
    failed: usize,
}

impl Tally {
    fn reached(&self) -> usize {
        self.survived + self.coded_waits + self.failed
    }
}

impl Row {
    fn add_instruction(&mut self, address: u64, results: &Results) {
        self.instructions += 1;
        for (fate, tally) in FATES.into_iter().zip(&mut self.tallies) {
            match results.get(&(address, fate)) {
                None | Some(Verdict::NotReached) => {}
                Some(Verdict::Survived) => tally.survived += 1,
                Some(Verdict::CodedWait(_)) => tally.coded_waits += 1,
                Some(Verdict::Failed(_)) => tally.failed += 1,
            }
        }
    }

    /// Prints the columns of the first so many `fates`.
    fn print(&self, name: &str, fates: usize) {
        let mut line = format!("{:8}", self.instructions);
        for tally in &self.tallies[..fates] {
            for count in [tally.reached(), tally.survived, tally.coded_waits, tally.failed] {
                line += &format!(" {count:8}");
            }
        }
        println!("{line} {name}");
    }
}

pub fn print_table(program: &Program, results: &Results) {
    // Functions of one name share a row.
    let mut rows = BTreeMap::<&str, Row>::new();
    let mut total = Row::default();
    for function in &program.functions {
        let row = rows.entry(&function.name).or_default();
        for address in program.instructions(function) {
            row.add_instruction(address, results);
            total.add_instruction(address, results);
        }
    }

    // The third fate has columns only if it has had trials.
    let fates = if total.tallies[2].reached() > 0 { 3 } else { 2 };
    let titles = FATES.map(|fate| format!("{:-^35}", format!(" {fate} ")));
    println!("\n{:9}{}", "", titles[..fates].join(" "));
    println!("in image{} function", "  reached survived     wait   failed".repeat(fates));
    let mut unreached = Row::default();
    let mut unreached_functions = 0;
    for (name, row) in rows {
        if row.tallies.iter().any(|tally| tally.reached() > 0) {
            row.print(name, fates);
        } else {
            unreached.instructions += row.instructions;
            unreached_functions += 1;
        }
    }
    unreached.print(&format!("({unreached_functions} functions not reached)"), fates);
    total.print("TOTAL", fates);
}
