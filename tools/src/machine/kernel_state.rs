//! What the host knows of the kernel, from the events since its last IPL.

use super::remember;
use crate::emulators::{Event, hercules};
use crate::formats::{Answer, Fact, Message};
use logic::message::{Id, ReturnCode};
use logic::wait::WaitCode;
use std::collections::VecDeque;
use std::mem;

const CARD_READER: u16 = 0x00C;

#[derive(Default)]
pub struct KernelState {
    /// It has said SYSTEM READY.
    pub ready: bool,
    /// It has stopped for good, with this code.
    pub ended: Option<WaitCode>,
    /// Commands sent and not yet answered, oldest first.
    pub unanswered: VecDeque<String>,
    pub answer_so_far: Vec<Message>,
    /// Whole answers that have not been taken, oldest first.
    pub answers: VecDeque<Answer>,
    pub is_reader_offline: bool,
    /// What became of the last deck: its job's number, or the message that refuses it.
    pub admission: Option<Result<String, Message>>,
    /// Messages that [`super::Machine::wait_for`] has not yet passed.
    pub unread: VecDeque<Message>,
}

impl KernelState {
    pub fn note(&mut self, event: &Event) {
        match event {
            Event::Message(message) => self.note_message(message),
            Event::Wait { address, .. } => {
                let code = WaitCode::from_address(*address).filter(|code| code.ends_system());
                self.ended = self.ended.or(code);
            }
            Event::Emulator(line) if hercules::has_dropped_sclp_line(line) => {
                // The kernel never got that command, so Hercules's refusal is its only answer.
                if self.unanswered.pop_front().is_some() {
                    let messages = mem::take(&mut self.answer_so_far);
                    self.answers.push_back(Answer { code: ReturnCode::Refused, messages });
                }
            }
            Event::Emulator(_) => (),
        }
    }

    fn note_message(&mut self, message: &Message) {
        remember(&mut self.unread, message.clone());
        if message.id == Id::Ready {
            // The operator may have used Hercules's own ipl command.
            *self = Self { ready: true, unread: mem::take(&mut self.unread), ..Self::default() };
            return;
        }

        let fact = message.fact();
        match fact {
            Some(Fact::JobStarted { job }) => self.admission = Some(Ok(job.to_owned())),
            Some(Fact::DeckRefused) => self.admission = Some(Err(message.clone())),
            Some(Fact::Varied { device: CARD_READER, is_online }) => {
                self.is_reader_offline = !is_online;
            }
            _ => {}
        }

        // All that the kernel says while a command runs is part of that command's answer.
        if self.unanswered.is_empty() {
            return;
        }
        if let Some(Fact::Done(code)) = fact {
            self.unanswered.pop_front();
            self.answers.push_back(Answer { code, messages: mem::take(&mut self.answer_so_far) });
        } else {
            self.answer_so_far.push(message.clone());
        }
    }
}
