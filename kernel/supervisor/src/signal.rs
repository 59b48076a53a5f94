//! VS2's three ways to signal another CPU: direct, immediate and pendable.

use crate::lock::{LONG_SPIN, Spin};
use crate::recovery::{self, Abend, Verdict};
use crate::trace::{self, Event};
use crate::{clock, cpu, disabled, dispatch, wto};
use core::time::Duration;
use logic::cpus::{Cpu, MAX_CPUS};
pub use logic::mailbox::Pendable;
use logic::mailbox::{Mailbox, Pending, Phase};
use logic::name::Name;
use logic::tod::Patience;
use zarch::sigp::{self, Condition, Order, Reply};

/// By sender.
static MAILBOXES: [Mailbox; MAX_CPUS] = [const { Mailbox::new() }; MAX_CPUS];
/// By receiver.
static PENDING: [Pending; MAX_CPUS] = [const { Pending::new() }; MAX_CPUS];

/// The name of the recovery routine under which immediate requests run.
pub(crate) const RECOVERY: Name = Name::new("RISGNL");

/// How long a CPU has to answer.
pub const ANSWER_TIME: Duration = Duration::from_secs(10);

/// The direct service (DSGNL): any order, retried while the path or the
/// target is busy. [`Reply::Busy`] means that it stayed so for ten seconds.
///
/// # Safety
/// As for [`sigp::signal`].
pub unsafe fn direct(target: Cpu, order: Order, parameter: usize) -> Reply {
    trace::detail(|| Event::Signal { target, order: order as u64 });
    let mut patience = Patience::new(ANSWER_TIME);
    let mut tries = 0u32;
    loop {
        // SAFETY: the caller's promise.
        let reply = unsafe { sigp::signal(target.address(), order, parameter) };
        if reply != Reply::Busy && !reply.shows(Condition::OPERATOR_INTERVENING) {
            return reply;
        }
        tries += 1;
        if tries.is_multiple_of(64) && patience.has_run_out(clock::hardware()) {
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

pub(crate) fn take_pendable() -> Pendable {
    PENDING[cpu::id().index()].take()
}

/// Runs disabled on the target, perhaps inside a spin. It must not wait,
/// obtain a spin lock unconditionally, or send an immediate signal.
pub type Routine = fn(u64) -> u64;

/// Why an immediate signal failed. The first two values are VS2's return codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unanswered {
    Offline = 4,
    /// The target failed or left during the wait.
    WentAway = 20,
    /// The target stayed disabled, with no window, for ten seconds.
    Silent,
    Abended,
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
        let (mut spin, mut told) = (Spin::new(LONG_SPIN), false);
        loop {
            // Asked first: a CPU that has retired has given its last answer.
            let retired = cpu::has_retired(target);
            match mailbox.phase() {
                Phase::Done => return Ok(mailbox.result()),
                Phase::Taken | Phase::Failed if goal == Phase::Taken => return Ok(0),
                Phase::Failed => return Err(Unanswered::Abended),
                // A routine that has begun is finished by the target's survivor.
                Phase::Taken if retired => return Err(Unanswered::WentAway),
                Phase::Posted if !cpu::online().contains(target) && mailbox.withdraw() => {
                    return Err(Unanswered::WentAway);
                }
                _ => {}
            }
            if !spin.turn() {
                continue;
            }
            if told {
                mailbox.withdraw();
                return Err(Unanswered::Silent);
            }
            let (me, seconds, address) = (cpu::id(), LONG_SPIN.as_secs(), target.address());
            wto!(
                LongSpin,
                "{me} has spun {seconds} s for {target} to answer a signal; V CPU({address}),OFFLINE,FORCE removes it"
            );
            (spin, told) = (Spin::new(ANSWER_TIME - LONG_SPIN), true);
        }
    })
}

/// Runs the routines that have been sent to this CPU.
pub(crate) fn serve_immediate() {
    let me = cpu::id();
    for mailbox in &MAILBOXES {
        let Some(request) = mailbox.take(me) else { continue };
        // SAFETY: `immediate` made the word from a Routine.
        let routine = unsafe { core::mem::transmute::<usize, Routine>(request.routine as usize) };
        let run = || routine(request.parameter);
        let result = recovery::protect(RECOVERY, run, |sdwa| {
            // A user's task that was interrupted has lost registers which no frame holds.
            if dispatch::runs_a_program() && sdwa.error.code == Abend::CPU_FAILED {
                mailbox.answer(&request, None);
                return Verdict::Percolate;
            }
            Verdict::Retry
        });
        mailbox.answer(&request, result.ok());
    }
}
