//! The reading order in docs/architecture.md names real files, and gives their true lengths.

use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::Path;

const PAGE: &str = include_str!("../../docs/architecture.md");

/// A stated length may be out by a tenth, or by this many lines, so that small edits do not count.
const SLACK: usize = 20;

/// Each file of the reading order, from `kernel/`, with its stated length. A row is such as
/// ``| Locks | `logic/src/lock.rs` | 260 | The ranks |``.
fn rows() -> Result<Vec<(&'static str, usize)>> {
    let (_, section) = PAGE.split_once("## Reading order").context("the section has gone")?;
    let mut rows = Vec::new();
    for line in section.lines().take_while(|line| !line.starts_with("## ")) {
        let cells: Vec<&str> = line.split('|').map(str::trim).collect();
        if let [_, _, file, length, ..] = cells[..]
            && file.starts_with('`')
        {
            rows.push((file.trim_matches('`'), length.parse()?));
        }
    }
    ensure!(!rows.is_empty(), "the reading order has no rows");
    Ok(rows)
}

#[test]
fn each_file_has_about_its_stated_length() -> Result<()> {
    let kernel = Path::new(env!("CARGO_MANIFEST_DIR")).join("../kernel");
    let mut faults = Vec::new();
    for (file, stated) in rows()? {
        let length = fs::read_to_string(kernel.join(file)).context(file)?.lines().count();
        if length.abs_diff(stated) > SLACK.max(stated / 10) {
            faults.push(format!("{file} has {length} lines, and the page says {stated}"));
        }
    }
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

#[test]
fn the_total_is_the_sum_of_the_rows() -> Result<()> {
    let rows = rows()?;
    let hundreds = (rows.iter().map(|(_, length)| length).sum::<usize>() + 50) / 100;
    let total = format!("{} files, about {},{}00 lines", rows.len(), hundreds / 10, hundreds % 10);
    ensure!(PAGE.contains(&total), "the page should say '{total}'");
    Ok(())
}
