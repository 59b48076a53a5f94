//! SETLOCK.

use crate::{abend_of, same};
use core::mem::forget;
use core_demos::check;
use core_demos::kit::{
    LIMIT, Options, Shared, busy_wait, choose_cpus, finish, go_to, judge, start, task, task_on,
};
use logic::name::Name;
use supervisor::dispatch::{self, Work};
use supervisor::lock::{self, Level, Mode, NotObtained, Released, SpinLock, Tested};
use supervisor::operator::Outcome;
use supervisor::recovery::Abend;
use supervisor::{cpu, disabled};
use zarch::psw::{self, Mask};

const REFUSED: Option<Abend> = Some(Abend::LOCK_ORDER);

/// Two lockwords at each spin level, lowest level first.
static LOCKS: [[SpinLock<()>; 2]; 11] = {
    let mut locks = [const { [const { SpinLock::new(Level::Srm, ()) }; 2] }; 11];
    let mut n = 0;
    while n < locks.len() {
        locks[n] = [SpinLock::new(Level::ALL[n + 2], ()), SpinLock::new(Level::ALL[n + 2], ())];
        n += 1;
    }
    locks
};

pub fn return_codes(options: Options) -> Outcome {
    static STAGE: Shared = Shared::new();
    let lock = &LOCKS[0][0];
    // SAFETY: the only guard that is held when this is called has been forgotten.
    let release = || unsafe { lock.release() };
    judge(|report| {
        same(report, "test, free", lock.test(), Tested::NotHeld);
        same(report, "release, free", release(), Released::WasFree);
        for mode in [Mode::Conditional, Mode::Unconditional] {
            same(report, "obtain, free", lock.setlock(mode).map(forget), Ok(()));
            same(report, "obtain, held", lock.setlock(mode).err(), Some(NotObtained::AlreadyHeld));
            same(report, "test, held", lock.test(), Tested::Held);
            same(report, "release, held", release(), Released::Done);
        }
        let local = lock::local();
        same(report, "LOCAL, held", lock::try_local().err(), Some(NotObtained::AlreadyHeld));
        finish_holding(
            local,
            start(task("OTHER"), || STAGE.set(lock::try_local().err().map_or(0, |rc| rc as u64))),
            &STAGE,
        );
        same(report, "LOCAL, held by another", STAGE.get(), 8);

        let Ok((there, Some(here))) = choose_cpus(options) else { return };
        go_to(here);
        STAGE.set(0);
        let holder = start(task_on("HOLDER", there), || {
            let _guard = LOCKS[0][0].obtain();
            STAGE.set(1);
            busy_wait(LIMIT, || STAGE.get() == 2);
        });
        dispatch::wait_until(LIMIT, || STAGE.get() == 1);
        let seen = (lock.setlock(Mode::Conditional).err(), lock.test(), release(), lock.holder());
        STAGE.set(2);
        finish(holder);
        let wanted = (
            Some(NotObtained::HeldByAnother),
            Tested::NotHeld,
            Released::HeldByAnother,
            Some(there),
        );
        same(report, "held by another", seen, wanted);
    })
}

/// Keeps `guard` until the task has set `result`.
fn finish_holding(guard: lock::SuspendGuard, task: dispatch::Task, result: &Shared) {
    busy_wait(LIMIT, || result.get() != 0);
    drop(guard);
    finish(task);
}

pub fn order(_: Options) -> Outcome {
    judge(|report| {
        let mut wrong = 0;
        for (first, second) in LOCKS.iter().flat_map(|a| LOCKS.iter().map(move |b| (&a[0], &b[1])))
        {
            let both = |mode| abend_of(|| (first.obtain(), second.setlock(mode).map(drop)));
            wrong += usize::from(
                both(Mode::Unconditional) != REFUSED.filter(|_| second.level() <= first.level()),
            );
            wrong += usize::from(
                both(Mode::Conditional) != REFUSED.filter(|_| second.level() == first.level()),
            );
        }
        same(report, "wrong verdicts on pairs of spin locks", wrong, 0);
        let spin = &LOCKS[0][0];
        same(report, "the same lock twice", abend_of(|| (spin.obtain(), spin.obtain())), REFUSED);
        same(
            report,
            "LOCAL above a spin lock",
            abend_of(|| (spin.obtain(), lock::local())),
            REFUSED,
        );
        same(report, "LOCAL when disabled", abend_of(|| disabled(lock::local)), REFUSED);
        same(report, "CMS without LOCAL", abend_of(lock::cms), REFUSED);
        same(report, "conditional CMS without LOCAL", abend_of(lock::try_cms), REFUSED);
        same(
            report,
            "LOCAL released before CMS",
            abend_of(|| (lock::local(), lock::cms())),
            REFUSED,
        );
        let upward = || {
            let _local = lock::local();
            let _cms = lock::cms();
            let _spin_locks = LOCKS.each_ref().map(|pair| pair[0].obtain());
            assert!(lock::held().is_all());
        };
        same(report, "all thirteen, upward", abend_of(upward), None);
        same(report, "left held", lock::held().bits(), 0);
    })
}

pub fn enablement(_: Options) -> Outcome {
    let enabled = || psw::mask().contains(Mask::EXTERNAL | Mask::IO);
    let (low, high) = (&LOCKS[0][0], &LOCKS[1][0]);
    judge(|report| {
        let (first, second) = (low.obtain(), high.obtain());
        let with_both = enabled();
        drop(first);
        let with_one = enabled();
        drop(second);
        same(
            report,
            "with two, one, no lock",
            [with_both, with_one, enabled()],
            [false, false, true],
        );
        let guard = disabled(|| low.obtain());
        let escaped = enabled();
        let inside = disabled(|| (drop(guard), enabled()).1);
        same(report, "around `disabled`", [escaped, inside, enabled()], [false, false, true]);
        let local = lock::local();
        same(report, "with LOCAL", enabled(), true);
        drop(local);
        let (code, still_held) =
            disabled(|| (abend_of(|| (high.obtain(), low.obtain())), enabled()));
        same(report, "after a retry", (code, still_held, enabled()), (REFUSED, false, true));
    })
}

pub fn suspension(_: Options) -> Outcome {
    static ORDER: Shared = Shared::new();
    judge(|report| {
        let here = cpu::ipl_cpu();
        go_to(here);
        ORDER.set(0);
        let local = lock::local();
        let wants_local = |digit| move || (lock::local(), ORDER.note(digit)).1;
        let waits = lock::contention(Level::Local);
        let same_space = start(task_on("SAME", here), wants_local(4));
        busy_wait(LIMIT, || lock::contention(Level::Local) > waits);
        let srb = start(
            Work::local_srb(Name::new("SRB")).on(logic::cpus::CpuSet::only(here)),
            wants_local(3),
        );
        let other_space = start(task_on("OTHER", here).priority(11), wants_local(1));
        busy_wait(LIMIT, || lock::contention(Level::Local) >= waits + 2 && ORDER.get() == 1);
        ORDER.note(2);
        drop(local);
        [same_space, srb, other_space].into_iter().for_each(finish);
        same(report, "another space, the holder, an SRB, a task", ORDER.get(), 1234);

        // The holder can run only on borrowed priority, as a hog outranks it.
        ORDER.set(0);
        let holder = start(task_on("LOW", here).priority(3), || {
            let _local = lock::local();
            let _cms = lock::cms();
            ORDER.set(1);
            busy_wait(LIMIT, || ORDER.get() == 2);
        });
        dispatch::wait_until(LIMIT, || ORDER.get() == 1);
        let hog = start(task_on("HOG", here).priority(5), || {
            assert!(busy_wait(LIMIT / 4, || ORDER.get() == 3))
        });
        ORDER.set(2);
        {
            let _local = lock::local();
            let _cms = lock::cms();
            ORDER.set(3);
        }
        check!(
            report,
            core_demos::kit::outcome(hog).is_ok(),
            "CMS was released while a hog was ready"
        );
        finish(holder);
    })
}
