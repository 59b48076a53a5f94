//! The time-of-day (TOD) clock, the clock comparator and the CPU timer.
//!
//! The clock counts up from the start of 1900. Each CPU has a comparator, which interrupts it at a
//! given time, and a timer, which counts down and interrupts it after a given interval. All three
//! count in units of 1/4096 microsecond.

use core::arch::asm;

/// The state of a clock that has run from zero since power-on, and has never been set.
pub const NOT_SET: u8 = 1;
/// The state of a clock that is damaged, so that its value means nothing.
pub const IN_ERROR: u8 = 2;

/// Reads the clock, whatever its state. One that is stopped shows the time at which it will start.
#[inline]
pub fn store_clock() -> u64 {
    let mut value = 0u64;
    // SAFETY: STCK stores one doubleword, into `value`.
    unsafe { asm!("stck 0({})", in(reg_addr) &mut value, options(nostack)) };
    value
}

/// Reads the clock by STCK (store clock). With the value comes its state, which is the condition
/// code: 0 set, 1 running but not set, 2 in error, 3 stopped.
#[inline]
pub fn store_clock_and_state() -> (u64, u8) {
    let mut value = 0u64;
    let ipm: u32;
    // SAFETY: STCK stores one doubleword, into `value`.
    unsafe {
        asm!("stck 0({})", "ipm {}", in(reg_addr) &mut value, lateout(reg) ipm, options(nostack))
    };
    (value, crate::condition_code(ipm))
}

/// Sets the clock by SCK (set clock), and tells whether it took the value.
pub fn set_clock(value: u64) -> bool {
    let ipm: u32;
    // SAFETY: the clock's value has no bearing on memory safety.
    unsafe { asm!("sck 0({})", "ipm {}", in(reg_addr) &value, lateout(reg) ipm, options(nostack)) };
    crate::condition_code(ipm) == 0
}

/// Asks for an interruption at `deadline`, by SCKC (set clock comparator). It stays pending for as
/// long as the clock is past the deadline.
pub fn set_comparator(deadline: u64) {
    // SAFETY: it only makes an interruption pending.
    unsafe { asm!("sckc 0({})", in(reg_addr) &deadline, options(nostack)) };
}

/// The deadline that was last set, by STCKC (store clock comparator).
pub fn comparator() -> u64 {
    let mut value = 0;
    // SAFETY: STCKC stores one doubleword, into `value`.
    unsafe { asm!("stckc 0({})", in(reg_addr) &mut value, options(nostack)) };
    value
}

/// Asks for an interruption once `interval` has gone by, by SPT (set CPU timer).
pub fn set_timer(interval: u64) {
    // SAFETY: it only makes an interruption pending.
    unsafe { asm!("spt 0({})", in(reg_addr) &interval, options(nostack)) };
}

/// What is left of the timer's interval, by STPT (store CPU timer). It is negative once the
/// interval has gone by.
pub fn timer() -> i64 {
    let mut value = 0;
    // SAFETY: STPT stores one doubleword, into `value`.
    unsafe { asm!("stpt 0({})", in(reg_addr) &mut value, options(nostack)) };
    value
}
