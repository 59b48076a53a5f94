//! The command that is being carried out, and how far it has got.
//!
//! If its CPU dies, the master task starts again and finds the same command. So a
//! command that changes something decides what to do once, with a [`Decision`];
//! does it in a way that can be repeated, or as a [`step`]; and ends with [`answer!`](crate::answer).

use crate::message::{self, Id};
use crate::recovery::{Progress, Step};
use crate::wto_once;
use core::fmt;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU8, AtomicU64};
pub use logic::message::ReturnCode;

/// The serial number of the command. Each has a higher one than the last, so it also serves as the
/// number of the command's steps.
static SERIAL: AtomicU64 = AtomicU64::new(0);
static ANSWERED: Progress = Progress::new();
static ENDED: Progress = Progress::new();
/// The return code that goes with the answer.
static CODE: AtomicU8 = AtomicU8::new(0);

/// Carries out the command with this serial, and says DONE. After a restart, what has been done
/// already is passed over.
pub(super) fn run_once(serial: u64, carry_out: impl FnOnce() -> ReturnCode) {
    SERIAL.store(serial, Release);
    if step(&ENDED).is_done() {
        return;
    }
    let code = if step(&ANSWERED).is_done() { CODE.load(Acquire) } else { carry_out() as u8 };
    wto_once!(step(&ENDED), Done, "DONE RC={code}");
}

/// This command's step in `progress`. No earlier command has done it.
pub fn step(progress: &Progress) -> Step<'_> {
    progress.step(SERIAL.load(Acquire))
}

/// As [`step`], for a command that does the same thing for several numbers, from the lowest up.
/// Such a `progress` must be used for nothing else.
pub fn step_for(number: u16, progress: &Progress) -> Step<'_> {
    progress.step(SERIAL.load(Acquire) << u16::BITS | u64::from(number))
}

/// Ends a command with a message, and gives its return code: `answer!(Ok, Online, "{cpu} is online")`.
#[macro_export]
macro_rules! answer {
    ($code:ident, $id:ident, $($text:tt)*) => {
        $crate::operator::command::write_answer(
            $crate::operator::command::ReturnCode::$code,
            $crate::message::Id::$id,
            format_args!($($text)*),
        )
    };
}

/// What [`answer!`](crate::answer) calls.
pub fn write_answer(code: ReturnCode, id: Id, text: fmt::Arguments<'_>) -> ReturnCode {
    CODE.store(code as u8, Release);
    message::write_once(step(&ANSWERED), id, text);
    code
}

/// Something that a command finds out before it acts, and that its own effect would change.
///
/// `S LEDGER` must refuse if LEDGER was running. After a restart it would find LEDGER running,
/// having started it itself. So the first finding is kept.
#[derive(Default)]
pub struct Decision {
    made: Progress,
    value: AtomicU64,
}

impl Decision {
    /// One that no command has made yet.
    pub const fn new() -> Self {
        Self { made: Progress::new(), value: AtomicU64::new(0) }
    }

    /// Calls `find_out` when this command first comes here, and gives the same value after a
    /// restart.
    pub fn make(&self, find_out: impl FnOnce() -> u64) -> u64 {
        if !step(&self.made).is_done() {
            self.value.store(find_out(), Release);
            step(&self.made).mark_done();
        }
        self.value.load(Acquire)
    }

    /// As [`Decision::make`], for a yes or a no.
    pub fn is_yes(&self, find_out: impl FnOnce() -> bool) -> bool {
        self.make(|| find_out().into()) != 0
    }
}
