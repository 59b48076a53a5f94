//! What the 3270 console shows: the CPUs, locks and jobs as they are now, and the latest messages.

use core::fmt::Write;
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::SpaceId;
use logic::line::Line;
use logic::tod::TimeOfDay;
use supervisor::console::copies::{self, COPIES};
use supervisor::dispatch::with_queues;
use supervisor::lock::{self, Level, SpinLock};
use supervisor::{clock, cpu, psa};

pub const COLUMNS: usize = 80;
pub const ROWS: usize = STATUS_ROWS + MESSAGE_ROWS;
const STATUS_ROWS: usize = 7;
pub const MESSAGE_ROWS: usize = 15;
const KEPT_ROWS: usize = 8 * MESSAGE_ROWS;

/// A row's first byte says whether it is bright, where the screen has its attribute.
type Row = [u8; COLUMNS];

struct History {
    rows: [Row; KEPT_ROWS],
    count: usize,
}

static HISTORY: SpinLock<History> =
    SpinLock::repaired_by(Level::TpDncb, History { rows: [[0; _]; _], count: 0 }, |_| {});

pub fn take_in() {
    while let Some((ticket, line)) = COPIES.oldest() {
        add(&line);
        COPIES.remove(ticket);
    }
    if let missed @ 1.. = copies::take_missed() {
        add(&Line::format(format_args!(
            "> {missed} messages came too fast for this terminal; the other console has them"
        )));
    }
}

/// Bright, unless its id says that it is only information.
pub fn add(line: &Line) {
    let mut history = HISTORY.obtain();
    for piece in line.as_bytes().chunks(COLUMNS - 1) {
        let mut row = [b' '; COLUMNS];
        row[0] = (line.as_bytes().get(6) != Some(&b'I') || line.as_bytes()[0] == b'>').into();
        row[1..=piece.len()].copy_from_slice(piece);
        let place = history.count % KEPT_ROWS;
        history.rows[place] = row;
        history.count += 1;
    }
}

/// Gives `row` each row in turn. `back` is how far the messages are scrolled, and is kept within them.
pub fn draw(back: &mut usize, mut row: impl FnMut(&[u8], bool)) {
    let time = Line::format(format_args!("{}", TimeOfDay(clock::hardware())));
    let title = Line::format(format_args!(
        "{:39}PF7 older   PF8 newer   {time:.8} UTC",
        "vs2mp operator's console"
    ));
    row(title.as_bytes(), true);
    for first in [0, 4] {
        let mut line = Line::EMPTY;
        CpuSet::ALL.iter().skip(first).take(4).for_each(|cpu| describe(cpu, &mut line));
        row(line.as_bytes(), false);
    }
    row(locks().as_bytes(), false);
    let jobs = jobs();
    let (first, rest) = jobs.as_bytes().split_at(jobs.as_bytes().len().min(72));
    row(first, false);
    row(rest, false);
    row(&[b'-'; COLUMNS], false);

    let count = HISTORY.obtain().count;
    *back = (*back).min(count.min(KEPT_ROWS).saturating_sub(MESSAGE_ROWS));
    let first = (count - *back).saturating_sub(MESSAGE_ROWS);
    for number in first..first + MESSAGE_ROWS {
        let text = HISTORY.obtain().rows[number % KEPT_ROWS];
        row(if number < count { &text[1..] } else { &[] }, text[0] != 0);
    }
}

fn describe(cpu: Cpu, line: &mut Line) {
    let unit = psa::inspect(cpu, |psa| psa.current().map(|tcb| tcb.name()));
    let _ = match unit {
        _ if cpu::online().contains(cpu) => {
            write!(line, "{cpu} {:12}", unit.as_ref().map_or("idle", |name| name.as_str()))
        }
        _ if cpu::failure(cpu).is_some() => write!(line, "{cpu} {:12}", "FAILED"),
        _ => write!(line, "{cpu} {:12}", "offline"),
    };
}

fn locks() -> Line {
    let mut line = Line::format(format_args!("Locks"));
    for level in Level::ALL.into_iter().rev() {
        let holder = CpuSet::ALL
            .iter()
            .find(|&cpu| psa::inspect(cpu, |psa| psa.held().contains(level.bit())));
        let waits = lock::contention(level);
        let _ = match holder {
            Some(cpu) => write!(line, " {level}@{}:{waits}", cpu.address()),
            None if waits > 0 || level == Level::Disp => write!(line, " {level}:{waits}"),
            None => Ok(()),
        };
    }
    line
}

/// In columns of 9, so that the line breaks between two.
fn jobs() -> Line {
    let (mut line, mut last) = (Line::format(format_args!("Jobs {:<4}", jobs::count())), None);
    for space in SpaceId::all().filter_map(|id| with_queues(|queues| queues.space(id))) {
        if last.replace(space.job) != Some(space.job) {
            let _ = write!(line, "{:9}", jobs::name_of(space.job));
        }
    }
    line
}
