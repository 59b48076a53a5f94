//! A stop as lines of text, for a terminal of 80 by 24 or more, or for a file.
//!
//! What has changed since the stop before has an asterisk, as well as a colour.

use super::Stop;
use super::stop::{CpuView, most_telling};
use crate::debugger::debuginfo::Place;
use crate::emulators::hercules;
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

const COLUMN: usize = 40;
/// The lines of the title, the instruction and the CPUs.
const FIXED_LINES: usize = 15;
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
            lines.extend(self.machine(self.width, height));
            lines.extend(self.console(self.news()));
            return lines;
        }

        // The console always has a line, and gets all that the rest leaves.
        if self.width >= WIDE {
            let left = self.machine(2 * COLUMN, height - 1);
            let rows = (left.len() + 8).min(height * 3 / 4).max(left.len());
            lines.extend(beside(left, 2 * COLUMN, GUTTER, self.source_and_calls(rows)));
        } else {
            lines.extend(self.machine(self.width, height - 1));
            let spare = height - lines.len();
            if spare >= 12 {
                lines.push(Line::default());
                lines.extend(self.source_and_calls(spare * 2 / 3));
            }
        }
        if height - lines.len() > 3 && !self.stop.messages.is_empty() {
            lines.extend([Line::default(), heading("Console")]);
        }
        lines.extend(self.console(height - lines.len()));
        lines
    }

    /// The explanation, the instruction, the CPUs and their data. With the title, it is within `height`.
    fn machine(&self, width: usize, height: usize) -> Vec<Line<'static>> {
        let why = wrap(self.stop.why.split(' '), " ", width);
        let panel = self.panel();
        let mut changes = View { width, ..*self }.changes();
        let mut spare = height.saturating_sub(FIXED_LINES + why.len() + panel.len());
        let mut take = |wanted: usize| {
            let given = wanted.min(spare);
            spare -= given;
            given
        };
        // In order of need.
        let some_changes = take(changes.len().min(3));
        let has_gaps = take(4) == 4;
        let more_changes = take(changes.len() - some_changes);
        // A terminal with room for the callers has the whole list of calls.
        let callers =
            if height == usize::MAX { self.stop.source.len().saturating_sub(1) } else { 0 };
        if some_changes + more_changes < changes.len() {
            changes.truncate(some_changes + more_changes);
            if let Some(last) = changes.last_mut() {
                last.push_span(" ...".dim());
            }
        }

        let gap = || has_gaps.then(Line::default);
        let mut lines: Vec<_> = why.into_iter().map(Line::from).chain(gap()).collect();
        lines.extend(self.instruction(callers).into_iter().chain(gap()));
        lines.extend(self.cpus().into_iter().chain(gap()));
        lines.extend(panel.into_iter().chain(gap()));
        lines.extend(changes);
        lines
    }

    /// Two lines, and one for each of so many `callers`.
    fn instruction(&self, callers: usize) -> Vec<Line<'static>> {
        let Some((instruction, executed)) = &self.stop.instruction else {
            return vec![Line::default(); 2];
        };
        let verb = if *executed { "has executed" } else { "is about to execute" };
        let what = format!("{:X}  {}", instruction.address, hercules::in_hex(&instruction.text));
        let who = format!("CPU {} {verb}  ", self.stop.cpu);
        let mut lines = vec![Line::from(vec![who.into(), what.cyan().bold()])];
        let source = &self.stop.source;
        let first = most_telling(source).saturating_sub(callers);
        for (place, text) in source.iter().skip(first).take(1 + callers) {
            lines.push(Line::from(vec![format!("{}  ", file_and_line(place)).dim(), text.cyan()]));
        }
        lines.resize(lines.len().max(2), Line::default());
        lines
    }

    fn cpus(&self) -> Vec<Line<'static>> {
        let [left, right] =
            [0, 1].map(|n| self.column(&self.stop.cpus[n], self.before.map(|it| &it.cpus[n])));
        beside(left, COLUMN, "", right)
    }

    /// The data that the walk is about.
    fn panel(&self) -> Vec<Line<'static>> {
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
                lines.extend(beside(part(0), COLUMN, "", part(1)));
            } else {
                lines.extend(part(0));
            }
        }
        lines
    }

    /// The source around the instruction, and each CPU's calls, in at most `height` lines.
    fn source_and_calls(&self, height: usize) -> Vec<Line<'static>> {
        let mut lines = Vec::new();
        if let Some((place, _)) = self.stop.source.get(most_telling(&self.stop.source)) {
            let distance = (height / 4) as u32;
            let is_near = |(number, _): &&(u32, &str)| number.abs_diff(place.line) <= distance;
            let listing: Vec<_> = self.stop.listing.iter().filter(is_near).collect();
            let indent = |text: &str| text.find(|letter| letter != ' ');
            let margin = listing.iter().filter_map(|(_, text)| indent(text)).min().unwrap_or(0);
            lines.push(heading(&file_and_line(place)));
            for &(number, text) in listing {
                let text = text.get(margin..).unwrap_or_default();
                lines.push(if number == place.line {
                    Line::from(format!(">{number:4} {text}").cyan().bold())
                } else {
                    Line::from(vec![format!(" {number:4} ").dim(), text.into()])
                });
            }
        }
        let subject = usize::from(self.stop.cpu);
        let each = height.saturating_sub(lines.len()) / 2;
        for cpu in [subject, 1 - subject] {
            let calls = &self.stop.cpus[cpu].calls;
            if each >= 3 && !calls.is_empty() {
                lines.extend([Line::default(), heading(&format!("Calls of CPU {cpu}"))]);
                for call in calls.iter().take(each - 2) {
                    let place = format!("  {}", file_and_line(call));
                    let name = super::stop::short_name(call).to_owned();
                    lines.push(Line::from(vec![name.into(), place.dim()]));
                }
            }
        }
        lines
    }

    /// How many messages there have been since the stop before.
    fn news(&self) -> usize {
        let heard = self.before.map_or(&[][..], |before| &before.messages);
        let same = heard.iter().zip(&self.stop.messages).take_while(|(old, new)| old == new);
        self.stop.messages.len() - same.count()
    }

    /// The last `count` messages, with the new ones in colour.
    pub fn console(&self, count: usize) -> Vec<Line<'static>> {
        let messages = &self.stop.messages;
        let first_new = messages.len() - self.news();
        let last = messages.iter().enumerate().skip(messages.len().saturating_sub(count));
        let styled = |(n, message): (usize, &String)| {
            Line::from(if n >= first_new { message.clone().green() } else { message.clone().dim() })
        };
        last.map(styled).collect()
    }

    fn column(&self, now: &CpuView, before: Option<&CpuView>) -> Vec<Line<'static>> {
        let status = now.status;
        let was = before.map_or(now.status, |before| before.status);
        let mark = if self.chosen == Some(status.cpu) { "> " } else { "" };
        let name = format!("{mark}CPU {} {}", status.cpu, now.state).bold().underlined();
        if now.is_removed {
            return vec![Line::from(name), Line::from("Its PSW and registers are lost.".dim())];
        }
        let prefix = marked(format!("prefix {:X}", status.prefix), status.prefix != was.prefix);
        let mut lines = vec![
            Line::from(vec![name, "  ".into(), prefix]),
            Line::from(marked(format!("PSW {}", status.psw), status.psw != was.psw)),
            Line::from(if status.psw.is_zero() {
                String::new()
            } else {
                format!("    {}", status.psw.describe())
            }),
            Line::from(wrap(now.doing.split(", "), ", ", COLUMN - 1).swap_remove(0)),
        ];
        for row in 0..8 {
            let register = |n: usize| {
                let span = marked(
                    format!("R{n:X} {:X}", status.registers[n]),
                    status.registers[n] != was.registers[n],
                );
                let padding = " ".repeat((COLUMN / 2).saturating_sub(span.width()));
                [span, padding.into()]
            };
            lines.push(Line::from([row, row + 8].map(register).concat()));
        }
        lines
    }

    /// Every field of the prefix areas that has changed.
    pub fn changes(&self) -> Vec<Line<'static>> {
        let changes = self.stop.changes(self.before);
        let mut lines = Vec::new();
        for area in changes.chunk_by(|one, next| one.0 == next.0) {
            let fields: Vec<_> =
                area.iter().map(|(_, name, value)| format!("{name} = {value}")).collect();
            for text in wrap(fields.iter().map(String::as_str), "; ", self.width - 16) {
                lines.push(Line::from(vec![
                    format!("{:11}", area[0].0).bold(),
                    Span::styled(format!("*{text}"), CHANGED),
                ]));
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

/// Two columns, of which the left is cut or padded to `width`.
fn beside(
    left: Vec<Line<'static>>,
    width: usize,
    gutter: &'static str,
    right: Vec<Line<'static>>,
) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    for row in 0..left.len().max(right.len()) {
        let mut line = Line::default();
        for span in left.get(row).into_iter().flatten() {
            let text: String = span.content.chars().take(width - line.width()).collect();
            line.push_span(Span::styled(text, span.style));
        }
        line.push_span(" ".repeat(width - line.width()));
        line.push_span(gutter.dim());
        line.spans.extend(right.get(row).map(|right| right.spans.clone()).unwrap_or_default());
        lines.push(line);
    }
    lines
}

fn marked(text: String, has_changed: bool) -> Span<'static> {
    if has_changed { Span::styled(text + "*", CHANGED) } else { text.into() }
}

fn wrap<'a>(pieces: impl Iterator<Item = &'a str>, separator: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for piece in pieces {
        match lines.last_mut() {
            Some(line) if line.len() + separator.len() + piece.len() <= width => {
                *line += &format!("{separator}{piece}")
            }
            _ => lines.push(piece.to_owned()),
        }
    }
    lines
}
