//! Running code one instruction at a time, by program-event recording (PER).
//!
//! While the PSW's PER bit is on, control registers 9 to 11 can have the CPU take a program
//! interruption after each instruction that it fetches from a range of addresses.

use crate::control;
use crate::interruption::{self, Class, Handler, SaveArea};
use crate::lowcore::Lowcore;
use crate::psw::{self, Mask, Psw};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

const PER: Mask = Mask::from_bits_retain(1 << 62);
/// In control register 9: the fetch of an instruction is an event.
const INSTRUCTION_FETCHING: u64 = 1 << 30;

/// What the code that is being stepped does next.
pub enum Next {
    /// Its next instruction.
    GoOn,
    /// It is abandoned, and this is called in its place.
    Call(extern "C" fn() -> !),
}

struct Stepping<'a> {
    after_each: &'a mut dyn FnMut() -> Next,
    /// The kernel's own handler of program interruptions.
    usual_handler: Handler,
}

static STEPPING: AtomicPtr<Stepping<'static>> = AtomicPtr::new(ptr::null_mut());

/// Runs `body`, and calls `after_each` after each of its instructions, in an interruption handler.
///
/// # Safety
/// The caller must be disabled, and `body` must stay so. Only one CPU at a time may be in here.
/// `after_each` must not fail, or use anything that `body` may be in the middle of changing, other
/// than by volatile reads.
pub unsafe fn run(body: &mut dyn FnMut(), after_each: &mut dyn FnMut() -> Next) {
    let handler = Lowcore::OWN.field::<Handler>(Class::Program.handler());
    let mut stepping = Stepping { after_each, usual_handler: handler.read() };
    STEPPING.store(ptr::from_mut(&mut stepping).cast(), Relaxed);
    handler.write(after_instruction);
    let mask = psw::mask();
    // SAFETY: the handler for the events is in place, and nothing else uses these registers.
    unsafe {
        control::set::<9>(INSTRUCTION_FETCHING);
        control::set::<10>(0);
        control::set::<11>(u64::MAX);
        psw::set_mask(mask | PER);
    }
    body();
    // SAFETY: it is the caller's own mask.
    unsafe { psw::set_mask(mask) };
    handler.write(stepping.usual_handler);
}

extern "C" fn after_instruction() -> ! {
    // SAFETY: this is the handler only while `run` is in progress, on this CPU, and has lent that.
    let stepping = unsafe { &mut *STEPPING.load(Relaxed) };
    let handler = Lowcore::OWN.field::<Handler>(Class::Program.handler());
    // The instruction may also have failed. The kernel then abandons the body.
    if Lowcore::OWN.program_code() != 0 {
        handler.write(stepping.usual_handler);
        (stepping.usual_handler)();
    }
    if let Next::Call(function) = (stepping.after_each)() {
        handler.write(stepping.usual_handler);
        // SAFETY: the interruption has just filled the save area, and nothing else uses it.
        let saved = unsafe { &mut *Lowcore::OWN.context(SaveArea::Check) };
        saved.psw = Psw::new(saved.psw.mask - PER, function as usize);
    }
    // SAFETY: the save area has the body's registers. A function that never returns can use its stack.
    unsafe { interruption::resume(SaveArea::Check) }
}
