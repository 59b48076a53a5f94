//! What couples the emulators of a complex: adapters, and the server of the shared disk.
//! All of it is for a private network, so the ports are fixed.
//!
//! Hercules never takes a reserve back from a system that has died or paused. So each
//! system reaches the server through a relay, which models the control unit's part.

use super::launch;
use crate::emulators::{Config, Event};
use crate::host::Deadline;
use crate::host::process::Process;
use crate::host::temporary::NamelessFile;
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::thread;
use std::time::Duration;

const SERVER_PORT: u16 = 3990;
const RELAY_PORT: u16 = 3991;
const FIRST_ADAPTER_PORT: u16 = 4000;
const MOST_ADAPTERS: u16 = 7000;
/// How long a system may keep the disk without using it.
const LONGEST_HOLD: Duration = Duration::from_millis(500);

// Requests of Hercules's shared-device protocol:
const DISCONNECT: u8 = 0xE1;
const START: u8 = 0xE2;
const END: u8 = 0xE3;
const RESERVE: u8 = 0xE6;
const RELEASE: u8 = 0xE7;
const HEADER: usize = 8;
/// Where a header has the length of what follows.
const LENGTH: usize = 4;
/// In the first byte of an answer: an error, or the device is busy.
const REFUSED: u8 = 0xE0;
/// In the answer to a start: the system is to forget the tracks that follow, or with none, all.
const PURGE: u8 = 0x08;

/// The shared disk, as a system is configured with it.
pub fn client() -> (u16, String) {
    (0x140, format!("3390 127.0.0.1:{RELAY_PORT}:0140"))
}

/// For each end of the nth adapter, the command that attaches it as the device with that number.
pub fn attach_adapter(n: u16, numbers: [u16; 2]) -> [String; 2] {
    let ports = [0, 2].map(|end| FIRST_ADAPTER_PORT + 4 * n + end);
    [0, 1].map(|end| {
        format!("attach {:04X} CTCE {} 127.0.0.1 {}", numbers[end], ports[end], ports[1 - end])
    })
}

/// For each end of the nth adapter, the commands that put it in place of the device with that number.
///
/// On 3.13 an adapter never connects again and cannot safely be detached, so the old one is renumbered.
pub fn adapter(n: u16, numbers: [u16; 2]) -> Result<[[String; 3]; 2]> {
    ensure!(
        n < MOST_ADAPTERS,
        "the complex has used up its {MOST_ADAPTERS} adapters; start it again"
    );
    let (new, old) = (0x4000 + n, 0x8000 + n);
    let attach = attach_adapter(n, [new; 2]);
    Ok([0, 1].map(|end| {
        [
            attach[end].clone(),
            format!("define {:04X} {old:04X}", numbers[end]),
            format!("define {new:04X} {:04X}", numbers[end]),
        ]
    }))
}

/// An emulator that has the disk and runs no program.
pub struct Server {
    _process: Process,
    events: Receiver<Event>,
}

impl Server {
    pub fn start(config: &Config, disk: File) -> Result<Self> {
        let disk = NamelessFile(disk);
        let statements = format!(
            "ARCHMODE z/Arch\nMAINSIZE 2\nNUMCPU 1\nDIAG8CMD disable\nSHCMDOPT disable nodiag8\nSHRDPORT {SERVER_PORT}\n0140 3390 {}\n",
            disk.path()
        );
        let (process, events) =
            launch::start(&config.hercules, &NamelessFile::new(statements.as_bytes())?, &[&disk])?;
        let deadline = Deadline::new(config.patience());
        loop {
            match events.recv_timeout(deadline.next_wait()) {
                Ok(Event::Emulator(line)) if super::has_started(&line) => break,
                Ok(_) => {}
                Err(RecvTimeoutError::Timeout) if !deadline.has_run_out() => {}
                Err(_) => bail!("the disk server did not start"),
            }
        }
        // The relay outlasts its server, and serves the next one in this process.
        static RELAY: std::sync::Once = std::sync::Once::new();
        let mut listening = Ok(());
        RELAY.call_once(|| {
            listening = TcpListener::bind((Ipv4Addr::LOCALHOST, RELAY_PORT)).map(accept)
        });
        listening.context("cannot start the disk's relay")?;
        Ok(Self { _process: process, events })
    }

    pub fn check(&self) -> Result<()> {
        loop {
            match self.events.try_recv() {
                Ok(_) => {}
                Err(TryRecvError::Empty) => return Ok(()),
                Err(TryRecvError::Disconnected) => {
                    bail!("the disk server has ended; the spool is kept, for a warm start")
                }
            }
        }
    }
}

fn accept(listener: TcpListener) {
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|system| _ = thread::spawn(|| relay(system)))
    });
}

/// Passes on one system's requests, and lets go of the disk for it if it falls silent.
fn relay(mut system: TcpStream) -> io::Result<()> {
    let connect = |_| {
        TcpStream::connect((Ipv4Addr::LOCALHOST, SERVER_PORT))
            .inspect_err(|_| thread::sleep(Duration::from_millis(10)))
            .ok()
    };
    let server = (0..1000).find_map(connect).ok_or(ErrorKind::ConnectionRefused)?;
    server.set_nodelay(true)?;
    system.set_nodelay(true)?;
    system.set_read_timeout(Some(LONGEST_HOLD))?;
    let mut link =
        Link { server, header: [0; _], is_active: false, has_reserve: false, was_refused: false };
    let mut request = Vec::new();
    loop {
        match read_message(&mut system, &mut request) {
            Ok(()) if system.write_all(&link.ask(&std::mem::take(&mut request))?).is_ok() => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => link.let_go()?,
            _ => return link.let_go().and_then(|()| link.order(DISCONNECT)),
        }
    }
}

/// Completes `message`, which keeps what has come if the read times out.
fn read_message(stream: &mut TcpStream, message: &mut Vec<u8>) -> io::Result<()> {
    loop {
        let body =
            message.get(..HEADER).map_or(0, |it| u16::from_be_bytes([it[LENGTH], it[LENGTH + 1]]));
        let missing = HEADER + usize::from(body) - message.len();
        if missing == 0 {
            return Ok(());
        } else if Read::take(&mut *stream, missing as u64).read_to_end(message)? < missing {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
}

struct Link {
    server: TcpStream,
    /// Of the system's last request, which names it and the device.
    header: [u8; HEADER],
    is_active: bool,
    has_reserve: bool,
    /// Hercules caches the text of a refusal as if it were the track that it had asked for.
    was_refused: bool,
}

impl Link {
    fn ask(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.header.copy_from_slice(&request[..HEADER]);
        self.server.write_all(request)?;
        read_message(&mut self.server, &mut answer)?;
        match request[0] {
            _ if answer[0] & REFUSED != 0 => self.was_refused = true,
            START if std::mem::take(&mut self.was_refused) => {
                answer.truncate(HEADER);
                (answer[0], answer[LENGTH], answer[LENGTH + 1], self.is_active) =
                    (PURGE, 0, 0, true);
            }
            START | END => self.is_active = request[0] == START,
            RESERVE | RELEASE => self.has_reserve = request[0] == RESERVE,
            _ => {}
        }
        Ok(answer)
    }

    fn order(&mut self, command: u8) -> io::Result<()> {
        let mut request = self.header;
        (request[0], request[1], request[LENGTH], request[LENGTH + 1]) = (command, 0, 0, 0);
        // The system does not see this answer, so it must get the purge with a later one.
        let was_refused = self.was_refused;
        self.ask(&request).map(|_| self.was_refused |= was_refused)
    }

    /// The server then refuses the rest of any channel program that the system was in.
    fn let_go(&mut self) -> io::Result<()> {
        let steps = [
            (START, self.has_reserve && !self.is_active),
            (RELEASE, self.has_reserve),
            (END, self.has_reserve || self.is_active),
        ];
        steps.into_iter().filter(|step| step.1).try_for_each(|(command, _)| self.order(command))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: u8 = 0xE8;
    const GOOD: u8 = 0;
    const ERROR: u8 = 0x80;

    fn message(code: u8) -> [u8; HEADER] {
        [code, 0, 0x01, 0x40, 0, 0, 0, 1]
    }

    /// A link to a stand-in for the server, which has sent these answers in advance.
    fn link_that_hears(answers: &[u8]) -> io::Result<(Link, TcpStream)> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let server = TcpStream::connect(listener.local_addr()?)?;
        let (mut far_end, _) = listener.accept()?;
        for &code in answers {
            far_end.write_all(&message(code))?;
        }
        let link = Link {
            server,
            header: [0; _],
            is_active: false,
            has_reserve: false,
            was_refused: false,
        };
        Ok((link, far_end))
    }

    #[test]
    fn a_system_is_told_once_to_forget_its_tracks_after_a_refusal() -> io::Result<()> {
        let (mut link, _server) = link_that_hears(&[ERROR, GOOD, GOOD, GOOD])?;
        assert_eq!(link.ask(&message(READ))?, message(ERROR));
        assert_eq!(link.ask(&message(START))?, message(PURGE));
        assert_eq!(link.ask(&message(END))?, message(GOOD));
        assert_eq!(link.ask(&message(START))?, message(GOOD));
        Ok(())
    }

    #[test]
    fn the_relays_own_start_does_not_use_up_the_purge() -> io::Result<()> {
        let (mut link, _server) = link_that_hears(&[GOOD, ERROR, GOOD, GOOD, GOOD, GOOD])?;
        link.ask(&message(RESERVE))?;
        link.ask(&message(READ))?;
        // This starts, releases and ends, on the silent system's behalf.
        link.let_go()?;
        assert_eq!(link.ask(&message(START))?, message(PURGE));
        Ok(())
    }
}
