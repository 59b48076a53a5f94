//! A stop as lines of text, for a terminal of 80 by 24 or more, or for a file.
//!
//! What has changed since the stop before has an asterisk, as well as a colour. No text is cut
//! off: a long line is wrapped, and a list with too little room has fewer of its items.

use super::Stop;
use super::layout::{as_many_as_fit, beside, fill, wrap};
use super::stop::{CpuView, most_telling};
use crate::debugger::debuginfo::Place;
use crate::emulators::hercules;
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

const COLUMN: usize = 40;
/// With fewer lines than this, the registers follow one another, and are not in a table.
const TALL: usize = 30;
/// So many rows are then kept for them, so that what is below seldom moves from step to step.
const PACKED_REGISTER_ROWS: usize = 5;
/// Ends a list of changes that has more, which `p` shows.
const MORE: &str = " ...";
/// From this width on, the source and the calls stand beside the rest.
const WIDE: usize = 120;
const GUTTER: &str = " │ ";
const CHANGED: Style = Style::new().yellow().bold();

pub struct View<'a> {
    pub stop: &'a Stop,
    pub before: Option<&'a Stop>,
    /// The CPU that the next step is for.
    pub chosen: Option<u16>,
    pub width: usize,
}

impl View<'_> {
    /// In no more than `height` lines, which is at least 23. With `usize::MAX`, it is for a file:
    /// it has every change and every new message, but no listing.
    pub fn lines(&self, walk: &str, height: usize) -> Vec<Line<'static>> {
        let title = format!(" vs2mp step {walk}: {}", self.stop.title);
        let mut lines = vec![Line::from(format!("{title:0$}", self.width).reversed().bold())];
        if height == usize::MAX {
            lines.extend(self.machine(self.width, height, false));
            lines.extend(self.messages().into_iter().skip(self.first_new_message()));
            return lines;
        }

        // The console has room for its newest message, and gets all that the rest leaves.
        let newest = wrap(self.messages().pop(), self.width);
        let room = height - lines.len() - newest.len();
        let is_short = height < TALL;
        if self.width >= WIDE {
            let left = self.machine(2 * COLUMN, room, is_short);
            let rows = (left.len() + 8).min(height * 3 / 4).max(left.len());
            let right =
                self.source_and_calls(self.width - 2 * COLUMN - GUTTER.chars().count(), rows);
            lines.extend(beside(left, 2 * COLUMN, GUTTER, right));
        } else {
            lines.extend(self.machine(self.width, room, is_short));
            let spare = height.saturating_sub(lines.len());
            if spare >= 12 {
                lines.push(Line::default());
                lines.extend(self.source_and_calls(self.width, spare * 2 / 3));
            }
        }
        if height > lines.len() + newest.len() + 2 && !newest.is_empty() {
            lines.extend([Line::default(), heading("Console")]);
        }
        lines.extend(self.console(height.saturating_sub(lines.len())));
        lines
    }

    /// The explanation, the instruction, the CPUs and their data, in `height` lines.
    fn machine(&self, width: usize, height: usize, is_short: bool) -> Vec<Line<'static>> {
        let why = fill(self.stop.why.split(' ').map(|word| word.to_owned().into()), " ", width);
        let mut instruction = wrap([self.instruction()], width);
        let cpus = self.cpus(is_short);
        let panel = self.panel(width);
        let mut changes = View { width, ..*self }.changes();
        // A terminal has the whole list of calls if it has room, and so needs no callers here.
        let source = match height {
            usize::MAX => self.source(self.stop.source.len().saturating_sub(1)),
            _ => wrap(self.source(0), width),
        };

        // The rest is given room in order of need.
        let mut spare =
            height.saturating_sub(why.len() + instruction.len() + cpus.len() + panel.len());
        let mut take = |wanted: usize| {
            let fits = wanted <= spare;
            spare -= if fits { wanted } else { 0 };
            fits
        };
        let mut shown_changes = usize::from(take(1));
        if take(source.len()) {
            instruction.extend(source);
        }
        while shown_changes < changes.len().min(3) && take(1) {
            shown_changes += 1;
        }
        let has_gaps = take(4);
        while shown_changes < changes.len() && take(1) {
            shown_changes += 1;
        }
        if shown_changes < changes.len() {
            changes.truncate(shown_changes);
            if let Some(last) = changes.last_mut() {
                last.push_span(MORE.dim());
            }
        }

        let mut lines = Vec::new();
        for part in [why, instruction, cpus, panel] {
            lines.extend(part);
            lines.extend(has_gaps.then(Line::default));
        }
        lines.extend(changes);
        lines
    }

    fn instruction(&self) -> Line<'static> {
        let Some((instruction, executed)) = &self.stop.instruction else { return Line::default() };
        let verb = if *executed { "has executed" } else { "is about to execute" };
        let what = format!("{:X}  {}", instruction.address, hercules::in_hex(&instruction.text));
        let who = format!("CPU {} {verb}  ", self.stop.cpu);
        Line::from(vec![who.into(), what.cyan().bold()])
    }

    /// The instruction's line of source, and one for each of so many `callers`.
    fn source(&self, callers: usize) -> Vec<Line<'static>> {
        let source = &self.stop.source;
        if self.stop.instruction.is_none() || source.is_empty() {
            return vec![Line::default()];
        }
        let first = most_telling(source).saturating_sub(callers);
        let line = |(place, text): &(Place, &'static str)| {
            Line::from(vec![format!("{}  ", file_and_line(place)).dim(), text.cyan()])
        };
        source.iter().skip(first).take(1 + callers).map(line).collect()
    }

    fn cpus(&self, is_short: bool) -> Vec<Line<'static>> {
        let [left, right] = [0, 1].map(|n| (&self.stop.cpus[n], self.before.map(|it| &it.cpus[n])));
        let mut lines = halves([left, right].map(|(now, before)| self.state(now, before)));
        lines.extend(halves([left, right].map(|(now, before)| registers(now, before, is_short))));
        lines
    }

    /// The data that the walk is about.
    fn panel(&self, width: usize) -> Vec<Line<'static>> {
        let mut lines = Vec::new();
        for (n, text) in self.stop.panel.iter().enumerate() {
            let was = self.before.and_then(|before| before.panel.get(n)).unwrap_or(text);
            let part = |which: usize| {
                let now = text.split('\t').nth(which).unwrap_or_default().to_owned();
                if now.is_empty() || was.split('\t').nth(which) == Some(&now) {
                    vec![Line::from(now.magenta())]
                } else {
                    vec![Line::from(marked(now, true))]
                }
            };
            if text.contains('\t') {
                lines.extend(halves([part(0), part(1)]));
            } else {
                lines.extend(wrap(part(0), width));
            }
        }
        lines
    }

    /// The source around the instruction, and each CPU's calls, in at most `height` lines.
    fn source_and_calls(&self, width: usize, height: usize) -> Vec<Line<'static>> {
        // Long lines take more than one row, so fewer of them may fit.
        let mut listings = (0..=height as u32 / 4).rev().map(|it| wrap(self.listing(it), width));
        let mut lines = listings.find(|it| it.len() <= height / 2 + 2).unwrap_or_default();

        let subject = usize::from(self.stop.cpu);
        let each = height.saturating_sub(lines.len()) / 2;
        for cpu in [subject, 1 - subject] {
            let call = |call: &Place| {
                let place = format!("  {}", file_and_line(call));
                let name = super::stop::short_name(call).to_owned();
                wrap([Line::from(vec![name.into(), place.dim()])], width)
            };
            let calls = self.stop.cpus[cpu].calls.iter().map(call);
            let calls = as_many_as_fit(calls, each.saturating_sub(2)).concat();
            if !calls.is_empty() {
                lines.extend([Line::default(), heading(&format!("Calls of CPU {cpu}"))]);
                lines.extend(calls);
            }
        }
        lines
    }

    /// The lines of source that are within `distance` of the instruction's, under a heading.
    fn listing(&self, distance: u32) -> Vec<Line<'static>> {
        let Some((place, _)) = self.stop.source.get(most_telling(&self.stop.source)) else {
            return Vec::new();
        };
        let is_near = |(number, _): &&(u32, &str)| number.abs_diff(place.line) <= distance;
        let listing: Vec<_> = self.stop.listing.iter().filter(is_near).collect();
        let indent = |text: &str| text.find(|letter| letter != ' ');
        let margin = listing.iter().filter_map(|(_, text)| indent(text)).min().unwrap_or(0);
        let mut lines = vec![heading(&file_and_line(place))];
        for &(number, text) in listing {
            let text = text.get(margin..).unwrap_or_default();
            lines.push(if number == place.line {
                Line::from(format!(">{number:4} {text}").cyan().bold())
            } else {
                Line::from(vec![format!(" {number:4} ").dim(), text.into()])
            });
        }
        lines
    }

    /// The number of the first message that has come since the stop before.
    fn first_new_message(&self) -> usize {
        let heard = self.before.map_or(&[][..], |before| &before.messages);
        heard.iter().zip(&self.stop.messages).take_while(|(old, new)| old == new).count()
    }

    /// A line for each message, with the new ones in colour.
    fn messages(&self) -> Vec<Line<'static>> {
        let first_new = self.first_new_message();
        let styled = |(n, message): (usize, &String)| {
            Line::from(if n >= first_new { message.clone().green() } else { message.clone().dim() })
        };
        self.stop.messages.iter().enumerate().map(styled).collect()
    }

    /// As many of the last messages as fit in `rows`.
    pub fn console(&self, rows: usize) -> Vec<Line<'static>> {
        let newest_first = self.messages().into_iter().rev().map(|line| wrap([line], self.width));
        as_many_as_fit(newest_first, rows).into_iter().rev().flatten().collect()
    }

    /// A CPU's name, its PSW and what it is doing.
    fn state(&self, now: &CpuView, before: Option<&CpuView>) -> Vec<Line<'static>> {
        let status = now.status;
        let was = before.map_or(now.status, |before| before.status);
        let mark = if self.chosen == Some(status.cpu) { "> " } else { "" };
        let name = format!("{mark}CPU {} {}", status.cpu, now.state).bold().underlined();
        if now.is_removed {
            return vec![Line::from(name), Line::from("Its PSW and registers are lost.".dim())];
        }
        let prefix = marked(format!("prefix {:X}", status.prefix), status.prefix != was.prefix);
        let meaning = if status.psw.is_zero() { String::new() } else { status.psw.describe() };
        let mut lines = vec![
            Line::from(vec![name, "  ".into(), prefix]),
            Line::from(marked(format!("PSW {}", status.psw), status.psw != was.psw)),
            Line::from(format!("    {meaning}")),
        ];
        let doing = now.doing.split(", ").map(|part| part.to_owned().into());
        lines.extend(fill(doing, ", ", COLUMN - 1));
        lines
    }

    /// Every field of the prefix areas that has changed.
    pub fn changes(&self) -> Vec<Line<'static>> {
        let changes = self.stop.changes(self.before);
        let mut lines = Vec::new();
        for area in changes.chunk_by(|one, next| one.0 == next.0) {
            let name = format!("{:11}", area[0].0);
            let field =
                |(_, name, value): &(_, _, _)| Span::styled(format!("{name} = {value}"), CHANGED);
            let room = self.width - name.len() - "*".len() - MORE.len();
            for fields in wrap(fill(area.iter().map(field), "; ", room), room) {
                let start = [name.clone().bold(), Span::styled("*", CHANGED)];
                lines.push(start.into_iter().chain(fields).collect());
            }
        }
        if lines.is_empty() {
            lines.push(Line::from("No field of a prefix area has changed.".dim()));
        }
        lines
    }
}

fn heading(text: &str) -> Line<'static> {
    Line::from(text.to_owned().bold().underlined())
}

/// Such as `supervisor/cpu/monitor.rs:155`.
fn file_and_line(place: &Place) -> String {
    format!("{}:{}", place.file.as_deref().unwrap_or("?").replace("/src/", "/"), place.line)
}

/// A half under each CPU.
fn halves(halves: [Vec<Line<'static>>; 2]) -> Vec<Line<'static>> {
    let [left, right] = halves.map(|half| wrap(half, COLUMN - 1));
    beside(left, COLUMN, "", right)
}

/// A CPU's general registers: as a table, or on a screen that `is_short`, one after another.
fn registers(now: &CpuView, before: Option<&CpuView>, is_short: bool) -> Vec<Line<'static>> {
    if now.is_removed {
        return Vec::new();
    }
    let [now, was] = [now, before.unwrap_or(now)].map(|cpu| cpu.status.registers);
    let register = |n: usize| marked(format!("R{n:X} {:X}", now[n]), now[n] != was[n]);
    if is_short {
        let mut lines = fill((0..16).map(register), "  ", COLUMN - 1);
        lines.resize(lines.len().max(PACKED_REGISTER_ROWS), Line::default());
        return lines;
    }
    let row = |n: usize| {
        let padding = " ".repeat((COLUMN / 2).saturating_sub(register(n).width()).max(1));
        Line::from(vec![register(n), padding.into(), register(n + 8)])
    };
    (0..8).map(row).collect()
}

fn marked(text: String, has_changed: bool) -> Span<'static> {
    if has_changed { Span::styled(text + "*", CHANGED) } else { text.into() }
}
