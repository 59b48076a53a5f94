//! How a line looks at a terminal: broken between its words, and in colour.

use logic::message::Id;
use rustix::termios::tcgetwinsize;
use std::env;
use std::io::{self, IsTerminal};
use upper_logic::wrap;

/// A line's later rows begin under its text, and not under its id.
const INDENT: usize = 8;

// ANSI's codes for them.
const BOLD: &str = "1";
const RED: &str = "1;31";
const GREEN: &str = "32";
const YELLOW: &str = "33";
const CYAN: &str = "36";

#[derive(Clone, Copy)]
pub struct Style {
    is_terminal: bool,
    has_colour: bool,
}

impl Style {
    pub fn of_standard_output() -> Self {
        let is_terminal = io::stdout().is_terminal();
        let wants_none = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        let is_dumb = env::var_os("TERM").is_some_and(|name| name == "dumb");
        Self { is_terminal, has_colour: is_terminal && !wants_none && !is_dumb }
    }

    /// `text` as it is to be printed, with a newline. Into a pipe or a file, it goes as it is.
    pub fn apply(self, text: &str) -> String {
        if !self.is_terminal {
            return format!("{text}\n");
        }
        // The size is asked for each time, as the window may have changed.
        let columns = tcgetwinsize(io::stdout()).map_or(0, |size| usize::from(size.ws_col));
        let width = if columns > 2 * INDENT { columns } else { usize::MAX };
        let mut shown = String::new();
        for line in text.split('\n') {
            let colour = colour_of(line).filter(|_| self.has_colour);
            let mut indent = 0;
            for row in wrap::rows(line, width, INDENT) {
                shown += &match colour {
                    Some(code) => format!("{:indent$}\x1B[{code}m{row}\x1B[0m\n", ""),
                    None => format!("{:indent$}{row}\n", ""),
                };
                indent = INDENT;
            }
        }
        shown
    }
}

fn colour_of(line: &str) -> Option<&'static str> {
    // In a complex, the system's name comes first.
    let (id, text) = Id::parse(line).or_else(|| Id::parse(line.get(INDENT..)?))?;
    match id {
        Id::DemoPart => Some(BOLD),
        Id::DemoText => Some(CYAN),
        Id::DemoCheck | Id::DemoResult | Id::VerifyResult if text.contains("FAILED") => Some(RED),
        Id::DemoResult if text.contains("SKIPPED") => Some(YELLOW),
        Id::DemoCheck | Id::DemoResult | Id::VerifyResult => Some(GREEN),
        Id::Fatal => Some(RED),
        // An id that does not end in I tells of an error, or asks for the operator.
        _ if !id.as_str().ends_with('I') => Some(YELLOW),
        _ => None,
    }
}
