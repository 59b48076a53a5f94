//! What `chain` and `linux_chain` share: books that racing tasks keep, and the chain of lines.
//!
//! Each line has its number, a *hash* and a *token*. The token comes of a race and of the clock, so no
//! two runs of a round give the same. The hash is [`mix`] of the last hash and the token. So if a line
//! is seen and its round is then done again, the next line does not follow from it.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};

/// How many tasks race in each round, and how many entries each makes.
pub const RACERS: u64 = 3;
pub const ENTRIES: u64 = 20;
const ACCOUNTS: usize = 24;

pub fn mix(hash: u64, token: u64) -> u64 {
    (hash.rotate_left(5) ^ token).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// An account has a page to itself, so that a page which is not rolled back shows.
#[repr(align(4096))]
struct Account(AtomicU64);

static BALANCES: [Account; ACCOUNTS] = [const { Account(AtomicU64::new(0)) }; _];
/// Follows from the order of all the entries.
static ORDER: AtomicU64 = AtomicU64::new(0);

/// Adds one to some account. The caller has the lock, and with no lock an entry would soon be lost.
pub fn enter(racer: u64, while_open: impl FnOnce()) {
    let order = mix(ORDER.load(Acquire), racer);
    let Account(balance) = &BALANCES[(order >> 32) as usize % ACCOUNTS];
    let before = balance.load(Acquire);
    while_open();
    balance.store(before + 1, Release);
    ORDER.store(order, Release);
}

/// The token of a round that has ended at this `time`.
pub fn token(time: u64) -> u64 {
    ORDER.fetch_add(time, AcqRel).wrapping_add(time)
}

/// Whether the accounts have just the entries of so many `rounds`.
pub fn are_right_after(rounds: u64) -> bool {
    let total: u64 = BALANCES.iter().map(|Account(balance)| balance.load(Acquire)).sum();
    total == rounds * RACERS * ENTRIES
}
