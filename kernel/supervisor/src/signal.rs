//! VS2's three ways for one CPU to signal another, all built on SIGNAL PROCESSOR (SIGP).
//!
//! | Service | Interruption | Asks the other CPU to | The sender |
//! |---|---|---|---|
//! | Direct (DSGNL): [`direct`] | Any or none | Obey a hardware order, such as stop | Retries while the hardware is busy |
//! | Immediate (RISGNL): [`serial`], [`parallel`] | Emergency signal | Run a routine now, even in a spin | Spins for an answer |
//! | Pendable (RPSGNL): [`pendable`] | External call | Do something when it is next enabled | Goes on at once |
//!
//! An emergency signal or an external call carries no data. The request is put in storage first,
//! and the signal only says "look". So a signal that is lost does no harm: the target looks at its
//! next tick anyway.

use crate::lock::{LONG_SPIN, Spin};
use crate::recovery::{self, Verdict};
use crate::trace::{self, Event};
use crate::{clock, cpu, disabled, dispatch, wto};
use core::fmt;
use core::time::Duration;
use logic::cpus::{Cpu, MAX_CPUS};
pub use logic::mailbox::Pendable;
use logic::mailbox::{Mailbox, Pending, Phase};
use logic::name::Name;
use logic::tod::Patience;
use zarch::sigp::{self, Condition, Order, Reply};

/// Each sender's immediate request. A sender spins for its answer, so it has only one at a time.
static MAILBOXES: [Mailbox; MAX_CPUS] = [const { Mailbox::new() }; MAX_CPUS];
/// Each receiver's pendable requests.
static PENDING: [Pending; MAX_CPUS] = [const { Pending::new() }; MAX_CPUS];

/// The name of the recovery routine under which immediate requests run.
pub(crate) const RECOVERY: Name = Name::new("RISGNL");

/// How long a CPU, a device or a task has to answer, before whoever waits for it gives up.
pub const ANSWER_TIME: Duration = Duration::from_secs(10);

/// The direct service (DSGNL): any order, retried while the path or the
/// target is busy. [`Reply::Busy`] means that it stayed so for ten seconds, or is known to be stuck.
///
/// # Safety
/// As for [`sigp::signal`].
pub unsafe fn direct(target: Cpu, order: Order, parameter: usize) -> Reply {
    trace::detail(|| Event::Signal { target, order: order as u64 });
    let mut patience = Patience::new(ANSWER_TIME);
    let mut tries = 0u32;
    loop {
        // SAFETY: the caller has promised what `signal` needs.
        let reply = unsafe { sigp::signal(target.address(), order, parameter) };
        if reply != Reply::Busy && !reply.shows(Condition::OPERATOR_INTERVENING) {
            return reply;
        }
        // Reading the clock is slow, so it is done only now and then.
        tries += 1;
        let has_run_out = tries.is_multiple_of(64) && patience.has_run_out(clock::hardware());
        if has_run_out || cpu::is_stuck(target) {
            return reply;
        }
        zarch::diagnose::yield_host();
    }
}

/// The pendable service (RPSGNL), by external call. The target acts when it
/// is next enabled, and the sender does not wait.
pub fn pendable(target: Cpu, requests: Pendable) {
    PENDING[target.index()].add(requests);
    if cpu::online().contains(target) {
        // SAFETY: an online CPU handles external calls. One already pending will do.
        unsafe { direct(target, Order::ExternalCall, 0) };
    }
}

/// The pendable requests that `target` has yet to act on.
pub fn pending(target: Cpu) -> Pendable {
    PENDING[target.index()].peek()
}

/// Takes the requests that have been left for this CPU.
pub(crate) fn take_pendable() -> Pendable {
    PENDING[cpu::id().index()].take()
}

/// Runs disabled on the target, perhaps inside a spin. It must not wait,
/// obtain a spin lock unconditionally, or send an immediate signal.
pub type Routine = fn(u64) -> u64;

/// Why an immediate signal failed. The first two values are VS2's return codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswered {
    /// The target was not online.
    Offline = 4,
    /// The target failed or left during the wait.
    WentAway = 20,
    /// No answer came in ten seconds. If the target had taken the routine, it may still be running
    /// it.
    Silent,
    /// The routine abended on the target.
    Abended,
}

impl fmt::Display for Unanswered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Offline => "the CPU is offline",
            Self::WentAway => "the CPU failed or left",
            Self::Silent => "the CPU did not answer",
            Self::Abended => "the routine abended",
        })
    }
}

/// The immediate service (RISGNL), by emergency signal, in its serial form:
/// waits until `routine` has run on `target`, and returns its result.
pub fn serial(target: Cpu, routine: Routine, parameter: u64) -> Result<u64, Unanswered> {
    immediate(target, routine, parameter, Phase::Done)
}

/// The parallel form: waits only until `target` has taken up the routine.
pub fn parallel(target: Cpu, routine: Routine, parameter: u64) -> Result<(), Unanswered> {
    immediate(target, routine, parameter, Phase::Taken).map(drop)
}

/// Sends `routine` to `target`, and spins until the request has reached `goal`.
fn immediate(
    target: Cpu,
    routine: Routine,
    parameter: u64,
    goal: Phase,
) -> Result<u64, Unanswered> {
    disabled(|| {
        if !cpu::online().contains(target) {
            return Err(Unanswered::Offline);
        }
        let mailbox = &MAILBOXES[cpu::id().index()];
        mailbox.post(target, routine as usize as u64, parameter);
        // SAFETY: an online CPU handles emergency signals.
        unsafe { direct(target, Order::EmergencySignal, 0) };

        // The target may be spinning for this CPU too, so this spin has a window like any other.
        let mut spin = Spin::new(LONG_SPIN);
        let mut has_warned = false;
        loop {
            // This is read before the mailbox. If the target had retired by then,
            // what the mailbox shows is its last word.
            let retired = cpu::has_retired(target);
            match mailbox.phase() {
                Phase::Done => return Ok(mailbox.result()),
                Phase::Taken | Phase::Failed if goal == Phase::Taken => return Ok(0),
                Phase::Failed => return Err(Unanswered::Abended),
                // If the target dies in the routine, its orphan still answers, if only with a
                // failure. So only its retirement shows that no answer will come.
                Phase::Taken if retired => return Err(Unanswered::WentAway),
                Phase::Posted if !cpu::online().contains(target) && mailbox.withdraw() => {
                    return Err(Unanswered::WentAway);
                }
                _ => {}
            }
            let is_overdue = spin.turn();
            if !is_overdue {
                continue;
            }
            // The first time limit warns the operator, and the second gives up.
            if has_warned {
                mailbox.withdraw();
                return Err(Unanswered::Silent);
            }
            wto!(
                LongSpin,
                "{} has spun {} s for {target} to answer a signal; V CPU({}),OFFLINE,FORCE removes it",
                cpu::id(),
                LONG_SPIN.as_secs(),
                target.address()
            );
            spin = Spin::new(ANSWER_TIME - LONG_SPIN);
            has_warned = true;
        }
    })
}

/// Runs the routines that have been sent to this CPU. Every external interruption calls it, and so
/// does every spin.
pub(crate) fn serve_immediate() {
    let me = cpu::id();
    for (sender, mailbox) in MAILBOXES.iter().enumerate() {
        let Some(request) = mailbox.take(me) else { continue };
        trace::detail(|| Event::Answer { sender: Cpu::from_bits(sender as u64) });
        // SAFETY: `immediate` made the word from a Routine.
        let routine = unsafe { core::mem::transmute::<usize, Routine>(request.routine as usize) };
        let run = || routine(request.parameter);
        let result = recovery::protect(RECOVERY, run, |sdwa| {
            // An error in the routine is the sender's affair, and the interrupted work goes on.
            // But if the CPU died under a user's task, that task has lost its floating-point
            // registers, which no save area holds. So it must hear of the error too. That goes for
            // every error from outside, since the restart key's may have replaced the first.
            if dispatch::runs_a_program() && sdwa.error.code.is_external() {
                mailbox.answer(&request, None);
                return Verdict::Percolate;
            }
            Verdict::Retry
        });
        mailbox.answer(&request, result.ok());
    }
}
