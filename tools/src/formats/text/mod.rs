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
        char::REPLACEMENT_CHARACTER => {
            return "a byte that is not UTF-8, so save the text as UTF-8".into();
        }
        '\0' => return "a zero byte, as UTF-16 with no mark has, so save the text as UTF-8".into(),
        '\u{A0}' => "a no-break space",
        '\u{2018}'..='\u{201F}' => "a curly quotation mark",
        '\u{2026}' => "an ellipsis",
        _ if is_dash(letter) => "a typographic dash",
        _ if letter.is_whitespace() => "a special space",
        _ if letter.is_control() => "a control character",
        // Rust escapes whatever cannot be shown by itself.
        _ if letter.escape_debug().len() > 1 => "an invisible character",
        _ => &format!("'{letter}'"),
    };
    format!("{name} (U+{:04X})", u32::from(letter))
}

/// The first sign in `text` that it was saved in an encoding which [`Lines`] does not read.
pub fn stray_byte(text: &str) -> Option<char> {
    text.chars().find(|&letter| matches!(letter, char::REPLACEMENT_CHARACTER | '\0'))
}

/// Whether the kernel's consoles can take this character.
pub fn is_plain(letter: char) -> bool {
    matches!(letter, ' '..='~' | '\t')
}
