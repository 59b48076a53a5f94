//! `vs2mp run` at a terminal. One thread edits lines while another attends
//! the machine, so the operator can always type and messages always appear.

use crate::emulators::Failure;
use crate::features::Exit;
use crate::features::console::request::{self, Request};
use crate::features::console::screen::Screen;
use crate::features::console::session::{self, Session};
use crate::features::dump::Dumper;
use crate::host::interrupt;
use crate::machine::Machine;
use anyhow::Result;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread;

pub fn run(machine: Machine, screen: &Screen, dumper: Dumper) -> Result<Exit> {
    screen.say(request::HELP);
    let mut editor = DefaultEditor::new()?;
    // A dumb terminal has no printer, and needs none.
    if let Ok(printer) = editor.create_external_printer() {
        screen.print_through(printer);
    }
    let (sender, requests) = mpsc::channel();
    thread::scope(|scope| {
        let attendant =
            scope.spawn(move || attend(Session::new(machine, screen, dumper), screen, &requests));
        let edited = edit(editor, sender);
        attendant.join().expect("the attendant does not panic")?;
        edited.map(|()| Exit::Passed)
    })
}

fn edit(mut editor: DefaultEditor, requests: Sender<Request>) -> Result<()> {
    loop {
        let lines = match editor.readline("> ") {
            Ok(lines) => lines,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Interrupted) => {
                // The editor has restored the terminal already.
                interrupt::end_soon(|| ());
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        };
        // Pasted text may be several lines.
        for line in lines.replace("\r\n", "\n").trim_end_matches(['\r', '\n']).split(['\r', '\n']) {
            editor.add_history_entry(line)?;
            let Some(request) = Request::parse(line) else { continue };
            let is_last = request.is_last();
            if requests.send(request).is_err() || is_last {
                return Ok(());
            }
        }
    }
}

/// Carries out requests until the operator leaves. It is an error if the system has stopped by then.
/// Until then trouble is only reported, unless the emulator is lost: the operator may want to look round, or IPL.
fn attend(mut console: Session, screen: &Screen, requests: &Receiver<Request>) -> Result<()> {
    let mut queue = VecDeque::new();
    let mut leaving = false;
    let mut was_quiesced = false;
    let mut stopped = None;
    loop {
        match requests.try_recv() {
            Ok(request) => {
                leaving = request.is_last();
                queue.push_back(request);
            }
            Err(TryRecvError::Disconnected) if !leaving || console.is_quiesced() => break,
            Err(_) => (),
        }
        if console.is_quiesced() {
            if !was_quiesced {
                screen.say("vs2mp: 'herc restart' presses the restart key");
            }
            console.restart_timers();
        }
        was_quiesced = console.is_quiesced();

        let request = take_next(&mut queue, &console);
        let is_news = request.is_some() || stopped.is_none();
        let outcome = match request {
            Some(Request::Quit) => break,
            Some(request) => console.perform(request),
            None => console.attend().inspect(|()| stopped = None),
        };
        let Err(error) = outcome else { continue };
        if stopped.is_none() {
            console.dump_after(&error);
        }
        match error.downcast_ref() {
            _ if session::is_end_of_day(&error) => return Ok(()),
            _ if leaving && queue.is_empty() => return Err(error),
            Some(Failure::EmulatorEnded { name, .. }) => {
                screen.say(format_args!("vs2mp: {name} has ended; press Enter"));
                return Err(error);
            }
            Some(Failure::LostWrite { .. }) => {
                screen.say(format_args!("vs2mp: {error}; press Enter"));
                return Err(error);
            }
            Some(Failure::Wait(code)) => {
                if is_news {
                    screen.say(format_args!("vs2mp: {error}; 'ipl' starts it again"));
                }
                stopped = Some(Failure::Wait(*code));
            }
            _ => screen.say(format_args!("vs2mp: {error:#}")),
        }
    }
    stopped.map_or(Ok(()), |failure| Err(failure.into()))
}

/// Requests go in order, except that the ways of mending a stuck system do not wait for it.
fn take_next(queue: &mut VecDeque<Request>, console: &Session) -> Option<Request> {
    if !console.is_busy() && !console.is_waiting() {
        return queue.pop_front();
    }
    let is_urgent = |request: &Request| match request {
        Request::Hercules(_) | Request::Ipl(_) | Request::Dump(_) => true,
        _ => request.is_force() && console.has_settled(),
    };
    queue.remove(queue.iter().position(is_urgent)?)
}
