//! Attaching and detaching devices, loading the card reader, and typing on the consoles.

use super::{Attempt, Controls, replies};
use anyhow::{Context, Result, bail, ensure};
use std::mem;

/// The numbers of the card readers that fill vacated subchannels start here.
const FIRST_PLUG: u16 = 0x1000;

impl Controls<'_> {
    /// Attaches, as device `number`, what was configured as device `like`.
    pub fn attach(&mut self, number: u16, like: u16) -> Result<()> {
        self.rewind_if_detached(like)?;
        let hercules = self.emulator()?;
        let what = hercules.devices.description(like);
        let what =
            what.with_context(|| format!("the launcher gave the machine no device {like:04X}"))?;

        // A subchannel whose device was detached in mid-operation can never be enabled
        // again, so each one that has been vacated is first given an unused card reader.
        let vacated = mem::replace(&mut hercules.plugged, hercules.detached)..hercules.detached;
        let mut commands: Vec<_> =
            vacated.map(|n| format!("attach {:04X} 3505", FIRST_PLUG + n)).collect();
        commands.push(format!("attach {number:04X} {what}"));
        for command in commands {
            if let Some(error) = self.ask(&command)?.iter().find(|line| replies::is_error(line)) {
                bail!("cannot attach {number:04X}: {error}");
            }
        }
        Ok(())
    }

    /// Attaches a tape drive with no tape, which is a device that the kernel cannot drive.
    pub fn attach_tape(&mut self, number: u16) -> Result<()> {
        self.tell(&format!("attach {number:04X} 3420 *"))
    }

    /// Readies a device's file to be opened again, unless Hercules is using it.
    fn rewind_if_detached(&mut self, number: u16) -> Result<()> {
        let attached = self.ask("devlist")?;
        let devices = &self.emulator()?.devices;
        let Some(file) = devices.file(number) else { return Ok(()) };
        let path = file.path();
        let is_in_use = attached.iter().flat_map(|line| line.split(' ')).any(|word| word == path);
        if is_in_use { Ok(()) } else { devices.rewind(number) }
    }

    /// Detaches a device as soon as its channel program has ended.
    pub fn detach_when_idle(&mut self, number: u16) -> Result<()> {
        let deadline = self.deadline();
        while self.ask("devlist")?.iter().any(|line| replies::shows_busy(line, number)) {
            ensure!(!deadline.has_run_out(), self.timeout("a channel program to end"));
        }
        self.tell(&format!("detach {number:04X}"))
    }

    /// Gives a device another number. To the kernel, one device goes and another comes.
    pub fn renumber(&mut self, old: u16, new: u16) -> Result<()> {
        self.tell(&format!("define {old:04X} {new:04X}"))
    }

    /// As [`Self::renumber`], but does nothing if there is no such device.
    pub fn renumber_if_attached(&mut self, old: u16, new: u16) -> Result<()> {
        self.tell_if_attached(&format!("define {old:04X} {new:04X}")).map(drop)
    }

    /// Whether Hercules has a device with this number.
    pub fn is_attached(&mut self, number: u16) -> Result<bool> {
        let list = self.carry_out("devlist")?;
        Ok(list.iter().any(|line| replies::is_about(line, number)))
    }

    /// Cuts off the second half of a scratch volume's file, so that reading there is a unit check.
    pub fn spoil_scratch_volume(&mut self, number: u16) -> Result<()> {
        self.emulator()?.devices.spoil_scratch_volume(number)
    }

    /// Presses the printer's start or stop key. It is too soon to start while the printer has a status pending.
    pub fn set_printer_ready(&mut self, is_ready: bool) -> Result<Attempt> {
        self.attempt(if is_ready { "start 000E" } else { "stop 000E" })
    }

    /// Empties the disks' caches, as a new kernel cannot know which are stale. It is too soon while one is busy.
    pub fn empty_disk_caches(&mut self) -> Result<Attempt> {
        let devices = &self.emulator()?.devices;
        let disks: Vec<_> = devices.disks().collect();
        for &number in &disks {
            devices.rewind(number)?;
        }
        for number in disks {
            if self.attempt_if_attached(&format!("devinit {number:04X}"))? == Attempt::TooSoon {
                return Ok(Attempt::TooSoon);
            }
        }
        Ok(Attempt::Done)
    }

    /// Writes a job's cards to the file that [`Self::load_reader`] loads.
    /// The reader must have finished with the last job's.
    pub fn write_cards(&mut self, cards: &[u8]) -> Result<()> {
        self.emulator()?.job.replace(cards)
    }

    /// Puts those cards in the reader, as soon as it is not busy.
    pub fn load_reader(&mut self) -> Result<()> {
        let load = format!("devinit 000c {} ebcdic eof autopad", self.emulator()?.job.path());
        let is_attached = self.tell_if_attached(&load)?;
        ensure!(is_attached, "the card reader has been detached; attach 000C brings it back");
        Ok(())
    }

    /// Types a line on the 3215. It is too soon until the kernel has taken the status of the last write.
    pub fn type_line(&mut self, text: &str) -> Result<Attempt> {
        // Hercules drops such a line in silence. Only the channel trace shows whether it was taken.
        self.tell("t+0009")?;
        let log = self.ask(&format!("/{text}"))?;
        self.tell("t-0009")?;
        let was_taken = log.iter().any(|line| replies::is_attention(line));
        Ok(if was_taken { Attempt::Done } else { Attempt::TooSoon })
    }

    /// Has the 3270 ask to be read, as a key does. It is too soon while it is busy or has a status pending.
    pub fn raise_3270_attention(&mut self) -> Result<Attempt> {
        let log = self.ask("i 0700")?;
        let was_raised = log.iter().any(|line| replies::has_raised_attention(line));
        Ok(if was_raised { Attempt::Done } else { Attempt::TooSoon })
    }
}
