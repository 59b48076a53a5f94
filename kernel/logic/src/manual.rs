//! Looking a word up in the manual, for `HELP word`.
//!
//! The kernel carries some pages of `docs/`, so the two cannot disagree. Only their tables are
//! read. A row is about what its first cell names, and is shown with the heading of each cell.

use crate::line::Line;
use crate::spelling::{self, Hint};

/// How many characters a line of help may have, so that it fits a screen after its message id.
pub const WIDTH: usize = 71;
/// The column that has a command's other names.
const OTHER_NAMES: &str = "Long form";

/// A row of a table in Markdown, with the first row of that table.
#[derive(Clone, Copy)]
struct Row<'a> {
    headings: &'a str,
    cells: &'a str,
}

/// Gives `show` the lines that explain `topic`, and tells whether `pages` have any.
pub fn explain(pages: &[&str], topic: &str, show: &mut dyn FnMut(&Line)) -> bool {
    let topic = without_kind(topic);
    let mut is_found = false;
    for_each_row(pages, &mut |row| {
        if row.names().any(|name| is_named(name, topic)) {
            is_found = true;
            for (heading, text) in row.columns().filter(|(_, text)| !text.is_empty()) {
                show_cell(heading, text, show);
            }
        }
    });
    is_found
}

/// A word that `pages` do explain, and that `topic` may be a slip for.
pub fn hint<'a>(pages: &[&'a str], topic: &str) -> Hint<'a> {
    let mut found = None;
    // Codes are all one slip from each other, so only words are suggested.
    let is_word = |name: &&str| name.bytes().all(|byte| !byte.is_ascii_digit());
    for_each_row(pages, &mut |row| {
        let words = row.names().filter_map(|name| name.split(' ').next()).filter(is_word);
        found = found.or(spelling::hint(topic, words).0);
    });
    Hint(found)
}

fn for_each_row<'a>(pages: &[&'a str], visit: &mut dyn FnMut(Row<'a>)) {
    for page in pages {
        let mut headings = None;
        for line in page.split('\n') {
            match headings {
                _ if !line.starts_with('|') => headings = None,
                None => headings = Some(line),
                Some(_) if line.starts_with("|---") => {}
                Some(headings) => visit(Row { headings, cells: line }),
            }
        }
    }
}

impl<'a> Row<'a> {
    /// Each cell's heading and text.
    fn columns(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let cells = |row: &'a str| row.split('|').skip(1).map(str::trim_ascii);
        cells(self.headings).zip(cells(self.cells))
    }

    /// The commands, codes or terms that it is about.
    fn names(self) -> impl Iterator<Item = &'a str> {
        let first = self.columns().next();
        let other = self.columns().find(|&(heading, _)| heading == OTHER_NAMES);
        let lists = first.into_iter().chain(other).map(|(_, list)| list);
        lists.flat_map(items).map(|name| name.trim_matches('`'))
    }
}

/// The items of a list, between which are a comma and a blank. A comma alone is part of an item.
///
/// `list.split(", ")` would bring Rust's search for text into the kernel, and its Unicode tables too.
fn items(list: &str) -> impl Iterator<Item = &str> {
    let mut rest = list;
    core::iter::from_fn(move || {
        let comma = rest.as_bytes().windows(2).position(|pair| pair == b", ");
        let (item, after) = rest.split_at_checked(comma.unwrap_or(rest.len()))?;
        rest = after.get(", ".len()..).unwrap_or("");
        (!item.is_empty()).then_some(item)
    })
}

/// The code alone, from `abend 0C4`, `wait 015` or MVS's `S0C4`.
fn without_kind(topic: &str) -> &str {
    let is_code = |code: &&str| code.len() == 3 && code.bytes().all(|it| it.is_ascii_hexdigit());
    for kind in ["abend ", "abend S", "wait ", "S"] {
        if let Some(code) = after(topic, kind).filter(is_code) {
            return code;
        }
    }
    topic
}

/// Whether `topic` is `name`, or its first words, or a message id without the last letter.
fn is_named(name: &str, topic: &str) -> bool {
    match after(name, topic).map(str::as_bytes) {
        Some([] | [b' ' | b'(' | b',', ..]) => true,
        // `SET ACR` names `SET ACR=ON`, but `V` does not name `V=R`.
        Some([b'=', ..]) => topic.contains(' '),
        Some([_]) => {
            topic.len() == "VMP000".len() && topic.ends_with(|it: char| it.is_ascii_digit())
        }
        _ => false,
    }
}

/// What follows `start` in `text`, if that is how it starts, in either case.
fn after<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    let (first, rest) = text.split_at_checked(start.len())?;
    first.eq_ignore_ascii_case(start).then_some(rest)
}

/// Shows `heading: text`, in lines that break between words.
fn show_cell(heading: &str, text: &str, show: &mut dyn FnMut(&Line)) {
    let mut line = plain(heading);
    line.extend([b':']);
    for word in text.split(' ').map(plain) {
        if line.as_bytes().len() + 1 + word.as_bytes().len() > WIDTH {
            show(&line);
            line = Line::format(format_args!(" "));
        }
        line.extend([b' ']);
        line.extend(word.as_bytes().iter().copied());
    }
    show(&line);
}

/// A word without Markdown's marks: backquotes, asterisks, and a link's brackets and target.
fn plain(word: &str) -> Line {
    let mut kept = Line::EMPTY;
    // A bracket that begins a word begins a link, unless it marks an operand that may be left out.
    let (text, target) = match word.split_once(']') {
        Some((text, target)) if target.starts_with('(') => (text.trim_start_matches('['), target),
        Some(_) => (word, ")"),
        None => (word.trim_start_matches('['), ")"),
    };
    let (_, after_link) = target.split_once(')').unwrap_or_default();
    for part in [text, after_link] {
        kept.extend(part.bytes().filter(|&byte| byte != b'`' && byte != b'*'));
    }
    kept
}
