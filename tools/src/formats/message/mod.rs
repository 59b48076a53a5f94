//! The lines that the kernel writes on its console.

mod fact;

pub use fact::{Fact, TaskState};

use logic::message::{Id, ReturnCode};
use std::fmt;

/// One line: its id, and the text after that. [`Message::fact`] says what the text means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub id: Id,
    pub text: String,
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

    /// What its messages say.
    pub fn facts(&self) -> impl Iterator<Item = Fact<'_>> {
        self.messages.iter().filter_map(Message::fact)
    }

    /// The text of each message with this id.
    pub fn texts(&self, id: Id) -> impl Iterator<Item = &str> {
        self.messages.iter().filter(move |message| message.id == id).map(|message| &*message.text)
    }
}
