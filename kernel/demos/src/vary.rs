//! DEMO VARY: the system is reconfigured while its work goes on.

use crate::kit::{
    LIMIT, Options, Report, Shared, go_anywhere, judge_with_two, outcome, start, task_on, told,
    with_recovery,
};
use crate::ledger::{self, Ledger};
use crate::{check, part, say};
use core::time::Duration;
use logic::cpus::Cpu;
use nucleus::verify_nucleus;
use supervisor::cpu::{self, fault};
use supervisor::dispatch::{self, Ecb, Refusal};
use supervisor::operator::Outcome;
use supervisor::recovery::Abend;
use supervisor::vary_cpu::{self, VaryError};
use supervisor::{disabled, time_of_day};

pub fn run(options: Options) -> Outcome {
    judge_with_two(options, |report, subject, _| {
        part!("Taking CPUs out of a busy system");
        say!(
            "To vary a part of the machine offline is to take it out of use, and online to put it back. Twelve tasks, the tellers, keep every CPU busy."
        );
        with_recovery(true, || {
            ledger::under_load(|ledger| {
                down_to_one(report, ledger, subject);
                check!(report, ledger.verify(true), "the ledger is audited");
            });
            bound_work(report, subject, options.broken);
            match verify_nucleus() {
                Ok(_) => check!(report, true, "the kernel's queues, locks and pools are whole"),
                Err(what) => check!(report, false, "the kernel is damaged: {what}"),
            };
        });
    })
}

/// Varies every CPU but `last` offline, and then online again, under the ledger's load.
fn down_to_one(report: &mut Report, ledger: &'static Ledger, last: Cpu) {
    let others = cpu::online().without(last);
    say!("A CPU that is varied offline hands back its task, leaves the system, and resets itself.");
    for cpu in others.iter() {
        let result = vary_cpu::offline(cpu);
        let sensed = cpu::sense(cpu);
        check!(
            report,
            result.is_ok() && cpu::await_stop(cpu),
            "{cpu} offline: {}; sense: {sensed}",
            told(&result)
        );
    }
    let stalled = ledger.stalled_tellers();
    let left = cpu::online().in_words();
    check!(report, stalled == 0, "work goes on with {left}; tellers stalled: {stalled}");
    refused(report, last, |why| why == Refusal::LastCpu);
    for cpu in others.iter() {
        let result = vary_cpu::online(cpu);
        check!(
            report,
            result.is_ok() && time_of_day::good().contains(cpu),
            "{cpu} online, with its clock tested: {}",
            told(&result)
        );
    }
}

/// Checks that `cpu` cannot be varied offline, for the `expected` reason.
fn refused(report: &mut Report, cpu: Cpu, expected: fn(Refusal) -> bool) {
    match vary_cpu::offline(cpu) {
        Err(VaryError::Refused(why)) => {
            check!(report, expected(why), "{cpu} offline is refused: {why}")
        }
        other => check!(report, false, "{cpu} offline: {}", told(&other)),
    };
}

/// Stops a CPU to which a task is bound, and checks that the task abends.
fn bound_work(report: &mut Report, victim: Cpu, broken: bool) {
    static NEVER: Ecb = Ecb::new();
    static WAITING: Shared = Shared::new();
    part!("Work that only one CPU may run");
    say!(
        "A task that is bound to {victim} stands in the way of its removal, but not of its failure."
    );
    WAITING.set(0);
    let bound = start(task_on("BOUND", victim), || {
        WAITING.set(1);
        dispatch::wait(&NEVER);
    });
    dispatch::wait_until(LIMIT, || WAITING.get() == 1);
    refused(report, victim, |why| matches!(why, Refusal::Bound(_)));

    if broken {
        say!("OFF: automatic recovery is switched off for half a second.");
    }
    say!("{victim} is now stopped without warning.");
    let (noticed, stopper) = with_recovery(!broken, || {
        // Everything that might wait for the victim's CPU is done before it stops.
        let stopper = start(task_on("STOPPER", victim), || {
            disabled(|| {
                go_anywhere();
                fault::stop();
            })
        });
        let limit = if broken { Duration::from_millis(500) } else { LIMIT };
        let noticed = dispatch::wait_until(limit, || !cpu::online().contains(victim));
        (noticed, stopper)
    });
    check!(report, noticed, "{victim} is stopped, which leaves {}", cpu::online().in_words());
    let ended = outcome(bound);
    let _ = outcome(stopper);
    let code = ended.err().unwrap_or(Abend(0));
    check!(report, code == Abend::NO_CPU, "the bound task has ended with abend {code}");
    let back = vary_cpu::online(victim);
    check!(report, back.is_ok(), "{victim} is varied online again: {}", told(&back));
}
