//! Workloads that do what no program should.

use core::time::Duration;
use core_demos::kit::{LIMIT, Shared, choose_cpus, go_anywhere, task, task_on};
use logic::cpus::{Cpu, CpuSet};
use logic::name::Name;
use logic::tod::{self, Comparison};
use supervisor::dispatch::{self, Refusal};
use supervisor::lock::{Level, Spin, SpinLock};
use supervisor::operator::Workload;
use supervisor::{clock, cpu, disabled, io, signal, storage, time_of_day, wto};
use zarch::dat::PAGE;
use zarch::key::{self, Bits};

pub const WORKLOADS: &[Workload] = &[
    workload("HOG", "CPU 1 loops holding a lock that CPU 0 wants", hog),
    workload("SPINNER", "CPU 1 spins for ever, as it would in a deadlock", spinner),
    workload("FLOOD", "1,000 messages from a disabled CPU", flood),
    workload("CHATTER", "2,000 numbered messages from a task", chatter),
    workload("JAM", "as CHATTER, with the 3215 hung at the start", || {
        ios::fault::hang(0x009);
        chatter()
    }),
    workload("AMBUSH", "a CPU dies while it serves a signal, under a job", ambush),
    workload("FORGET", "every job's change bits are lost, again and again", forget),
    workload("SETBACK", "the clock is set back, again and again", set_back),
    workload("TWOSET", "two tasks bring one clock into step, while the console hangs", two_setters),
    workload("CLEARING", "says how this machine's subchannels would be cleared", || {
        let how = if io::clear_is_modelled() { "modelled" } else { "by CSCH" };
        wto!(DemoText, "a clear is {how}");
        Ok(())
    }),
    workload("HOPELESS", "an abend under a lock whose repair routine panics", hopeless),
];

const fn workload(
    name: &str,
    summary: &'static str,
    start: fn() -> Result<(), Refusal>,
) -> Workload {
    Workload { name: Name::new(name), summary, start, stop: || {}, verify: || true }
}

fn hog() -> Result<(), Refusal> {
    static LOCK: SpinLock<()> = SpinLock::new(Level::Srm, ());
    static HELD: Shared = Shared::new();
    let Ok((there, Some(here))) = choose_cpus(Default::default()) else {
        return Err(Refusal::NoSuchCpu);
    };
    HELD.set(0);
    // Both wait until the command has been answered.
    let settle = || dispatch::sleep(LIMIT / 100);
    task_on("HOG", there).priority(5).schedule(move || {
        settle();
        let _guard = LOCK.obtain();
        go_anywhere();
        HELD.set(1);
        loop {
            zarch::diagnose::yield_host();
        }
    })?;
    task_on("WANTER", here).priority(5).schedule(|| {
        dispatch::wait_until(LIMIT, || HELD.get() == 1);
        drop(LOCK.obtain());
        wto!(DemoText, "the lock is free again");
    })
}

fn spinner() -> Result<(), Refusal> {
    task_on("SPINNER", Cpu::from_bits(1)).priority(5).schedule(|| {
        disabled(|| {
            go_anywhere();
            wto!(DemoText, "the spin has begun");
            let mut spin = Spin::new(LIMIT);
            loop {
                spin.turn();
            }
        })
    })
}

fn flood() -> Result<(), Refusal> {
    task("FLOOD").schedule(|| disabled(|| (0..1000).for_each(|n| wto!(DemoText, "line {n}"))))
}

fn chatter() -> Result<(), Refusal> {
    task("CHATTER").priority(5).schedule(|| (0..2000).for_each(|n| wto!(DemoText, "line {n}.")))
}

fn hopeless() -> Result<(), Refusal> {
    static LOCK: SpinLock<()> = SpinLock::repaired_by(Level::Srm, (), |()| panic!("beyond repair"));
    task("HOPELESS").schedule(|| {
        let _guard = LOCK.obtain();
        zarch::interruption::invalid_operation();
    })
}

fn ambush() -> Result<(), Refusal> {
    task_on("AMBUSH", cpu::ipl_cpu()).priority(5).schedule(|| {
        let die = |_| if dispatch::runs_a_program() { cpu::fault::check_stop() } else { 0 };
        let has_died = |there| signal::serial(there, die, 0).is_err();
        dispatch::wait_until(LIMIT, || cpu::online().without(cpu::id()).iter().any(has_died));
    })
}

/// What two CPUs do to the emulator's one clock as they set their own, if the second is late.
fn set_back() -> Result<(), Refusal> {
    const STEP: Duration = Duration::from_millis(5);
    task("SETBACK").priority(10).schedule(|| {
        loop {
            dispatch::sleep(6 * STEP);
            let before = clock::hardware();
            zarch::clock::set_clock(before + tod::units(STEP));
            time_of_day::now(); // somebody is told the later time
            zarch::clock::set_clock(before - tod::units(STEP));
        }
    })
}

/// Both have the news that the clock is set, and both must wait for room on the console to tell it.
fn two_setters() -> Result<(), Refusal> {
    /// Over half of the console's queue, so that a task must wait.
    const CONSOLE_FILLERS: usize = 80;
    const SUBJECT: Cpu = Cpu::from_bits(1);
    ios::fault::hang(0x009);
    // A slip in the high word alone gives no sync check, which would start a third task.
    time_of_day::model::skew(SUBJECT, -3 << 32);
    task("FIRST").schedule(|| {
        disabled(|| (0..CONSOLE_FILLERS).for_each(|n| wto!(DemoText, "line {n}")));
        time_of_day::synchronise(CpuSet::only(SUBJECT));
        wto!(DemoText, "the first has finished");
    })?;
    task("SECOND").schedule(|| {
        dispatch::wait_until(LIMIT, || time_of_day::compare(SUBJECT) == Comparison::InSync);
        time_of_day::synchronise(CpuSet::only(SUBJECT));
        wto!(DemoText, "the second has finished");
    })
}

/// What Hercules does now and then, by updating a key without an interlock.
fn forget() -> Result<(), Refusal> {
    const JOB_KEY: u8 = 8;
    task("FORGET").priority(10).schedule(|| {
        loop {
            for frame in (0..storage::installed()).step_by(PAGE) {
                let (key, bits) = key::get(frame);
                if key == JOB_KEY && bits.contains(Bits::CHANGED) {
                    key::set(frame, key, bits - Bits::CHANGED);
                }
            }
            dispatch::sleep(Duration::from_millis(2));
        }
    })
}
