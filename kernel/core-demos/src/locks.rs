//! DEMO LOCKS: why locks are needed, why they have an order, and why a spin has a window.

use crate::kit::{
    LIMIT, Options, Report, Shared, busy_wait, choose_cpus, finish, go_to, judge, start, task_on,
};
use crate::{check, part, races, say};
use core::time::Duration;
use logic::cpus::Cpu;
use logic::name::Name;
use supervisor::lock::{Level, Mode, Spin, SpinLock};
use supervisor::operator::Outcome;
use supervisor::recovery::{Abend, Verdict, protect};
use supervisor::{cpu, dispatch, operator, signal};

static LOW: SpinLock<()> = SpinLock::new(Level::TpDncb, ());
static HIGH: SpinLock<()> = SpinLock::new(Level::IosLch, ());

pub fn run(options: Options) -> Outcome {
    let (there, other) = match choose_cpus(options) {
        Ok(cpus) => cpus,
        Err(skipped) => return skipped,
    };
    let here = other.unwrap_or(there);
    judge(|report| {
        part!("Updates that get lost");
        match other {
            Some(_) => {
                say!(
                    "A task is a thread, and storage is memory. Two tasks, on {here} and {there}, update the same storage at once."
                )
            }
            None => say!(
                "A task is a thread, and storage is memory. Two tasks update the same storage. With one CPU, they race only if one is interrupted."
            ),
        }
        if options.broken {
            say!("OFF: the counter's lock is left out, and so is the check of lock order.");
        }
        // The races take a lock so often that they would fill the trace table.
        let was_tracing = operator::set_tracing(false);
        races::without_interlock([here, there]);
        races::with_interlock(report, [here, there], options.broken);
        operator::set_tracing(was_tracing);
        go_to(here);
        dispatch::yield_now(); // a trace learns which task is running only when it is dispatched
        deadlock(report, other.map(|_| there), options.broken);
        if other.is_some() {
            window(report, there);
        }
    })
}

/// Takes two locks against their order, while `peer` takes them in order. The request must be
/// refused with an abend. If `unchecked`, it is made in a way that escapes the check, and hangs.
fn deadlock(report: &mut Report, peer: Option<Cpu>, unchecked: bool) {
    static STAGE: Shared = Shared::new();
    let (me, low, high) = (cpu::id(), LOW.level(), HIGH.level());
    part!("A deadlock that is refused");
    say!(
        "Each lock has a rank, and a CPU must take its locks from the lowest up. If it asks for a lower one, it gets an abend: an abnormal end."
    );
    say!(
        "The ranks have the names that VS2 gave them. Here the lower lock is called {low}, and the higher {high}."
    );
    say!(
        "A recovery routine, which is like an exception handler, can catch an abend and retry: the task then goes on."
    );
    STAGE.set(0);
    let upward = peer.map(|peer| {
        say!("{peer} takes the lower lock and wants the higher. {me} takes the higher and wants the lower. Each would wait for the other for ever.");
        start(task_on("UPWARD", peer), || {
            let _low = LOW.obtain();
            STAGE.set(1);
            busy_wait(LIMIT, || STAGE.get() == 2);
            let _high = HIGH.obtain();
            STAGE.set(3);
        })
    });
    let downward = || {
        busy_wait(LIMIT, || peer.is_none() || STAGE.get() == 1);
        let _high = HIGH.obtain();
        STAGE.set(2);
        if let Some(peer) = peer {
            await_spin(peer, &HIGH);
        }
        if unchecked {
            // A conditional request never waits, so its order is not checked.
            busy_wait(Duration::from_millis(200), || LOW.setlock(Mode::Conditional).is_ok())
        } else {
            LOW.setlock(Mode::Unconditional).is_ok()
        }
    };
    match protect(Name::new("DOWNWARD"), downward, |_| Verdict::Retry) {
        Err(error) => {
            check!(report, error.code == Abend::LOCK_ORDER, "the downward request got {error}")
        }
        Ok(true) => check!(report, false, "the downward request was granted"),
        Ok(false) => check!(report, false, "deadlock: both CPUs waited, until {me} gave up"),
    };
    if let Some(upward) = upward {
        finish(upward);
        check!(
            report,
            STAGE.get() == 3,
            "with the higher lock freed, the upward request went ahead"
        );
    }
}

/// Signals `peer` while it spins for a lock that this CPU holds. It must answer from its spin.
fn window(report: &mut Report, peer: Cpu) {
    static OBTAINED: Shared = Shared::new();
    let me = cpu::id();
    part!("A signal to a CPU that waits for a lock");
    say!(
        "A CPU that wants a held lock spins: it loops, disabled, which means that it takes no interruptions."
    );
    say!(
        "But it keeps opening a window, a moment in which it hears another CPU's urgent signal, or the news that one has died."
    );
    say!(
        "{me} takes a lock, lets {peer} spin for it, and will not release it until {peer} answers a signal."
    );
    OBTAINED.set(0);
    let guard = LOW.obtain();
    let spinner = start(task_on("SPINNER", peer), || {
        let _guard = LOW.obtain();
        OBTAINED.set(1);
    });
    let spinning = await_spin(peer, &LOW);
    let answer = signal::serial(peer, |_| OBTAINED.get(), 0);
    drop(guard);
    finish(spinner);
    check!(report, spinning && answer == Ok(0), "{peer} ran the signal's routine inside its spin");
    check!(report, OBTAINED.get() == 1, "and got the lock after its release");
}

/// Waits until `peer` spins for `lock`, which this CPU holds, and tells whether it does.
fn await_spin(peer: Cpu, lock: &SpinLock<()>) -> bool {
    let is_spinning = || lock.spinners().contains(peer);
    // This wait is disabled too, so it has a window of its own, in case the peer dies.
    let mut spin = Spin::new(LIMIT);
    while !is_spinning() && cpu::online().contains(peer) {
        if spin.turn() {
            break;
        }
    }
    is_spinning()
}
