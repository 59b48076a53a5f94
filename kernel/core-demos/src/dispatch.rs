//! DEMO DISPATCH: what runs, where and when.

use crate::kit::{
    LIMIT, Options, Report, Shared, busy_wait, choose_cpus, finish, go_anywhere, go_to, judge,
    start, task, task_on,
};
use crate::{check, part, say};
use core::time::Duration;
use logic::cpus::{Cpu, CpuSet, MAX_CPUS, SharedCpuSet};
use logic::name::Name;
use logic::tod;
use supervisor::dispatch::{self, Ecb, Work};
use supervisor::operator::Outcome;
use supervisor::{cpu, disabled, time_of_day};

/// Set to 1 to end a task that loops.
static STOP: Shared = Shared::new();

pub fn run(options: Options) -> Outcome {
    let (subject, other) = match choose_cpus(options) {
        Ok(cpus) => cpus,
        Err(skipped) => return skipped,
    };
    judge(|report| {
        go_to(subject);
        priorities(report, subject, options.broken);
        preemption(report, subject);
        time_slices(report, subject);
        wait_and_post(report, other.unwrap_or(subject));
        if other.is_some() {
            migration(report);
        }
        affinity(report);
    })
}

/// Makes five units ready at once, and checks that the most important runs first.
fn priorities(report: &mut Report, cpu: Cpu, broken: bool) {
    static ORDER: Shared = Shared::new();
    part!("The most important work runs first");
    say!(
        "The dispatcher is the scheduler. It runs tasks, which are threads, and SRBs (service request blocks), short routines that cannot wait."
    );
    say!(
        "A task has the priority of its address space, which is its process. A local SRB runs before its space's tasks; a global one, first of all."
    );
    say!(
        "Five are queued for {cpu}, in reverse: (1) a global SRB, (2) a local SRB of priority 10, and (3, 4, 5) tasks of priority 7, 5 and 3."
    );
    if broken {
        say!("OFF: the three address spaces get the same priority.");
    }
    let in_space = |priority| task("RANKED").priority(if broken { 5 } else { priority });
    let srb = Name::new("RANKED");
    let units =
        [in_space(3), in_space(5), in_space(7), Work::local_srb(srb), Work::global_srb(srb)];
    ORDER.set(0);
    let mut number = 6;
    let ready = |work: Work| {
        number -= 1;
        start(work.on(CpuSet::only(cpu)), move || ORDER.note(number))
    };
    // This CPU is disabled meanwhile, so that none can run until all are ready.
    let started = disabled(|| units.map(ready));
    for unit in started {
        finish(unit);
    }
    check!(report, ORDER.get() == 12345, "they ran in the order {}", ORDER.get());
}

/// Checks that a task which wakes takes the CPU from a less important one.
fn preemption(report: &mut Report, cpu: Cpu) {
    static LOOPS: Shared = Shared::new();
    part!("Taking a CPU from a task");
    say!(
        "A task of low priority loops on {cpu} and never waits. The demo's own task sleeps on the same CPU."
    );
    STOP.set(0);
    LOOPS.set(0);
    let hog = start(task_on("HOG", cpu).priority(5), || {
        while STOP.get() == 0 {
            LOOPS.set(LOOPS.get() + 1);
        }
    });
    let nap = Duration::from_millis(20);
    let before = time_of_day::now();
    dispatch::sleep(nap);
    let slept = time_of_day::now().wrapping_sub(before);
    let looped = dispatch::wait_until(LIMIT, || LOOPS.get() > 0);
    let (loops, micros) = (LOOPS.get(), slept / tod::MICROSECOND);
    check!(
        report,
        slept >= tod::units(nap),
        "a timer wait of 20000 microseconds ended after {micros}"
    );
    check!(
        report,
        looped && cpu::id() == cpu,
        "it took {cpu} from the looping task, after {loops} loops"
    );
    STOP.set(1);
    finish(hog);
}

/// Checks that two equal tasks which never wait take turns on one CPU.
fn time_slices(report: &mut Report, cpu: Cpu) {
    static LAST: Shared = Shared::new();
    static TURNS: Shared = Shared::new();
    say!(
        "Two looping tasks of equal priority now share {cpu}. They take turns, thanks to a timer that interrupts it every {} ms.",
        cpu::TICK.subsec_millis()
    );
    TURNS.set(0);
    let hog = |me| {
        start(task_on("HOG", cpu).priority(5), move || {
            while TURNS.get() < 8 {
                if LAST.get() != me {
                    LAST.set(me);
                    TURNS.add(1);
                }
            }
        })
    };
    let hogs = [hog(1), hog(2)];
    // This task waits elsewhere if it can, so that its wake-ups do not do the slicing.
    go_to(cpu::online().without(cpu).first().unwrap_or(cpu));
    for hog in hogs {
        finish(hog);
    }
    go_to(cpu);
    check!(report, TURNS.get() >= 8, "they have taken {} turns", TURNS.get());
}

/// Passes a count back and forth with a task on `peer`, through two ECBs (event control blocks).
fn wait_and_post(report: &mut Report, peer: Cpu) {
    static PING: Ecb = Ecb::new();
    static PONG: Ecb = Ecb::new();
    const ROUNDS: u32 = 200;
    part!("Waking a task on another CPU");
    say!(
        "A task sleeps with WAIT until another wakes it with POST. If its CPU is idle, a signal wakes that too."
    );
    PING.clear();
    PONG.clear();
    let partner = start(task_on("PARTNER", peer), || {
        for _ in 0..ROUNDS {
            let code = dispatch::wait(&PING);
            PING.clear();
            dispatch::post(&PONG, code + 1);
        }
    });
    let mut returned = 0;
    for _ in 0..ROUNDS {
        dispatch::post(&PING, returned);
        returned = dispatch::wait(&PONG);
        PONG.clear();
    }
    finish(partner);
    check!(
        report,
        returned == ROUNDS,
        "a count went {returned} times from {} to {peer} and back",
        cpu::id()
    );
}

/// Checks that a task which loses its CPU goes on on another.
fn migration(report: &mut Report) {
    static WHERE: Shared = Shared::new();
    const MOVES: usize = 4;
    part!("Where a task may run");
    say!(
        "A task's affinity is the set of CPUs that it may use. Here a task may use any, and the demo keeps pushing it off the one that it is on."
    );
    STOP.set(0);
    WHERE.set(u64::MAX);
    let nomad = start(task("NOMAD").priority(5), || {
        while STOP.get() == 0 {
            WHERE.set(cpu::physical().address().into());
        }
    });
    dispatch::wait_until(LIMIT, || WHERE.get() != u64::MAX);
    let mut visited = CpuSet::NONE;
    let mut moves = 0;
    while moves < MOVES {
        let from = Cpu::from_bits(WHERE.get());
        go_to(from);
        let has_moved = busy_wait(LIMIT, || Cpu::from_bits(WHERE.get()) != from);
        visited = visited.with(from);
        if !has_moved {
            break;
        }
        moves += 1;
    }
    STOP.set(1);
    finish(nomad);
    check!(report, moves == MOVES, "it moved {moves} times, among {}", visited.in_words());
}

/// Binds a task to each CPU in turn, and checks that it runs only there.
fn affinity(report: &mut Report) {
    static SEEN: [SharedCpuSet; MAX_CPUS] = [const { SharedCpuSet::new() }; _];
    say!("A task bound to a CPU runs nowhere else, however often it gives that CPU up.");
    go_anywhere();
    for home in cpu::online().iter() {
        let seen = &SEEN[home.index()];
        for cpu in CpuSet::ALL.iter() {
            seen.remove(cpu);
        }
        finish(start(task_on("BOUND", home), move || {
            for _ in 0..20 {
                seen.insert(cpu::physical());
                dispatch::sleep(Duration::from_micros(100));
            }
        }));
        let seen = seen.get();
        check!(
            report,
            seen == CpuSet::only(home),
            "bound to {home}, and dispatched 20 times, it ran on {}",
            seen.in_words()
        );
    }
}
