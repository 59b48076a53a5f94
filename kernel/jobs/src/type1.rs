//! Type 1 service calls: as in VS2, the shortest run in the interruption handler, disabled.
//!
//! Each does only its common case. For anything else it returns, having changed
//! nothing, and the task's kernel code carries out the call in [`crate::services`].

use crate::services;
use logic::dispatch::{Request, UnitId};
use logic::ecb::{POSTED, WAITING};
use logic::svc;
use supervisor::dispatch::{self, Tcb};
use zarch::interruption::{Frame, Level};
use zarch::key;
use zarch::lowcore::Lowcore;

/// The program's registers. No reference to them is kept, as the dispatcher reads them by their address.
#[inline(always)]
fn frame<T>(work: impl FnOnce(&mut Frame) -> T) -> T {
    // SAFETY: the frame is the handler's.
    work(unsafe { &mut *Lowcore::OWN.frame(Level::Normal) })
}

#[inline(always)]
fn register(number: usize) -> u64 {
    frame(|frame| frame.registers[number])
}

/// For the handler, when the program of `tcb` has executed SVC `number`.
#[inline(always)]
pub fn serve_at_once(number: u8, tcb: &'static Tcb) {
    match number {
        svc::AFFINITY if register(2) == 0 => answer(services::whereabouts()),
        svc::YIELD => {
            frame(|frame| frame.registers[2] = 0);
            dispatch::switch(tcb, Request::Yield)
        }
        svc::WAIT => wait(tcb),
        svc::POST => post(tcb),
        _ => {}
    }
}

#[inline(always)]
fn answer(result: u64) -> ! {
    frame(|frame| frame.registers[2] = result);
    dispatch::resume()
}

/// Applies `change` to the ECB that register 2 names, and returns what it held.
/// Gives `None` if it is not at hand, or another CPU changes it meanwhile.
#[inline(always)]
fn update_ecb(tcb: &Tcb, change: impl Fn(u32) -> u32) -> Option<u32> {
    let (ecb, key) = (register(2) as usize, frame(|frame| frame.psw.mask.key()));
    let update = |real: usize| {
        // SAFETY: the word is aligned and the job's own, and its page stays put.
        let word = unsafe { (real as *const u32).read_volatile() };
        // SAFETY: as above.
        let swap = || unsafe { key::compare_and_swap(key, real, word, change(word)) };
        (change(word) == word || swap() == word).then_some(word)
    };
    match ecb.is_multiple_of(4) {
        // SAFETY: the task is current, so its space exists.
        true => unsafe { paging::touch_resident(tcb.problem.space(), ecb, update)? },
        false => None,
    }
}

fn wait(tcb: &'static Tcb) {
    let (ecb, mine) = (register(2) as usize, WAITING | tcb.id().to_bits());
    tcb.problem.set_awaited(Some(ecb));
    match update_ecb(tcb, |word| if word == 0 { mine } else { word }) {
        Some(word) if word & POSTED != 0 => {
            tcb.problem.set_awaited(None);
            answer((word % POSTED).into())
        }
        Some(word) if word == 0 || word == mine => {
            // When it wakes it executes the SVC again, and so looks at the ECB again.
            let length = Lowcore::OWN.svc_length();
            frame(|frame| frame.psw.address = frame.psw.address.wrapping_sub(length));
            dispatch::wait_for_sibling(tcb)
        }
        _ => {}
    }
}

fn post(tcb: &Tcb) {
    let code = register(3) as u32 % POSTED;
    let Some(word) = update_ecb(tcb, |_| POSTED | code) else { return };
    if word & WAITING != 0 {
        dispatch::post_sibling(tcb, UnitId::from_bits(word));
    }
    answer(0)
}
