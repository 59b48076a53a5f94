//! Making one line plain again.

/// Gives `line` with plain blanks, quotes and hyphens, and with no `# comment`.
/// What is between quotes is the user's own text, and is left as it is.
pub fn tidy(line: &str) -> String {
    let mut plain = String::new();
    let mut rest = line;
    while let Some(letter) = rest.chars().next() {
        let starts_word =
            plain.is_empty() || plain.ends_with([' ', '\t']) && !plain.ends_with("\\ ");
        let mut after = &rest[letter.len_utf8()..];
        match letter {
            '#' if starts_word => break,
            '\t' => plain.push('\t'),
            _ if letter.is_whitespace() => plain.push(' '),
            _ if is_invisible(letter) => {}
            // An editor turns the two hyphens of an option into one dash, or two. What comes after
            // a lone `--` is for a job, and has no options.
            _ if starts_word && is_dash(letter) && !plain.contains(" -- ") => {
                plain += "--";
                after = after.trim_start_matches(|next| next == '-' || is_dash(next));
            }
            '\\' if after.starts_with(['"', '\'', ' ']) => {
                plain += &rest[..2];
                after = &rest[2..];
            }
            // Within a word, such a mark is an apostrophe.
            _ if !plain.ends_with(char::is_alphanumeric)
                && let Some(quoted) = quotation(letter, after) =>
            {
                plain.push(quoted.mark);
                plain += quoted.text;
                plain.push(quoted.mark);
                after = quoted.after;
            }
            _ => plain.push(letter),
        }
        rest = after;
    }
    plain
}

struct Quotation<'a> {
    /// The ASCII mark that it should have at each end.
    mark: char,
    text: &'a str,
    after: &'a str,
}

/// What is quoted, if `opening` is a quotation mark and `rest` has its partner.
fn quotation(opening: char, rest: &str) -> Option<Quotation<'_>> {
    let mark = plain_mark(opening)?;
    let mut is_escaped = false;
    for (at, letter) in rest.char_indices() {
        let after = &rest[at + letter.len_utf8()..];
        // A plain mark is closed by its like. A curly one is closed by any, at the end of a word.
        let closes = if opening == mark {
            letter == mark
        } else {
            plain_mark(letter) == Some(mark) && !after.starts_with(char::is_alphanumeric)
        };
        if closes && !is_escaped {
            return Some(Quotation { mark, text: &rest[..at], after });
        }
        is_escaped = letter == '\\' && mark == '"' && !is_escaped;
    }
    None
}

fn plain_mark(letter: char) -> Option<char> {
    match letter {
        '"' | '“' | '”' | '„' | '«' | '»' => Some('"'),
        '\'' | '‘' | '’' | '‚' => Some('\''),
        _ => None,
    }
}

/// Whether it is one of the dashes that editors put for a hyphen.
pub fn is_dash(letter: char) -> bool {
    matches!(letter, '\u{2010}'..='\u{2015}' | '\u{2212}')
}

/// A byte-order mark, a soft hyphen, a zero-width mark, or the Ctrl-Z with which DOS ends a file.
fn is_invisible(letter: char) -> bool {
    matches!(letter, '\u{FEFF}' | '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{2060}' | '\u{1A}')
}

/// Takes blanks of any kind, and invisible marks, off the front.
pub fn trim_start(line: &str) -> &str {
    line.trim_start_matches(|letter: char| letter.is_whitespace() || is_invisible(letter))
}

/// A line that may have been copied from a transcript, without the prompt.
pub fn without_prompt(line: &str) -> &str {
    let line = trim_start(line);
    line.strip_prefix('>').map_or(line, trim_start)
}

/// What is between the quotes, if all of `text` is quoted.
pub fn unquoted(text: &str) -> &str {
    let inside = |mark| text.strip_prefix(mark)?.strip_suffix(mark);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_editor_has_done_is_undone() {
        for (typed, plain) in [
            ("\u{FEFF}V\u{A0}CPU(1),\u{200B}OFFLINE\u{1A}", "V CPU(1),OFFLINE"),
            ("dump x.dump # save", "dump x.dump "),
            ("submit “my nap” –– 1 ‘it’s’", "submit \"my nap\" -- 1 'it’s'"),
            ("submit nap —name=„A“ # it's", "submit nap --name=\"A\" "),
        ] {
            assert_eq!(tidy(typed), plain);
        }
    }

    #[test]
    fn the_users_own_text_is_left_alone() {
        for line in [
            "dump run#1–2.dump",
            "submit nap -- –1 —",
            "dump Ann’s.dump",
            "submit nap -- \"a # b\u{A0}— “c”\" 'd # e'",
            r#"submit nap -- "a \" # b" c\ #d"#,
        ] {
            assert_eq!(tidy(line), line);
        }
    }
}
