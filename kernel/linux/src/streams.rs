//! The standard streams. Output and errors are the job's output, and input is the operator's replies.

use crate::errno::{Answer, EBADF, EINVAL, Failure};
use crate::process::Process;
use crate::user;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};
use core::time::Duration;
use jobs::UserTask;
use logic::command::MAX_COMMAND;
use logic::svc::MAX_TEXT;
use supervisor::dispatch;

const INPUT: u64 = 0;
/// Room for a reply and its newline, in whole doublewords.
pub const INPUT_BYTES: usize = (MAX_COMMAND + 1).next_multiple_of(8);
/// The reply that ends the input, as the card `/*` does in MVS.
const END_OF_INPUT: &[u8] = b"/*";

/// The last line of input. A program may read it in parts, so it is kept in the program's own stack.
pub struct Input {
    address: AtomicU32,
    length: AtomicU8,
    /// How much of it the program has had.
    taken: AtomicU8,
    has_ended: AtomicBool,
    /// Some thread is reading. Only that one uses the other fields.
    is_in_use: AtomicBool,
}

impl Input {
    pub const fn new() -> Self {
        Self {
            address: AtomicU32::new(0),
            length: AtomicU8::new(0),
            taken: AtomicU8::new(0),
            has_ended: AtomicBool::new(false),
            is_in_use: AtomicBool::new(false),
        }
    }

    /// Begins with no line, and [`INPUT_BYTES`] for one at `address`.
    pub fn open(&self, address: u64) {
        self.address.store(address as u32, Release);
        self.length.store(0, Release);
        self.taken.store(0, Release);
        self.has_ended.store(false, Release);
        self.is_in_use.store(false, Release);
    }

    /// Asks the operator for the next line.
    fn refill(&self, task: &UserTask) -> Result<(), Failure> {
        let address = self.address.load(Acquire).into();
        let length = task.read_line(user::area(address, MAX_COMMAND)?)?;
        let mut start = [0; END_OF_INPUT.len()];
        user::fetch_bytes(task.space(), address, &mut start)?;
        if length == start.len() && start == END_OF_INPUT {
            self.has_ended.store(true, Release);
            return Ok(());
        }
        user::store_bytes(task.space(), address + length as u64, b"\n")?;
        self.taken.store(0, Release);
        self.length.store(length as u8 + 1, Release);
        Ok(())
    }

    /// How many bytes of the line are left.
    fn left(&self) -> u8 {
        self.length.load(Acquire).saturating_sub(self.taken.load(Acquire))
    }
}

pub fn is_standard(stream: u64) -> bool {
    stream as u32 <= 2
}

pub fn read(task: &UserTask, stream: u64, address: u64, wanted: u64) -> Answer {
    if stream as u32 as u64 != INPUT {
        return Err(EBADF);
    }
    let input = &Process::of(task).input;
    while input.is_in_use.swap(true, AcqRel) {
        task.may_go_on()?;
        dispatch::sleep(Duration::from_millis(10));
    }
    let answer = take(task, input, address, wanted);
    input.is_in_use.store(false, Release);
    answer
}

/// Gives the program some of the line, or of the next if none of it is left.
fn take(task: &UserTask, input: &Input, address: u64, wanted: u64) -> Answer {
    if wanted > 0 && input.left() == 0 && !input.has_ended.load(Acquire) {
        input.refill(task)?;
    }
    let count = wanted.min(input.left().into());
    let taken = input.taken.load(Acquire);
    let mut buffer = [0; INPUT_BYTES];
    let bytes = &mut buffer[..count as usize];
    user::fetch_bytes(
        task.space(),
        u64::from(input.address.load(Acquire)) + u64::from(taken),
        bytes,
    )?;
    user::store_bytes(task.space(), address, bytes)?;
    input.taken.store(taken.saturating_add(count as u8), Release);
    Ok(count)
}

/// Writes at most [`MAX_TEXT`] bytes, and returns how many. The C library calls again for the rest.
pub fn write(task: &UserTask, stream: u64, address: u64, length: u64) -> Answer {
    if !matches!(stream as u32, 1 | 2) {
        return Err(EBADF);
    }
    let length = length.min(MAX_TEXT as u64);
    if length > 0 {
        task.write(user::area(address, length as usize)?)?;
    }
    Ok(length)
}

/// Writes the parts that a table names, up to one that is too long to be written whole.
pub fn writev(task: &UserTask, stream: u64, table: u64, count: u64) -> Answer {
    const MOST_PARTS: u64 = 1024;
    if count > MOST_PARTS {
        return Err(EINVAL);
    }
    let mut total = 0;
    for n in 0..count {
        let [address, length] = user::fetch(task.space(), table.wrapping_add(16 * n))?;
        let written = write(task, stream, address, length)?;
        total += written;
        if written < length {
            break;
        }
    }
    Ok(total)
}

/// Describes a standard stream as a terminal's line, so that the C library writes each line at once.
pub fn fstatat(task: &UserTask, stream: u64, path: u64, result: u64) -> Answer {
    const CHARACTER_DEVICE: u64 = 0o020_620;
    const PSEUDO_TERMINAL: u64 = 136 << 8;
    let mut first_letter = [0];
    user::fetch_bytes(task.space(), path, &mut first_letter)?;
    if first_letter != [0] {
        return Err(Failure::NotServed);
    }
    if !is_standard(stream) {
        return Err(EBADF);
    }
    let mut status = [0; 18];
    status[2] = 1; // st_nlink
    status[3] = CHARACTER_DEVICE << 32; // st_mode
    status[5] = PSEUDO_TERMINAL; // st_rdev
    status[13] = MAX_TEXT as u64; // st_blksize
    user::store(task.space(), result, status)?;
    Ok(0)
}
