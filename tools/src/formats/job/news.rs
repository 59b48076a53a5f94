//! What the console says of a job, and the job's own output in it.

use crate::formats::{Fact, Message};
use upper_logic::job::Ending;

/// What a message says about a job.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// Some of its text, which has its newline if it ends a line.
    Output(Vec<u8>),
    /// With the number to reply to.
    Question(u8),
    Ended(Ending),
    Other,
}

impl News {
    /// The job's number, such as J0000012, and the news, if the message is about a job.
    pub fn of(message: &Message) -> Option<(&str, Self)> {
        Some(match message.fact()? {
            Fact::JobOutput { job, text, ends_line } => {
                let mut bytes = unescape(text);
                if ends_line {
                    bytes.push(b'\n');
                }
                (job, Self::Output(bytes))
            }
            Fact::JobQuestion { job, number } => (job, Self::Question(number)),
            Fact::JobEnded { job, ending, .. } => (job, Self::Ended(ending)),
            Fact::JobStarted { job } | Fact::JobAbend { job, .. } | Fact::JobRestarted { job } => {
                (job, Self::Other)
            }
            _ => return None,
        })
    }
}

/// Undoes [`upper_logic::job::output_pieces`].
pub(crate) fn unescape(text: &str) -> Vec<u8> {
    let mut parts = text.split("\\x");
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for (code, rest) in parts.filter_map(|part| part.split_at_checked(2)) {
        bytes.extend(u8::from_str_radix(code, 16));
        bytes.extend(rest.as_bytes());
    }
    bytes
}

/// A job's output as text that cannot command a terminal.
pub fn printable(output: &[u8]) -> String {
    let escape = |c: char| {
        if c.is_control() && c != '\n' && c != '\t' {
            c.escape_default().collect()
        } else {
            c.to_string()
        }
    };
    String::from_utf8_lossy(output).chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use logic::message::Id;

    #[test]
    fn any_output_comes_back_as_it_was_written() {
        let mut random = fastrand::Rng::with_seed(1974);
        for _ in 0..2000 {
            let alphabet: &[u8] =
                [&b"a "[..], b" \\x4\n:", b"\x00\x1B\xC3\xA9z"][random.usize(..3)];
            let mut text: Vec<u8> = (0..random.usize(..400))
                .map(|_| alphabet[random.usize(..alphabet.len())])
                .collect();
            let mut back = Vec::new();
            for (piece, ends_line) in upper_logic::job::output_pieces(&text) {
                let line = format!("VMP081I J0000001 EIGHTCHR: {piece}");
                assert!(
                    line.len() <= logic::message::MAX_LINE
                        && line.bytes().all(|b| (b' '..=b'~').contains(&b))
                );
                let id = if ends_line { Id::JobLine } else { Id::JobLinePart };
                let message = Message { id, text: line[8..].trim_end().to_owned() };
                let Some((_, News::Output(bytes))) = News::of(&message) else { panic!("{line}") };
                back.extend(bytes);
            }
            text.extend((!text.ends_with(b"\n")).then_some(b'\n'));
            assert_eq!(back, text);
        }
    }
}
