//! Fitting text to a width. What is too long goes on in the next line, and nothing is cut off.

use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

/// What a continued line begins with.
const INDENT: &str = "  ";

/// Joins `pieces` into lines, with as many in each as fit. A piece is never divided.
pub fn fill<'a>(
    pieces: impl IntoIterator<Item = Span<'a>>,
    separator: &'a str,
    width: usize,
) -> Vec<Line<'a>> {
    let mut lines: Vec<Line> = Vec::new();
    for piece in pieces {
        match lines.last_mut() {
            Some(line) if line.width() + separator.len() + piece.width() <= width => {
                line.spans.extend([Span::styled(separator, piece.style), piece]);
            }
            _ => lines.push(piece.into()),
        }
    }
    lines
}

/// Breaks each line that is wider than `width`: at a blank, or inside a word that is too long.
pub fn wrap(lines: impl IntoIterator<Item = Line<'static>>, width: usize) -> Vec<Line<'static>> {
    let mut wrapped = Vec::new();
    for line in lines {
        let mut letters = letters_of(&line);
        while letters.len() > width {
            // A break in the first half would leave most of the line empty.
            let blank = (width / 2..=width).rev().find(|&at| letters[at].0 == ' ');
            let rest = letters.split_off(blank.unwrap_or(width));
            wrapped.push(line_of(&letters));
            letters = letters_of(&INDENT.into());
            letters.extend(rest.into_iter().skip_while(|&(letter, _)| letter == ' '));
        }
        wrapped.push(line_of(&letters));
    }
    wrapped
}

fn letters_of(line: &Line) -> Vec<(char, Style)> {
    let mut letters = Vec::new();
    for span in line {
        letters.extend(span.content.chars().map(|letter| (letter, line.style.patch(span.style))));
    }
    letters
}

fn line_of(letters: &[(char, Style)]) -> Line<'static> {
    let runs = letters.chunk_by(|one, next| one.1 == next.1);
    runs.map(|run| Span::styled(String::from_iter(run.iter().map(|it| it.0)), run[0].1)).collect()
}

/// Two columns. The lines of the left one fit in `width`, and are padded to it.
pub fn beside(
    left: Vec<Line<'static>>,
    width: usize,
    gutter: &'static str,
    right: Vec<Line<'static>>,
) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    for row in 0..left.len().max(right.len()) {
        let mut line = left.get(row).cloned().unwrap_or_default();
        line.push_span(" ".repeat(width.saturating_sub(line.width())));
        line.push_span(gutter.dim());
        line.spans.extend(right.get(row).map(|right| right.spans.clone()).unwrap_or_default());
        lines.push(line);
    }
    lines
}

/// The first of `items` that fit whole in `rows`. Each is some lines.
pub fn as_many_as_fit<T>(items: impl IntoIterator<Item = Vec<T>>, rows: usize) -> Vec<Vec<T>> {
    let mut used = 0;
    let fits = |item: &Vec<T>| {
        used += item.len();
        used <= rows
    };
    items.into_iter().take_while(fits).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_line_keeps_its_letters_and_their_colours() {
        let line = Line::from(vec!["one two ".red(), "three abcdefghijklmn".blue()]);
        let lines = wrap([line], 10);
        let texts: Vec<_> = lines.iter().map(ToString::to_string).collect();
        assert_eq!(texts, ["one two", "  three", "  abcdefgh", "  ijklmn"]);
        assert_eq!(lines[1].spans[1], "three".blue());
    }
}
