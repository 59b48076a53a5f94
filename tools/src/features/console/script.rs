//! `vs2mp run` with piped input: each line waits for the one before it.

use crate::emulators::Failure;
use crate::features::Exit;
use crate::features::console::request::Request;
use crate::features::console::screen::Screen;
use crate::features::console::session::{self, Session};
use crate::features::console::waits::Wait;
use crate::formats::text::{self, Lines};
use anyhow::{Context, Result, bail};
use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread;

const READ_AHEAD: usize = 64;

pub fn run(mut console: Session, screen: &Screen) -> Result<Exit> {
    match follow(&mut console, screen, &read_lines()) {
        Err(error) if !session::is_end_of_day(&error) => {
            console.dump_after(&error);
            Err(error)
        }
        _ => Ok(screen.verdict()),
    }
}

/// Dumps the machine as the script leaves it, or as it is when it stops or hangs.
pub fn run_and_dump(mut console: Session, screen: &Screen) -> Result<PathBuf> {
    let reason = match follow(&mut console, screen, &read_lines()) {
        Ok(()) if screen.checks().has_given_up => "an expected message has not come".to_owned(),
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
    lines: &Receiver<io::Result<String>>,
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
            console.perform(Request::Wait(Wait::Jobs))?;
        }
        let needs_kernel = matches!(request, Request::Kernel(..) | Request::Quit);
        let may_interrupt = !needs_kernel || request.is_force();
        // The message that is expected may be one that comes in place of the answer.
        let needs_answer = !matches!(request, Request::Wait(Wait::Text(_)));
        while console.is_waiting() || needs_answer && console.is_busy() {
            if console.needs_operator() && !console.is_waiting() {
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
        let line = line.unwrap_or_default();
        screen.checks().next_line(&line)?;
        echo(screen, &line);
        console.perform(request)?;
        // The lines after an `expect` rely on it, so they are not carried out if it fails.
        if !console.await_expected()? {
            return Ok(());
        }
    }
}

/// Reads on a thread of its own, so that messages appear while a slow pipe is silent.
pub fn read_lines() -> Receiver<io::Result<String>> {
    let (sender, lines) = mpsc::sync_channel(READ_AHEAD);
    thread::spawn(move || {
        for line in Lines::new(io::stdin().lock()) {
            if sender.send(line).is_err() {
                return;
            }
        }
    });
    lines
}

/// Shows the start of a script's line, with nothing in it that a terminal would obey.
pub fn echo(screen: &Screen, line: &str) {
    let start = text::without_prompt(line).chars().take(logic::message::MAX_LINE);
    let shown: String =
        start.map(|letter| if letter.is_control() { ' ' } else { letter }).collect();
    screen.say(format_args!("> {shown}"));
}
