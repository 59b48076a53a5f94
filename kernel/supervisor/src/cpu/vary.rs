//! VARY CPU: bringing CPUs into the system and taking them out.
//!
//! These are for one task at a time. Each can be run again if it is cut short.

use super::fence::{self, Detector};
use super::{ALIVE, STACKS, fault, monitor};
use crate::signal::{self, ANSWER_TIME};
use crate::trace::{self, Event};
use crate::{clock, disabled, dispatch};
use core::fmt;
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::Refusal;
use zarch::boot;
use zarch::sigp::{Order, Reply};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VaryError {
    NotInstalled,
    NoAnswer(Reply),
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
pub fn vary_online(cpu: Cpu) -> Result<(), VaryError> {
    start(cpu)?;
    clock::synchronise(CpuSet::only(cpu));
    Ok(())
}

fn is_working(cpu: Cpu) -> bool {
    // A suspect that the operator has started again may be fenced all the same.
    !super::has_halted(cpu)
        && !fence::is_suspect(cpu)
        && ALIVE.contains(cpu)
        && dispatch::available().contains(cpu)
}

/// An orphan may still need the status that was stored for a CPU, so none is
/// started while there are orphans.
fn is_out(cpu: Cpu) -> bool {
    !ALIVE.contains(cpu) && super::orphans().is_empty()
}

pub(crate) fn start(cpu: Cpu) -> Result<(), VaryError> {
    if !dispatch::wait_until(ANSWER_TIME, || is_working(cpu) || is_out(cpu)) {
        return Err(VaryError::StillBusy);
    }
    if !is_out(cpu) {
        return if ALIVE.contains(cpu) { Ok(()) } else { start(cpu) };
    }
    if super::sense(cpu) == Reply::NotOperational {
        return Err(VaryError::NotInstalled);
    }
    // SAFETY: the CPU is out of the system. Once restarted it runs peer_entry,
    // on a stack that is its own.
    let restarted = unsafe {
        signal::direct(cpu, Order::InitialCpuReset, 0) == Reply::Accepted
            && super::await_stop(cpu)
            && {
                // An earlier try, cut short, may have got it this far after all.
                if ALIVE.contains(cpu) {
                    return start(cpu);
                }
                fence::forget(cpu);
                fault::forget(cpu);
                clock::distrust(cpu);
                // Disabled, because reverse prefixing needs this CPU's own prefix.
                disabled(|| {
                    boot::invite(
                        cpu.address(),
                        STACKS[cpu.index()].monitor.top(),
                        monitor::peer_entry,
                    )
                });
                trace::record(Event::Invite { peer: cpu });
                signal::direct(cpu, Order::Restart, 0) == Reply::Accepted
            }
    };
    let has_stopped = || super::has_halted(cpu);
    if restarted
        && dispatch::wait_until(ANSWER_TIME, || is_working(cpu) || has_stopped())
        && is_working(cpu)
    {
        return Ok(());
    }
    let sensed = super::sense(cpu);
    if !ALIVE.contains(cpu) && sensed != Reply::NotOperational {
        // SAFETY: it holds nothing, and must not join later unasked.
        unsafe { signal::direct(cpu, Order::InitialCpuReset, 0) };
    }
    Err(VaryError::NoAnswer(sensed))
}

/// Lets `cpu` finish what it cannot hand over, and waits until it has stopped.
pub fn vary_offline(cpu: Cpu) -> Result<(), VaryError> {
    if ALIVE.contains(cpu) {
        dispatch::with_queues(|queues| queues.withdraw_cpu(cpu)).map_err(VaryError::Refused)?;
    }
    // It comes back by itself if the others fail in the meantime.
    let came_back = || ALIVE.contains(cpu) && dispatch::available().contains(cpu);
    let has_left = || is_out(cpu) && super::has_halted(cpu);
    match dispatch::wait_until(ANSWER_TIME, || has_left() || came_back()) {
        true if came_back() => Err(VaryError::Refused(Refusal::LastCpu)),
        true => Ok(()),
        false => Err(VaryError::StillBusy),
    }
}

/// Removes `cpu` as if it had check-stopped: what it is running gets abend 0F3.
pub fn force_offline(cpu: Cpu) -> Result<(), VaryError> {
    let is_last = || ALIVE.get() == CpuSet::only(cpu);
    order_removal(cpu);
    dispatch::wait_until(ANSWER_TIME, || is_out(cpu) || is_last());
    fence::cancel_force(cpu);
    match is_out(cpu) {
        true => Ok(()),
        false if is_last() => Err(VaryError::Refused(Refusal::LastCpu)),
        false => Err(VaryError::StillBusy),
    }
}

/// The part of [`force_offline`] that needs no task and no lock.
pub(crate) fn order_removal(cpu: Cpu) {
    if ALIVE.contains(cpu) && ALIVE.get().len() > 1 {
        fence::suspect(cpu, Detector::Operator);
    }
}
