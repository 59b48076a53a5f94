//! The 3270 console: its task, and its data stream.
//!
//! It shows copies of the messages, so a terminal that is slow, frozen or gone holds up nothing.

mod panel;

use core::cell::UnsafeCell;
use core::time::Duration;
use logic::disk::checksum;
use logic::line::Line;
use logic::name::Name;
use logic::tod;
use panel::{COLUMNS, ROWS};
use supervisor::console::accept_from_task;
use supervisor::console::copies::DISPLAY;
use supervisor::io::{self, Fault};
use supervisor::recovery::Progress;
use supervisor::{clock, dispatch, wto};
use zarch::channel::Ccw;
use zarch::ebcdic;

const WRITE: u8 = 0x01;
const ERASE_WRITE: u8 = 0x05;
const READ_MODIFIED: u8 = 0x06;
// In the data stream:
const RESTORE_KEYBOARD: u8 = 0xC2;
const SET_ADDRESS: u8 = 0x11;
const INSERT_CURSOR: u8 = 0x13;
const START_FIELD: u8 = 0x1D;
const UNPROTECTED: u8 = 0x40;
const PROTECTED: u8 = 0x60;
const PROTECTED_BRIGHT: u8 = 0xE8;
// Attention keys:
const ENTER: u8 = 0x7D;
const PF7: u8 = 0xF7;
const PF8: u8 = 0xF8;

const REFRESH: Duration = Duration::from_millis(250);

struct Channel {
    ccw: Ccw,
    bytes: [u8; 2048],
    length: usize,
}

struct Static(UnsafeCell<Channel>);
// SAFETY: only the display's task uses it.
unsafe impl Sync for Static {}

static CHANNEL: Static =
    Static(UnsafeCell::new(Channel { ccw: Ccw::NONE, bytes: [0; _], length: 0 }));

/// Its one step is accepting the command that the operator has entered.
static ENTERED: Progress = Progress::new();

/// What the terminal is thought to show.
#[derive(Default)]
struct Screen {
    /// A checksum of the panel. `None` if the whole screen must be drawn.
    shown: Option<u32>,
    /// How many rows of messages it has been scrolled back.
    back: usize,
}

/// Gives the 3270 its task, if the machine has one, and has that task look at it again.
pub fn after_scan() {
    if DISPLAY.is_present() {
        io::start_task(const { Name::new("DISPLAY") }, serve);
    }
    DISPLAY.wake_driver();
}

fn serve() {
    DISPLAY.drive();
    loop {
        let (connection, mut screen) = (DISPLAY.attachment(), Screen::default());
        // Hercules gives device end when a terminal connects, and unit check once it has gone.
        let ended = loop {
            panel::take_in();
            match screen.attend(connection) {
                Ok(()) => dispatch::await_wakeup(Some(clock::steady() + tod::units(REFRESH))),
                Err(why) => break why,
            }
        };
        DISPLAY.forget_attention();
        let is_frozen = ended == Fault::Stuck;
        if is_frozen {
            wto!(
                DeviceFailed,
                "the terminal at {DISPLAY} takes no output, and is left alone until it does"
            );
        }
        while DISPLAY.look() == Ok(true) || !is_frozen && DISPLAY.attachment() == connection {
            panel::take_in();
            dispatch::await_wakeup(None);
        }
    }
}

impl Screen {
    fn attend(&mut self, connection: io::Attachment) -> Result<(), Fault> {
        DISPLAY.settle()?;
        // SAFETY: this is the display's task, and the device is idle except inside `run`.
        let channel = unsafe { &mut *CHANNEL.0.get() };
        if !DISPLAY.is_online() {
            DISPLAY.forget_attention();
            self.shown = None;
            return Ok(());
        }
        if DISPLAY.has_attention() {
            channel.length = channel.bytes.len();
            let length = channel.run(READ_MODIFIED, connection)?;
            self.obey(&channel.bytes[..length]);
            // Only now, so that it is read again if this CPU dies. The keyboard is locked meanwhile.
            DISPLAY.forget_attention();
        }
        ENTERED.reset();
        channel.length = 0;
        channel.put([RESTORE_KEYBOARD, SET_ADDRESS, 0, 0]);
        panel::draw(&mut self.back, |text, is_bright| {
            channel.put([START_FIELD, if is_bright { PROTECTED_BRIGHT } else { PROTECTED }]);
            let padded = text.iter().copied().chain([b' '; COLUMNS]).take(COLUMNS - 1);
            channel.put(padded.map(ebcdic::from_ascii));
        });
        let sum = Some(checksum(&channel.bytes[..channel.length]));
        if self.shown.is_none() {
            // The rest of the screen is the command line, which a plain write leaves as it is.
            const _: () = assert!(ROWS == 22);
            channel.put([START_FIELD, PROTECTED_BRIGHT]);
            channel.put(b"==>".map(ebcdic::from_ascii));
            channel.put([START_FIELD, UNPROTECTED, INSERT_CURSOR]);
            channel.run(ERASE_WRITE, connection)?;
        } else if self.shown != sum {
            channel.run(WRITE, connection)?;
        }
        self.shown = sum;
        Ok(())
    }

    /// Inbound data is the key, the cursor's address, and the command line's address and text.
    fn obey(&mut self, input: &[u8]) {
        match *input {
            [PF7, ..] => return self.scroll(self.back + panel::MESSAGE_ROWS),
            [PF8, ..] => return self.scroll(self.back.saturating_sub(panel::MESSAGE_ROWS)),
            [ENTER, _, _, SET_ADDRESS, _, _, ref text @ ..] if !text.is_empty() => {
                let echo: Line = b"> "
                    .iter()
                    .copied()
                    .chain(text.iter().copied().map(ebcdic::to_ascii))
                    .collect();
                panel::add(&echo);
                accept_from_task(text, ENTERED.step(1));
            }
            _ => {}
        }
        *self = Self::default();
    }

    /// The keyboard stays locked until the next write, so there must be one.
    fn scroll(&mut self, back: usize) {
        *self = Self { shown: self.shown.map(|sum| !sum), back };
    }
}

impl Channel {
    fn put(&mut self, bytes: impl IntoIterator<Item = u8>) {
        for (place, byte) in self.bytes[self.length..].iter_mut().zip(bytes) {
            *place = byte;
            self.length += 1;
        }
    }

    /// Returns how many bytes were moved.
    fn run(&mut self, command: u8, connection: io::Attachment) -> Result<usize, Fault> {
        self.ccw = Ccw::new(command, &raw mut self.bytes[..self.length]);
        // SAFETY: the CCW and its data are static.
        let status = unsafe { DISPLAY.execute(&self.ccw, 0, io::token(), Some(connection))? };
        match status.is_clean() {
            true => Ok(self.length.saturating_sub(status.residual())),
            false if status.was_cleared() => Err(Fault::Stuck),
            false => Err(Fault::NotReady),
        }
    }
}
