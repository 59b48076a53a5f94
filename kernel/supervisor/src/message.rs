//! Writing a message for the operator.
//!
//! Any code may write one, with [`wto!`](crate::wto): a handler, the holder of any lock, or the
//! monitor. So writing never waits for a lock or a device. It puts a line in the
//! [`message_queue`], and the console prints it later.

pub use logic::message::Id;

use crate::message_queue::{self, LINES_LOST, OUTPUT, OUTPUT_LINES};
use crate::recovery::Step;
use crate::signal::{self, ANSWER_TIME, Pendable};
use crate::{cpu, disabled, dispatch, psa};
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use logic::line::Line;
use logic::line_queue::LineQueue;

/// Write to operator (WTO), which is VS2's `printf`: `wto!(Online, "{cpu} is online")`. The first
/// argument names the message's [`Id`](crate::message::Id). Any code may use it.
#[macro_export]
macro_rules! wto {
    ($id:ident, $($text:tt)*) => {
        $crate::message::write($crate::message::Id::$id, format_args!($($text)*))
    };
}

/// As [`wto!`], unless the step is done already: `wto_once!(step, Online, "{cpu} is online")`.
#[macro_export]
macro_rules! wto_once {
    ($step:expr, $id:ident, $($text:tt)*) => {
        $crate::message::write_once($step, $crate::message::Id::$id, format_args!($($text)*))
    };
}

/// Queues a message. This is what [`wto!`](crate::wto) calls.
pub fn write(id: Id, text: fmt::Arguments<'_>) {
    queue_message(id, text, None);
}

/// Writes a message once, however often the caller starts again: queueing it is what does `step`.
/// It is once too if several tasks have the same news, and share the step.
pub fn write_once(step: Step<'_>, id: Id, text: fmt::Arguments<'_>) {
    if !step.is_done() {
        queue_message(id, text, Some(step));
    }
}

fn queue_message(id: Id, text: fmt::Arguments<'_>, step: Option<Step<'_>>) {
    // A task waits for room, so that the rest is left for code that cannot wait.
    if dispatch::may_wait() {
        dispatch::wait_until(ANSWER_TIME, || OUTPUT.in_use() < OUTPUT_LINES / 2);
    }
    let line = Line::format(format_args!("{} {text}", id.as_str()));
    let push = || {
        message_queue::offer_copy(cpu::id(), &line);
        match step {
            Some(step) => push_as(step, &OUTPUT, &line),
            None => OUTPUT.push(cpu::id(), &line),
        }
    };
    // The monitor writes too, and must not change the PSA of a logical CPU that is parked.
    let is_queued = if psa::is_enabled() { disabled(push) } else { push() };
    if !is_queued {
        LINES_LOST.fetch_add(1, Relaxed);
        if let Some(step) = step {
            step.mark_done();
        }
    }
    // This CPU signals itself, and so starts the output as soon as it is enabled.
    signal::pendable(cpu::physical(), Pendable::START_IO);
}

/// Adds a line to `queue` and does `step`, both at once. Returns false if the queue is full.
#[inline(always)] // so that a test can tell a message from a command
pub(crate) fn push_as<const CELLS: usize>(
    step: Step<'_>,
    queue: &LineQueue<CELLS>,
    line: &Line,
) -> bool {
    queue.push_by(cpu::id(), line, |state, full| {
        // Another task may have done the step since the caller looked.
        step.store_once(state, full)
    })
}

/// Waits, for at most ten seconds, until the queue is mostly empty. A job's output does so, to
/// leave room for the system's messages.
pub fn await_room() {
    dispatch::wait_until(ANSWER_TIME, || OUTPUT.in_use() < OUTPUT_LINES / 4);
}
