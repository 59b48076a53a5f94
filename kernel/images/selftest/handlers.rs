//! What each CPU does when it is interrupted.

use crate::finding::Obstacle;
use crate::peer::Peer;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use zarch::interruption::{self, Class, Handler, SaveArea};
use zarch::lowcore::{self, Lowcore};
use zarch::psw::Mask;
use zarch::stack::Stack;

pub struct Stacks {
    pub work: Stack<{ 16 << 10 }>,
    handler: Stack<{ 8 << 10 }>,
    restart: Stack<{ 4 << 10 }>,
}

impl Stacks {
    pub const fn zeroed() -> Self {
        Self { work: Stack::zeroed(), handler: Stack::zeroed(), restart: Stack::zeroed() }
    }
}

static TRYING: AtomicBool = AtomicBool::new(false);

/// # Safety
/// `stacks` must belong to the one CPU that is going to use `area`.
pub unsafe fn install(area: Lowcore, stacks: &'static Stacks) {
    let handler = |class| -> Handler {
        match class {
            Class::Restart => restart,
            Class::External | Class::SupervisorCall => carry_on,
            Class::Program | Class::MachineCheck | Class::Io => check,
        }
    };
    let tops = [stacks.handler.top(), stacks.handler.top(), stacks.restart.top()];
    // SAFETY: the caller's promise. Two levels can share a stack, since a
    // check in a handler never goes back to it.
    unsafe { interruption::install(area, handler, Mask::empty(), tops) };
}

/// Whether the IPL CPU can execute an instruction without a program check.
pub fn survives(instruction: fn()) -> bool {
    TRYING.store(true, Relaxed);
    instruction();
    let survived = TRYING.load(Relaxed);
    TRYING.store(false, Relaxed);
    survived
}

/// Goes back disabled, and so ends any wait.
extern "C" fn carry_on() -> ! {
    // SAFETY: the frame is this handler's.
    unsafe {
        (*Lowcore::OWN.context(SaveArea::Normal)).psw.mask = Mask::ADDRESSING_64;
        interruption::resume(SaveArea::Normal)
    }
}

extern "C" fn restart() -> ! {
    if let Some(peer) = Peer::own() {
        peer.note_restart();
    }
    // SAFETY: the frame is as the interruption left it.
    unsafe { interruption::resume(SaveArea::Restart) }
}

extern "C" fn check() -> ! {
    if TRYING.load(Relaxed) {
        TRYING.store(false, Relaxed);
        // SAFETY: the instruction was suppressed, and the frame addresses the next.
        unsafe { interruption::resume(SaveArea::Check) }
    }
    // SAFETY: the frame is this handler's.
    let address = unsafe { (*Lowcore::OWN.context(SaveArea::Check)).psw.address };
    let (cpu, code) = (lowcore::cpu_address(), Lowcore::OWN.program_code());
    match Peer::own() {
        Some(peer) => peer.give_up(code, address),
        None => crate::abandon_test(Obstacle::ProgramCheck { cpu, code, address }),
    }
}
