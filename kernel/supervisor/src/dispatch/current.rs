//! Which unit of work a CPU is running. Its PSA has the address of that unit's control block.

use super::Tcb;
use crate::cpu;
use crate::psa::psa;
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Relaxed, Release};
use logic::cpus::Cpu;

/// The task or SRB that this CPU is running. `None` while it is idle or choosing one.
#[inline]
pub fn current() -> Option<&'static Tcb> {
    load(&psa().current)
}

/// The one that the logical `cpu` was running a moment ago.
pub fn current_on(cpu: Cpu) -> Option<&'static Tcb> {
    cpu::inspect_psa(cpu, |psa| load(&psa.current))
}

/// Records which unit this CPU is running. From this store on, an error here is that unit's.
#[inline]
pub(super) fn set_current(tcb: Option<&'static Tcb>) {
    store(&psa().current, tcb);
}

/// The second task that this CPU keeps at hand, if it has one: see `partner.rs`.
#[inline]
pub(super) fn partner() -> Option<&'static Tcb> {
    load(&psa().partner)
}

/// Records this CPU's partner.
#[inline]
pub(super) fn set_partner(tcb: Option<&'static Tcb>) {
    store(&psa().partner, tcb);
}

#[inline]
fn load(field: &AtomicPtr<()>) -> Option<&'static Tcb> {
    // SAFETY: only `store` sets these two fields, to null or to a static TCB.
    unsafe { field.load(Relaxed).cast::<Tcb>().as_ref() }
}

#[inline]
fn store(field: &AtomicPtr<()>, tcb: Option<&'static Tcb>) {
    field.store(tcb.map_or(ptr::null(), ptr::from_ref).cast_mut().cast(), Release);
}
