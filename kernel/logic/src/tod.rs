//! Arithmetic on time-of-day (TOD) clock values.
//!
//! The clock is a counter of 64 bits, which began at zero in 1900. Its *low word* and *high word*
//! are its two halves. In VS2's machines each CPU had a clock of its own, and the system had to
//! test them against one, the *master*, and bring them into step.

use core::fmt;
use core::time::Duration;

/// How much the clock advances in a microsecond.
pub const MICROSECOND: u64 = 4096;

/// How much the clock advances in `duration`, to the whole microsecond. A time that is too long
/// gives the largest value.
pub const fn units(duration: Duration) -> u64 {
    duration
        .as_secs()
        .saturating_mul(1_000_000 * MICROSECOND)
        .saturating_add(duration.subsec_micros() as u64 * MICROSECOND)
}

/// The next value after `tod` whose low word is zero, when the clock carries into its high word.
/// That is every 1.048576 seconds, and is the moment at which another clock can be started in step.
pub const fn next_carry(tod: u64) -> u64 {
    (tod | 0xFFFF_FFFF).wrapping_add(1)
}

/// The result of comparing a clock with the master, with VS2's return codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// The two agree.
    InSync = 0,
    /// A clock is not set and running.
    NotSet = 4,
    /// The hardware has found that the low words differ.
    LowWordOff = 8,
    /// The low words agree, but the high words do not.
    HighWordOff = 12,
    /// The master carried during the test, which must be repeated.
    TooSlow = 16,
    /// A CPU did not answer the request to read its clock.
    NoAnswer = 20,
}

impl Comparison {
    /// The result that has this return code.
    pub fn from_code(code: u64) -> Option<Self> {
        use Comparison::*;
        let all = [InSync, NotSet, LowWordOff, HighWordOff, TooSlow, NoAnswer];
        all.into_iter().find(|&result| result as u64 == code)
    }

    /// Judges a clock from its reading `other`, taken between the master's `before` and `after`.
    ///
    /// `sync_check` is the hardware's report that the clocks are out of step, but that watches only
    /// the low words. The high words are compared here, which is possible only if the master did
    /// not carry between its two readings.
    pub const fn of(before: u64, other: u64, after: u64, sync_check: bool) -> Self {
        if sync_check {
            Self::LowWordOff
        } else if before >> 32 != after >> 32 {
            Self::TooSlow
        } else if other >> 32 != before >> 32 {
            Self::HighWordOff
        } else {
            Self::InSync
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InSync => "in step",
            Self::NotSet => "not running",
            Self::LowWordOff => "off in its low word",
            Self::HighWordOff => "off in its high word",
            Self::TooSlow => "too slow to compare",
            Self::NoAnswer => "not answering",
        })
    }
}

/// A time limit that counts only the time during which its owner was checking it.
///
/// If the emulator is paused, or the clock is set forward, the gap between two checks counts as one
/// short step. So neither can make the owner give up on something that had no chance to happen.
pub struct Patience {
    /// What is left of the limit, in the clock's units.
    left: u64,
    /// The time of the last check.
    last: Option<u64>,
}

impl Patience {
    const LONGEST_STEP: u64 = units(Duration::from_millis(100));

    /// A limit that begins to run at the first call of [`Self::has_run_out`].
    pub const fn new(limit: Duration) -> Self {
        Self { left: units(limit), last: None }
    }

    /// Counts the time since the last call, and tells whether the limit is used up.
    pub fn has_run_out(&mut self, now: u64) -> bool {
        let previous = self.last.replace(now);
        let step = now.saturating_sub(previous.unwrap_or(now));
        self.left = self.left.saturating_sub(step.min(Self::LONGEST_STEP));
        self.left == 0
    }

    /// The longest that the owner can sleep before its next check, and have all of that time
    /// counted.
    pub fn next_step(&self) -> u64 {
        self.left.min(Self::LONGEST_STEP)
    }
}

/// Microseconds since 1900 began. The clock wraps every 142 years, so a value
/// in its lower half is taken to be after 2042, not before 1971.
const fn microseconds(tod: u64) -> u64 {
    const WHOLE_CLOCK: u64 = 1 << 52;
    tod / MICROSECOND + if tod < 1 << 63 { WHOLE_CLOCK } else { 0 }
}

/// The time that so many of the clock's units make.
pub const fn duration(units: u64) -> Duration {
    let nanoseconds = units % MICROSECOND * 1000 / MICROSECOND;
    Duration::from_micros(units / MICROSECOND).saturating_add(Duration::from_nanos(nanoseconds))
}

/// A clock value as Unix has it: the time since 1970 began.
pub const fn since_1970(tod: u64) -> Duration {
    const FROM_1900: Duration = Duration::from_secs((70 * 365 + 17) * 86_400);
    let whole = Duration::from_micros(microseconds(tod));
    whole.saturating_add(duration(tod % MICROSECOND)).saturating_sub(FROM_1900)
}

/// Shows a clock value as `hh:mm:ss.uuuuuu`.
pub struct TimeOfDay(pub u64);

impl fmt::Display for TimeOfDay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = microseconds(self.0) / 1_000_000;
        let micros = microseconds(self.0) % 1_000_000;
        write!(
            f,
            "{:02}:{:02}:{:02}.{micros:06}",
            seconds / 3600 % 24,
            seconds / 60 % 60,
            seconds % 60
        )
    }
}

/// Shows a clock value as `yyyy-mm-dd`, from 1971 to 2114.
pub struct Date(pub u64);

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut day = microseconds(self.0) / 1_000_000 / 86_400;
        let mut year = 1900;
        let mut month = 1;
        // Take whole months away until `day` lies in one.
        loop {
            let length = match month {
                2 => 28 + u64::from(year % 4 == 0 && year % 100 != 0 || year == 2000),
                4 | 6 | 9 | 11 => 30,
                _ => 31,
            };
            if day < length {
                return write!(f, "{year}-{month:02}-{:02}", day + 1);
            }
            day -= length;
            if month == 12 {
                year += 1;
                month = 1;
            } else {
                month += 1;
            }
        }
    }
}
