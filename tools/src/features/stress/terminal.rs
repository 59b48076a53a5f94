//! Just enough of a TN3270 client to be a harness's 3270 console. It presses keys, and does not look at the screen.

use anyhow::{Context, Result, ensure};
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
    /// The last record that was sent. A terminal gives it again if it is read again.
    entered: Arc<Mutex<Vec<u8>>>,
}

/// A port of the loopback interface on which nothing listens at the moment.
pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

impl Terminal {
    /// Connects to the machine's own port, and agrees to whatever it asks until it sends a screen.
    pub fn connect(port: u16, patience: Duration) -> Result<Self> {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_read_timeout(Some(patience))?;
        stream.set_nodelay(true)?;
        negotiate(&mut stream).context("the 3270 cannot connect")?;
        stream.set_read_timeout(None)?;
        let entered = Arc::default();
        let (other_end, to_repeat) = (stream.try_clone()?, Arc::clone(&entered));
        thread::spawn(move || answer_reads(&other_end, &to_repeat));
        Ok(Self { stream, entered })
    }

    /// Types `text` on the command line, and presses `key`.
    pub fn press(&mut self, key: Key, text: &str) -> Result<()> {
        const SET_ADDRESS: u8 = 0x11;
        const ANYWHERE: [u8; 2] = [0x40, 0x40];
        let mut record = vec![key as u8];
        if key != Key::Clear {
            record.extend(ANYWHERE); // the cursor
        }
        if !text.is_empty() {
            record.extend([SET_ADDRESS, ANYWHERE[0], ANYWHERE[1]]);
            record.extend(text.bytes().map(ebcdic));
        }
        record.extend([COMMAND, END_OF_RECORD]);
        self.entered.lock().expect("no holder panics").clone_from(&record);
        Ok(self.stream.write_all(&record)?)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

/// Takes all that the machine sends, until the connection ends.
fn answer_reads(mut stream: &TcpStream, entered: &Mutex<Vec<u8>>) -> io::Result<()> {
    const READ_MODIFIED: u8 = 0xF6;
    let mut record = Vec::new();
    for byte in BufReader::new(stream).bytes() {
        record.push(byte?);
        if record == [READ_MODIFIED, COMMAND, END_OF_RECORD] {
            stream.write_all(&entered.lock().expect("no holder panics"))?;
        }
        if record.ends_with(&[COMMAND, END_OF_RECORD]) {
            record.clear();
        }
    }
    Ok(())
}

/// Of a capital letter. Anything else becomes a blank.
fn ebcdic(letter: u8) -> u8 {
    match letter {
        b'A'..=b'I' => 0xC1 + (letter - b'A'),
        b'J'..=b'R' => 0xD1 + (letter - b'J'),
        b'S'..=b'Z' => 0xE2 + (letter - b'S'),
        _ => 0x40,
    }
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
