//! Talking to gdb, and looking at the machine in between while that runs.

use crate::emulators::Failure;
use anyhow::{Error, Result, anyhow};
use gdbstub::arch::Arch;
use gdbstub::conn::Connection;
use gdbstub::stub::state_machine::GdbStubStateMachine as State;
use gdbstub::stub::{DisconnectReason, GdbStub, GdbStubError, MultiThreadStopReason};
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, outputln};
use gdbstub::target::{Target, TargetError};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// How long the machine runs between two looks for a CPU at a trap.
const GLANCE: Duration = Duration::from_millis(2);

pub type StopReason = MultiThreadStopReason<u64>;

/// What gdb can be connected to: the whole machine, or one job.
pub trait Session: Target<Arch: Arch<Usize = u64>, Error = Error> {
    /// Goes on with what gdb has last asked for, for a short while. Tells why that is over, if it is.
    fn pursue(&mut self) -> Result<Option<StopReason>>;
    /// Stops it, for Ctrl-C.
    fn interrupt(&mut self) -> Result<StopReason>;
    /// The lines that gdb is to print.
    fn take_output(&mut self) -> Vec<String>;
}

/// A failure of the emulator ends the session. Any other error only refuses gdb's request.
pub fn refusal(error: Error) -> TargetError<Error> {
    if error.is::<Failure>() { TargetError::Fatal(error) } else { TargetError::NonFatal }
}

/// Prints the `reply` to a `monitor` command. Its error is printed too, unless the emulator has failed.
pub fn print_reply(reply: Result<Vec<String>>, mut output: ConsoleOutput<'_>) -> Result<()> {
    let lines = match reply {
        Ok(lines) => lines,
        Err(error) => match error.downcast_ref() {
            None | Some(Failure::Wait(_)) => vec![format!("vs2mp: {error:#}")],
            Some(_) => return Err(error),
        },
    };
    for line in lines {
        outputln!(output, "{line}");
        output.flush();
    }
    Ok(())
}

/// Answers gdb until it goes away.
pub fn serve(debuggee: &mut impl Session, socket: UnixStream) -> Result<()> {
    let link = Link { socket: BufReader::new(socket), unsent: Vec::new() };
    let mut state = GdbStub::new(link).run_state_machine(debuggee).map_err(explain)?;
    loop {
        let next = match state {
            State::Idle(mut stub) => match stub.borrow_conn().receive(None)? {
                Input::Byte(byte) => stub.incoming_data(debuggee, byte),
                Input::Nothing => Ok(stub.into()),
                Input::End => return Ok(()),
            },
            State::Running(mut stub) => {
                let stop = debuggee.pursue()?;
                stub.borrow_conn().show_output(debuggee.take_output());
                match stop {
                    Some(stop) => stub.report_stop(debuggee, stop),
                    None => match stub.borrow_conn().receive(Some(GLANCE))? {
                        Input::Byte(byte) => stub.incoming_data(debuggee, byte),
                        Input::Nothing => Ok(stub.into()),
                        Input::End => return Ok(()),
                    },
                }
            }
            State::CtrlCInterrupt(stub) => {
                let stop = debuggee.interrupt()?;
                stub.interrupt_handled(debuggee, Some(stop))
            }
            State::Disconnected(mut stub) => {
                // gdb expects an answer to its `kill`, which the crate does not give.
                if matches!(stub.get_reason(), DisconnectReason::Kill) {
                    stub.borrow_conn().send_packet("OK");
                }
                Ok(stub.return_to_idle())
            }
        };
        state = next.map_err(explain)?;
    }
}

fn explain(error: GdbStubError<Error, io::Error>) -> Error {
    let text = error.to_string();
    error.into_target_error().unwrap_or_else(|| anyhow!("cannot talk to gdb: {text}"))
}

enum Input {
    Byte(u8),
    Nothing,
    /// gdb has closed its end.
    End,
}

struct Link {
    socket: BufReader<UnixStream>,
    /// The crate writes a byte at a time. They are sent a packet at a time.
    unsent: Vec<u8>,
}

impl Link {
    fn receive(&mut self, limit: Option<Duration>) -> io::Result<Input> {
        self.send();
        if self.socket.buffer().is_empty() {
            // Some systems refuse this once the other end is closed. The read then says so at once.
            let _ = self.socket.get_ref().set_read_timeout(limit);
        }
        let mut byte = [0];
        match self.socket.read(&mut byte) {
            Ok(0) => Ok(Input::End),
            Ok(_) => Ok(Input::Byte(byte[0])),
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(Input::Nothing),
                ErrorKind::ConnectionReset => Ok(Input::End),
                _ => Err(error),
            },
        }
    }

    /// Has gdb print the kernel's messages. It takes such packets only while it waits for a stop.
    fn show_output(&mut self, lines: Vec<String>) {
        for line in lines {
            let digits: String = (line + "\n").bytes().map(|byte| format!("{byte:02x}")).collect();
            self.send_packet(&format!("O{digits}"));
        }
    }

    fn send_packet(&mut self, text: &str) {
        let checksum = text.bytes().fold(0, u8::wrapping_add);
        self.unsent.extend(format!("${text}#{checksum:02x}").bytes());
        self.send();
    }

    /// A write fails only if gdb has gone, and the next read tells of that.
    fn send(&mut self) {
        let _ = Write::write_all(self.socket.get_mut(), &self.unsent);
        self.unsent.clear();
    }
}

impl Connection for Link {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.unsent.push(byte);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.send();
        Ok(())
    }
}
