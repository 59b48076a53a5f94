//! VARY CPU: starting a CPU, and taking one out of the system.
//!
//! IPL starts the peers in just the way that the operator's `V CPU(n),ONLINE` does: see [`start`].
//!
//! These functions are for one task at a time. If that task's CPU dies in one, it can be called
//! again.

use crate::cpu::{self, fault, fence, monitor};
use crate::signal::{self, ANSWER_TIME};
use crate::trace::{self, Event};
use crate::{disabled, dispatch, time_of_day};
use core::fmt;
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::Refusal;
use zarch::boot;
use zarch::sigp::{Order, Reply};

/// Why a CPU could not be brought online or taken offline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VaryError {
    /// The machine has no such CPU.
    NotInstalled,
    /// It did not come up after its reset and restart. This is what SIGP sense then said.
    NoAnswer(Reply),
    /// The dispatcher cannot do without it.
    Refused(Refusal),
    /// It has not let go of its work.
    StillBusy,
}

impl fmt::Display for VaryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotInstalled => {
                f.write_str("it is not in the configuration (Hercules adds it with cpu n, cf on)")
            }
            Self::NoAnswer(sensed) => write!(f, "it did not answer reset and restart: {sensed}"),
            Self::Refused(why) => why.fmt(f),
            Self::StillBusy => f.write_str("its work has not ended (OFFLINE,FORCE would end it)"),
        }
    }
}

/// Starts `cpu`, and brings its clock into step.
pub fn online(cpu: Cpu) -> Result<(), VaryError> {
    start(cpu)?;
    time_of_day::synchronise(CpuSet::only(cpu));
    Ok(())
}

/// Starts `cpu` as the paper describes: reset it, give it somewhere to start, and restart it.
/// Returns once it has joined the dispatcher.
pub(crate) fn start(cpu: Cpu) -> Result<(), VaryError> {
    // It may be on its way in or out, so first wait until it is one or the other.
    if !dispatch::wait_until(ANSWER_TIME, || is_working(cpu) || is_out(cpu)) {
        return Err(VaryError::StillBusy);
    }
    if !is_out(cpu) {
        // It is online already. Or else some CPU has failed since the wait, so wait again.
        return if cpu::online().contains(cpu) { Ok(()) } else { start(cpu) };
    }
    if cpu::sense(cpu) == Reply::NotOperational {
        return Err(VaryError::NotInstalled);
    }

    // Step 1: reset it. It may have a PSW and a prefix left from an earlier life.
    if !reset(cpu) {
        return Err(abandon_start(cpu));
    }
    if cpu::online().contains(cpu) {
        // An earlier call was cut short after its restart, and the CPU has joined
        // since the test above. The reset has stopped it, so it must be recovered first.
        return start(cpu);
    }
    fence::clear_record(cpu);
    fault::clear_record(cpu);
    time_of_day::distrust(cpu);

    // Step 2: tell it where to start.
    plant_restart_psw(cpu);

    // Step 3: restart it. It loads that PSW and runs `zarch_peer`; then `monitor::peer_entry`,
    // which takes its prefix; and then `dispatch::first_entry`, which offers it for work.
    if !restart(cpu) || !await_arrival(cpu) {
        return Err(abandon_start(cpu));
    }
    Ok(())
}

/// SIGP initial CPU reset, which stops `cpu` and clears its PSW and its prefix.
/// Tells whether that has happened.
fn reset(cpu: Cpu) -> bool {
    // SAFETY: the CPU is out of the system, so it holds nothing.
    let reply = unsafe { signal::direct(cpu, Order::InitialCpuReset, 0) };
    reply == Reply::Accepted && cpu::await_stop(cpu)
}

/// Stores the PSW that `cpu` will load when it is restarted.
///
/// Its prefix is now zero, so it will look in absolute zero. This CPU reaches that by *reverse
/// prefixing*: the addresses of its own prefix area lead there, as the two blocks are swapped.
fn plant_restart_psw(cpu: Cpu) {
    let stack = monitor::stack_of(cpu);
    // Disabled, so that the task is not moved to a CPU with another prefix half-way through.
    // SAFETY: the stack is that CPU's own, and the CPU is stopped, so nothing is using it.
    disabled(|| unsafe { boot::invite(cpu.address(), stack, monitor::peer_entry) });
    trace::record(Event::Invite { peer: cpu });
}

/// SIGP restart: an interruption that even a stopped CPU takes, so that it loads its restart PSW
/// and runs. The operator's *restart key* does the same. Tells whether the order was accepted.
fn restart(cpu: Cpu) -> bool {
    // SAFETY: the CPU has been reset, and the PSW that it will load has been planted.
    unsafe { signal::direct(cpu, Order::Restart, 0) == Reply::Accepted }
}

/// Waits until `cpu` has joined the dispatcher. Returns false if it stops first, or never comes.
fn await_arrival(cpu: Cpu) -> bool {
    let is_settled = || is_working(cpu) || cpu::has_halted(cpu);
    dispatch::wait_until(ANSWER_TIME, is_settled) && is_working(cpu)
}

/// Gives up on `cpu`, and makes sure that it does not join later, unasked.
fn abandon_start(cpu: Cpu) -> VaryError {
    let sensed = cpu::sense(cpu);
    if !cpu::online().contains(cpu) && sensed != Reply::NotOperational {
        // SAFETY: it has not joined the system, so it holds nothing.
        unsafe { signal::direct(cpu, Order::InitialCpuReset, 0) };
    }
    VaryError::NoAnswer(sensed)
}

/// Whether `cpu` is running and is being given work.
fn is_working(cpu: Cpu) -> bool {
    // A suspect that the operator has started again may be fenced all the same.
    !cpu::has_halted(cpu)
        && !fence::is_suspect(cpu)
        && cpu::online().contains(cpu)
        && dispatch::available().contains(cpu)
}

/// Whether `cpu` has left the system, and no recovery is under way.
///
/// Any orphan may still need the registers that were stored for `cpu`, which may have been
/// running it. So no CPU is started while there are orphans.
fn is_out(cpu: Cpu) -> bool {
    !cpu::online().contains(cpu) && cpu::orphans().is_empty()
}

/// Takes `cpu` offline in good order, and waits until it has stopped.
///
/// The dispatcher gives it no more work. It finishes what it cannot hand over, retires its logical
/// CPU, and resets itself.
pub fn offline(cpu: Cpu) -> Result<(), VaryError> {
    if cpu::online().contains(cpu) {
        dispatch::with_queues(|queues| queues.withdraw_cpu(cpu)).map_err(VaryError::Refused)?;
    }
    // It comes back by itself if the others fail in the meantime.
    let came_back = || cpu::online().contains(cpu) && dispatch::available().contains(cpu);
    let has_left = || is_out(cpu) && cpu::has_halted(cpu);
    if !dispatch::wait_until(ANSWER_TIME, || has_left() || came_back()) {
        return Err(VaryError::StillBusy);
    }
    if came_back() {
        return Err(VaryError::Refused(Refusal::LastCpu));
    }
    Ok(())
}

/// Removes `cpu` as if it had check-stopped: what it is running gets abend 0F3.
pub fn force_offline(cpu: Cpu) -> Result<(), VaryError> {
    let is_last = || cpu::online() == CpuSet::only(cpu);
    fence::order_removal(cpu);
    dispatch::wait_until(ANSWER_TIME, || is_out(cpu) || is_last());
    fence::cancel_force(cpu);
    if is_out(cpu) {
        Ok(())
    } else if is_last() {
        Err(VaryError::Refused(Refusal::LastCpu))
    } else {
        Err(VaryError::StillBusy)
    }
}
