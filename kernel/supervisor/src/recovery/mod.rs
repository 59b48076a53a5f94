//! Recovery and termination: what becomes of an error.
//!
//! VS2's word for an error that ends some work is *abend*, for abnormal end. A program check, a
//! panic, a call of [`abend`], a machine check and the loss of a CPU's registers all come to
//! `enter`.
//!
//! The error goes to the newest *recovery routine*, which is like a `catch` block. That either
//! *retries*, which in VS2 means that the work goes on after the block that failed, or *percolates*
//! the error to the next older routine. There are three kinds:
//!
//! 1. Functional recovery routines, or FRRs ([`protect`]). A lock that has a repair routine is
//!    repaired and freed first, and the FRR runs with the rest still held.
//! 2. Task recovery routines ([`estae`]), which run with no lock held.
//! 3. The unit's own, from [`dispatch::Work::recovered_by`]. Its retry starts the unit again.
//!
//! If none retries, that unit alone is ended. The system stops only for a bug in a handler, the
//! dispatcher, the monitor or recovery itself. A CPU may die in any of those, and the system goes on.
//!
//! [`Progress`] is for work that a retry starts again from the top, and that must not do anything
//! twice.

mod frr;
mod log;
mod progress;
mod refresh;

pub use crate::error::Error;
pub use frr::{MAX_FRRS, Sdwa, Verdict, estae, protect};
pub use log::abend_count;
pub(crate) use log::{display, log_cpu_failure, log_end, log_retry};
pub use logic::abend::Abend;
pub use progress::{Progress, Step};
pub(crate) use refresh::{keep_good_copy, was_damaged};

use crate::lock::{self, Held};
use crate::psa::{self, psa};
use crate::trace::{self, Event};
use crate::{cpu, dispatch, message_queue, system, wto};
use core::panic::PanicInfo;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};
use logic::name::Name;
use logic::wait::WaitCode;
use zarch::psw::{self, Mask, Psw};
use zarch::{control, interruption, stack};

/// How many errors there have been. One is reported only when its recovery routine has run, which
/// may be much later. The host reads this count to know whether a report is still to come.
#[unsafe(export_name = "vs2mp_errors_entered")]
static ERRORS_ENTERED: AtomicU64 = AtomicU64::new(0);

/// Ends the caller abnormally. Destructors are not run.
#[inline(always)]
pub fn abend(code: Abend) -> ! {
    #[cold]
    fn from(code: Abend, address: usize) -> ! {
        let psw = Psw::new(psw::mask(), address);
        psa::disable();
        enter(code, psw, stack::pointer())
    }
    from(code, psw::address())
}

/// A panic is one more kind of abend, so it can be recovered from.
#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    psa::disable();
    let (file, line) = info.location().map_or(("", 0), |place| (place.file(), place.line()));
    let file = from_crate_folder(file);
    crate::disabled(|| {
        wto!(Abend, "panic at {file}:{line}: {}", info.message());
        abend(Abend::PANIC)
    })
}

/// Shortens a source file's path to begin at its crate's folder, as in `jobs/src/lib.rs`.
fn from_crate_folder(path: &str) -> &str {
    let src = path.as_bytes().windows(5).rposition(|part| part == b"/src/");
    let slash = src.and_then(|src| path.bytes().take(src).rposition(|byte| byte == b'/'));
    slash.and_then(|slash| path.get(slash + 1..)).unwrap_or(path)
}

/// Where an orphan starts whose registers were lost. What it was running gets abend 0F3.
pub(crate) extern "C" fn enter_for_lost_cpu() -> ! {
    enter(Abend::CPU_FAILED, Psw::ZERO, 0)
}

fn unit_name() -> Name {
    dispatch::current().map_or(const { Name::new("SYSTEM") }, |tcb| tcb.name())
}

/// Begins the recovery from an error. It struck the code that had this `psw` and `stack_pointer`.
/// The CPU is disabled.
pub(crate) fn enter(code: Abend, psw: Psw, stack_pointer: usize) -> ! {
    let error = Error { code, cpu: cpu::id(), psw };
    ERRORS_ENTERED.fetch_add(1, Relaxed);
    trace::record(Event::Abend { code, unit: unit_name() });
    percolate(error, stack_pointer)
}

/// Takes `error` to the newest routine that can have it, or else ends the unit or stops the system.
fn percolate(error: Error, stack_pointer: usize) -> ! {
    let psa = psa();
    // An error from outside, such as the death of a CPU, is not the fault of the code that it
    // struck. That code can be run again. A fault of its own would only happen again.
    let is_external = error.code.is_external();

    if !cpu::is_live() {
        // It struck the monitor, which has no recovery routines but can start again.
        if is_external {
            cpu::run_monitor();
        }
        stop_system(&error, None);
    }
    if psa.repairing.swap(false, Relaxed) && !is_external {
        stop_system(&error, Some(WaitCode::RepairFailed));
    }
    // The stack is about to be abandoned, so the error travels in the PSA.
    psa.error.set(error);

    // The unit that a handler has interrupted is not to answer for the handler's faults.
    let has_struck_a_unit =
        dispatch::current().is_some() && !was_in_handler(error.psw, stack_pointer);
    let is_supervisor_fault = !is_external && !has_struck_a_unit;

    // This returns only if there is no routine to go to.
    frr::unwind_to_newest(is_external, is_supervisor_fault);
    match dispatch::current() {
        _ if is_supervisor_fault => stop_system(&error, None),
        Some(tcb) if tcb.is_failing() && !is_external => {
            stop_system(&error, Some(WaitCode::RepairFailed))
        }
        // SAFETY: with no recovery routine left, nothing on the stack is needed.
        Some(tcb) => unsafe { stack::start_over(tcb.stack_top(), recover_unit) },
        // SAFETY: nor is anything on the CPU's own stack.
        None => unsafe { stack::start_over(cpu::stacks().normal.top(), recover_cpu) },
    }
}

/// Whether the code that had this `psw` and `stack_pointer` was an interruption handler.
fn was_in_handler(psw: Psw, stack_pointer: usize) -> bool {
    // A handler runs on a stack of its CPU's, apart from its first few instructions. Those are still
    // on the stack of the unit that was interrupted, and are known by how they came to be disabled.
    // A unit that disables itself sets `reenable`, and the hardware does not.
    let was_disabled = !psw.mask.contains(Mask::EXTERNAL);
    let was_disabled_by_hardware = was_disabled && !psa().reenable.load(Relaxed);
    cpu::is_on_cpu_stack(stack_pointer) || was_disabled_by_hardware
}

/// The end of the line for a unit's error: frees its locks, and lets it start again or end.
extern "C" fn recover_unit() -> ! {
    let error = free_everything();
    psa().reenable.store(true, Release);
    psa::enable_if_free();
    dispatch::current().expect("percolate found a current unit").last_resort(&error)
}

/// The end of the line when there was no current unit: frees the CPU's locks, and dispatches
/// afresh.
extern "C" fn recover_cpu() -> ! {
    let error = free_everything();
    log_retry(&error, const { Name::new("DISPATCH") });
    dispatch::start_over()
}

/// Repairs and frees all that the CPU holds, and returns the error. There is nowhere further to
/// percolate to, so a fault in here stops the system.
fn free_everything() -> Error {
    psa().repairing.store(true, Release);
    let error = restore_cpu(Held::empty(), 0, false);
    lock::free_all_but(Held::empty());
    psa().repairing.store(false, Release);
    error
}

/// Makes the kernel fit to run a recovery routine, and returns the error.
///
/// The abandoned code may have been anywhere: in a window, in a lock, half-way through a message.
/// This mends the kernel's own structures, and puts the CPU back as it was when the routine was
/// set, which the arguments describe. Locks with no repair routine of their own stay held, for the
/// routine to see to.
#[inline(never)] // so that the stepper can stop here
fn restore_cpu(held: Held, disables: u32, enabled: bool) -> Error {
    let psa = psa();
    let error = psa.error.get();

    // Forget whatever the abandoned code was in the middle of.
    psa.reenable.store(false, Release);
    psa.probing.store(false, Release);
    psa.touching.store(false, Release);
    psa.spins_for.store(0, Relaxed);
    interruption::forget_window();
    // SAFETY: these are the settings of all disabled kernel code.
    unsafe {
        control::set::<0>(cpu::CR0.bits());
        psw::set_mask(cpu::SUPERVISOR);
    }

    // Mend what it may have left half changed. That includes a wake-up that it owed someone.
    lock::repair_all_but(held);
    if !psa.held().contains(Held::DISP) {
        dispatch::recover();
    }
    message_queue::recover(cpu::id());

    // Be as disabled as the routine's setter was, and no more.
    psa.disables.store(disables, Release);
    psa.reenable.store(enabled, Release);
    psa::enable_if_free();
    error
}

/// Stops the system for an error that nothing can recover from. Without a `code`, the kind of error
/// chooses one.
fn stop_system(error: &Error, code: Option<WaitCode>) -> ! {
    let is_check = matches!(error.code, Abend(0x0C0..=0x0E0) | Abend::STACK_OVERFLOW);
    let code = code.unwrap_or(if is_check { WaitCode::ProgramCheck } else { WaitCode::Panic });
    system::stop(code, format_args!("{error}, PSW {}", error.psw))
}
