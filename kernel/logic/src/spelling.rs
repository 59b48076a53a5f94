//! Guessing which word was meant, when one has been mistyped.

use core::fmt;

/// Shorter words are one slip away from too many others.
const SHORTEST: usize = 3;

/// Whether `typed` is the beginning of `known`, or is `known` with one slip: a letter wrong, added
/// or left out, or two letters exchanged. Letter case does not matter.
pub fn is_near_miss(typed: &str, known: &str) -> bool {
    let mut typed = typed.as_bytes();
    let mut known = known.as_bytes();
    if typed.len() < SHORTEST || known.len() < SHORTEST {
        return false;
    }
    let same = u8::eq_ignore_ascii_case;

    // Drop what the two share at the front, and then at the back. The slip is what is left.
    while let ([a, rest_typed @ ..], [b, rest_known @ ..]) = (typed, known)
        && same(a, b)
    {
        typed = rest_typed;
        known = rest_known;
    }
    if typed.is_empty() {
        return true;
    }
    while let ([rest_typed @ .., a], [rest_known @ .., b]) = (typed, known)
        && same(a, b)
    {
        typed = rest_typed;
        known = rest_known;
    }
    match (typed, known) {
        ([a, b], [c, d]) => same(a, d) && same(b, c),
        _ => typed.len() <= 1 && known.len() <= 1,
    }
}

/// A guess at the word that was meant. It shows as `did you mean WORD? `, or as nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint<'a>(pub Option<&'a str>);

/// The first of `known` for which `typed` is a near miss.
pub fn hint<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Hint<'a> {
    Hint(known.into_iter().find(|word| is_near_miss(typed, word)))
}

impl fmt::Display for Hint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(word) => write!(f, "did you mean {word}? "),
            None => Ok(()),
        }
    }
}
