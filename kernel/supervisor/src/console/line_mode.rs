//! The service processor's line-mode console.
//!
//! The service processor is a small computer beside the CPUs. The kernel hands it a request in a
//! block of storage, the SCCB, and it later puts its response in the same block.

use super::transfer::{Operation, Transfer};
use super::{OUTPUT, accept, take_service_signal, to_ebcdic};
use crate::signal::ANSWER_TIME;
use crate::{clock, message_queue};
use logic::line::Line;
use logic::tod::Patience;
use zarch::lowcore::External;
use zarch::sclp::{self, Command, Sccb};

/// Takes note of an interruption from the service processor, which may say that it has input.
pub fn note_service_signal(signal: External) {
    if signal.parameter & sclp::EVENT_PENDING != 0 {
        message_queue::note_possible_input();
    }
}

/// What the service processor tells of the machine. It is empty if it will not tell.
pub struct Installation {
    /// The size of main storage, in bytes.
    pub storage: usize,
    load_parameter: Line,
}

impl Installation {
    /// Up to eight characters that the operator set before IPL: Hercules's LOADPARM.
    pub fn load_parameter(&self) -> &str {
        str::from_utf8(self.load_parameter.as_bytes()).unwrap_or("?").trim_ascii()
    }
}

pub struct LineMode {
    sccb: Sccb,
    transfer: Transfer,
    /// The service processor is known to have the request. If a CPU dies before it can note that,
    /// the request is given again. That does no harm, as a busy service processor refuses it.
    is_started: bool,
    present: bool,
}

impl LineMode {
    pub const fn absent() -> Self {
        Self { sccb: Sccb::EMPTY, transfer: Transfer::idle(), is_started: false, present: false }
    }

    /// Asks about the machine, and then asks for the console. For IPL.
    pub fn open(&mut self) -> Installation {
        let mut installation = Installation { storage: 0, load_parameter: Line::EMPTY };
        if self.read_info(Command::ReadInfoForced) || self.read_info(Command::ReadInfo) {
            let text = self.sccb.load_parameter().into_iter().filter(|&byte| byte != 0);
            installation.storage = self.sccb.storage_bytes();
            installation.load_parameter.extend(text.map(logic::ebcdic::to_ascii));
        }
        self.sccb.prepare_line_mode();
        self.present = self.call_and_wait(Command::WriteEventMask);
        installation
    }

    pub fn is_present(&self) -> bool {
        self.present
    }

    pub fn is_writing(&self) -> bool {
        self.transfer.operation() == Operation::Write
    }

    fn read_info(&mut self, command: Command) -> bool {
        self.sccb.prepare_read();
        self.call_and_wait(command)
    }

    /// Gives a request, waits for the response, and tells whether it has succeeded.
    fn call_and_wait(&mut self, command: Command) -> bool {
        let mut patience = Patience::new(ANSWER_TIME);
        let mut is_started = false;
        while !self.sccb.has_response() && !patience.has_run_out(clock::hardware()) {
            take_service_signal();
            if !is_started {
                // SAFETY: the block is in a static, and is left alone until it has a response.
                is_started = unsafe { self.sccb.call(command) };
            }
        }
        self.sccb.succeeded()
    }

    /// Does all that can be done without waiting.
    pub fn advance(&mut self, may_write: bool) {
        while self.present {
            if self.transfer.operation() == Operation::Idle {
                self.begin_next(may_write);
            }
            let command = match self.transfer.operation() {
                Operation::Idle => return,
                Operation::Read => Command::ReadEvent,
                Operation::Write => Command::WriteEvent,
            };
            if !self.sccb.has_response() && !self.is_started {
                // SAFETY: the block is static, and left alone until it has a response.
                self.is_started = unsafe { self.sccb.call(command) };
            }
            if !self.sccb.has_response() {
                return;
            }
            if self.transfer.operation() == Operation::Write {
                OUTPUT.remove(self.transfer.ticket);
            } else if let Some(text) = self.sccb.operator_command() {
                accept(text, self.transfer.acceptance());
            }
            self.is_started = false;
            self.transfer.commit(Operation::Idle);
        }
    }

    /// Takes the next operation in hand, if there is one. Input comes first.
    fn begin_next(&mut self, may_write: bool) {
        if message_queue::take_possible_input() {
            self.sccb.prepare_read();
            self.transfer.commit(Operation::Read);
        } else if may_write && let Some((ticket, line)) = OUTPUT.oldest() {
            self.transfer.ticket = ticket;
            self.sccb.prepare_message(to_ebcdic(&line).as_bytes());
            self.transfer.commit(Operation::Write);
        }
    }
}
