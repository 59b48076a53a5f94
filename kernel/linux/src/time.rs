//! Clocks and sleeps. Linux gives a time as seconds and nanoseconds, in two doublewords.

use crate::errno::{Answer, EINVAL, Failure};
use crate::user;
use core::time::Duration;
use jobs::UserTask;
use logic::tod::{self, MICROSECOND};
use supervisor::{clock, cpu};

// The clocks. The first two have coarse and raw forms too, which are the same here.
pub const REALTIME: u64 = 0;
pub const MONOTONIC: u64 = 1;
const CPU_TIME: u64 = 2;

/// Which of those three a clock is.
fn kind(clock: u64) -> Result<u64, Failure> {
    match clock as i32 {
        0 | 5 => Ok(REALTIME),
        1 | 4 | 6 | 7 => Ok(MONOTONIC),
        // The last two are what `clock_getcpuclockid` makes of the process, as 0 or by its id.
        2 | -6 | -14 => Ok(CPU_TIME),
        _ => Err(EINVAL),
    }
}

fn read(task: &UserTask, clock: u64) -> Result<Duration, Failure> {
    Ok(match kind(clock)? {
        REALTIME => tod::since_1970(clock::now()),
        MONOTONIC => tod::duration(clock::monotonic()),
        _ => task.cpu_time(),
    })
}

fn give(task: &UserTask, address: u64, time: Duration) -> Answer {
    user::store(task.space(), address, [time.as_secs(), time.subsec_nanos().into()])?;
    Ok(0)
}

pub fn clock_gettime(task: &UserTask, clock: u64, result: u64) -> Answer {
    // This also charges the job for the ticks that it has just used.
    task.may_go_on()?;
    give(task, result, read(task, clock)?)
}

pub fn clock_getres(task: &UserTask, clock: u64, result: u64) -> Answer {
    let step = if kind(clock)? == CPU_TIME { cpu::TICK } else { Duration::from_micros(1) };
    if result == 0 { Ok(0) } else { give(task, result, step) }
}

pub fn gettimeofday(task: &UserTask, result: u64) -> Answer {
    let time = read(task, REALTIME)?;
    user::store_if_wanted(task.space(), result, [time.as_secs(), time.subsec_micros().into()])?;
    Ok(0)
}

/// The kernel's steady time at which a wait ends. At `address` is its length, or if `is_absolute`
/// the reading of `clock` at its end.
pub fn deadline(
    task: &UserTask,
    clock: u64,
    is_absolute: bool,
    address: u64,
) -> Result<u64, Failure> {
    let [seconds, nanoseconds] = user::fetch(task.space(), address)?;
    if (seconds as i64) < 0 || nanoseconds >= 1_000_000_000 || kind(clock)? == CPU_TIME {
        return Err(EINVAL);
    }
    let mut length = Duration::new(seconds, nanoseconds as u32);
    if is_absolute {
        length = length.saturating_sub(read(task, clock)?);
    }
    // `units` rounds down, and a wait must never be too short.
    Ok(clock::monotonic().saturating_add(tod::units(length)).saturating_add(MICROSECOND))
}

pub fn clock_nanosleep(task: &UserTask, clock: u64, flags: u64, time: u64) -> Answer {
    const ABSOLUTE: u64 = 1;
    let until = deadline(task, clock, flags & ABSOLUTE != 0, time)?;
    task.sleep_until(until)?;
    Ok(0)
}
