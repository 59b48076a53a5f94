//! `vs2mp run` with piped input: each line waits for the one before it.

use crate::emulators::Failure;
use crate::features::Exit;
use crate::features::console::request::Request;
use crate::features::console::screen::Screen;
use crate::features::console::session::{self, Session};
use anyhow::{Context, Result, bail};
use std::io::{self, BufRead};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread;

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();
const READ_AHEAD: usize = 64;

pub fn run(mut console: Session, screen: &Screen) -> Result<Exit> {
    match follow(&mut console, screen, &read_lines()) {
        Err(error) if !session::is_end_of_day(&error) => {
            console.dump_after(&error);
            Err(error)
        }
        _ => Ok(console.verdict()),
    }
}

/// Dumps the machine as the script leaves it, or as it is when it stops or hangs.
pub fn run_and_dump(mut console: Session, screen: &Screen) -> Result<PathBuf> {
    let reason = match follow(&mut console, screen, &read_lines()) {
        Ok(()) => "the script has ended".to_owned(),
        Err(error) if error.is::<Failure>() => error.to_string(),
        Err(error) => return Err(error),
    };
    console.dump(None, &reason)
}

/// Carries out the lines in order. Each waits for the last, unless it may be what mends a stuck system.
fn follow(
    console: &mut Session,
    screen: &Screen,
    lines: &Receiver<io::Result<Vec<u8>>>,
) -> Result<()> {
    // Whether a Hercules command, such as restart, has followed the last kernel command.
    let mut intervened = false;
    loop {
        let line = match lines.try_recv() {
            Ok(line) => Some(line.context("cannot read the script")?),
            Err(TryRecvError::Disconnected) => None,
            Err(TryRecvError::Empty) => {
                console.attend()?;
                continue;
            }
        };
        let Some(request) = line.as_deref().map_or(Some(Request::Quit), Request::parse) else {
            continue;
        };

        if request == Request::Quit && line.is_none() {
            console.perform(Request::WaitForJobs)?;
        }
        let needs_kernel = matches!(request, Request::Kernel(..) | Request::Quit);
        let may_interrupt = !needs_kernel || request.is_force();
        while console.is_paused() || console.is_busy() {
            if console.needs_operator() && !console.is_paused() {
                match request {
                    Request::Quit if console.is_quiesced() && !intervened => return Ok(()),
                    Request::Kernel(..) if console.is_quiesced() && !intervened => {
                        bail!("the system is quiesced, so the script needs 'herc restart' here")
                    }
                    _ if may_interrupt => break,
                    _ => (),
                }
            }
            console.attend()?;
        }

        match request {
            Request::Quit => return Ok(()),
            Request::Kernel(..) => intervened = false,
            Request::Hercules(_) => intervened = true,
            _ => (),
        }
        screen.say(format_args!("> {}", printable(&line.unwrap_or_default())));
        console.perform(request)?;
    }
}

/// Reads on a thread of its own, so that messages appear while a slow pipe is silent.
pub fn read_lines() -> Receiver<io::Result<Vec<u8>>> {
    let (sender, lines) = mpsc::sync_channel(READ_AHEAD);
    thread::spawn(move || {
        let tidy = |line: Vec<u8>| {
            let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line);
            line.strip_suffix(b"\r").unwrap_or(line).to_vec()
        };
        for line in io::stdin().lock().split(b'\n') {
            if sender.send(line.map(tidy)).is_err() {
                return;
            }
        }
    });
    lines
}

/// The start of a line, with nothing in it that a terminal would obey.
fn printable(line: &[u8]) -> String {
    let text = String::from_utf8_lossy(line);
    let characters = text.chars().take(logic::message::MAX_LINE);
    characters.map(|c| if c.is_control() { ' ' } else { c }).collect()
}
