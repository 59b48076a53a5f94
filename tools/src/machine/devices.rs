//! What the operator does to a machine's devices: feeding the card reader, attaching and detaching.

use super::Machine;
use crate::formats::{Message, Program};
use anyhow::{Result, ensure};

impl Machine {
    /// Puts a deck in the card reader, and waits until it has been read.
    /// Gives the job's number, or the message that refuses it.
    pub fn submit(&mut self, deck: &[u8]) -> Result<Result<String, Message>> {
        self.load_reader(deck)?;
        self.wait_until("the deck to be read", |it| it.admission.take())
    }

    /// As [`Self::submit`], without the wait.
    pub fn load_reader(&mut self, deck: &[u8]) -> Result<()> {
        ensure!(!deck.is_empty(), "the deck is empty");
        self.controls().write_cards(deck)?;
        self.kernel.admission = None;
        ensure!(
            !self.kernel.is_reader_offline,
            "the card reader is offline; V 000C,ONLINE brings it back"
        );
        self.controls().load_reader()
    }

    /// Attaches, as device `number`, what the machine was given as device `like`.
    pub fn attach(&mut self, number: u16, like: u16) -> Result<()> {
        self.controls().attach(number, like)
    }

    /// Detaches a device as soon as its channel program has ended, whether or not the status has been taken.
    pub fn detach_when_idle(&mut self, number: u16) -> Result<()> {
        self.controls().detach_when_idle(number)
    }

    /// Detaches a device that is in use, often with a write's outcome still unknown to the kernel.
    /// Hercules frees a disk's buffers at once, so the CPUs are paused until the channel is idle.
    pub fn detach_in_use(&mut self, number: u16, program: &Program) -> Result<()> {
        self.paused(program, |machine, _| machine.detach_when_idle(number))
    }
}
