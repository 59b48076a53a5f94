//! Control messages, over a channel-to-channel adapter to each system and another from it.
//!
//! A message has the receiver look at the spool at once. One that is lost costs only time,
//! as every system looks at each beat, so nothing here ever waits.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use ios::{ADAPTERS, Device};
use logic::spool::{Index, MAX_SYSTEMS, State};
use zarch::channel::Ccw;

const WRITE: u8 = 0x01;
const READ: u8 = 0x02;
const NO_OPERATION: u8 = 0x03;
const SENSE_COMMAND: u8 = 0x14;

/// A message is one of these, and a job's number or zero.
#[derive(Clone, Copy)]
enum Kind {
    Hello = 1,
    Run,
    Cancel,
    Ended,
    Changed,
}

struct End {
    /// The token of the command in hand, or zero. Its last byte is that command, so one store changes both.
    token: AtomicU64,
    /// The attachment over which a message last passed, and how many have.
    proven: AtomicU64,
    messages: AtomicU32,
    /// The next to be sent, or zero. A later one takes its place.
    waiting: AtomicU64,
    program: UnsafeCell<(Ccw, [u8; 8])>,
}

// SAFETY: only the complex's task uses the cell.
unsafe impl Sync for End {}

/// As [`ADAPTERS`]: those to each system, and then those from each.
static ENDS: [End; 2 * MAX_SYSTEMS] = [const {
    End {
        token: AtomicU64::new(0),
        proven: AtomicU64::new(0),
        messages: AtomicU32::new(0),
        waiting: AtomicU64::new(0),
        program: UnsafeCell::new((Ccw::NONE, [0; _])),
    }
}; _];

fn send(system: usize, kind: Kind, number: u32) {
    ENDS[system].waiting.store((kind as u64) << 32 | u64::from(number), Release);
}

/// How many messages have gone to `system`, and come from it.
pub fn traffic(system: usize) -> [u32; 2] {
    [system, MAX_SYSTEMS + system].map(|end| ENDS[end].messages.load(Relaxed))
}

pub fn tell_of_changes(before: &Index, after: &Index, me: usize) {
    let standing = |index: &Index| index.members.map(|it| (it.is_active, it.is_drained, it.offer));
    if standing(before) != standing(after) && after.global != me {
        send(after.global, Kind::Changed, 0);
    }
    for (old, new) in before.jobs.iter().zip(&after.jobs).filter(|(old, new)| old != new) {
        let (system, kind) = match new.state {
            State::Running if old.state == State::Running && new.is_cancelled => {
                (new.system.into(), Kind::Cancel)
            }
            State::Running => (new.system.into(), Kind::Run),
            State::Ended => (after.global, Kind::Ended),
            State::Queued | State::Free => (after.global, Kind::Changed),
        };
        if system != me {
            send(system, kind, new.number);
        }
    }
}

/// Does all that can be done without waiting, and tells whether a message has come.
pub fn advance(is_beat: bool) -> bool {
    let mut has_news = false;
    for (n, (end, device)) in
        ENDS.iter().zip(&ADAPTERS).enumerate().filter(|(_, (_, device))| device.is_online())
    {
        device.drive();
        if device.look() != Ok(false) {
            continue;
        }
        let (is_outward, command) = (n < MAX_SYSTEMS, end.command());
        let has_worked =
            device.status_of(end.token.load(Acquire)).is_some_and(|status| status.is_clean());
        if matches!(command, WRITE | READ) {
            end.proven.store(if has_worked { device.connection() } else { 0 }, Release);
            end.messages.fetch_add(has_worked.into(), Relaxed);
            has_news |= has_worked && command == READ;
        }
        // Hercules makes a connection only when each end has given a command, so both knock until it works.
        let is_proven = end.proven.load(Acquire) == device.connection();
        match command {
            SENSE_COMMAND => {
                device.forget_attention();
                end.start(device, READ, 0);
            }
            _ if !is_outward && device.has_attention() => end.start(device, SENSE_COMMAND, 0),
            NO_OPERATION if is_outward && has_worked => {
                end.start(device, WRITE, (Kind::Hello as u64) << 32)
            }
            _ if !is_proven && is_beat => end.start(device, NO_OPERATION, 0),
            _ if is_proven && end.waiting.load(Acquire) != 0 => {
                end.start(device, WRITE, end.waiting.swap(0, Acquire))
            }
            _ => end.token.store(0, Release),
        }
    }
    has_news
}

/// For a task that has started again. The sender waits until its message is read, so a
/// command that was chosen for reading it, but never given, is given now.
pub fn recover() {
    for (end, device) in ENDS.iter().zip(&ADAPTERS).filter(|(_, device)| device.is_online()) {
        let command = end.command();
        if matches!(command, SENSE_COMMAND | READ)
            && device.look() == Ok(false)
            && device.status_of(end.token.load(Acquire)).is_none()
        {
            end.start(device, command, 0);
        }
    }
}

impl End {
    fn command(&self) -> u8 {
        self.token.load(Acquire) as u8
    }

    fn start(&self, device: &Device, command: u8, message: u64) {
        self.token.store(ios::token() << 8 | u64::from(command), Release);
        // SAFETY: this is the complex's task, the device is idle, and the cell is static.
        unsafe {
            let (ccw, bytes) = &mut *self.program.get();
            *bytes = message.to_be_bytes();
            *ccw =
                Ccw::new(command, &raw mut bytes[..if command == SENSE_COMMAND { 1 } else { 8 }]);
            let _ = device.start(ccw, 0, self.token.load(Acquire));
        }
    }
}
