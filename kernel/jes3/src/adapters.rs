//! Control messages, over a channel-to-channel adapter to each system and another from it.
//!
//! An adapter is a cable that each of two systems sees as a device. A WRITE at one end raises the
//! status "attention" at the other. That end asks what is wanted, with SENSE COMMAND, and then
//! gives the READ that completes both.
//!
//! A message has the receiver look at the spool at once. One that is lost costs only time, as every
//! system looks at each beat, so nothing here ever waits.
//!
//! A task that has been restarted needs to mend nothing. A command that it chose but never gave
//! looks like one that has failed, so the next beat tests the adapter. If the other end is still
//! waiting to be read, the adapter answers that test with attention.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use ios::{ADAPTERS, Device};
use supervisor::io::Activity;
use upper_logic::spool::{Index, MAX_SYSTEMS, State};
use zarch::channel::Ccw;

// An adapter's channel commands:
const WRITE: u8 = 0x01;
const READ: u8 = 0x02;
const NO_OPERATION: u8 = 0x03;
const SENSE_COMMAND: u8 = 0x14;

/// What a message says. The receiver does not look: any message makes it read the index.
#[derive(Clone, Copy)]
enum Kind {
    /// Tests a new connection.
    Hello = 1,
    /// A job has been assigned to the receiver.
    Run,
    /// A job that the receiver runs has been cancelled.
    Cancel,
    /// To the global: a job's output is in the spool.
    Ended,
    /// To the global: something else has changed.
    Changed,
}

impl Kind {
    /// The eight bytes that are sent: the kind, and then a job's number or zero. Never all zero.
    fn message(self, job: u32) -> u64 {
        (self as u64) << 32 | u64::from(job)
    }
}

/// The token of a channel program, with the program's one command in its last byte. So one store
/// records both, and a task that starts again cannot find one without the other.
#[derive(Clone, Copy)]
struct Token(u64);

impl Token {
    const NONE: Self = Self(0);

    fn new(command: u8) -> Self {
        Self(ios::token() << 8 | u64::from(command))
    }

    fn command(self) -> u8 {
        self.0 as u8
    }
}

/// This system's end of one adapter.
struct End {
    /// The [`Token`] of the command in hand.
    token: AtomicU64,
    /// The device's connection when a message last passed, or zero if the last one failed.
    /// While the device still has that connection, the adapter is known to work.
    proven: AtomicU64,
    /// How many messages have passed.
    messages: AtomicU32,
    /// The next message to be sent, or zero. A later one takes its place.
    waiting: AtomicU64,
    /// A channel program of one CCW (channel command word), and its data.
    program: UnsafeCell<(Ccw, [u8; 8])>,
}

// SAFETY: only `End::start` uses the cell, and only the JES3 task calls that.
unsafe impl Sync for End {}

/// In the order of [`ADAPTERS`]: those to each system, and then those from each.
static ENDS: [End; 2 * MAX_SYSTEMS] = [const {
    End {
        token: AtomicU64::new(0),
        proven: AtomicU64::new(0),
        messages: AtomicU32::new(0),
        waiting: AtomicU64::new(0),
        program: UnsafeCell::new((Ccw::NONE, [0; _])),
    }
}; _];

/// Leaves a message for [`advance`] to send.
fn send(system: usize, kind: Kind, number: u32) {
    ENDS[system].waiting.store(kind.message(number), Release);
}

/// How many messages have passed between this system and another.
pub struct Traffic {
    pub sent: u32,
    pub received: u32,
}

/// The counts for `system`, which D SYSTEMS shows.
pub fn traffic(system: usize) -> Traffic {
    Traffic {
        sent: ENDS[system].messages.load(Relaxed),
        received: ENDS[MAX_SYSTEMS + system].messages.load(Relaxed),
    }
}

/// Leaves a message for each system that has to act on what this one, `me`, has just written.
pub fn tell_of_changes(before: &Index, after: &Index, me: usize) {
    let standing = |index: &Index| index.members.map(|it| (it.is_active, it.is_drained, it.offer));
    if standing(before) != standing(after) && after.global != me {
        send(after.global, Kind::Changed, 0);
    }
    for (old, new) in before.jobs.iter().zip(&after.jobs) {
        if old == new {
            continue;
        }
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

/// Moves each adapter on by a command, if it is idle. Tells whether a message has come.
pub fn advance(is_beat: bool) -> bool {
    let mut has_message = false;
    for (n, (end, device)) in ENDS.iter().zip(&ADAPTERS).enumerate() {
        if !device.is_online() {
            continue;
        }
        device.drive();
        if device.look() != Ok(Activity::Idle) {
            continue;
        }
        let is_outward = n < MAX_SYSTEMS;

        // See how the last command went.
        let command = end.token().command();
        let has_worked = device.status_of(end.token().0).is_some_and(|status| status.is_clean());
        if matches!(command, WRITE | READ) {
            end.proven.store(if has_worked { device.connection() } else { 0 }, Release);
            end.messages.fetch_add(has_worked.into(), Relaxed);
            has_message |= has_worked && command == READ;
        }

        // Choose the next.
        let is_proven = end.proven.load(Acquire) == device.connection();
        if command == SENSE_COMMAND {
            device.forget_attention();
            end.start(device, READ, 0);
        } else if !is_outward && device.has_attention() {
            end.start(device, SENSE_COMMAND, 0);
        } else if command == NO_OPERATION && is_outward && has_worked {
            end.start(device, WRITE, Kind::Hello.message(0));
        } else if !is_proven && is_beat {
            // Hercules makes a connection only when each end has given a command. So both ends
            // give one at each beat, until a message has passed.
            end.start(device, NO_OPERATION, 0);
        } else if is_proven && end.waiting.load(Acquire) != 0 {
            let message = end.waiting.swap(0, Acquire);
            end.start(device, WRITE, message);
        } else {
            end.token.store(Token::NONE.0, Release);
        }
    }
    has_message
}

impl End {
    fn token(&self) -> Token {
        Token(self.token.load(Acquire))
    }

    /// Gives a command to a device that is idle, and does not wait. `message` is for a WRITE.
    fn start(&self, device: &Device, command: u8, message: u64) {
        self.token.store(Token::new(command).0, Release);
        let length = if command == SENSE_COMMAND { 1 } else { 8 };
        // SAFETY: the cell is static, and only the JES3 task comes here. The caller has found
        // the device idle, so the channel is not using the cell either.
        unsafe {
            let (ccw, bytes) = &mut *self.program.get();
            *bytes = message.to_be_bytes();
            *ccw = Ccw::new(command, &raw mut bytes[..length]);
            let _ = device.start(ccw, 0, self.token().0);
        }
    }
}
