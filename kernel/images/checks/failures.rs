//! Alternate CPU recovery, provoked from inside.

use crate::same;
use core_demos::check;
use core_demos::kit::{
    LIMIT, Options, Shared, go_anywhere, go_to, judge_with_two, outcome, start, task_on,
};
use logic::cpus::Cpu;
use logic::name::Name;
use nucleus::verify_nucleus;
use supervisor::cpu::{self, Cause, Detector, Failure, fault};
use supervisor::lock::{Level, SpinLock};
use supervisor::operator::Outcome;
use supervisor::recovery::{Abend, Sdwa, Verdict, protect};
use supervisor::{disabled, dispatch, sqa, vary_cpu};

/// Runs `death` on `victim`, in a task that holds an SQA block, and brings the CPU back.
fn kill(victim: Cpu, death: fn()) -> (Result<(), Abend>, Option<Failure>) {
    let doomed = move || _ = sqa::with_block(32, |_| disabled(|| (go_anywhere(), death())));
    let ended = outcome(start(task_on("DOOMED", victim), doomed));
    dispatch::wait_until(LIMIT, || !cpu::online().contains(victim));
    let failure = cpu::failure(victim);
    vary_cpu::online(victim).expect("the CPU returns");
    (ended, failure)
}

/// Hercules drops an alert if a lock of its own is busy, and then sense finds the CPU.
pub fn alert(options: Options) -> Outcome {
    let mut modelled = false;
    let outcome = judge_with_two(options, |report, victim, _| {
        let failures =
            [(); 20].map(|()| kill(victim, || fault::check_stop()).1.expect("it is noticed"));
        modelled = failures.iter().all(|failure| failure.cause == Cause::ModelledCheckStop);
        let alerts = failures.iter().filter(|failure| failure.detector == Detector::Alert).count();
        let real = failures.iter().all(|failure| failure.cause == Cause::CheckStop);
        check!(report, modelled || real && alerts > 0, "{alerts} of 20 were noticed by an alert");
    });
    if modelled { Outcome::Skipped("this emulator has no malfunction alert") } else { outcome }
}

pub fn twice(options: Options) -> Outcome {
    static LOCK: SpinLock<u64> = SpinLock::new(Level::Srm, 0);
    static ENTRIES: Shared = Shared::new();
    if cpu::online().len() < 3 {
        return Outcome::Skipped("it needs three CPUs online");
    }
    judge_with_two(options, |report, victim, _| {
        let online = cpu::online();
        let deaths: [(fn(), u64); 2] = [(|| fault::check_stop(), 2), (fault::stop, 1)];
        for (second_death, entries) in deaths {
            ENTRIES.set(0);
            let body = || {
                let mut value = LOCK.obtain();
                go_anywhere();
                *core::hint::black_box(&mut *value) = 13;
                fault::check_stop()
            };
            let routine = |sdwa: &mut Sdwa| {
                if ENTRIES.add(1) == 1 {
                    second_death();
                }
                sdwa.inherited(&LOCK).into_iter().for_each(|value| *value = 0);
                Verdict::Retry
            };
            go_to(victim);
            let code = protect(Name::new("TWICE"), body, routine).err().map(|error| error.code);
            let value = *LOCK.obtain();
            same(
                report,
                "code, entries, value",
                (code, ENTRIES.get(), value),
                (Some(Abend::CPU_FAILED), entries, 0),
            );
            dispatch::wait_until(LIMIT, || cpu::online().len() == online.len() - 2);
            same(report, "CPUs left", cpu::online().len(), online.len() - 2);
            same(report, "their return", online.iter().try_for_each(vary_cpu::online), Ok(()));
        }
    })
}

pub fn cycles(options: Options) -> Outcome {
    judge_with_two(options, |report, first, second| {
        let holdings = || (verify_nucleus().map(|census| census.free), sqa::usage(), cpu::online());
        let before = holdings();
        let as_expected = |&n: &usize| match (n % 2 == 0, [first, second][n / 2 % 2]) {
            (true, victim) => kill(victim, fault::stop).0 == Ok(()),
            (false, victim) => kill(victim, || fault::check_stop()).0 == Err(Abend::CPU_FAILED),
        };
        same(
            report,
            "cycles that went as they should",
            (0..1000).filter(as_expected).count(),
            1000,
        );
        let after = holdings();
        check!(report, before.0.is_ok() && after == before, "afterwards: {after:?}");
    })
}
