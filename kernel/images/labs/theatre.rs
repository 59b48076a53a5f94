//! Lab 5: give this lock a repair routine.
//!
//! A sale is three stores. If its CPU dies between two of them, the lock is freed all the same, and
//! the next holder finds books that disagree. See [`SpinLock::repaired_by`].

use core::sync::atomic::{Ordering::SeqCst, compiler_fence};
use supervisor::lock::{Level, SpinLock};

pub const SEATS: usize = 8;
pub const PRICE: u32 = 25;

/// The judge takes this to be all that a death leaves. So if you need more, add it here.
#[derive(Clone, Copy, PartialEq)]
pub struct Theatre {
    pub is_sold: [bool; SEATS],
    /// How many seats are not sold.
    pub free: usize,
    /// The price of all those that are.
    pub takings: u32,
}

pub const EMPTY: Theatre = Theatre { is_sold: [false; SEATS], free: SEATS, takings: 0 };

pub static THEATRE: SpinLock<Theatre> = SpinLock::new(Level::TpNcb, EMPTY);

/// Sells a seat. The fences keep the compiler from changing the order of the stores.
pub fn sell(seat: usize) {
    let mut theatre = THEATRE.obtain();
    theatre.is_sold[seat] = true;
    compiler_fence(SeqCst);
    theatre.free -= 1;
    compiler_fence(SeqCst);
    theatre.takings += PRICE;
}
