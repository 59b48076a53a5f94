//! CPUs: their two identities, their coming and going, and their failure.
//!
//! A *physical* CPU is the hardware, which STORE CPU ADDRESS (STAP) names. A *logical* CPU is a
//! prefix area, with its stacks, its locks and its recovery routines. All the kernel outside this
//! module runs on logical CPUs. Normally physical CPU n runs logical CPU n.
//!
//! The two are kept apart so that a logical CPU can outlive its hardware. That is *alternate CPU
//! recovery* (ACR), and these files tell it in order:
//!
//! 1. `watch`: a peer notices that a physical CPU has failed.
//! 2. `fence`, with `capture`: the peer makes sure that it stays dead, and saves its registers if
//!    it can. The logical CPU is now an *orphan*, still holding its locks.
//! 3. `monitor`: the survivors run the orphan by turns with their own logical CPUs, until it
//!    reaches the dispatcher holding nothing, and *retires*.
//!
//! `record` is what the fence writes down. `quiesce` pauses all CPUs, and [`fault`] breaks one on
//! purpose. [`vary_cpu`](crate::vary_cpu) starts a CPU, and takes one out in good order.

mod capture;
pub mod fault;
pub(crate) mod fence;
pub(crate) mod monitor;
mod quiesce;
mod record;
mod watch;

pub(crate) use monitor::{
    has_retired, is_live, leave_ipl, physical_cpu_of, retire, run_monitor, share_with_orphans,
};
pub use quiesce::quiesce;
pub(crate) use quiesce::{end_quiesce, quiesce_once};
pub use record::{Cause, Detector, Failure, failure};
pub use watch::TICK;
pub(crate) use watch::{is_stuck, malfunction_alert, tick, watch_peers};
pub use watch::{recovery_is_automatic, set_automatic_recovery};

use crate::psa::{Psa, psa};
use crate::trace::{self, Event};
use crate::{disabled, signal, storage};
use core::sync::atomic::{AtomicU32, Ordering};
use logic::cpus::{Cpu, CpuSet, MAX_CPUS, SharedCpuSet};
use logic::wait::WaitCode;
use zarch::control::{self, Cr0};
use zarch::interruption::{Class, Handler};
use zarch::lowcore::{self, Lowcore, PrefixArea};
use zarch::psw::{self, Mask};
use zarch::sigp::{Condition, Order, Reply};
use zarch::stack::{Stack, Top};

/// The PSW mask of disabled kernel code: addresses are translated, in the kernel's own space.
pub(crate) const SUPERVISOR: Mask = Mask::DAT.union(Mask::HOME_SPACE).union(Mask::MACHINE_CHECK);
/// The PSW mask of enabled kernel code, which takes I/O and external interruptions too.
pub(crate) const ENABLED: Mask = SUPERVISOR.union(Mask::IO).union(Mask::EXTERNAL);

/// Control register 0 as the kernel runs. Sync control is on only while a clock is being set.
pub(crate) const CR0: Cr0 = Cr0::all().difference(Cr0::TOD_SYNC_CONTROL);

/// A CPU's stacks. A program check or a restart can interrupt a handler, so each has its own.
pub(crate) struct Stacks {
    /// For the dispatcher, and I/O, external and SVC interruptions.
    pub normal: Stack<{ 8 << 10 }>,
    /// For program checks and machine checks.
    check: Stack<{ 8 << 10 }>,
    /// For the restart interruption.
    restart: Stack<{ 4 << 10 }>,
    /// For the monitor. This one belongs to the physical CPU, and the rest to the logical one.
    monitor: Stack<{ 8 << 10 }>,
}

/// The prefix area of each logical CPU.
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
/// How often each physical CPU has come online.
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

/// The physical CPUs that are running the kernel. One that has just failed is among them until it
/// is fenced.
#[inline]
pub fn online() -> CpuSet {
    ALIVE.get()
}

/// The logical CPUs that have outlived their physical ones and not yet retired.
pub fn orphans() -> CpuSet {
    CpuSet(!online().0).iter().filter(|&cpu| !has_retired(cpu)).collect()
}

/// Whether the caller's logical CPU has lost its physical one.
#[inline]
pub(crate) fn is_orphan() -> bool {
    !ALIVE.contains(id())
}

/// How often `cpu` has come online since IPL.
pub(crate) fn starts(cpu: Cpu) -> u32 {
    STARTS[cpu.index()].load(Ordering::Acquire)
}

/// The CPU that did the IPL. Once the system is up it has no special part, and may fail like any
/// other.
pub fn ipl_cpu() -> Cpu {
    Cpu::from_bits(IPL_CPU.load(Ordering::Relaxed).into())
}

/// The absolute address of a logical CPU's prefix area.
pub fn prefix_of(cpu: Cpu) -> usize {
    AREAS[cpu.index()].address()
}

/// Calls `look` with the PSA of any logical CPU, which may be changing it meanwhile.
pub fn inspect_psa<T>(cpu: Cpu, look: impl FnOnce(&Psa) -> T) -> T {
    disabled(|| {
        // Prefixing swaps two blocks. So the absolute address of this CPU's own
        // area would reach absolute zero, and it is address 0 that reaches the area.
        let area = if cpu == id() { 0 } else { prefix_of(cpu) };
        // SAFETY: `area` reaches a prefix area, and each has a Psa, which `prepare_all` made.
        look(unsafe { &*((area + lowcore::FREE) as *const Psa) })
    })
}

/// Asks the hardware, by SIGP sense, whether `cpu` exists and is running.
pub fn sense(cpu: Cpu) -> Reply {
    // SAFETY: sense changes nothing.
    unsafe { signal::direct(cpu, Order::Sense, 0) }
}

/// Whether sense finds `cpu` stopped, check-stopped or gone.
pub fn has_halted(cpu: Cpu) -> bool {
    watch::failure_of(sense(cpu)).is_some()
}

/// Waits for a stop or reset that `cpu` has accepted, and tells whether it has stopped. One sense
/// is enough: it finds the CPU busy until the order is carried out, and is retried while it does.
pub fn await_stop(cpu: Cpu) -> bool {
    sense(cpu).shows(Condition::STOPPED)
}

/// The stacks of the caller's logical CPU.
pub(crate) fn stacks() -> &'static Stacks {
    &STACKS[id().index()]
}

/// Whether `address` is in the stack of any CPU, rather than that of a unit of work.
pub(crate) fn is_on_cpu_stack(address: usize) -> bool {
    STACKS.as_ptr_range().contains(&(address as *const Stacks))
}

/// Builds all eight logical CPUs, whether or not their physical ones exist. `handlers` gives the
/// routine for each class of interruption.
pub(crate) fn prepare_all(handlers: fn(Class) -> Handler) {
    for cpu in CpuSet::ALL.iter() {
        let Stacks { normal, check, restart, monitor } = &STACKS[cpu.index()];
        // A stack that overflows runs into an unmapped page, and not into its neighbour.
        storage::make_guard(normal.guard_page());
        storage::make_guard(check.guard_page());
        storage::make_guard(restart.guard_page());
        storage::make_guard(monitor.guard_page());

        let tops: [Top; 3] = [normal.top(), check.top(), restart.top()];
        // SAFETY: IPL has cleared the area, and left this CPU's prefix zero, so
        // the address reaches it. Each CPU gets its own stacks.
        unsafe {
            let area = Lowcore::at(prefix_of(cpu));
            zarch::interruption::install(area, handlers, SUPERVISOR, tops);
            zarch::detain::install(area, WaitCode::NotOnline as u16);
            zarch::float::install(area);
            Psa::create(prefix_of(cpu), cpu);
        }
        monitor::prepare(cpu);
    }
}

/// Makes `me` the first CPU of the system.
pub(crate) fn become_ipl_cpu(me: Cpu) {
    IPL_CPU.store(me.address().into(), Ordering::Relaxed);
    monitor::claim_for_ipl(me);
    take_own_prefix(me);
}

/// Takes a physical CPU from its reset state into the system. The IPL CPU and every peer come this
/// way.
#[inline(never)] // so that one breakpoint catches every CPU
fn take_own_prefix(me: Cpu) {
    // SAFETY: prepare_all has readied the area, the kernel's addresses
    // translate to themselves, and the CPU stays disabled.
    unsafe {
        // SET PREFIX (SPX): from now on, this CPU's low addresses reach its own area.
        lowcore::set_prefix(&AREAS[me.index()]);
        // Control register 0 says which external interruptions it takes.
        control::set::<0>(CR0.bits());
        // Control register 13 leads to the kernel's page tables.
        control::set::<13>(storage::home_space());
        // A program must not reach another address space by its access registers.
        control::close_access_lists();
        // Registers 6 and 14 let it hear of devices finishing, and of devices coming and going.
        control::set::<6>(control::CR6_SUBCLASS_0);
        control::set::<14>(control::get::<14>() | control::CR14_CHANNEL_REPORTS);
        // Switch address translation on.
        psw::set_mask(SUPERVISOR);
    }
    // No alarm is set yet.
    zarch::clock::set_comparator(u64::MAX);
    trace::record(Event::SetPrefix { prefix: prefix_of(me) as u64 });
    // From here on the other CPUs watch this one, and would recover it.
    ALIVE.insert(me);
    STARTS[me.index()].fetch_add(1, Ordering::AcqRel);
}
