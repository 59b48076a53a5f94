//! A stop as lines of text, for a terminal of 80 by 24 or more, or for a file.
//!
//! What has changed since the stop before has an asterisk, as well as a colour.

use super::Stop;
use super::stop::CpuView;
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

const COLUMN: usize = 40;
const AREA_BYTES: u64 = 0x2000;
/// The lines of the title, the instruction, the CPUs and their maps.
const FIXED_LINES: usize = 17;
const CHANGED: Style = Style::new().yellow().bold();

pub struct View<'a> {
    pub stop: &'a Stop,
    pub before: Option<&'a Stop>,
    /// The CPU that the next step is for.
    pub chosen: Option<u16>,
    pub width: usize,
}

impl View<'_> {
    /// In no more than `height` lines, which is at least 23.
    pub fn lines(&self, walk: &str, height: usize) -> Vec<Line<'static>> {
        let why = wrap(self.stop.why.split(' '), " ", self.width);
        let mut changes = self.changes();
        let mut spare = height.saturating_sub(FIXED_LINES + why.len());
        let mut take = |wanted: usize| {
            let given = wanted.min(spare);
            spare -= given;
            given
        };
        // In order of need.
        let some_changes = take(changes.len().min(3));
        let gaps = take(3) == 3;
        let callers = take(self.stop.source.len().saturating_sub(1));
        let more_changes = take(changes.len() - some_changes);
        let heard = self.before.map_or(0, |before| before.messages.len());
        let news = &self.stop.messages[heard.min(self.stop.messages.len())..];
        let news = &news[news.len() - take(news.len())..];
        if some_changes + more_changes < changes.len() {
            changes.truncate(some_changes + more_changes);
            if let Some(last) = changes.last_mut() {
                last.push_span(" ...".dim());
            }
        }

        let gap = || gaps.then(Line::default);
        let title = format!(" vs2mp step {walk}: {}", self.stop.title);
        let mut lines = vec![Line::from(format!("{title:0$}", self.width).reversed().bold())];
        lines.extend(why.into_iter().map(Line::from).chain(gap()));
        lines.extend(self.instruction(callers).into_iter().chain(gap()));
        lines.extend(self.cpus().chain(gap()));
        lines.extend(changes);
        lines.extend(news.iter().map(|message| Line::from(message.clone().green())));
        lines
    }

    /// Two lines, and one for each of so many `callers`.
    fn instruction(&self, callers: usize) -> Vec<Line<'static>> {
        let Some((instruction, executed)) = &self.stop.instruction else {
            return vec![Line::default(); 2];
        };
        let verb = if *executed { "has executed" } else { "is about to execute" };
        let what = format!("{:X}  {}", instruction.address, instruction.text);
        let mut lines = vec![Line::from(vec![
            format!("CPU {} {verb}  ", self.stop.cpu).into(),
            what.cyan().bold(),
        ])];
        // With room for only one, the line that called the machine's layer says the most.
        let source = &self.stop.source;
        let is_wrapper = |file: &str| file.starts_with("zarch/");
        let telling = source
            .iter()
            .position(|(place, _)| !place.file.as_deref().is_some_and(is_wrapper))
            .unwrap_or(0);
        for (place, text) in source.iter().skip(telling.saturating_sub(callers)).take(1 + callers) {
            let file = place.file.as_deref().unwrap_or("?").replace("/src/", "/");
            lines.push(Line::from(vec![format!("{file}:{}  ", place.line).dim(), text.cyan()]));
        }
        lines
    }

    fn cpus(&self) -> impl Iterator<Item = Line<'static>> {
        let width = (self.width / 2).clamp(COLUMN, 60);
        let [left, right] = [0, 1].map(|n| {
            self.column(&self.stop.cpus[n], self.before.map(|before| &before.cpus[n]), width)
        });
        left.into_iter().zip(right).map(move |(mut left, right)| {
            left.push_span(" ".repeat(width.saturating_sub(left.width())));
            left.spans.extend(right.spans);
            left
        })
    }

    fn column(&self, now: &CpuView, before: Option<&CpuView>, width: usize) -> Vec<Line<'static>> {
        let status = now.status;
        let was = before.map_or(now.status, |before| before.status);
        let mark = if self.chosen == Some(status.cpu) { "> " } else { "" };
        let prefix = marked(format!("prefix {:X}", status.prefix), status.prefix != was.prefix);
        let mut lines = vec![
            Line::from(vec![
                format!("{mark}CPU {} {}", status.cpu, now.state).bold().underlined(),
                "  ".into(),
                prefix,
            ]),
            Line::from(marked(format!("PSW {}", status.psw), status.psw != was.psw)),
            Line::from(if status.psw.is_zero() {
                String::new()
            } else {
                format!("    {}", status.psw.describe())
            }),
            Line::from(wrap(now.doing.split(", "), ", ", width - 1).swap_remove(0)),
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
        let block = |start: u64| format!("{start:X}-{:X}", start + AREA_BYTES - 1);
        let map = |real, absolute| {
            Line::from(format!("real {:11} = absolute {}", block(real), block(absolute)).magenta())
        };
        lines.extend(match status.prefix {
            0 => [map(0, 0), Line::from("every real page is its absolute one".magenta())],
            prefix => [map(0, prefix), map(prefix, 0)],
        });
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
