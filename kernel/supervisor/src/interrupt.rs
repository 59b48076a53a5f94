//! The handlers for the six classes of interruption.

use crate::dispatch::Occasion;
use crate::dispatch::problem::{self, Exit};
use crate::psa::psa;
use crate::recovery::Error;
use crate::trace::{self, Event};
use crate::{Layers, console, cpu, dispatch, io, lock, recovery, signal, storage};
use core::sync::atomic::Ordering::Relaxed;
use logic::abend::Abend;
use logic::mailbox::Pendable;
use logic::wait::WaitCode;
use zarch::interruption::{self, Class, Frame, Handler, Level};
use zarch::lowcore::{External, Lowcore};
use zarch::psw::Mask;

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

#[inline(always)]
fn begin(event: impl FnOnce() -> Event) {
    if trace::is_watched() {
        core::hint::cold_path();
        trace::detail(event);
        lock::policy::enter_supervisor();
    }
}

extern "C" fn supervisor_call<L: Layers>() -> ! {
    let number = Lowcore::OWN.svc_number();
    begin(|| Event::ServiceCall { number: number.into() });
    if interrupted(Level::Normal).psw.mask.contains(Mask::PROBLEM_STATE)
        && let Some(tcb) = psa().current()
    {
        L::serve_at_once(number as u8, tcb);
    }
    dispatch::supervisor_call(number)
}

extern "C" fn io() -> ! {
    begin(|| Event::Io {});
    io::interruption();
    dispatch::after_interruption(Occasion::Routine)
}

extern "C" fn external() -> ! {
    let cause = Lowcore::OWN.external();
    begin(|| Event::External { code: cause.code.into(), source: cause.source.into() });
    let mut occasion = Occasion::Routine;
    match cause.code {
        External::CPU_TIMER => {
            cpu::tick();
            console::tick();
            io::tick();
            occasion = Occasion::Tick;
        }
        External::CLOCK_COMPARATOR => occasion = Occasion::Deadline,
        External::MALFUNCTION_ALERT => cpu::malfunction_alert(),
        External::SERVICE_SIGNAL => {
            console::note_service_signal(cause);
            console::service();
        }
        _ => {}
    }
    // Whatever the cause: a signal may have been lost, or have gone to a CPU
    // that was acting as another.
    signal::serve_immediate();
    let requests = signal::take_pendable();
    if requests.contains(Pendable::START_IO) {
        console::service();
    }
    if requests.contains(Pendable::SWITCH) {
        occasion = occasion.max(Occasion::Switch);
    }
    dispatch::after_interruption(occasion)
}

fn interrupted(level: Level) -> &'static mut Frame {
    // SAFETY: the frame is this handler's until it resumes or abandons it.
    unsafe { &mut *Lowcore::OWN.frame(level) }
}

extern "C" fn program_check() -> ! {
    let own = Lowcore::OWN;
    trace::detail(|| Event::ProgramCheck { code: own.program_code().into() });
    let exit = || Exit::ProgramCheck {
        code: own.program_code(),
        length: own.program_length(),
        page: own.failing_page(),
    };
    if problem::leave(Level::Check, exit) {
        // SAFETY: the frame now returns to the task's kernel code.
        unsafe { interruption::resume(Level::Check) };
    }
    let frame = interrupted(Level::Check);
    let mut code = Abend::from_program_check(Lowcore::OWN.program_code());
    if psa().probing.swap(false, Relaxed) {
        // SAFETY: the instruction was suppressed, and the PSW addresses the next.
        unsafe { interruption::resume(Level::Check) };
    }
    if recovery::was_damaged(frame.psw.address as usize) {
        code = Abend::DAMAGED_CODE;
    } else if code == Abend::PROTECTION && storage::is_overflow(frame.stack_pointer()) {
        code = Abend::STACK_OVERFLOW;
    }
    recovery::enter(Error::new(code, frame.psw), frame.stack_pointer())
}

extern "C" fn machine_check() -> ! {
    let frame = interrupted(Level::Check);
    recovery::enter(Error::new(Abend::CPU_FAILED, frame.psw), frame.stack_pointer())
}

/// The restart key ends a QUIESCE. Otherwise it abends the work that is
/// running, which is the operator's way out of a disabled loop.
extern "C" fn restart() -> ! {
    let frame = interrupted(Level::Restart);
    if cpu::end_quiesce() {
        frame.end_pause(WaitCode::Quiesced as u16, cpu::SUPERVISOR);
    } else if cpu::is_live() && psa().current().is_some() {
        recovery::enter(Error::new(Abend::RESTART_KEY, frame.psw), frame.stack_pointer());
    }
    // SAFETY: nothing that the interrupted code relies on has changed.
    unsafe { interruption::resume(Level::Restart) }
}
