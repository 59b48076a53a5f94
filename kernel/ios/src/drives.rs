//! Which UCB has which drive. Both are known here by their indexes.
//!
//! UCB n starts with drive n, and the SWAP command has two UCBs exchange their drives. The whole
//! table is one word, so an exchange is one store, and a CPU that dies cannot leave it half done.

use crate::ucb::UCBS;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

/// A drive for each UCB, in four bits each. UCB 0 has the lowest.
#[derive(Clone, Copy)]
struct Table(u32);

static TABLE: AtomicU32 = AtomicU32::new(Table::at_ipl().0);

impl Table {
    const BITS: usize = 4;
    const MASK: u32 = (1 << Self::BITS) - 1;

    const fn at_ipl() -> Self {
        let mut word = 0;
        let mut n = 0;
        while n < UCBS {
            word |= Self::field(n, n);
            n += 1;
        }
        Self(word)
    }

    /// A word that has `value` in the bits for `ucb`, and zeros elsewhere.
    const fn field(ucb: usize, value: usize) -> u32 {
        (value as u32) << (Self::BITS * ucb)
    }

    fn load() -> Self {
        Self(TABLE.load(Acquire))
    }

    fn drive_of(self, ucb: usize) -> usize {
        ((self.0 >> (Self::BITS * ucb)) & Self::MASK) as usize
    }
}

/// The drive that `ucb` has now.
pub fn drive_of(ucb: usize) -> usize {
    Table::load().drive_of(ucb)
}

/// The UCB that has `drive` now.
pub fn ucb_on(drive: usize) -> usize {
    let table = Table::load();
    (0..UCBS).find(|&ucb| table.drive_of(ucb) == drive).expect("every drive has a unit")
}

/// Gives `drive` to `ucb`, and the drive that `ucb` had to the UCB that had `drive`.
pub fn exchange(ucb: usize, drive: usize) {
    // Flipping the bits in which two numbers differ turns each into the other.
    let difference = drive_of(ucb) ^ drive;
    let other = ucb_on(drive);
    TABLE.fetch_xor(Table::field(ucb, difference) ^ Table::field(other, difference), Release);
}
