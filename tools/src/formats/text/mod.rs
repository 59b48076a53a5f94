//! Text as people save, paste and type it. Scripts, both consoles and the panel all read it here.
//!
//! [`Lines`] undoes the encoding and the line ends. [`tidy`] undoes what a word processor or a web
//! page has done to one line. What is still not ASCII after that is named by [`describe`].

mod lines;
mod tidy;

pub use lines::{LONGEST_LINE, Lines};
pub use tidy::{is_dash, tidy, trim_start, unquoted, without_prompt};

/// Names a character that may be invisible, or look like another.
pub fn describe(letter: char) -> String {
    let name = match letter {
        '\u{A0}' => "a no-break space",
        '\u{2018}'..='\u{201F}' => "a curly quotation mark",
        '\u{2026}' => "an ellipsis",
        char::REPLACEMENT_CHARACTER => "a character that could not be decoded",
        _ if is_dash(letter) => "a typographic dash",
        _ if letter.is_whitespace() => "a special space",
        _ if letter.is_control() => "a control character",
        // Rust escapes whatever cannot be shown by itself.
        _ if letter.escape_debug().len() > 1 => "an invisible character",
        _ => &format!("'{letter}'"),
    };
    format!("{name} (U+{:04X})", u32::from(letter))
}

/// Whether the kernel's consoles can take this character.
pub fn is_plain(letter: char) -> bool {
    matches!(letter, ' '..='~' | '\t')
}
