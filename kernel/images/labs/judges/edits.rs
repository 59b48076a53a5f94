//! Labs 1 to 4 each change one line. These demos try whether the kernel behaves as it then would.

use super::hint_unless;
use core_demos::kit::{
    LIMIT, Options, Shared, busy_wait, finish, go_to, judge, judge_with_two, start, task_on,
};
use core_demos::{FAILOVER, check, ledger};
use logic::name::Name;
use supervisor::lock::{Level, Spin, SpinLock};
use supervisor::operator::Outcome;
use supervisor::recovery::{Verdict, protect};
use supervisor::{cpu, disabled, dispatch, signal};
use zarch::control::Cr0;
use zarch::interruption;

/// Lab 1. Asks for two free locks in the wrong order.
pub fn lock_order(_: Options) -> Outcome {
    static LOW: SpinLock<()> = SpinLock::new(Level::TpDncb, ());
    static HIGH: SpinLock<()> = SpinLock::new(Level::IosLch, ());
    let downward = || {
        let _high = HIGH.obtain();
        let _low = LOW.obtain();
    };
    judge(|report| {
        let is_granted = protect(Name::new("DOWNWARD"), downward, |_| Verdict::Retry).is_ok();
        let fate = if is_granted { "granted" } else { "still refused" };
        hint_unless(
            check!(report, is_granted, "a request that is out of order is {fate}"),
            "the order is checked at the start of obtain_disabled, in kernel/supervisor/src/lock/spin.rs.",
        );
    })
}

/// Lab 2. Signals a disabled CPU, which then makes one turn of a spin, and sees whether it answers in that.
pub fn no_window(options: Options) -> Outcome {
    static STAGE: Shared = Shared::new();
    const SPINNING: u64 = 1;
    const OVER: u64 = 2;
    judge_with_two(options, |report, there, here| {
        go_to(here);
        STAGE.set(0);
        let spin_once = || {
            STAGE.set(SPINNING);
            // SAFETY: the task is disabled.
            let has_come = || unsafe { interruption::window(Cr0::EMERGENCY_SIGNAL) }.is_some();
            busy_wait(LIMIT, has_come);
            Spin::new(LIMIT).turn();
            STAGE.set(OVER);
        };
        let spinner = start(task_on("SPINNER", there), move || disabled(spin_once));
        dispatch::wait_until(LIMIT, || STAGE.get() == SPINNING);
        let stage = signal::serial(there, |_| STAGE.get(), 0);
        finish(spinner);
        let is_deaf = stage == Ok(OVER);
        let when = if is_deaf { "only after" } else { "during" };
        hint_unless(
            check!(report, is_deaf, "{there} answers a signal {when} a spin"),
            "Spin::turn, in kernel/supervisor/src/lock/window.rs, runs the signal's routine whether or not the window has let it in.",
        );
    })
}

/// Lab 3. Runs FAILOVER, which is now to lose money.
pub fn no_repair(options: Options) -> Outcome {
    if let skipped @ Outcome::Skipped(_) = (FAILOVER.run)(options) {
        return skipped;
    }
    judge(|report| {
        let missing = ledger::missing_after_demo();
        hint_unless(
            check!(
                report,
                missing > 0,
                "the lab is to lose the money in transit, and {missing} is lost"
            ),
            "Ledger::repair, in kernel/core-demos/src/ledger.rs, still undoes the half transfer.",
        );
    })
}

/// Lab 4.
pub fn time_slice(_: Options) -> Outcome {
    judge(|report| {
        let tick = cpu::TICK.as_millis();
        hint_unless(
            check!(report, tick == 100, "a tick is to be 100 ms, and is {tick} ms"),
            "it is TICK, in kernel/supervisor/src/cpu/watch.rs.",
        );
    })
}
