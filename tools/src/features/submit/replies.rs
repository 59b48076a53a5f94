//! Answering the jobs' questions from standard input.

use crate::formats::text::{self, Lines};
use crate::machine::Machine;
use std::io::{self, StdinLock};

/// The reply that tells a Linux program that its input has ended.
pub const END_OF_INPUT: &str = "/*";

/// Standard input. It is read only once a question is asked.
#[derive(Default)]
pub struct Replies(Option<Lines<StdinLock<'static>>>);

impl Replies {
    /// The next line that can be a reply to question `number`, or `None` at the end of the input.
    pub fn next(&mut self, number: u8) -> Option<String> {
        if self.0.is_none() {
            self.0 = Lines::new(io::stdin().lock()).ok();
        }
        for line in self.0.iter_mut().flatten().map_while(Result::ok) {
            let reply = line.trim_start_matches('\u{FEFF}').trim_end();
            match check(number, reply) {
                Ok(()) => return Some(reply.to_owned()),
                Err(why) => eprintln!("vs2mp: that cannot be a reply: {why}"),
            }
        }
        None
    }
}

fn check(number: u8, reply: &str) -> Result<(), String> {
    if let Some(letter) = reply.chars().find(|&letter| !text::is_plain(letter)) {
        return Err(format!("one is printable ASCII, and it has {}", text::describe(letter)));
    }
    Machine::check_command(&command(number, reply)).map_err(|why| why.to_string())
}

/// The operator's command that gives `reply`.
pub fn command(number: u8, reply: &str) -> String {
    format!("R {number},{reply}")
}
