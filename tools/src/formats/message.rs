//! The lines that the kernel writes on its console.

use logic::message::{Id, ReturnCode};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub id: Id,
    pub text: String,
}

impl Message {
    /// The return code, if this is the last line of an answer.
    pub(crate) fn return_code(&self) -> Option<ReturnCode> {
        use ReturnCode::{Failed, Invalid, Ok, Refused};
        let number = self.text.strip_prefix("DONE RC=").filter(|_| self.id == Id::Done)?;
        [Ok, Refused, Invalid, Failed]
            .into_iter()
            .find(|&code| number.parse() == Result::Ok(code as u8))
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id.as_str(), self.text)
    }
}

/// How a command ended, and all that the kernel said while it ran.
#[derive(Clone, Debug)]
pub struct Answer {
    pub code: ReturnCode,
    pub messages: Vec<Message>,
}

impl Answer {
    /// Whether some line, id included, contains `text`.
    pub fn contains(&self, text: &str) -> bool {
        self.messages.iter().any(|message| message.to_string().contains(text))
    }

    /// The text of each message with this id.
    pub fn texts(&self, id: Id) -> impl Iterator<Item = &str> {
        self.messages.iter().filter(move |message| message.id == id).map(|message| &*message.text)
    }
}
