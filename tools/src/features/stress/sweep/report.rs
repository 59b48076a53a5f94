//! The sweep's results, as a table with a row for each function of the kernel.

use super::Verdict;
use crate::features::stress::Fate;
use crate::formats::Program;
use std::collections::BTreeMap;

/// In the order of the table's columns.
pub const FATES: [Fate; 3] = [Fate::Stopped, Fate::Gone, Fate::Held];

/// How many times a CPU is removed after each instruction that stores.
pub const ARRIVALS: usize = 3;

/// What came of each failure of a CPU, by its address and fate.
pub type Results = BTreeMap<(u64, Fate), Vec<Verdict>>;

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
            for verdict in results.get(&(address, fate)).into_iter().flatten() {
                match verdict {
                    Verdict::NotReached => {}
                    Verdict::Survived | Verdict::JobLost => tally.survived += 1,
                    Verdict::CodedWait(_) => tally.coded_waits += 1,
                    Verdict::Failed(_) => tally.failed += 1,
                }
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
    println!("in image{} function", "   trials survived     wait   failed".repeat(fates));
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

    let removals = results.iter().filter(|&(&(_, fate), _)| fate == Fate::Gone);
    let arrivals: Vec<_> = removals.map(|(_, verdicts)| verdicts.len()).collect();
    if !arrivals.is_empty() {
        let (all, full) = (arrivals.len(), arrivals.iter().filter(|&&it| it >= ARRIVALS).count());
        println!(
            "A CPU was removed after {all} instructions; after {full} of them, {ARRIVALS} times."
        );
    }
    match results.values().flatten().filter(|&verdict| *verdict == Verdict::JobLost).count() {
        0 => {}
        lost => println!(
            "In {lost} trials the job was lost with its CPU: it takes no checkpoints, or is bound."
        ),
    }
}
