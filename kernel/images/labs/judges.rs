//! The demos that judge labs 5, 6 and 7. A student need not change this file.

use crate::everywhere::sum_over_cpus;
use crate::theatre::{self, EMPTY, PRICE, SEATS, THEATRE, Theatre};
use core::hint::black_box;
use core_demos::kit::{
    LIMIT, Options, Report, Shared, finish, go_anywhere, go_to, judge, judge_with_two, outcome,
    start, task_on, told, with_recovery,
};
use core_demos::{check, say};
use logic::cpus::{Cpu, MAX_CPUS};
use supervisor::cpu::{self, fault};
use supervisor::dispatch::Ecb;
use supervisor::operator::Outcome;
use supervisor::{disabled, dispatch, vary_cpu};

/// Lab 5. Kills a CPU after each store of a sale, and audits the theatre.
pub fn theatre(options: Options) -> Outcome {
    static STORES: Shared = Shared::new();
    judge_with_two(options, |report, victim, _| {
        *THEATRE.obtain() = EMPTY;
        theatre::sell(0, |_| {});
        for fatal in 1..=3 {
            say!("{victim} sells a seat, and dies after store {fatal} of 3.");
            STORES.set(0);
            let die_in_time = move |theatre: &Theatre| {
                black_box(theatre); // so that the compiler has made the store by now
                if STORES.add(1) == fatal {
                    fault::check_stop();
                }
            };
            let sell = move || {
                disabled(|| {
                    go_anywhere();
                    theatre::sell(fatal as usize, die_in_time);
                })
            };
            with_recovery(true, || {
                let _ = outcome(start(task_on("SELLER", victim), sell));
                bring_back(report, victim);
            });
            audit(report);
        }
    })
}

fn audit(report: &mut Report) {
    let Theatre { is_sold, free, takings } = *THEATRE.obtain();
    let sold = is_sold.iter().filter(|&&is_sold| is_sold).count();
    let agree = sold + free == SEATS && takings == sold as u32 * PRICE;
    check!(report, agree, "of {SEATS} seats, sold: {sold}, free: {free}; takings: {takings}");
    check!(report, is_sold[0], "the sale that was finished earlier still stands");
}

/// Waits until `victim` has been recovered, and varies it online.
fn bring_back(report: &mut Report, victim: Cpu) {
    dispatch::wait_until(LIMIT, || !cpu::online().contains(victim) && cpu::orphans().is_empty());
    let back = vary_cpu::online(victim);
    check!(report, back.is_ok(), "{victim} is put back in use: {}", told(&back));
}

/// Lab 6. Counts where the routine runs, first with all CPUs well and then with one that dies in it.
pub fn every_cpu(_: Options) -> Outcome {
    static RUNS: [Shared; MAX_CPUS] = [const { Shared::new() }; _];
    const NO_VICTIM: u64 = MAX_CPUS as u64;
    /// Each CPU gives a decimal digit of its own, so the sum shows which have answered.
    fn digit(cpu: Cpu) -> u64 {
        10u64.pow(cpu.address().into())
    }
    fn routine(victim: u64) -> u64 {
        let me = cpu::physical();
        RUNS[me.index()].add(1);
        if victim == me.address().into() {
            fault::check_stop();
        }
        digit(me)
    }

    let all = cpu::online();
    let mut cpus = all.iter();
    let (Some(victim), Some(sender), Some(_)) = (cpus.next(), cpus.next(), cpus.next()) else {
        return Outcome::Skipped("it needs three CPUs online");
    };
    judge(|report| {
        go_to(sender);
        for runs in &RUNS {
            runs.set(0);
        }
        let sum = disabled(|| sum_over_cpus(routine, NO_VICTIM));
        for cpu in all.iter() {
            let runs = RUNS[cpu.index()].get();
            check!(report, runs == 1, "times that the routine ran on {cpu}: {runs}");
        }
        let expected: u64 = all.iter().map(digit).sum();
        if !check!(report, sum == expected, "the sum is {sum}, and should be {expected}") {
            return;
        }

        say!("Now {victim} dies in the routine.");
        with_recovery(true, || {
            let sum = disabled(|| sum_over_cpus(routine, victim.address().into()));
            let expected = expected - digit(victim);
            check!(report, sum == expected, "the sum is {sum}, and should be {expected}");
            bring_back(report, victim);
        });
    })
}

/// Lab 7. Wakes three tasks of one priority together, and notes the order in which they run.
pub fn fair(_: Options) -> Outcome {
    static GATES: [Ecb; 3] = [const { Ecb::new() }; _];
    static AT_THE_GATE: Shared = Shared::new();
    static ORDER: Shared = Shared::new();
    judge(|report| {
        let cpu = cpu::online().first().expect("some CPU is online");
        go_to(cpu);
        AT_THE_GATE.set(0);
        ORDER.set(0);
        say!("Tasks 1, 2 and 3 are dispatched about 100, 200 and 300 times, and then wait.");
        let tasks = [1, 2, 3].map(|number: u64| {
            let gate = &GATES[number as usize - 1];
            gate.clear();
            start(task_on("EQUAL", cpu).priority(5), move || {
                for _ in 0..100 * number {
                    dispatch::yield_now();
                }
                AT_THE_GATE.add(1);
                dispatch::wait(gate);
                ORDER.note(number);
            })
        });
        dispatch::wait_until(LIMIT, || AT_THE_GATE.get() == 3);

        say!("They are woken in the order 3, 1, 2, while their CPU is busy.");
        for number in [3, 1, 2] {
            dispatch::post(&GATES[number - 1], 0);
        }
        for task in tasks {
            finish(task);
        }
        check!(report, ORDER.get() == 123, "they ran in the order {}", ORDER.get());
    })
}
