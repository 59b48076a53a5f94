//! What kind of device a subchannel has.
//!
//! The kernel asks before it gives a device any other command, since the code that
//! prints a line on one device writes a record on another.

use super::MISSING_TIME;
use crate::clock;
use core::cell::UnsafeCell;
use core::fmt;
use logic::tod::Patience;
use zarch::channel::{Ccw, Irb, Sense, Start, Subchannel};

pub(super) const SENSE: u8 = 0x04;
const SENSE_ID: u8 = 0xE4;
/// Only a printer knows it, and it changes nothing on the paper.
const ALLOW_DATA_CHECK: u8 = 0x7B;

/// What a device is. No kind has the number zero, which is what a subchannel keeps before it has
/// been asked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A 3215 console, or one like it.
    Typewriter = 1,
    /// A 3270 terminal.
    Display,
    /// A card reader.
    Reader,
    /// A line printer.
    Printer,
    /// A fixed-block disk.
    Disk,
    /// The spool or an adapter. These are taken by their numbers, unasked,
    /// since any command breaks an adapter whose peer is not yet there.
    OfComplex,
    /// One that the kernel cannot drive.
    Other,
    /// The reader or the punch of the launcher's link. These too are taken by their numbers.
    OfLink,
}

impl Kind {
    /// The kind of a device of that type, such as 0x3215.
    fn of_type(device_type: u16) -> Self {
        match device_type {
            0x1052 | 0x3215 => Self::Typewriter,
            0x3277..=0x3279 => Self::Display,
            0x1442 | 0x2501 | 0x3505 => Self::Reader,
            0x1403 | 0x3203 | 0x3211 => Self::Printer,
            0x0671 | 0x3310 | 0x3370 | 0x9313 | 0x9332 | 0x9335 | 0x9336 => Self::Disk,
            _ => Self::Other,
        }
    }

    /// The kind that a subchannel has been told to keep, if it has.
    pub fn kept_by(subchannel: Subchannel) -> Option<Self> {
        use Kind::*;
        let kept = subchannel.kept();
        [Typewriter, Display, Reader, Printer, Disk, OfComplex, Other, OfLink]
            .into_iter()
            .find(|&kind| kind as u32 == kept)
    }

    /// Whether one is looked for at other numbers, if there is none at the usual one.
    pub fn may_be_anywhere(self) -> bool {
        matches!(self, Self::Typewriter | Self::Display | Self::Reader | Self::Printer)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Typewriter => "3215 console",
            Self::Display => "3270 console",
            Self::Reader => "card reader",
            Self::Printer => "printer",
            Self::Disk => "fixed-block disk",
            Self::OfComplex => "device of a complex",
            Self::OfLink => "link to the launcher",
            Self::Other => "device of another kind",
        })
    }
}

/// A subchannel that cannot be enabled, or whose device does not answer.
pub struct Unreachable;

/// Asks for the kind of a subchannel's device, which no [`super::Device`] may have yet.
///
/// The subchannel keeps the answer, also when the device is given another number. So each need be
/// asked only once, which matters: Hercules ruins a subchannel that is renumbered in mid-operation.
pub fn ask_and_keep(subchannel: Subchannel) -> Result<Kind, Unreachable> {
    let kind = ask_for_kind(subchannel)?;
    subchannel.keep(kind as u32);
    Ok(kind)
}

fn ask_for_kind(subchannel: Subchannel) -> Result<Kind, Unreachable> {
    // This fails if a CPU died here, and left it enabled and busy. TSCH tells the difference.
    subchannel.set_enabled(true);
    if let Some(Answer { length: 7.., bytes }) = ask(subchannel, SENSE_ID)? {
        let device_type = u16::from_be_bytes([bytes[4], bytes[5]]);
        return Ok(Kind::of_type(device_type));
    }
    // Hyperion's readers and printers are older than Sense ID, and refuse it. They differ
    // from its other such devices in how many sense bytes they have, but for a 3705.
    let sense_bytes = ask(subchannel, SENSE)?.map(|answer| answer.length);
    Ok(match sense_bytes {
        Some(2) if is_printer(subchannel)? => Kind::Printer,
        Some(4) => Kind::Reader,
        _ => Kind::Other,
    })
}

fn is_printer(subchannel: Subchannel) -> Result<bool, Unreachable> {
    if ask(subchannel, ALLOW_DATA_CHECK)?.is_some() {
        return Ok(true);
    }
    // One that is stopped, or whose socket has no client, wants the operator. Others reject the command.
    let why = ask(subchannel, SENSE)?.map(|answer| Sense::from_bits_retain(answer.bytes[0]));
    Ok(why.is_some_and(|why| why.contains(Sense::INTERVENTION_REQUIRED)))
}

/// What a device has sent in answer to a command.
struct Answer {
    length: usize,
    bytes: [u8; 32],
}

/// The channel program that asks, and its buffer.
struct Question {
    ccw: Ccw,
    bytes: [u8; 32],
}

struct QuestionCell(UnsafeCell<Question>);
// SAFETY: only IPL uses it, and after IPL only the IOS task.
unsafe impl Sync for QuestionCell {}

/// Runs one command, and gives the device's answer, or `None` if it refuses.
/// It polls, as at IPL there are no interruptions yet.
fn ask(subchannel: Subchannel, command: u8) -> Result<Option<Answer>, Unreachable> {
    static QUESTION: QuestionCell =
        QuestionCell(UnsafeCell::new(Question { ccw: Ccw::NONE, bytes: [0; _] }));
    let question = QUESTION.0.get();
    let irb = Irb::new();
    let mut is_started = false;
    let mut patience = Patience::new(MISSING_TIME);
    while subchannel.test(&irb) && !patience.has_run_out(clock::hardware()) {
        let status = irb.status();
        if is_started && status.is_pending() && status.is_solicited() {
            // SAFETY: the program has ended, so the channel has finished with the buffer.
            let bytes = unsafe { (*question).bytes };
            let length = bytes.len().saturating_sub(status.residual());
            return Ok(status.is_clean().then_some(Answer { length, bytes }));
        }
        let is_idle = !status.is_pending() && !status.is_solicited();
        if is_idle && !is_started {
            // SAFETY: the CCW and its data are static, and the device is idle.
            is_started = unsafe {
                (*question).ccw = Ccw::new(command, &raw mut (*question).bytes);
                subchannel.start(&raw const (*question).ccw, 0) == Start::Started
            };
        }
        zarch::diagnose::yield_host();
    }
    Err(Unreachable)
}
