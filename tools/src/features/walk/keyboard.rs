//! The keys, which are read on a thread of their own so that one can end a wait for the machine.

use crate::host::interrupt;
use anyhow::Result;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use ratatui::crossterm::{cursor, execute};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

/// A key that comes sooner than this after the last was typed ahead, and is not meant to interrupt it.
const TYPING_AHEAD: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    /// Letters are in lower case.
    Key(KeyCode),
    /// The terminal has changed its size.
    Redraw,
    Quit,
}

pub struct Keyboard {
    arrivals: Receiver<io::Result<(Input, Instant)>>,
    /// What has arrived, and has yet to be obeyed.
    waiting: RefCell<VecDeque<io::Result<(Input, Instant)>>>,
    /// What is being obeyed, and since when.
    current: Cell<(Input, Instant)>,
}

impl Keyboard {
    pub fn open() -> Self {
        let (sender, arrivals) = mpsc::channel();
        thread::spawn(move || {
            let mut time = Instant::now();
            loop {
                // Keys that were typed or pasted together have one time, however late each is read.
                let came_with_the_last = event::poll(Duration::ZERO).unwrap_or(false);
                let input = read();
                if !came_with_the_last {
                    time = Instant::now();
                }
                let has_failed = input.is_err();
                if sender.send(input.map(|input| (input, time))).is_err() || has_failed {
                    return;
                }
            }
        });
        Self::of(arrivals)
    }

    fn of(arrivals: Receiver<io::Result<(Input, Instant)>>) -> Self {
        let current = Cell::new((Input::Redraw, Instant::now()));
        Self { arrivals, waiting: RefCell::default(), current }
    }

    /// Waits for the next thing to obey.
    pub fn next(&self) -> Result<Input> {
        let waiting = self.waiting.borrow_mut().pop_front();
        let (input, _) = match waiting {
            Some(input) => input?,
            None => self.arrivals.recv()??,
        };
        self.current.set((input, Instant::now()));
        Ok(input)
    }

    /// Whether a key has been pressed to end the wait for the last. The same key again only takes
    /// its turn, or holding `n` down would get nowhere.
    pub fn interrupts(&self) -> bool {
        let (current, since) = self.current.get();
        let mut waiting = self.waiting.borrow_mut();
        waiting.extend(self.arrivals.try_iter());
        waiting.iter().any(|arrival| match *arrival {
            Ok((Input::Redraw, _)) => false,
            Ok((Input::Quit, _)) | Err(_) => true,
            Ok((key, time)) => key != current && time > since + TYPING_AHEAD,
        })
    }
}

fn read() -> io::Result<Input> {
    loop {
        match event::read()? {
            Event::Key(key) if is_quit(key) => {
                // The emulator itself may have stopped answering.
                interrupt::end_soon(|| {
                    ratatui::restore();
                    let _ = execute!(io::stdout(), cursor::Show);
                });
                return Ok(Input::Quit);
            }
            Event::Key(key) if key.kind != KeyEventKind::Release => {
                let lower = |letter: char| KeyCode::Char(letter.to_ascii_lowercase());
                return Ok(Input::Key(key.code.as_char().map_or(key.code, lower)));
            }
            Event::Resize(..) => return Ok(Input::Redraw),
            _ => {}
        }
    }
}

fn is_quit(key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('c' | 'd') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q')),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_key_that_comes_later_interrupts() {
        let (sender, arrivals) = mpsc::channel();
        let keyboard = Keyboard::of(arrivals);
        let key = |letter| Input::Key(KeyCode::Char(letter));
        let start = Instant::now();
        let later = start + Duration::from_secs(3600);
        for arrival in [(key('n'), start), (key('s'), start), (key('n'), later)] {
            sender.send(Ok(arrival)).unwrap();
        }
        assert!(keyboard.next().unwrap() == key('n'));
        assert!(!keyboard.interrupts());
        sender.send(Ok((key('i'), later))).unwrap();
        assert!(keyboard.interrupts());
        assert!(keyboard.next().unwrap() == key('s'));
    }
}
