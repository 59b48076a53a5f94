//! Just enough of a TN3270 client to be a harness's 3270 console. It does not look at the screen.
//!
//! It sends a key only when it is read, and the harness has Hercules raise the attention. If a key
//! is sent unasked and meets a write, Hercules drops its attention and does not say so.

use super::Harness;
use super::harness::Offer;
use anyhow::{Context, Result, ensure};
use logic::ebcdic;
use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

// Telnet's codes.
const COMMAND: u8 = 255;
const DO: u8 = 253;
const WILL: u8 = 251;
const BEGIN_OPTION: u8 = 250;
const END_OPTION: u8 = 240;
const END_OF_RECORD: u8 = 239;
const TERMINAL_TYPE: u8 = 24;

/// A key that gets the kernel's attention. Its value is the code that the terminal sends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Enter = 0x7D,
    Clear = 0x6D,
    Pf7 = 0xF7,
    Pf8 = 0xF8,
}

pub struct Terminal {
    stream: TcpStream,
    keyboard: Arc<Mutex<Keyboard>>,
}

/// What the harness shares with the thread that answers the machine.
struct Keyboard {
    /// The last key, with its text. The terminal gives this whenever it is read.
    entered: Vec<u8>,
    state: State,
    /// How many times the machine has erased the screen and drawn it afresh.
    fresh_screens: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// A key has been pressed, and the machine has yet to read it.
    AwaitsRead,
    /// The machine has read the key, and has yet to write to the screen.
    AwaitsWrite,
    Unlocked,
}

/// A port of the loopback interface on which nothing listens at the moment.
pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

impl Harness {
    /// Gives the machine its 3270, and waits until that is ready for a key.
    pub(super) fn connect_3270(&mut self, port: u16) -> Result<()> {
        self.terminal = Some(Terminal::connect(port, self.machine.config().patience())?);
        let screens = |harness: &Self| harness.terminal.as_ref().map_or(0, Terminal::fresh_screens);
        self.expect("the 3270's first screen", |harness| screens(harness) > 0)?;

        // Hyperion can take the end of the negotiation for an empty record, and give that to the
        // first read. So the first key is one that does not matter.
        let before = screens(self);
        self.press_key(Key::Clear, "", |_| false)?;
        self.expect("the 3270 to be cleared", |harness| screens(harness) > before)
    }

    /// Types `text` on the 3270 and presses `key`, unless `interrupted` comes true first.
    pub(super) fn press_key(
        &mut self,
        key: Key,
        text: &str,
        interrupted: fn(&Self) -> bool,
    ) -> Result<Offer> {
        self.terminal.as_ref().context("the machine has no 3270")?.press(key, text);
        self.offer(|machine| machine.controls().raise_3270_attention(), interrupted)
    }

    /// Whether the machine has read the last key, and has written to the screen since.
    pub(super) fn has_answered_key(&self) -> bool {
        self.terminal.as_ref().is_some_and(Terminal::is_unlocked)
    }
}

impl Terminal {
    /// Connects to the machine's own port, and agrees to whatever it asks until it sends a screen.
    fn connect(port: u16, patience: Duration) -> Result<Self> {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_read_timeout(Some(patience))?;
        stream.set_nodelay(true)?;
        negotiate(&mut stream).context("the 3270 cannot connect")?;
        stream.set_read_timeout(None)?;
        let keyboard = Keyboard { entered: Vec::new(), state: State::Unlocked, fresh_screens: 0 };
        let keyboard = Arc::new(Mutex::new(keyboard));
        let (other_end, shared) = (stream.try_clone()?, Arc::clone(&keyboard));
        thread::spawn(move || answer(&other_end, &shared));
        Ok(Self { stream, keyboard })
    }

    fn is_unlocked(&self) -> bool {
        self.keyboard.lock().expect("no holder panics").state == State::Unlocked
    }

    fn fresh_screens(&self) -> usize {
        self.keyboard.lock().expect("no holder panics").fresh_screens
    }

    /// Types `text` on the command line, and presses `key`. That locks the keyboard.
    fn press(&self, key: Key, text: &str) {
        const SET_ADDRESS: u8 = 0x11;
        const ANYWHERE: [u8; 2] = [0x40, 0x40];
        let mut record = vec![key as u8];
        if key != Key::Clear {
            record.extend(ANYWHERE); // the cursor
        }
        if !text.is_empty() {
            record.extend([SET_ADDRESS, ANYWHERE[0], ANYWHERE[1]]);
            record.extend(text.bytes().map(ebcdic::from_ascii));
        }
        record.extend([COMMAND, END_OF_RECORD]);
        let mut keyboard = self.keyboard.lock().expect("no holder panics");
        keyboard.entered = record;
        keyboard.state = State::AwaitsRead;
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

/// Takes all that the machine sends, until the connection ends.
fn answer(mut stream: &TcpStream, keyboard: &Mutex<Keyboard>) -> io::Result<()> {
    const READ_MODIFIED: u8 = 0xF6;
    const WRITE: u8 = 0xF1;
    const ERASE_WRITE: u8 = 0xF5;
    const RESTORE_KEYBOARD: u8 = 0xC2;
    let mut record = Vec::new();
    for byte in BufReader::new(stream).bytes() {
        record.push(byte?);
        if !record.ends_with(&[COMMAND, END_OF_RECORD]) {
            continue;
        }
        let mut keyboard = keyboard.lock().expect("no holder panics");
        match record[..] {
            [READ_MODIFIED, ..] => {
                keyboard.state = State::AwaitsWrite;
                stream.write_all(&keyboard.entered)?;
            }
            [command @ (WRITE | ERASE_WRITE), RESTORE_KEYBOARD, ..] => {
                keyboard.fresh_screens += usize::from(command == ERASE_WRITE);
                if keyboard.state == State::AwaitsWrite {
                    keyboard.state = State::Unlocked;
                }
            }
            _ => {}
        }
        record.clear();
    }
    Ok(())
}

fn negotiate(stream: &mut TcpStream) -> Result<()> {
    loop {
        let mut request = [0; 3];
        stream.read_exact(&mut request)?;
        match request {
            [COMMAND, DO, option] => stream.write_all(&[COMMAND, WILL, option])?,
            [COMMAND, WILL, option] => stream.write_all(&[COMMAND, DO, option])?,
            [COMMAND, BEGIN_OPTION, option] => {
                ensure!(option == TERMINAL_TYPE, "it is asked for option {option}");
                stream.read_exact(&mut request)?; // the rest of the question
                let start = [COMMAND, BEGIN_OPTION, TERMINAL_TYPE, 0];
                stream.write_all(&[&start[..], b"IBM-3278-2", &[COMMAND, END_OPTION]].concat())?;
            }
            _ => return Ok(()),
        }
    }
}
