//! What this layer adds to the trace table, after `SET TRACE=ON`: calls, futexes and threads' names.

use crate::threads::Thread;
use logic::dispatch::UnitId;
use supervisor::dispatch::Tcb;
use supervisor::trace::{self, Event};

/// The caller makes the call with this number, which may not have been in its SVC instruction.
#[inline(always)]
pub fn call(number: u64) {
    trace::detail(|| Event::LinuxCall { number });
}

/// The id and the name of the thread that `unit` is, and the word by which it is joined.
///
/// The table keeps only its latest entries. So they are recorded at a thread's end, as well as at
/// its start and when it is renamed.
pub fn thread(unit: UnitId, thread: &Thread) {
    let Some(key) = Tcb::find(unit).map(Tcb::key) else { return };
    trace::detail(|| Event::Thread { key, tid: thread.tid().into() });
    trace::detail(|| Event::NameStart { key, bytes: thread.name()[0] });
    trace::detail(|| Event::NameEnd { key, bytes: thread.name()[1] });
    trace::detail(|| Event::EndWord { key, word: thread.end_word() });
}

/// The caller is about to sleep on a futex.
#[inline(always)]
pub fn futex_wait(word: u32) {
    trace::detail(|| Event::FutexWait { word: word.into() });
}

/// The caller no longer waits on a futex, if it did.
#[inline(always)]
pub fn futex_end() {
    trace::detail(|| Event::FutexEnd {});
}
