//! The immediate service, when things go wrong.

use crate::same;
use core_demos::kit::{Options, Shared, choose_cpus, finish, go_to, judge, start, task_on};
use logic::cpus::CpuSet;
use supervisor::cpu::{self, fault};
use supervisor::operator::Outcome;
use supervisor::signal::{self, Unanswered};
use supervisor::vary_cpu;

pub fn immediate(options: Options) -> Outcome {
    static WRONG: Shared = Shared::new();
    let Ok((there, here)) = choose_cpus(options) else { return Outcome::Failed };
    judge(|report| {
        same(report, "to itself", signal::serial(cpu::id(), |n| n + 1, 1), Ok(2));
        let absent = CpuSet(!cpu::online().0).first().expect("the tests leave a CPU out");
        same(
            report,
            "to an offline CPU",
            signal::serial(absent, |n| n, 0),
            Err(Unanswered::Offline),
        );
        same(
            report,
            "a routine that panics",
            signal::serial(there, |_| panic!(), 0),
            Err(Unanswered::Abended),
        );

        let Some(here) = here else { return };
        WRONG.set(0);
        let pester = |from, to| {
            start(task_on("PESTER", from), move || {
                WRONG.add(
                    (0..500).filter(|&n| signal::serial(to, |n| 2 * n, n) != Ok(2 * n)).count()
                        as u64,
                );
            })
        };
        [pester(here, there), pester(there, here)].into_iter().for_each(finish);
        same(report, "wrong answers while two CPUs signal each other", WRONG.get(), 0);

        go_to(here);
        same(
            report,
            "a target that stops in the routine",
            signal::serial(there, |n| (fault::stop(), n).1, 5),
            Ok(5),
        );
        same(report, "its return", vary_cpu::online(there), Ok(()));
        same(
            report,
            "one that dies in it",
            signal::serial(there, |_| fault::check_stop(), 0),
            Err(Unanswered::Abended),
        );
        same(report, "its return", vary_cpu::online(there), Ok(()));
    })
}
