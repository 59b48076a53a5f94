//! What the 3270 console shows: the CPUs, locks and jobs as they are now, and the latest messages.

use super::history::{self, KEPT_ROWS};
use core::fmt::Write;
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::SpaceId;
use logic::line::Line;
use logic::tod::TimeOfDay;
use supervisor::dispatch::with_queues;
use supervisor::lock::{self, Level};
use supervisor::{clock, cpu, dispatch};

pub const COLUMNS: usize = 80;
/// The panel is all of the screen but the command line.
pub const ROWS: usize = STATUS_ROWS + MESSAGE_ROWS;
/// A title, two rows of CPUs, one of locks, two of jobs, and a rule.
const STATUS_ROWS: usize = 7;
pub const MESSAGE_ROWS: usize = 15;
const CPUS_PER_ROW: usize = 4;
/// Eight names of nine columns each.
const JOBS_ROW_BYTES: usize = 72;

/// Calls `row` with the text of each row from the top, and whether it is bright. `back` is how many
/// rows the messages are scrolled back. It is reduced if there are not that many.
pub fn draw(back: &mut usize, mut row: impl FnMut(&[u8], bool)) {
    let time = Line::format(format_args!("{}", TimeOfDay(clock::hardware())));
    let title = Line::format(format_args!(
        "{:39}PF7 older   PF8 newer   {time:.8} UTC",
        "vs2mp operator's console"
    ));
    row(title.as_bytes(), true);
    for first in [0, CPUS_PER_ROW] {
        let mut line = Line::EMPTY;
        for cpu in CpuSet::ALL.iter().skip(first).take(CPUS_PER_ROW) {
            describe(cpu, &mut line);
        }
        row(line.as_bytes(), false);
    }
    row(locks().as_bytes(), false);
    let jobs = jobs();
    let (first, rest) = jobs.as_bytes().split_at(jobs.as_bytes().len().min(JOBS_ROW_BYTES));
    row(first, false);
    row(rest, false);
    row(&[b'-'; COLUMNS], false);

    let count = history::count();
    let first_if_not_scrolled = count.saturating_sub(MESSAGE_ROWS).max(history::first_unerased());
    let oldest = count.saturating_sub(KEPT_ROWS);
    *back = (*back).min(first_if_not_scrolled - oldest);
    let first = first_if_not_scrolled - *back;
    for number in first..first + MESSAGE_ROWS {
        let kept = history::row(number);
        row(if number < count { &kept.text } else { &[] }, kept.is_bright);
    }
}

/// Adds a CPU to `line`, with the name of what it is running or why it runs nothing.
fn describe(cpu: Cpu, line: &mut Line) {
    let unit = dispatch::current_on(cpu).map(|tcb| tcb.name());
    let state = if cpu::online().contains(cpu) {
        unit.as_ref().map_or("idle", |name| name.as_str())
    } else if cpu::failure(cpu).is_some() {
        "FAILED"
    } else {
        "offline"
    };
    let _ = write!(line, "{cpu} {state:12}");
}

/// The dispatcher's lock, and each other that is held or has been waited for. `DISP@1:20` means
/// that CPU 1 holds it, and that there have been 20 waits.
fn locks() -> Line {
    let mut line = Line::format(format_args!("Locks"));
    for level in Level::ALL.into_iter().rev() {
        let holder = CpuSet::ALL
            .iter()
            .find(|&cpu| cpu::inspect_psa(cpu, |psa| psa.held().contains(level.bit())));
        let waits = lock::contention(level);
        let _ = match holder {
            Some(cpu) => write!(line, " {level}@{}:{waits}", cpu.address()),
            None if waits > 0 || level == Level::Disp => write!(line, " {level}:{waits}"),
            None => Ok(()),
        };
    }
    line
}

/// The count of users' jobs, and the name of each job that has an address space, the kernel's own
/// too. They are in columns of 9, so that the line breaks between two.
fn jobs() -> Line {
    let mut line = Line::format(format_args!("Jobs {:<4}", jobs::count()));
    let mut last = None;
    for id in SpaceId::all() {
        let Some(space) = with_queues(|queues| queues.space(id)) else { continue };
        // A job with several spaces in a row is named once.
        if last != Some(space.job) {
            last = Some(space.job);
            let _ = write!(line, "{:9}", jobs::name_of(space.job));
        }
    }
    line
}
