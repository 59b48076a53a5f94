//! Breaking a line between its words, to fit a screen.

/// Cuts `text` into rows of at most `width` characters. Each row but the first leaves room for
/// `indent` more, which the caller puts before it. A word is split only if it is longer than a row.
pub fn rows(text: &str, width: usize, indent: usize) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    let mut room = width;
    core::iter::from_fn(move || {
        let (row, after) = split(rest?, room.max(1));
        rest = Some(after).filter(|after| !after.is_empty());
        room = width.saturating_sub(indent);
        Some(row)
    })
}

/// As many whole words of `text` as fit in `room`, and what comes after them.
fn split(text: &str, room: usize) -> (&str, &str) {
    let Some((limit, _)) = text.char_indices().nth(room) else { return (text, "") };
    let last_blank = text.as_bytes()[..=limit].iter().rposition(|&byte| byte == b' ');
    let has_word_before = |&blank: &usize| !text.as_bytes()[..blank].trim_ascii().is_empty();
    let end = last_blank.filter(has_word_before).unwrap_or(limit);
    let (row, after) = text.split_at_checked(end).unwrap_or((text, ""));
    (row.trim_ascii_end(), after.trim_ascii_start())
}
