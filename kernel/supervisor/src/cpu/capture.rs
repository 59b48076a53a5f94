//! The SIGP orders of a fence: getting a failed CPU's registers, and resetting it.
//!
//! A stopped CPU's registers are easy to store. The trouble is that the operator can start it again
//! between any two of these orders, and the copy would then be stale. So the victim is first
//! *detained*: a restart sends it into a loop that changes nothing (see `zarch::detain`). Until
//! then it is still itself, and nothing of its own has been touched, so it does no harm by running.
//! It stays itself until the fencer *takes* it, and leaves the loop again if that does not happen.
//!
//! Each function here can be cut short and called again.
//!
//! There is a second reason to detain it: at a reset, Hercules 3.13 forgets that a CPU was waiting.

use super::record::Record;
use super::{await_stop, prefix_of, sense};
use crate::signal::{self, ANSWER_TIME};
use crate::{clock, system};
use logic::cpus::{Cpu, CpuSet};
use logic::tod::Patience;
use logic::wait::WaitCode;
use zarch::detain::{self, Position};
use zarch::lowcore::{self, Lowcore};
use zarch::psw::Mask;
use zarch::sigp::{Condition, Order, Reply, Status, StatusArea};

/// What has come of trying to get a CPU's registers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Registers {
    /// They are exactly where its work left off, and it will never go on with that work.
    Sound,
    /// It was altered or restarted, was in a disabled wait, or could not be detained in time.
    Unreliable,
    /// It has left the configuration.
    Gone,
}

/// Detains `victim`, and leaves in its record the registers with which its work can be resumed.
pub(super) fn detain(victim: Cpu) -> Registers {
    let Record { status: area, float, .. } = Record::of(victim);
    detain::set_wanted(victim.address(), true);
    let mut patience = Patience::new(ANSWER_TIME);
    // Each turn looks where the victim is, and moves it on towards the loop.
    while !patience.has_run_out(clock::hardware()) {
        let Some(status) = store_status(victim, area) else { return Registers::Gone };
        let Some(prefix_area) = prefix_area_in(&status) else { return Registers::Unreliable };
        match detain::position(status.psw, prefix_area) {
            Position::AtWork if is_in_disabled_wait(&status) => return Registers::Unreliable,
            Position::AtWork => send_into_loop(victim),
            // Storing its status has stopped it on its way in or out.
            Position::Restarting => send(victim, Order::Start),
            Position::Detained => {
                let before = detain::status_before(status, prefix_area);
                let Some(before) = before.filter(|before| !is_in_disabled_wait(before)) else {
                    return Registers::Unreliable;
                };
                if !detain::take(victim.address()) {
                    continue; // This CPU has been slow, and the victim has gone back to its work.
                }
                // SAFETY: only the fencer uses the record, until the victim's work is an orphan.
                unsafe {
                    area.write(before);
                    detain::copy_float_registers(prefix_area, float.get());
                }
                return Registers::Sound;
            }
        }
        zarch::diagnose::yield_host();
    }
    Registers::Unreliable
}

/// Restarts `victim`. It is marked as wanted again, as it takes that mark away when it leaves the loop.
fn send_into_loop(victim: Cpu) {
    detain::set_wanted(victim.address(), true);
    send(victim, Order::Restart);
}

/// Lets restarts reach `cpu` in the ordinary way again.
pub(super) fn release(cpu: Cpu) {
    detain::set_wanted(cpu.address(), false);
}

/// Ends the check-stop state, in which a CPU's status cannot be stored.
pub(super) fn end_check_stop(victim: Cpu) {
    send(victim, Order::CpuReset);
}

/// Stops `victim` if it is running, and stores its status. Gives `None` if it is gone.
pub(super) fn store_status(victim: Cpu, area: &'static StatusArea) -> Option<Status> {
    let try_to_store = || {
        let sensed = sense(victim);
        if sensed.shows(Condition::CHECK_STOP) {
            end_check_stop(victim);
        } else if !sensed.shows(Condition::STOPPED) {
            send(victim, Order::Stop);
        }
        // SAFETY: the area is set aside for the victim's status.
        let reply =
            unsafe { signal::direct(victim, Order::StoreStatusAtAddress, area.as_ptr().addr()) };
        reply == Reply::Accepted
    };
    repeat_until_done(victim, try_to_store).then(|| area.read())
}

/// Clears the prefix and the PSW of `victim`. If it is started after this, it gets only as far as wait A27.
pub(super) fn reset(victim: Cpu) {
    repeat_until_done(victim, || {
        // SAFETY: what could be had of the victim's registers has been stored.
        let reply = unsafe { signal::direct(victim, Order::InitialCpuReset, 0) };
        reply == Reply::Accepted && await_stop(victim)
    });
}

/// Repeats `attempt` until it succeeds, which takes more than one try only if the
/// operator starts the CPU. Returns false if the CPU is not in the configuration.
fn repeat_until_done(victim: Cpu, attempt: impl Fn() -> bool) -> bool {
    let mut patience = Patience::new(ANSWER_TIME);
    loop {
        // An initial reset would make Hercules configure an absent CPU.
        if sense(victim) == Reply::NotOperational {
            return false;
        }
        if attempt() {
            return true;
        }
        let sensed = sense(victim);
        if sensed == Reply::Busy || patience.has_run_out(clock::hardware()) {
            let me = super::physical();
            system::stop(
                WaitCode::FenceFailed,
                format_args!("{me} cannot reset {victim}: {sensed}"),
            );
        }
    }
}

/// Gives an order whose outcome the next status will show.
fn send(victim: Cpu, order: Order) {
    // SAFETY: the victim is being fenced, and none of these orders has a parameter.
    unsafe { signal::direct(victim, order, 0) };
}

/// The prefix area that the victim was using. It is none of ours if the operator has reset or
/// replaced the CPU.
fn prefix_area_in(status: &Status) -> Option<Lowcore> {
    let prefix = status.prefix as usize;
    let is_known = CpuSet::ALL.iter().any(|cpu| prefix_of(cpu) == prefix);
    // SAFETY: it is a prefix area, and not this CPU's own, which that address would not reach.
    (is_known && prefix != lowcore::prefix()).then(|| unsafe { Lowcore::at(prefix) })
}

/// Whether the PSW waits for an interruption that it has masked. Such work could never go on, so it
/// is not resumed.
pub(super) fn is_in_disabled_wait(status: &Status) -> bool {
    status.psw.mask.contains(Mask::WAIT) && !status.psw.mask.contains(Mask::EXTERNAL)
}
