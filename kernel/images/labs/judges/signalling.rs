//! Lab 6. Counts where the routine runs, first with all CPUs well and then with one that dies in it.

use super::{bring_back, hint_unless};
use crate::everywhere::sum_over_cpus;
use core_demos::kit::{Options, Shared, go_to, judge, with_recovery};
use core_demos::{check, say};
use logic::cpus::{Cpu, MAX_CPUS};
use supervisor::cpu::{self, fault};
use supervisor::disabled;
use supervisor::operator::Outcome;

pub fn run(_: Options) -> Outcome {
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
        let is_right =
            check!(report, sum == expected, "the sum is {sum}, and should be {expected}");
        let hint = "in kernel/images/labs/everywhere.rs, call the routine for this CPU, and signal::serial for each of the others.";
        if !hint_unless(is_right, hint) {
            return;
        }

        say!("Now {victim} dies in the routine.");
        with_recovery(true, || {
            let sum = disabled(|| sum_over_cpus(routine, victim.address().into()));
            let expected = expected - digit(victim);
            hint_unless(
                check!(report, sum == expected, "the sum is {sum}, and should be {expected}"),
                "signal::serial fails for a CPU that has died. That CPU adds nothing, and the rest must still be asked.",
            );
            bring_back(report, victim);
        });
    })
}
