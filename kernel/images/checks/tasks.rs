//! The dispatcher's services.

use crate::{abend_of, same};
use core::time::Duration;
use core_demos::check;
use core_demos::kit::{
    LIMIT, Options, Shared, finish, go_to, judge, outcome, start, task, task_on,
};
use logic::cpus::CpuSet;
use logic::dispatch::MAX_SPACES;
use logic::name::Name;
use logic::tod;
use nucleus::verify_nucleus;
use supervisor::dispatch::{self, Ecb, Refusal, Work};
use supervisor::operator::Outcome;
use supervisor::recovery::{Abend, Verdict, protect};
use supervisor::{clock, cpu, disabled, lock, time_of_day};

const MOMENT: Duration = Duration::from_millis(2);

pub fn waits(_: Options) -> Outcome {
    static ECB: Ecb = Ecb::new();
    let refused = Some(Abend::MAY_NOT_WAIT);
    judge(|report| {
        ECB.clear();
        same(report, "a wait with no post", dispatch::wait_for(&ECB, MOMENT), None);
        same(report, "holding LOCAL", abend_of(|| (lock::local(), dispatch::wait(&ECB))), refused);
        same(report, "disabled", abend_of(|| disabled(|| dispatch::sleep(MOMENT))), refused);
        let srb = start(Work::local_srb(Name::new("SLEEPY")), || dispatch::sleep(MOMENT));
        same(report, "in an SRB", outcome(srb).err(), refused);

        // Which of the two is second is not settled, as an abend wakes every waiter.
        let before = supervisor::recovery::abend_count();
        let waiters =
            [(); 2].map(|()| start(task("WAITER"), || assert_eq!(dispatch::wait(&ECB), 7)));
        dispatch::wait_until(LIMIT, || supervisor::recovery::abend_count() > before);
        dispatch::post(&ECB, 7);
        let mut codes = waiters.map(|waiter| outcome(waiter).err().map_or(0, |abend| abend.0));
        codes.sort_unstable();
        same(report, "two waiters on one ECB", codes, [0, 0x301]);
        same(report, "a wait after the post", dispatch::wait(&ECB), 7);
    })
}

pub fn timers(_: Options) -> Outcome {
    static EARLY: Shared = Shared::new();
    static ORDER: Shared = Shared::new();
    judge(|report| {
        let here = cpu::ipl_cpu();
        let base = clock::steady();
        EARLY.set(0);
        ORDER.set(0);
        let sleeper = |n: u64| {
            start(task_on("SLEEPER", here), move || {
                let due = base + tod::units(Duration::from_millis(500 + 100 * n));
                let left = due.saturating_sub(clock::steady()).div_ceil(tod::MICROSECOND);
                dispatch::sleep(Duration::from_micros(left));
                EARLY.add(u64::from(clock::steady() < due));
                ORDER.note(n);
            })
        };
        [3, 1, 5, 2, 4].map(sleeper).into_iter().for_each(finish);
        same(report, "woken early", EARLY.get(), 0);
        same(report, "order of waking", ORDER.get(), 12345);
    })
}

pub fn wrap(options: Options) -> Outcome {
    // Two of the sleepers in `timers` are due before the wrap, and three after it.
    zarch::clock::set_clock(tod::units(Duration::from_millis(750)).wrapping_neg());
    let before = time_of_day::now();
    let outcome = timers(options);
    if !matches!(outcome, Outcome::Passed) {
        return outcome;
    }
    judge(|report| {
        let after = time_of_day::now();
        same(report, "the time of day has wrapped and gone on", after < before && after > 0, true);
    })
}

pub fn limits(_: Options) -> Outcome {
    static GO: Shared = Shared::new();
    const JOB: Name = Name::new("CROWD");
    let linger = || {
        while GO.get() == 0 {
            dispatch::sleep(Duration::from_millis(200));
        }
    };
    judge(|report| {
        let before = verify_nucleus().map(|census| census.free);
        let in_use = dispatch::spaces_in_use();
        for (work, limit, refusal) in [
            (task("CROWD"), before.unwrap_or(0), Refusal::TooManyUnits),
            (task("CROWD").job(JOB, 5), MAX_SPACES - in_use, Refusal::TooManySpaces),
        ] {
            GO.set(0);
            let made = (0..=limit).take_while(|_| work.schedule(linger).is_ok()).count();
            same(
                report,
                "made, then refused",
                (made, work.schedule(linger)),
                (limit, Err(refusal)),
            );
            GO.set(1);
            let freed = dispatch::wait_until(LIMIT, || {
                verify_nucleus().map(|census| census.free) == before
            });
            check!(report, before.is_ok() && freed, "all are free again");
        }
        same(
            report,
            "priority 15",
            task("X").priority(15).schedule(|| {}),
            Err(Refusal::BadPriority),
        );
        let absent = CpuSet(!cpu::online().0);
        same(report, "no such CPU", task("X").on(absent).schedule(|| {}), Err(Refusal::NoSuchCpu));
        same(report, "no such CPU", dispatch::set_affinity(absent), Err(Refusal::NoSuchCpu));

        static SPACE: Shared = Shared::new();
        let home = dispatch::current_space().expect("this is a task");
        let visit = move || {
            let visitor = Work::local_srb(Name::new("VISITOR")).in_space(home);
            finish(start(visitor, move || {
                SPACE.set((dispatch::current_space() == Some(home)).into())
            }));
        };
        finish(start(task("ABROAD").priority(5), visit));
        same(report, "an SRB scheduled into another space ran there", SPACE.get(), 1);
    })
}

pub fn cancel(_: Options) -> Outcome {
    static STARTED: Shared = Shared::new();
    static CLEANED: Shared = Shared::new();
    static NEVER: Ecb = Ecb::new();
    const JOB: Name = Name::new("VICTIM");
    let bodies: [fn(); 3] = [
        || _ = dispatch::wait(&NEVER),
        || dispatch::sleep(Duration::from_secs(3600)),
        || {
            let _local = lock::local();
            loop {
                core::hint::spin_loop();
            }
        },
    ];
    judge(|report| {
        go_to(cpu::ipl_cpu());
        STARTED.set(0);
        CLEANED.set(0);
        let tasks = bodies.map(|body| {
            start(task("VICTIM").job(JOB, 5).restartable(), move || {
                let run = || (STARTED.add(1), body());
                let _ = protect(JOB, run, |_| (CLEANED.add(1), Verdict::Retry).1);
            })
        });
        dispatch::wait_until(LIMIT, || STARTED.get() == 3);
        dispatch::cancel(JOB);
        same(
            report,
            "ended, though each asked to retry",
            tasks.map(outcome),
            [Err(Abend::CANCELLED); 3],
        );
        same(report, "recovery routines run", CLEANED.get(), 3);
        same(report, "the kernel afterwards", verify_nucleus().map(drop), Ok(()));
    })
}
