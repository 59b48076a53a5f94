//! Clocks and sleeps. Linux gives a time as two doublewords: seconds, and a part of a second.

use crate::errno::{Answer, EINVAL, Failure};
use crate::{process, threads, user};
use core::time::Duration;
use jobs::UserTask;
use logic::tod::{self, MICROSECOND};
use supervisor::{clock, cpu, time_of_day};

// The numbers of two clocks.
pub const REALTIME: u64 = 0;
pub const MONOTONIC: u64 = 1;

#[derive(Clone, Copy)]
enum Clock {
    Date,
    Monotonic,
    /// The CPU time of the process.
    Process,
    /// That of the thread with this id, which is zero for the caller.
    Thread(u64),
}

impl Clock {
    fn numbered(number: u64) -> Result<Self, Failure> {
        /// A negative number names a process or, with this bit, a thread. Its id is in the bits above.
        const OF_A_THREAD: i32 = 4;
        let number = number as i32;
        let id = u64::from(!number as u32 >> 3);
        match number {
            // The coarse and raw forms are the same here.
            0 | 5 | 11 => Ok(Self::Date),
            1 | 4 | 6 | 7 => Ok(Self::Monotonic),
            2 => Ok(Self::Process),
            3 => Ok(Self::Thread(0)),
            ..0 if number & OF_A_THREAD != 0 => Ok(Self::Thread(id)),
            ..0 if id <= process::ID.into() => Ok(Self::Process),
            _ => Err(EINVAL),
        }
    }

    fn counts_cpu_time(self) -> bool {
        matches!(self, Self::Process | Self::Thread(_))
    }

    fn read(self, task: &UserTask) -> Result<Duration, Failure> {
        // This also charges the job for the ticks that it has just used.
        task.may_go_on()?;
        Ok(match self {
            Self::Date => tod::since_1970(time_of_day::now()),
            Self::Monotonic => tod::duration(clock::monotonic()),
            Self::Process => task.cpu_time(),
            Self::Thread(tid) => task.cpu_time_of(threads::find(task, tid).or(Err(EINVAL))?.0),
        })
    }
}

/// What the second doubleword of a time counts. Each has its length in nanoseconds.
#[derive(Clone, Copy)]
pub enum Unit {
    Nanoseconds = 1,
    Microseconds = 1000,
}

impl Unit {
    /// The two doublewords for `time`.
    pub fn split(self, time: Duration) -> [u64; 2] {
        [time.as_secs(), (time.subsec_nanos() / self as u32).into()]
    }
}

/// Fetches the time that is at `address`, and checks it.
pub fn fetch(task: &UserTask, address: u64, unit: Unit) -> Result<Duration, Failure> {
    let [seconds, part] = user::fetch(task.space(), address)?;
    let nanoseconds = part.saturating_mul(unit as u64);
    if (seconds as i64) < 0 || nanoseconds >= 1_000_000_000 {
        return Err(EINVAL);
    }
    Ok(Duration::new(seconds, nanoseconds as u32))
}

pub fn clock_gettime(task: &UserTask, clock: u64, result: u64) -> Answer {
    let time = Clock::numbered(clock)?.read(task)?;
    user::store(task.space(), result, Unit::Nanoseconds.split(time))?;
    Ok(0)
}

pub fn clock_getres(task: &UserTask, clock: u64, result: u64) -> Answer {
    let counts_ticks = Clock::numbered(clock)?.counts_cpu_time();
    let step = if counts_ticks { cpu::TICK } else { Duration::from_micros(1) };
    user::store_if_wanted(task.space(), result, Unit::Nanoseconds.split(step))?;
    Ok(0)
}

/// The time zone is Greenwich's.
pub fn gettimeofday(task: &UserTask, result: u64, zone: u64) -> Answer {
    let time = Clock::Date.read(task)?;
    user::store_if_wanted(task.space(), result, Unit::Microseconds.split(time))?;
    user::store_if_wanted(task.space(), zone, [0])?;
    Ok(0)
}

/// Gives the CPU time, and returns the monotonic clock, both in hundredths of a second. All CPU
/// time counts as the program's own, and none as the system's.
pub fn times(task: &UserTask, result: u64) -> Answer {
    let hundredths = |time: Duration| time.as_secs() * 100 + u64::from(time.subsec_millis() / 10);
    let used = hundredths(Clock::Process.read(task)?);
    user::store_if_wanted(task.space(), result, [used, 0, 0, 0])?;
    Ok(hundredths(Clock::Monotonic.read(task)?))
}

/// Gives the CPU time. The counts that follow it are not kept, and are zero.
pub fn getrusage(task: &UserTask, whose: u64, result: u64) -> Answer {
    const CHILDREN: i32 = -1;
    const PROCESS: i32 = 0;
    const THREAD: i32 = 1;
    let used = match whose as i32 {
        CHILDREN => Duration::ZERO,
        PROCESS => Clock::Process.read(task)?,
        THREAD => Clock::Thread(0).read(task)?,
        _ => return Err(EINVAL),
    };
    let mut usage = [0; 18];
    [usage[0], usage[1]] = Unit::Microseconds.split(used);
    user::store(task.space(), result, usage)?;
    Ok(0)
}

/// The kernel's steady time at which a wait of `length` ends.
pub fn after(length: Duration) -> u64 {
    // `units` rounds down, and a wait must never be too short.
    let margin = if length.is_zero() { 0 } else { MICROSECOND };
    clock::monotonic().saturating_add(tod::units(length)).saturating_add(margin)
}

/// The same for a wait whose length is at `address`, or if `is_absolute` the reading of `clock` at its end.
pub fn deadline(
    task: &UserTask,
    clock: u64,
    is_absolute: bool,
    address: u64,
) -> Result<u64, Failure> {
    let clock = Clock::numbered(clock)?;
    let mut length = fetch(task, address, Unit::Nanoseconds)?;
    if clock.counts_cpu_time() {
        return Err(EINVAL);
    }
    if is_absolute {
        length = length.saturating_sub(clock.read(task)?);
    }
    Ok(after(length))
}

pub fn clock_nanosleep(task: &UserTask, clock: u64, flags: u64, time: u64) -> Answer {
    const ABSOLUTE: u64 = 1;
    let until = deadline(task, clock, flags & ABSOLUTE != 0, time)?;
    task.sleep_until(until)?;
    Ok(0)
}
