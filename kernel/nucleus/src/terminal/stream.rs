//! The 3270's data stream: the bytes that draw on its screen, and those that come back.
//!
//! The screen is made of *fields*. Each begins with an attribute, which takes up one position and
//! says whether the field is bright and whether the operator can type in it. Typing changes only
//! the terminal's own copy. The system hears nothing until an *attention* key, such as Enter.

use super::panel::COLUMNS;
use core::cell::UnsafeCell;
use ios::DISPLAY;
use ios::Execute;
use logic::ebcdic;
use supervisor::io::{self, Attachment, Fault};
use zarch::channel::Ccw;

// Channel commands:
/// Writes over what is on the screen.
pub const WRITE: u8 = 0x01;
/// Clears the screen, and then writes.
pub const ERASE_WRITE: u8 = 0x05;
/// Reads which key was pressed, and the fields that have been typed in.
const READ_MODIFIED: u8 = 0x06;

/// The first byte of a write. This one unlocks the keyboard, which an attention key has locked.
const RESTORE_KEYBOARD: u8 = 0xC2;
// Orders, which can come among the text:
const SET_ADDRESS: u8 = 0x11;
const INSERT_CURSOR: u8 = 0x13;
const START_FIELD: u8 = 0x1D;
// A field's attributes. The operator can type only in one that is unprotected.
const UNPROTECTED: u8 = 0x40;
const PROTECTED: u8 = 0x60;
const PROTECTED_BRIGHT: u8 = 0xE8;
// Attention keys. PF is for program function.
const ENTER: u8 = 0x7D;
const PF7: u8 = 0xF7;
const PF8: u8 = 0xF8;

/// What the operator has asked for with an attention key.
pub enum Input<'a> {
    /// PF7: show older messages.
    Older,
    /// PF8: show newer messages.
    Newer,
    /// Enter, with this text on the command line. It is in EBCDIC, IBM's character code.
    Command(&'a [u8]),
    /// Any other key, or Enter with no text.
    Other,
}

/// The bytes of one read or write, and the CCW (channel command word) that moves them.
pub struct Stream {
    ccw: Ccw,
    bytes: [u8; 2048],
    length: usize,
}

struct StreamCell(UnsafeCell<Stream>);
// SAFETY: it is reached only through `Stream::get`, whose caller promises to be its only user.
unsafe impl Sync for StreamCell {}

/// It is static, as the channel may still be using it after its task has lost its stack.
static STREAM: StreamCell =
    StreamCell(UnsafeCell::new(Stream { ccw: Ccw::NONE, bytes: [0; _], length: 0 }));

impl Stream {
    /// The one stream.
    ///
    /// # Safety
    /// The caller must be the display's task, with no other reference to the stream, and the
    /// device must be idle.
    pub unsafe fn get() -> &'static mut Self {
        // SAFETY: by the caller's promise, neither a task nor the channel is using it.
        unsafe { &mut *STREAM.0.get() }
    }

    /// Reads what the operator has entered.
    pub fn read(&mut self, connection: Attachment) -> Result<Input<'_>, Fault> {
        self.length = self.bytes.len();
        let length = self.run(READ_MODIFIED, connection)?;
        // The key, two bytes of the cursor's address, and then the command line's address and text.
        Ok(match self.bytes[..length] {
            [PF7, ..] => Input::Older,
            [PF8, ..] => Input::Newer,
            [ENTER, _, _, SET_ADDRESS, _, _, ref text @ ..] if !text.is_empty() => {
                Input::Command(text)
            }
            _ => Input::Other,
        })
    }

    /// Begins a write, at the top left of the screen.
    pub fn begin_write(&mut self) {
        self.length = 0;
        self.put([RESTORE_KEYBOARD, SET_ADDRESS, 0, 0]);
    }

    /// Adds a whole row, as one protected field. The ASCII `text` is cut or padded to fit.
    pub fn put_row(&mut self, text: &[u8], is_bright: bool) {
        self.put([START_FIELD, if is_bright { PROTECTED_BRIGHT } else { PROTECTED }]);
        let padded = text.iter().copied().chain([b' '; COLUMNS]).take(COLUMNS - 1);
        self.put(padded.map(ebcdic::from_ascii));
    }

    /// Adds a prompt, and makes the rest of the screen a field to type in, with the cursor.
    pub fn put_command_line(&mut self) {
        self.put([START_FIELD, PROTECTED_BRIGHT]);
        self.put(b"==>".map(ebcdic::from_ascii));
        self.put([START_FIELD, UNPROTECTED, INSERT_CURSOR]);
    }

    fn put(&mut self, bytes: impl IntoIterator<Item = u8>) {
        for (place, byte) in self.bytes[self.length..].iter_mut().zip(bytes) {
            *place = byte;
            self.length += 1;
        }
    }

    /// All that has been added since the write was begun.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// Gives the terminal `command`, waits, and returns how many bytes were moved. It fails if
    /// the terminal is no longer the one of `connection`.
    pub fn run(&mut self, command: u8, connection: Attachment) -> Result<usize, Fault> {
        self.ccw = Ccw::new(command, &raw mut self.bytes[..self.length]);
        // SAFETY: the CCW and its data are in `STREAM`, which is static. If this fails while the
        // channel still has them, the next `Stream::get` must wait for the device to be idle.
        let status = unsafe { DISPLAY.execute(&self.ccw, 0, io::token(), Some(connection))? };
        if status.is_clean() {
            Ok(self.length.saturating_sub(status.residual()))
        } else if status.was_cleared() {
            Err(Fault::Stuck)
        } else {
            Err(Fault::NotReady)
        }
    }
}
