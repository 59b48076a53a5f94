//! A relay between each system of a complex and the server of the shared disk.
//!
//! Hercules never takes a reserve back from a system that has died or paused.
//! The relay does that, as a real control unit would, when the holder has gone or has been silent
//! for half a second.

use super::shared::SERVER_PORT;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

/// How long a system may keep the disk without using it.
const LONGEST_HOLD: Duration = Duration::from_millis(500);
/// Whether that limit applies, to the systems that connect from now on.
pub static HAS_LIMIT: AtomicBool = AtomicBool::new(true);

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

/// Gives each system that connects a relay of its own, on a thread.
pub fn serve(listener: TcpListener) {
    thread::spawn(move || {
        for system in listener.incoming().flatten() {
            thread::spawn(|| relay(system));
        }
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
    system.set_read_timeout(HAS_LIMIT.load(Relaxed).then_some(LONGEST_HOLD))?;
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

/// One system's connection to the server.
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
    /// Passes a request to the server, notes what the system now holds, and returns the answer.
    fn ask(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        let mut answer = Vec::new();
        self.header.copy_from_slice(&request[..HEADER]);
        self.server.write_all(request)?;
        read_message(&mut self.server, &mut answer)?;
        match request[0] {
            _ if answer[0] & REFUSED != 0 => self.was_refused = true,
            START if std::mem::take(&mut self.was_refused) => {
                answer.truncate(HEADER);
                answer[0] = PURGE;
                answer[LENGTH..LENGTH + 2].fill(0);
                self.is_active = true;
            }
            START | END => self.is_active = request[0] == START,
            RESERVE | RELEASE => self.has_reserve = request[0] == RESERVE,
            _ => {}
        }
        Ok(answer)
    }

    /// Makes a request on the system's behalf.
    fn order(&mut self, command: u8) -> io::Result<()> {
        let mut request = self.header;
        request[0] = command;
        request[1] = 0;
        request[LENGTH..LENGTH + 2].fill(0);
        // The system does not see this answer, so it must get the purge with a later one.
        let was_refused = self.was_refused;
        self.ask(&request)?;
        self.was_refused |= was_refused;
        Ok(())
    }

    /// Gives up the disk for the system. The server then refuses the rest of any channel program that the system was in.
    fn let_go(&mut self) -> io::Result<()> {
        if self.has_reserve {
            // A release is taken only between a start and an end.
            if !self.is_active {
                self.order(START)?;
            }
            self.order(RELEASE)?;
            self.order(END)?;
        } else if self.is_active {
            self.order(END)?;
        }
        Ok(())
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
