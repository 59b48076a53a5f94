//! Taking a file or a port that another launcher may have.
//!
//! When a launcher is killed, its emulator lasts a moment longer, and keeps its locks and ports.

use crate::host::Deadline;
use std::io::{self, ErrorKind};
use std::thread;
use std::time::Duration;

/// What is not given up in this time is really in use.
const TIME_TO_LET_GO: Duration = Duration::from_secs(2);

/// Calls `take` again, for a little while, if it finds a file locked or a port in use.
pub fn once_free<T>(mut take: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Deadline::new(TIME_TO_LET_GO);
    let is_in_use = |kind| matches!(kind, ErrorKind::WouldBlock | ErrorKind::AddrInUse);
    loop {
        match take() {
            Err(error) if is_in_use(error.kind()) && !deadline.has_run_out() => {}
            outcome => return outcome,
        }
        thread::sleep(Duration::from_millis(5));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::{Ipv4Addr, TcpListener};

    #[test]
    fn a_port_is_taken_when_its_holder_has_gone() -> io::Result<()> {
        let holder = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let address = holder.local_addr()?;
        let mut holder = Some(holder);
        once_free(|| TcpListener::bind(address).inspect_err(|_| holder = None))?;
        assert!(holder.is_none());
        Ok(())
    }
}
