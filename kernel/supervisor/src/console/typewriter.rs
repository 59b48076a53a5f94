//! The 3215 console typewriter, in the emulator's window or at the end of a telnet connection.

use super::transfer::{Operation, Transfer};
use super::{OUTPUT, accept, to_ebcdic};
use crate::cpu::TICK;
use crate::io::{self, Activity, Attachment, MISSING_TIME, TYPEWRITER};
use crate::wto;
use logic::line::Line;
use zarch::channel::{Ccw, Status};

const WRITE_LINE: u8 = 0x09;
const READ: u8 = 0x0A;
const MISSING_TICKS: u32 = (MISSING_TIME.as_millis() / TICK.as_millis()) as u32;

pub struct Typewriter {
    transfer: Transfer,
    /// The token of the operation in hand, by which its status is found again.
    token: u64,
    /// What was attached when that operation was chosen.
    attachment: Attachment,
    /// How many ticks have found the device busy with it.
    ticks: u32,
    ccw: Ccw,
    output: Line,
    input: [u8; 150],
    /// Whether it had the messages when that was last announced.
    pub was_online: Option<bool>,
}

impl Typewriter {
    pub const fn new() -> Self {
        Self {
            transfer: Transfer::idle(),
            token: 0,
            attachment: Attachment(0),
            ticks: 0,
            ccw: Ccw::NONE,
            output: Line::EMPTY,
            input: [0; _],
            was_online: None,
        }
    }

    /// Whether it has begun a line and may yet finish it.
    pub fn is_writing(&self) -> bool {
        self.transfer.operation() == Operation::Write
    }

    /// Does all that can be done without waiting.
    pub fn advance(&mut self, may_write: bool) {
        loop {
            match TYPEWRITER.look() {
                Ok(Activity::Busy) => return,
                Ok(Activity::Idle) => {}
                Err(_) => return self.transfer.commit(Operation::Idle),
            }
            if self.transfer.operation() == Operation::Idle && !self.begin_next(may_write) {
                return;
            }
            if let Some(status) = TYPEWRITER.status_of(self.token) {
                self.finish(status);
            } else if self.attachment != TYPEWRITER.attachment() {
                self.transfer.commit(Operation::Idle);
            } else {
                if self.transfer.operation() == Operation::Read {
                    TYPEWRITER.forget_attention();
                }
                // SAFETY: the CCW and buffers are static, and left alone until the device is idle.
                if unsafe { TYPEWRITER.start(&self.ccw, 0, self.token) }.is_err() {
                    return self.transfer.commit(Operation::Idle);
                }
            }
        }
    }

    /// Takes the next operation in hand, and tells whether there is one. Input comes first.
    fn begin_next(&mut self, may_write: bool) -> bool {
        // It reads only when the operator has a line for it. A read with none would never end.
        let operation = if !TYPEWRITER.is_online() {
            return false;
        } else if TYPEWRITER.has_attention() {
            TYPEWRITER.note_ready();
            self.ccw = Ccw::new(READ, &raw mut self.input);
            Operation::Read
        } else if may_write && let Some((ticket, line)) = OUTPUT.oldest() {
            self.transfer.ticket = ticket;
            self.output = to_ebcdic(&line);
            self.ccw = Ccw::new(WRITE_LINE, self.output.as_bytes());
            Operation::Write
        } else {
            return false;
        };
        self.token = io::token();
        self.attachment = TYPEWRITER.attachment();
        self.ticks = 0;
        self.transfer.commit(operation);
        true
    }

    /// Deals with the outcome of the operation in hand. A line that was not printed stays in the
    /// queue, for this console or the next.
    fn finish(&mut self, status: Status) {
        if !status.is_clean() && !status.was_cleared() {
            // Nobody is connected. Hercules gives device end when somebody is.
            TYPEWRITER.note_not_ready(self.attachment);
        } else if status.is_clean() && self.is_writing() {
            OUTPUT.remove(self.transfer.ticket);
        } else if status.is_clean() {
            let length = self.input.len().saturating_sub(status.residual());
            accept(&self.input[..length], self.transfer.acceptance());
        }
        self.transfer.commit(Operation::Idle);
    }

    /// The missing-interruption handler, for a device that has no task: clears a 3215 that stays
    /// busy, and gives it up if that does not help.
    pub fn tick(&mut self) {
        let is_busy =
            io::mih_is_on() && TYPEWRITER.is_online() && TYPEWRITER.look() == Ok(Activity::Busy);
        let ticks = if is_busy { self.ticks + 1 } else { 0 };
        if ticks == MISSING_TICKS {
            TYPEWRITER.clear();
        } else if ticks == 2 * MISSING_TICKS {
            wto!(DeviceFailed, "{TYPEWRITER} is taken offline: it will not clear");
            TYPEWRITER.set_varied_offline(true);
            self.transfer.commit(Operation::Idle);
        }
        // The tick is counted last, so that if this CPU dies, the next tick does its work.
        self.ticks = ticks;
    }
}
