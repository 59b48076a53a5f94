//! How other tasks ask the JES3 task for a round, and wait for one.

use crate::this_system::is_member;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use core::time::Duration;
use ios::SPOOL;
use supervisor::dispatch;

/// The JES3 task makes a round this often, even if nobody asks.
pub const BEAT: Duration = Duration::from_millis(200);

/// Some task has asked for a round.
pub static IS_REQUESTED: AtomicBool = AtomicBool::new(false);
/// The token that the last round to have ended took at its start. Tokens only rise, so this shows
/// whether a whole round has been made since some other token was taken.
pub static LAST_ROUND: AtomicU64 = AtomicU64::new(0);

/// Asks for a round, and does not wait for it.
pub fn ask_for_round() {
    IS_REQUESTED.store(true, Release);
    SPOOL.wake_driver();
}

/// Asks for a round and waits for it, so that the [known](crate::known) index is fresh. It gives up if the
/// spool is slow to answer.
pub fn await_round() {
    let now = ios::token();
    ask_for_round();
    dispatch::wait_until(10 * BEAT, || !is_member() || LAST_ROUND.load(Acquire) > now);
}
