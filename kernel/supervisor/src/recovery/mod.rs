//! Recovery and termination: what becomes of an error.
//!
//! A program check, a panic, an abend, a machine check and the loss of a CPU
//! all come to [`enter`]. The error goes to the newest recovery routine, which
//! retries or percolates it to the next: functional recovery routines
//! ([`protect`]), task recovery ([`estae`]), and last the unit's own. Then
//! that unit alone is ended. Only an error in the supervisor stops the system.

mod frr;
mod log;
mod progress;
mod refresh;

pub(crate) use frr::RecoveryStack;
pub use frr::{MAX_FRRS, Sdwa, Verdict, estae, protect};
pub use log::abend_count;
pub use log::{display, log_cpu_failure, log_end, log_retry};
pub use logic::abend::Abend;
pub use progress::{Progress, Step};
pub(crate) use refresh::{keep_good_copy, was_damaged};

use crate::lock::{self, Held};
use crate::psa::{self, psa};
use crate::trace::{self, Event};
use crate::{console, cpu, dispatch, system, wto};
use core::fmt;
use core::panic::PanicInfo;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, Release};
use logic::cpus::Cpu;
use logic::name::Name;
use logic::wait::WaitCode;
use zarch::psw::{self, Mask, Psw};
use zarch::{control, interruption, stack};

/// An abend is reported when its recovery routine has run, which may be much later.
/// The name lets the host tell whether a report is still to come.
#[unsafe(export_name = "vs2mp_errors_entered")]
static ERRORS_ENTERED: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug)]
pub struct Error {
    pub code: Abend,
    /// The logical CPU on which it happened.
    pub cpu: Cpu,
    /// Zero if it was lost with the CPU.
    pub psw: Psw,
}

impl Error {
    pub(crate) fn new(code: Abend, psw: Psw) -> Self {
        Self { code, cpu: cpu::id(), psw }
    }

    pub fn may_retry(&self) -> bool {
        self.code != Abend::CANCELLED
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "abend {} ({}) on {}", self.code, self.code.meaning(), self.cpu)?;
        if self.psw.address != 0 {
            write!(f, " at {:X}", self.psw.address)?;
        }
        Ok(())
    }
}

/// Ends the caller abnormally. Destructors are not run.
#[inline(always)]
pub fn abend(code: Abend) -> ! {
    #[cold]
    fn from(code: Abend, address: usize) -> ! {
        let psw = Psw::new(psw::mask(), address);
        psa::disable();
        enter(Error::new(code, psw), stack::pointer())
    }
    from(code, psw::address())
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    psa::disable();
    let (file, line) = info.location().map_or(("", 0), |place| (place.file(), place.line()));
    let file = file.rsplit_once("src/").map_or(file, |(_, short)| short);
    crate::disabled(|| {
        wto!(Abend, "panic at {file}:{line}: {}", info.message());
        abend(Abend::PANIC)
    })
}

/// Where an orphan starts whose registers were lost.
pub(crate) extern "C" fn enter_for_lost_cpu() -> ! {
    enter(Error::new(Abend::CPU_FAILED, Psw::ZERO), 0)
}

fn unit_name() -> Name {
    psa().current().map_or(const { Name::new("SYSTEM") }, |tcb| tcb.name())
}

/// Takes an error, disabled, from the code that was at `stack_pointer`.
pub(crate) fn enter(error: Error, stack_pointer: usize) -> ! {
    ERRORS_ENTERED.fetch_add(1, Relaxed);
    trace::record(Event::Abend { code: error.code, unit: unit_name() });
    percolate(error, stack_pointer)
}

fn percolate(error: Error, stack_pointer: usize) -> ! {
    let (psa, is_external) = (psa(), error.code.is_external());
    if !cpu::is_live() {
        if is_external {
            cpu::run_monitor();
        }
        give_up(&error, None);
    }
    if psa.repairing.swap(false, Relaxed) && !is_external {
        give_up(&error, Some(WaitCode::RepairFailed));
    }
    psa.error.set(error);
    // The unit that a handler has interrupted is not to answer for the handler's faults.
    // A handler's first instructions are still on that unit's stack, but disabled by the hardware.
    let is_in_handler = cpu::is_on_cpu_stack(stack_pointer)
        || !error.psw.mask.contains(Mask::EXTERNAL) && !psa.reenable.load(Relaxed);
    let is_supervisor_fault = !is_external && (psa.current().is_none() || is_in_handler);
    frr::unwind_to_newest(is_external, is_supervisor_fault);
    match psa.current() {
        _ if is_supervisor_fault => give_up(&error, None),
        Some(tcb) if tcb.is_failing() && !is_external => {
            give_up(&error, Some(WaitCode::RepairFailed))
        }
        // SAFETY: with no recovery routine left, nothing on the stack is needed.
        Some(tcb) => unsafe { stack::start_over(tcb.stack_top(), recover_unit) },
        // SAFETY: likewise.
        None => unsafe { stack::start_over(cpu::stacks().normal.top(), recover_cpu) },
    }
}

extern "C" fn recover_unit() -> ! {
    let error = free_everything();
    psa().reenable.store(true, Release);
    psa::enable_if_free();
    psa().current().expect("percolate found a current unit").last_resort(&error)
}

extern "C" fn recover_cpu() -> ! {
    let error = free_everything();
    log_retry(&error, const { Name::new("DISPATCH") });
    dispatch::start_over()
}

/// There is nowhere further to percolate to, so a fault in here stops the system.
fn free_everything() -> Error {
    psa().repairing.store(true, Release);
    let error = tidy_up(Held::empty(), 0, false);
    lock::free_all_but(Held::empty());
    psa().repairing.store(false, Release);
    error
}

/// The first thing done at the place to which an error has been unwound. It
/// makes the kernel's own structures whole, and puts the CPU back as it was
/// there, except that locks with no repair routine of their own stay held.
fn tidy_up(held: Held, disables: u32, enabled: bool) -> Error {
    let psa = psa();
    let error = psa.error.get();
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
    lock::repair_all_but(held);
    // Outside any lock, the abandoned code may have owed someone a wake-up.
    if !psa.held().contains(Held::DISP) {
        dispatch::recover();
    }
    console::recover(cpu::id());
    psa.disables.store(disables, Release);
    psa.reenable.store(enabled, Release);
    psa::enable_if_free();
    error
}

fn give_up(error: &Error, code: Option<WaitCode>) -> ! {
    let is_check = matches!(error.code, Abend(0x0C0..=0x0E0) | Abend::STACK_OVERFLOW);
    let code = code.unwrap_or(if is_check { WaitCode::ProgramCheck } else { WaitCode::Panic });
    system::stop(code, format_args!("{error}, PSW {}", error.psw))
}
