//! The handlers for the six classes of interruption, which is IBM's word for a trap or an interrupt.
//!
//! The hardware has stored the old program status word (PSW) in this CPU's PSA, and `zarch` has put
//! the registers beside it, in a *save area*. A handler runs disabled, on a stack of its logical
//! CPU. It never returns. It ends by loading its save area, where the dispatcher may have put
//! another unit's registers; or by waiting, if there is no work; or in recovery.

use crate::dispatch::Reason;
use crate::dispatch::problem::{self, Exit};
use crate::layers::Layers;
use crate::psa::psa;
use crate::trace::{self, Event};
use crate::{console, cpu, dispatch, io, lock, recovery, signal, storage};
use core::sync::atomic::Ordering::Relaxed;
use logic::abend::Abend;
use logic::mailbox::Pendable;
use logic::wait::WaitCode;
use zarch::interruption::{self, Class, Context, Handler, SaveArea};
use zarch::lowcore::{External, Lowcore};
use zarch::psw::Mask;

/// The handler for each class. IPL puts these addresses in every prefix area.
pub fn handler<L: Layers>(class: Class) -> Handler {
    match class {
        Class::External => external,
        Class::Io => io,
        Class::SupervisorCall => supervisor_call::<L>,
        Class::Program => program_check,
        Class::MachineCheck => machine_check,
        Class::Restart => restart,
    }
}

/// SVC: a user's program wants a service, or a kernel task wants the dispatcher.
extern "C" fn supervisor_call<L: Layers>() -> ! {
    let number = Lowcore::OWN.svc_number();
    lock::enter_handler(|| Event::ServiceCall { number: number.into() });
    let is_from_program = interrupted(SaveArea::Normal).psw.mask.contains(Mask::PROBLEM_STATE);
    if is_from_program && let Some(tcb) = dispatch::current() {
        L::serve_at_once(number as u8, tcb);
    }
    dispatch::supervisor_call(number)
}

/// A device has finished, or wants attention.
extern "C" fn io() -> ! {
    lock::enter_handler(|| Event::Io {});
    // The console has no task to wake: whichever CPU gets its lock drives it.
    match io::interrupting_device() {
        Some(device) if !device.is(&io::TYPEWRITER) => device.wake_driver(),
        _ => console::service(),
    }
    dispatch::after_interruption(Reason::Routine)
}

/// A timer has run out, another CPU has signalled or failed, or the service processor has news.
extern "C" fn external() -> ! {
    let cause = Lowcore::OWN.external();
    lock::enter_handler(|| Event::External {
        code: cause.code.into(),
        source: cause.source.into(),
    });
    let mut reason = Reason::Routine;
    match cause.code {
        External::CPU_TIMER => {
            cpu::tick();
            console::tick();
            io::tick();
            reason = Reason::Tick;
        }
        External::CLOCK_COMPARATOR => reason = Reason::Deadline,
        External::MALFUNCTION_ALERT => cpu::malfunction_alert(),
        External::SERVICE_SIGNAL => {
            console::note_service_signal(cause);
            console::service();
        }
        _ => {}
    }
    // Look for requests from other CPUs, whatever the cause was. The signal that announced
    // one may have been lost, or have come while this CPU was running an orphan.
    signal::serve_immediate();
    let requests = signal::take_pendable();
    if requests.contains(Pendable::START_IO) {
        console::service();
    }
    if requests.contains(Pendable::SWITCH) {
        reason = reason.max(Reason::Switch);
    }
    dispatch::after_interruption(reason)
}

/// The PSW and registers of the code that was interrupted.
fn interrupted(area: SaveArea) -> &'static mut Context {
    // SAFETY: a save area is its handler's alone, until the handler resumes or abandons it.
    unsafe { &mut *Lowcore::OWN.context(area) }
}

/// An instruction could not be executed: a bad address, a bad operation code, and so on.
extern "C" fn program_check() -> ! {
    let own = Lowcore::OWN;
    trace::detail(|| Event::ProgramCheck { code: own.program_code().into() });
    // In a user's program it may be only a page fault. The task's kernel code decides.
    let exit = || Exit::ProgramCheck {
        code: zarch::float::as_data_exception(own.program_code()),
        length: own.program_length(),
        page: own.failing_page(),
    };
    if problem::leave(SaveArea::Check, exit) {
        // SAFETY: `leave` has made the save area return to the task's kernel code.
        unsafe { interruption::resume(SaveArea::Check) };
    }
    let saved = interrupted(SaveArea::Check);
    let mut code = Abend::from_program_check(Lowcore::OWN.program_code());
    // The kernel may have been trying whether the machine has some instruction.
    if psa().probing.swap(false, Relaxed) {
        // SAFETY: the instruction was suppressed, and the PSW addresses the next.
        unsafe { interruption::resume(SaveArea::Check) };
    }
    // Otherwise it is an error in the kernel. Two causes get abend codes of their own.
    if recovery::was_damaged(saved.psw.address as usize) {
        code = Abend::DAMAGED_CODE;
    } else if code == Abend::PROTECTION && storage::is_overflow(saved.stack_pointer()) {
        code = Abend::STACK_OVERFLOW;
    }
    recovery::enter(code, saved.psw, saved.stack_pointer())
}

/// The hardware has found itself damaged, but still runs. The interrupted work cannot be trusted,
/// so it abends.
extern "C" fn machine_check() -> ! {
    let saved = interrupted(SaveArea::Check);
    recovery::enter(Abend::CPU_FAILED, saved.psw, saved.stack_pointer())
}

/// The restart key ends a QUIESCE. Otherwise it abends the work that is
/// running, which is the operator's way out of a disabled loop.
extern "C" fn restart() -> ! {
    let saved = interrupted(SaveArea::Restart);
    if cpu::end_quiesce() {
        saved.end_pause(WaitCode::Quiesced as u16, cpu::SUPERVISOR);
    } else if cpu::is_live() && dispatch::current().is_some() {
        recovery::enter(Abend::RESTART_KEY, saved.psw, saved.stack_pointer());
    }
    // SAFETY: nothing that the interrupted code relies on has changed.
    unsafe { interruption::resume(SaveArea::Restart) }
}
