//! The 3270 console. A 3270 is IBM's display terminal, with 24 rows of 80 characters.
//!
//! This file has its task, which redraws the screen and takes the operator's commands. [`panel`]
//! says what is on the screen, [`history`] keeps the messages, and [`stream`] talks to the device.
//!
//! It shows copies of the messages, so a terminal that is slow, frozen or gone holds up nothing.

mod history;
mod panel;
mod stream;

use core::time::Duration;
use ios::DISPLAY;
use ios::Execute;
use logic::ebcdic;
use logic::line::Line;
use logic::name::Name;
use logic::tod;
use stream::{ERASE_WRITE, Input, Stream, WRITE};
use supervisor::console::accept_from_task;
use supervisor::io::{self, Activity, Attachment, Fault};
use supervisor::recovery::Progress;
use supervisor::{clock, dispatch, wto};
use upper_logic::disk::checksum;

/// How often the screen is brought up to date, if nothing wakes the task sooner.
const REFRESH: Duration = Duration::from_millis(250);

/// Its one step is accepting the command that the operator has entered. So a command that is read
/// again, after the loss of a CPU, is still carried out only once.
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

/// Whether the machine has a 3270.
pub fn is_present() -> bool {
    DISPLAY.is_present()
}

/// K: clears the messages from the screen. PF7 still shows them.
pub fn erase() {
    history::erase();
    DISPLAY.wake_driver();
}

/// The whole of the display's task. Each turn of the loop serves one connection of a terminal.
fn serve() {
    DISPLAY.drive();
    loop {
        // When a terminal connects, Hercules gives the status "device end", which counts as a new
        // attachment. Once it has gone, the next command fails with "unit check".
        let connection = DISPLAY.attachment();
        let fault = serve_until_fault(connection);
        DISPLAY.forget_attention();
        let is_frozen = fault == Fault::Stuck;
        if is_frozen {
            wto!(
                DeviceFailed,
                "the terminal at {DISPLAY} takes no output, and is left alone until it does"
            );
        }
        // Wait until a frozen terminal has taken its output, or another has connected.
        loop {
            let is_busy = DISPLAY.look() == Ok(Activity::Busy);
            if !is_busy && (is_frozen || DISPLAY.attachment() != connection) {
                break;
            }
            history::take_in();
            dispatch::await_notification(None);
        }
    }
}

fn serve_until_fault(connection: Attachment) -> Fault {
    let mut screen = Screen::default();
    loop {
        history::take_in();
        if let Err(fault) = screen.update(connection) {
            return fault;
        }
        dispatch::await_notification(Some(clock::steady() + tod::units(REFRESH)));
    }
}

impl Screen {
    /// Obeys any key that the operator has pressed, and redraws the screen if it has changed.
    fn update(&mut self, connection: Attachment) -> Result<(), Fault> {
        DISPLAY.settle()?;
        // SAFETY: only the display's task comes here, and `settle` has just found the device idle.
        let stream = unsafe { Stream::get() };
        if !DISPLAY.is_online() {
            DISPLAY.forget_attention();
            self.shown = None;
            return Ok(());
        }
        if DISPLAY.has_attention() {
            let input = stream.read(connection)?;
            self.obey(input);
            // The attention is forgotten only now, so that the input is read again if this CPU
            // dies. It cannot change meanwhile, as the keyboard is locked.
            DISPLAY.forget_attention();
        }
        ENTERED.reset();

        stream.begin_write();
        panel::draw(&mut self.back, |text, is_bright| stream.put_row(text, is_bright));
        let sum = Some(checksum(stream.bytes()));
        if self.shown.is_none() {
            // The last two rows are the command line. Only this write touches them, so the others
            // do not disturb what the operator is typing.
            const _: () = assert!(panel::ROWS == 22);
            stream.put_command_line();
            stream.run(ERASE_WRITE, connection)?;
        } else if self.shown != sum {
            stream.run(WRITE, connection)?;
        }
        self.shown = sum;
        Ok(())
    }

    /// Scrolls, or passes a command on. Any key but the two that scroll brings a fresh screen.
    fn obey(&mut self, input: Input<'_>) {
        match input {
            Input::Older => self.scroll(self.back + panel::MESSAGE_ROWS),
            Input::Newer => self.scroll(self.back.saturating_sub(panel::MESSAGE_ROWS)),
            Input::Command(text) => {
                let ascii = text.iter().copied().map(ebcdic::to_ascii);
                let echo: Line = b"> ".iter().copied().chain(ascii).collect();
                history::add(&echo);
                accept_from_task(text, ENTERED.step(1));
                *self = Self::default();
            }
            Input::Other => *self = Self::default(),
        }
    }

    /// Scrolls to `back` rows before the newest. The keyboard stays locked until the next write,
    /// so the checksum is spoilt to bring one about even if the panel stays the same.
    fn scroll(&mut self, back: usize) {
        self.shown = self.shown.map(|sum| !sum);
        self.back = back;
    }
}
