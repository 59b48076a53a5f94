//! Ctrl-C, where the terminal passes it on as a key. Elsewhere it is a signal, and ends the command at once.

use std::time::Duration;
use std::{process, thread};

/// Time enough for a command that is not waiting for anything to end in its usual way.
const GRACE: Duration = Duration::from_millis(400);

/// Makes sure that the command ends, whatever it is waiting for. Its emulator ends with it.
pub fn end_soon(restore_terminal: fn()) {
    thread::spawn(move || {
        thread::sleep(GRACE);
        restore_terminal();
        process::exit(0);
    });
}
