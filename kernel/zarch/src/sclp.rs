//! The service-call logical processor (SCLP), or service processor: a small computer beside the
//! CPUs, which knows the machine's configuration and has a line-mode console.
//!
//! A CPU fills in an [`Sccb`] and passes it over. The answer comes later, in the same block, and is
//! announced by an external interruption called a *service signal*. Console lines travel both ways
//! as *events*.

use core::arch::asm;
use core::ops::Range;

/// In a service signal's parameter: there is an event to read.
pub const EVENT_PENDING: u32 = 0x3;

// The types of event: a line from the operator, and a line to the operator.
const OPERATOR_COMMAND: u8 = 0x01;
const MESSAGE: u8 = 0x02;

// Offsets in the block. Every request has a header, which begins with the block's length.
/// The second byte of the response code, which is zero until the request has been carried out.
const RESPONSE: usize = 7;
/// The first event, which begins with its length.
const EVENT: usize = 8;
const EVENT_TYPE: usize = 10;

/// A service-call control block: one request, and then its response.
#[repr(C, align(4096))]
pub struct Sccb([u8; 4096]);

/// What the service processor is asked to do.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Command {
    /// Describe the machine.
    ReadInfo = 0x0002_0001,
    /// The same, on a CPU that is only for Linux (an Integrated Facility for Linux, or IFL), where
    /// `ReadInfo` check-stops the machine. Other CPUs refuse it or do it, so it is the one to try
    /// first.
    ReadInfoForced = 0x0012_0001,
    /// Take the event in the block, such as a line for the console.
    WriteEvent = 0x0076_0005,
    /// Put a pending event in the block, such as a line that the operator has typed.
    ReadEvent = 0x0077_0005,
    /// Note which types of event the program will send and receive.
    WriteEventMask = 0x0078_0005,
}

impl Sccb {
    /// A block with no request in it.
    pub const EMPTY: Self = Self([0; 4096]);

    /// Passes the block to the service processor, by SERVC (service call). Returns false if the
    /// service signal for the last request has not yet been taken, or there is no service
    /// processor.
    ///
    /// # Safety
    /// The block must stay put, below 2 GB, until it has a response.
    pub unsafe fn call(&mut self, command: Command) -> bool {
        let ipm: u32;
        // SAFETY: the service processor stores only into the block, which the caller keeps in
        // place. The assembler has no name for SERVC, so it is written by its operation code.
        unsafe {
            asm!(".insn rre, 0xB2200000, {}, {}", "ipm {}", in(reg) command as u32,
                in(reg_addr) self, lateout(reg) ipm, options(nostack));
        }
        crate::condition_code(ipm) == 0
    }

    /// Whether the request has been carried out, well or badly.
    pub fn has_response(&self) -> bool {
        // SAFETY: a valid reference; volatile because the service processor stores there.
        unsafe { (&raw const self.0[RESPONSE]).read_volatile() != 0 }
    }

    /// Whether the response says that all went well.
    pub fn succeeded(&self) -> bool {
        const READ_COMPLETE: u8 = 0x10;
        const COMPLETE: u8 = 0x20;
        matches!(self.0[RESPONSE], READ_COMPLETE | COMPLETE)
    }

    /// Prepares for [`Command::ReadInfo`] or [`Command::ReadEvent`].
    pub fn prepare_read(&mut self) {
        self.begin(4096);
    }

    /// After [`Command::ReadInfo`]: the size of main storage.
    pub fn storage_bytes(&self) -> usize {
        // Storage comes in equal increments.
        const INCREMENTS: usize = 8;
        const MEGABYTES_IN_EACH: usize = 10;
        // A number that is too large for its field leaves a zero there, and has a wider one.
        const WIDE_MEGABYTES_IN_EACH: Range<usize> = 100..104;
        const WIDE_INCREMENTS: Range<usize> = 104..112;

        let increments = match self.halfword(INCREMENTS) {
            0 => self.number(WIDE_INCREMENTS),
            count => count,
        };
        let megabytes = match self.0[MEGABYTES_IN_EACH] {
            0 => self.number(WIDE_MEGABYTES_IN_EACH),
            size => size.into(),
        };
        increments.saturating_mul(megabytes).saturating_mul(1 << 20)
    }

    /// After [`Command::ReadInfo`]: what the operator gave the IPL, in EBCDIC.
    pub fn load_parameter(&self) -> [u8; 8] {
        const LOAD_PARAMETER: usize = 24;
        core::array::from_fn(|n| self.0[LOAD_PARAMETER + n])
    }

    /// Prepares for [`Command::WriteEventMask`]: commands in, messages out.
    pub fn prepare_line_mode(&mut self) {
        // There are four masks of four bytes, each with a bit for each type of event. The first
        // two are ours to fill in.
        const MASK_LENGTH: usize = 10;
        const RECEIVE_MASK: usize = 12;
        const SEND_MASK: usize = 16;
        const END: usize = 28;
        self.begin(END);
        self.put(MASK_LENGTH, 4);
        self.0[RECEIVE_MASK] = 0x80 >> (OPERATOR_COMMAND - 1);
        self.0[SEND_MASK] = 0x80 >> (MESSAGE - 1);
    }

    /// Prepares for [`Command::WriteEvent`], with one line of EBCDIC.
    pub fn prepare_message(&mut self, line: &[u8]) {
        // The event holds a message data block, which holds a general object and a text object.
        const DATA_BLOCK: usize = 14;
        const GENERAL_OBJECT: usize = 26;
        const TEXT_OBJECT: usize = 82;
        const LINE_FLAGS: usize = 86;
        const TEXT: usize = 92;
        const LAST_LINE: u8 = 0x10;

        let end = TEXT + line.len();
        self.begin(end);
        self.put_header(EVENT..end, usize::from(MESSAGE) << 8);
        self.put_header(DATA_BLOCK..end, 1);
        self.put_header(GENERAL_OBJECT..TEXT_OBJECT, 1);
        self.put_header(TEXT_OBJECT..end, 4);
        // The data block's header goes on with "MDB " in EBCDIC, and its version.
        self.0[DATA_BLOCK + 4..GENERAL_OBJECT].copy_from_slice(b"\xD4\xC4\xC2\x40\0\0\0\x01");
        self.0[LINE_FLAGS] = LAST_LINE;
        self.0[TEXT..end].copy_from_slice(line);
    }

    /// After [`Command::ReadEvent`]: the operator's line, in EBCDIC.
    pub fn operator_command(&self) -> Option<&[u8]> {
        // The text ends the event, after nested headers. Hercules has routing information
        // where QEMU goes straight to the command. QEMU's lengths leave out the text, so the
        // headers cannot be walked; but neither's vary in size.
        const INNER_TYPE: usize = 20;
        const COMMAND: usize = 0x1212;
        const TEXT_IN_QEMU: usize = 30;
        const TEXT_IN_HERCULES: usize = 101;

        let start =
            if self.halfword(INNER_TYPE) == COMMAND { TEXT_IN_QEMU } else { TEXT_IN_HERCULES };
        let is_command = self.succeeded() && self.0[EVENT_TYPE] == OPERATOR_COMMAND;
        let text = self.0.get(start..EVENT + self.halfword(EVENT))?;
        is_command.then_some(text)
    }

    /// Clears what is left of the last request's headers, and sets the block's length.
    fn begin(&mut self, length: usize) {
        self.0[..256].fill(0);
        self.put(0, length);
    }

    /// Begins one of an event's nested parts, with its length and its type.
    fn put_header(&mut self, part: Range<usize>, kind: usize) {
        self.put(part.start, part.end - part.start);
        self.put(part.start + 2, kind);
    }

    fn put(&mut self, at: usize, halfword: usize) {
        self.0[at..at + 2].copy_from_slice(&(halfword as u16).to_be_bytes());
    }

    fn number(&self, field: Range<usize>) -> usize {
        self.0[field].iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
    }

    fn halfword(&self, at: usize) -> usize {
        usize::from(u16::from_be_bytes([self.0[at], self.0[at + 1]]))
    }
}
