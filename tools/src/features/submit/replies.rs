//! Answering the questions of VS2's jobs from standard input.

use super::output::say;
use crate::formats::text::{self, Lines};
use crate::machine::Machine;
use std::io::{self, BufReader, IsTerminal, Stdin};

/// Standard input. It is read only once a question is asked.
pub struct Replies(Lines<BufReader<Stdin>>);

impl Default for Replies {
    /// It takes a byte at a time, and so leaves the rest for any Linux program to read.
    fn default() -> Self {
        Self(Lines::new(BufReader::with_capacity(1, io::stdin())))
    }
}

impl Replies {
    /// The next line, as a reply to question `number`, or why there is none. A person at a terminal
    /// may try again. But no line of a file is passed over, as the next was meant for another question.
    pub fn next(&mut self, number: u8) -> Result<String, String> {
        for line in self.0.by_ref().map_while(Result::ok) {
            let reply = line.trim_end();
            match check(number, reply) {
                Ok(()) => return Ok(reply.to_owned()),
                Err(why) if io::stdin().is_terminal() => {
                    say(format_args!("vs2mp: that cannot be a reply: {why}"))
                }
                Err(why) => return Err(format!("the next line cannot be a reply: {why}")),
            }
        }
        Err("standard input has no reply".into())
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
