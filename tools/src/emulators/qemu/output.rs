//! Turns QEMU's console and its log into events.

use crate::emulators::Event;
use crate::formats::Message;
use crate::host::process::lines;
use logic::message::Id;
use std::io::{ErrorKind, Read};
use std::sync::mpsc::{self, Receiver};
use std::thread;

const READ_SIZE: usize = 1 << 16;

/// Disconnects when QEMU ends.
pub fn events(
    console: impl Read + Send + 'static,
    log: impl Read + Send + 'static,
) -> Receiver<Event> {
    let (sender, events) = mpsc::channel();
    let console_sender = sender.clone();
    let console = thread::spawn(move || {
        read_console(console, |line| _ = console_sender.send(console_event(line)));
    });
    thread::spawn(move || {
        let mut crash = Crash::default();
        for line in lines(log) {
            crash.note(&line);
            let _ = sender.send(Event::Emulator(line));
        }
        // The kernel's last lines must come before its wait.
        let _ = console.join();
        crash.wait().map(|wait| sender.send(wait))
    });
    events
}

/// QEMU puts the newline before a line, so nothing marks the end of the latest.
/// But it writes a line's text at once, so a read that empties the pipe ends with a whole one.
fn read_console(mut console: impl Read, mut take: impl FnMut(&[u8])) {
    let mut buffer = vec![0; READ_SIZE];
    let mut text = Vec::new();
    loop {
        let count = match console.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result.unwrap_or(0),
        };
        text.extend(&buffer[..count]);
        let whole = match count {
            READ_SIZE => text.iter().rposition(|&byte| byte == b'\n').unwrap_or(0),
            _ => text.len(),
        };
        let whole: Vec<_> = text.drain(..whole).collect();
        for line in whole.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
            take(line);
        }
        if count == 0 {
            return;
        }
    }
}

fn console_event(line: &[u8]) -> Event {
    // QEMU has another code page, in which both of the kernel's square brackets are a bell.
    let mut brackets = ['[', ']'].into_iter().cycle();
    let mend = |&byte: &u8| match byte {
        0x07 => brackets.next().unwrap_or('?'),
        b'!' => '|',
        b']' => '!',
        b' '..=b'~' => byte.into(),
        _ => '?',
    };
    let line: String = line.trim_ascii_end().iter().map(mend).collect();
    match Id::parse(&line) {
        Some((id, text)) => Event::Message(Message { id, text: text.to_owned() }),
        None => Event::Emulator(line),
    }
}

/// QEMU calls it a crash when the last CPU enters a disabled wait. It names
/// the CPU on one line, and gives the PSW on the next.
#[derive(Default)]
struct Crash {
    cpu: Option<u16>,
    address: Option<u64>,
}

impl Crash {
    fn note(&mut self, line: &str) {
        if let Some((_, rest)) = line.split_once("Guest crashed on cpu ") {
            self.cpu = rest.strip_suffix(": disabled-wait").and_then(|cpu| cpu.parse().ok());
        } else if let Some((_, address)) =
            line.strip_prefix("PSW: ").and_then(|psw| psw.split_once(" 0x"))
        {
            self.address = u64::from_str_radix(address, 16).ok();
        }
    }

    fn wait(&self) -> Option<Event> {
        Some(Event::Wait { cpu: self.cpu?, address: self.address? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_a_full_read_cuts_is_kept_whole() {
        let line = "VMP001I SYSTEM READY";
        let mut seen = Vec::new();
        let console = format!("\n{line}").repeat(10_000);
        read_console(console.as_bytes(), |line| seen.push(line.to_vec()));
        assert!(seen == vec![line.as_bytes(); 10_000]);
    }

    #[test]
    fn the_wait_comes_after_the_last_message() {
        let log =
            "Guest crashed on cpu 1: disabled-wait\nPSW: 0x0002000180000000 0x0000000000000e0d\n";
        let mut events: Vec<_> =
            events(&b"\nVMP003W A\x07B\x07"[..], log.as_bytes()).iter().collect();
        events.retain(|event| !matches!(event, Event::Emulator(_)));
        let message = Event::Message(Message { id: Id::Ending, text: "A[B]".into() });
        assert_eq!(events, [message, Event::Wait { cpu: 1, address: 0xE0D }]);
    }
}
