//! Lab 7. Wakes three tasks of one priority together, and notes the order in which they run.
//!
//! It does so twice, with the same tasks woken in the same order. Only their counts of dispatches
//! differ, so no rule that ignores those can be right both times.

use super::hint_unless;
use core_demos::kit::{
    LIMIT, Options, Report, Shared, busy_wait, finish, go_to, judge, start, task_on,
};
use core_demos::{check, say};
use logic::cpus::Cpu;
use supervisor::dispatch::{self, Ecb};
use supervisor::operator::Outcome;
use supervisor::{cpu, disabled};

/// For each round: how often tasks 1, 2 and 3 have been dispatched by then, and the right order.
const ROUNDS: [([u64; 3], u64); 2] = [([100, 200, 300], 123), ([600, 200, 400], 231)];

/// For each round, what each task waits on.
static GATES: [[Ecb; 3]; 2] = [const { [const { Ecb::new() }; _] }; _];
/// How many times a task has come to a gate, or to its end.
static ARRIVALS: Shared = Shared::new();
static ORDER: Shared = Shared::new();

pub fn run(_: Options) -> Outcome {
    judge(|report| {
        if !keeps_affinity(report) {
            return;
        }
        let cpu = cpu::online().first().expect("some CPU is online");
        go_to(cpu);
        ARRIVALS.set(0);
        GATES.as_flattened().iter().for_each(Ecb::clear);
        let tasks =
            [0, 1, 2].map(|task| start(task_on("EQUAL", cpu).priority(5), move || take_part(task)));

        let await_arrivals = |count| dispatch::wait_until(LIMIT, || ARRIVALS.get() == count);
        await_arrivals(3);
        for (round, (counts, expected)) in ROUNDS.into_iter().enumerate() {
            say!(
                "Tasks 1, 2 and 3 have been dispatched about {counts:?} times. They are woken in the order 3, 1, 2, while their CPU is busy."
            );
            ORDER.set(0);
            for task in [2, 0, 1] {
                dispatch::post(&GATES[round][task], 0);
            }
            await_arrivals(3 * (round as u64 + 2));
            let order = ORDER.get();
            hint_unless(
                check!(
                    report,
                    order == expected,
                    "they ran in the order {order}, and the rule gives {expected}"
                ),
                "best_for, in kernel/logic/src/dispatch/mod.rs, must look through the ready queue for the fewest dispatches.",
            );
        }
        for task in tasks {
            finish(task);
        }
    })
}

/// Has another CPU choose work while a task that is bound to this one is first in the queue.
fn keeps_affinity(report: &mut Report) -> bool {
    static RAN_ON: Shared = Shared::new();
    static HAS_CHOSEN: Shared = Shared::new();
    HAS_CHOSEN.set(0);
    let started = disabled(|| {
        let here = cpu::id();
        let there = cpu::online().without(here).first()?;
        let note_cpu = || RAN_ON.set(disabled(cpu::id).address().into());
        let bound = start(task_on("BOUND", here), note_cpu);
        let other = start(task_on("OTHER", there), || HAS_CHOSEN.set(1));
        busy_wait(LIMIT, || HAS_CHOSEN.get() == 1);
        Some((here, [bound, other]))
    });
    // With one CPU, there is no wrong one to run on.
    let Some((here, tasks)) = started else { return true };
    for task in tasks {
        finish(task);
    }
    let ran_on = Cpu::from_bits(RAN_ON.get());
    hint_unless(
        check!(report, ran_on == here, "a task that is bound to {here} ran on {ran_on}"),
        "choose only among the tasks whose affinity has this CPU.",
    )
}

/// The body of the task at this place, from 0.
fn take_part(task: usize) {
    let mut dispatches = 0;
    for (round, (counts, _)) in ROUNDS.into_iter().enumerate() {
        while dispatches < counts[task] {
            dispatch::yield_now();
            dispatches += 1;
        }
        ARRIVALS.add(1);
        dispatch::wait(&GATES[round][task]);
        ORDER.note(task as u64 + 1);
    }
    ARRIVALS.add(1);
}
