//! Standard output and standard error, for every command.
//!
//! The standard library's `println!` and `eprintln!` panic if a write fails. The two macros
//! here take their place in the whole library.

use std::io::{self, ErrorKind, Write};
use std::process;

/// The exit status when the system, the emulator or a file has failed.
pub const TROUBLE: u8 = 3;
/// What a shell reports for a process that SIGPIPE ended.
const BROKEN_PIPE: i32 = 141;

/// As [`or_exit`], with a newline.
macro_rules! println {
    () => { $crate::host::print::or_exit("\n") };
    ($($text:tt)+) => { $crate::host::print::or_exit(&(format!($($text)+) + "\n")) };
}

/// If standard error cannot be written, there is nowhere to say so.
macro_rules! eprintln {
    ($($text:tt)*) => { _ = std::io::Write::write_all(&mut std::io::stderr(), (format!($($text)*) + "\n").as_bytes()) };
}

/// Ends the command quietly if its reader has gone, as `head` does when it has seen enough.
pub fn or_exit(text: &str) {
    if !if_read(text) {
        process::exit(BROKEN_PIPE);
    }
}

/// As [`or_exit`], for bytes that need not be text, and for either stream.
pub fn bytes_or_exit(mut stream: impl Write, bytes: &[u8]) {
    if !was_read(stream.write_all(bytes).and_then(|()| stream.flush())) {
        process::exit(BROKEN_PIPE);
    }
}

/// Returns false if the reader has gone. Any other failure, such as a full disk, ends the command.
pub fn if_read(text: &str) -> bool {
    let mut output = io::stdout().lock();
    was_read(output.write_all(text.as_bytes()).and_then(|()| output.flush()))
}

/// As [`if_read`], for what a library has written.
pub fn was_read(written: io::Result<()>) -> bool {
    match written {
        Ok(()) => true,
        Err(error) if error.kind() == ErrorKind::BrokenPipe => false,
        Err(error) => {
            eprintln!("vs2mp: cannot write to standard output: {error}");
            process::exit(TROUBLE.into())
        }
    }
}
