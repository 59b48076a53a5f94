//! CPUs: their two identities, their failure, and their coming and going.
//!
//! A *physical* CPU is what STAP names. A *logical* CPU is a prefix area with
//! its stacks, locks and recovery routines; all the kernel outside this module
//! runs on logical CPUs. Each physical CPU is the home of one.
//!
//! When a physical CPU fails, a peer notices ([`watch`]) and makes sure that it
//! stays dead ([`fence`]). Its logical CPU is now an *orphan*. The survivors run it by
//! turns with their own ([`monitor`]) until it reaches the dispatcher holding
//! nothing, and retires. That is alternate CPU recovery (ACR).

mod capture;
pub mod fault;
mod fence;
mod monitor;
mod quiesce;
mod vary;
mod watch;

pub use fence::{Cause, Detector, Failure, failure};
pub(crate) use monitor::{
    has_retired, host_of, is_live, leave_ipl, retire, run_monitor, share_with_orphans,
};
pub use quiesce::quiesce;
pub(crate) use quiesce::{end_quiesce, quiesce_once};
pub use vary::{VaryError, force_offline, vary_offline, vary_online};
pub(crate) use vary::{order_removal, start};
pub(crate) use watch::{TICK, malfunction_alert, tick, watch_peers};
pub use watch::{recovery_is_automatic, set_automatic_recovery};

use crate::psa::{Psa, psa};
use crate::trace::{self, Event};
use crate::{signal, storage};
use core::sync::atomic::{AtomicU32, Ordering};
use logic::cpus::{Cpu, CpuSet, MAX_CPUS, SharedCpuSet};
use logic::wait::WaitCode;
use zarch::control::{self, Cr0};
use zarch::interruption::{Class, Handler};
use zarch::lowcore::{self, Lowcore, PrefixArea};
use zarch::psw::{self, Mask};
use zarch::sigp::{Condition, Order, Reply};
use zarch::stack::{Stack, Top};

/// The PSW mask of disabled kernel code.
pub(crate) const SUPERVISOR: Mask = Mask::DAT.union(Mask::HOME_SPACE).union(Mask::MACHINE_CHECK);
pub(crate) const ENABLED: Mask = SUPERVISOR.union(Mask::IO).union(Mask::EXTERNAL);

pub(crate) const CR0: Cr0 = Cr0::all().difference(Cr0::TOD_SYNC_CONTROL);

/// A CPU's stacks. The monitor's belongs to the physical CPU, the rest to the logical one.
pub(crate) struct Stacks {
    /// For the dispatcher, and I/O, external and SVC interruptions.
    pub normal: Stack<{ 8 << 10 }>,
    check: Stack<{ 8 << 10 }>,
    restart: Stack<{ 4 << 10 }>,
    monitor: Stack<{ 8 << 10 }>,
}

static AREAS: [PrefixArea; MAX_CPUS] = [const { PrefixArea::zeroed() }; _];
static STACKS: [Stacks; MAX_CPUS] = [const {
    Stacks {
        normal: Stack::zeroed(),
        check: Stack::zeroed(),
        restart: Stack::zeroed(),
        monitor: Stack::zeroed(),
    }
}; _];

/// The physical CPUs that are running the kernel, as far as anyone knows.
static ALIVE: SharedCpuSet = SharedCpuSet::new();
/// How often each has come online.
static STARTS: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; _];
static IPL_CPU: AtomicU32 = AtomicU32::new(0);

/// The logical CPU that the caller is on. Enabled code may move at any moment.
#[inline]
pub fn id() -> Cpu {
    psa().logical()
}

/// The physical CPU that the caller is on. Even disabled code can move, if this one is stopped.
pub fn physical() -> Cpu {
    Cpu::from_bits(lowcore::cpu_address().into())
}

#[inline]
pub fn online() -> CpuSet {
    ALIVE.get()
}

/// The logical CPUs that have outlived their physical ones and not yet retired.
pub fn orphans() -> CpuSet {
    CpuSet(!online().0).iter().filter(|&cpu| !has_retired(cpu)).collect()
}

#[inline]
pub(crate) fn is_orphan() -> bool {
    !ALIVE.contains(id())
}

/// How often `cpu` has come online since IPL.
pub(crate) fn starts(cpu: Cpu) -> u32 {
    STARTS[cpu.index()].load(Ordering::Acquire)
}

pub fn ipl_cpu() -> Cpu {
    Cpu::from_bits(IPL_CPU.load(Ordering::Relaxed).into())
}

/// The absolute address of a logical CPU's prefix area.
pub fn prefix_of(cpu: Cpu) -> usize {
    AREAS[cpu.index()].address()
}

pub fn sense(cpu: Cpu) -> Reply {
    // SAFETY: sense changes nothing.
    unsafe { signal::direct(cpu, Order::Sense, 0) }
}

/// Whether sense finds `cpu` stopped, check-stopped or gone.
pub fn has_halted(cpu: Cpu) -> bool {
    watch::failure_of(sense(cpu)).is_some()
}

/// Waits for a stop or reset that `cpu` has accepted, and tells whether it has
/// stopped. Until the order is carried out, sense finds the CPU busy.
pub fn await_stop(cpu: Cpu) -> bool {
    sense(cpu).shows(Condition::STOPPED)
}

pub(crate) fn stacks() -> &'static Stacks {
    &STACKS[id().index()]
}

/// Whether `address` is in the stack of any CPU, rather than that of a unit of work.
pub(crate) fn is_on_cpu_stack(address: usize) -> bool {
    STACKS.as_ptr_range().contains(&(address as *const Stacks))
}

/// Builds all eight logical CPUs, whether or not their physical ones exist.
pub(crate) fn prepare_all(handlers: fn(Class) -> Handler) {
    for cpu in CpuSet::ALL.iter() {
        let Stacks { normal, check, restart, monitor } = &STACKS[cpu.index()];
        let guards =
            [normal.guard_page(), check.guard_page(), restart.guard_page(), monitor.guard_page()];
        guards.into_iter().for_each(storage::make_guard);
        let tops: [Top; 3] = [normal.top(), check.top(), restart.top()];
        // SAFETY: IPL has cleared the area, and left this CPU's prefix zero, so
        // the address reaches it. Each CPU gets its own stacks.
        unsafe {
            let area = Lowcore::at(prefix_of(cpu));
            zarch::interruption::install(area, handlers, SUPERVISOR, tops);
            zarch::detain::install(area, WaitCode::NotOnline as u16);
            Psa::create(prefix_of(cpu), cpu);
        }
        monitor::prepare(cpu);
    }
}

pub(crate) fn become_ipl_cpu(me: Cpu) {
    IPL_CPU.store(me.address().into(), Ordering::Relaxed);
    monitor::claim_for_ipl(me);
    take_home(me);
}

/// Takes a physical CPU from its reset state to its own prefix area, with DAT on.
#[inline(never)] // so that one breakpoint catches every CPU
fn take_home(me: Cpu) {
    // SAFETY: prepare_all has readied the area, the kernel's addresses
    // translate to themselves, and the CPU stays disabled.
    unsafe {
        lowcore::set_prefix(&AREAS[me.index()]);
        control::set::<0>(CR0.bits());
        control::set::<13>(storage::home_space());
        control::close_access_lists();
        control::set::<6>(control::CR6_SUBCLASS_0);
        control::set::<14>(control::get::<14>() | control::CR14_CHANNEL_REPORTS);
        psw::set_mask(SUPERVISOR);
    }
    zarch::clock::set_comparator(u64::MAX);
    trace::record(Event::SetPrefix { prefix: prefix_of(me) as u64 });
    ALIVE.insert(me);
    STARTS[me.index()].fetch_add(1, Ordering::AcqRel);
}
