//! Compares a machine's multiprocessing with z/Architecture, and prints the result as TAP.
//!
//! It is no kernel. It uses no part of the supervisor, and runs with DAT off and no I/O but SCLP.
//! The IPL CPU runs the tests, and the other CPUs are their subjects.
#![no_std]
#![no_main]

mod arithmetic;
mod clock;
mod console;
mod finding;
mod handlers;
mod interlocks;
mod ordering;
mod orders;
mod patience;
mod peer;
mod prefixing;
mod race;
mod signals;
mod status;
mod tap;
mod timers;

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use finding::{Obstacle, Test};
use handlers::Stacks;
use zarch::lowcore::Lowcore;
use zarch::{psw, stack};

/// The wait codes. The last three are the kernel's for the same events.
const ALL_PASSED: u16 = 0x600D;
const SOME_FAILED: u16 = 0xBAD;
const NO_CONSOLE: u16 = 0x007;
const PROGRAM_CHECK: u16 = 0x014;
const PANIC: u16 = 0x015;

/// The timers come before SCK, after which they may be ignored for a second.
/// Prefixing is late, so that until then the IPL CPU can do without it.
/// New tests go at the end, as people cite the numbers.
static TOPICS: [&[Test]; 9] = [
    signals::TESTS,
    orders::TESTS,
    status::TESTS,
    interlocks::TESTS,
    timers::TESTS,
    clock::TESTS,
    prefixing::TESTS,
    ordering::TESTS,
    arithmetic::TESTS,
];

static STACKS: Stacks = Stacks::zeroed();
static IN_TEST: AtomicBool = AtomicBool::new(false);

#[unsafe(no_mangle)]
extern "C" fn zarch_main() -> ! {
    // SAFETY: the stack is unused.
    unsafe { stack::start_over(STACKS.work.top(), begin) }
}

extern "C" fn begin() -> ! {
    // SAFETY: the stacks are this CPU's.
    unsafe { handlers::install(Lowcore::OWN, &STACKS) };
    patience::try_yielding();
    console::open();
    tap::begin(tests().count());
    peer::find_all();
    tap::comment(format_args!("CPUs found: {}", peer::all().len() + 1));
    run_the_rest()
}

fn tests() -> impl Iterator<Item = &'static Test> {
    TOPICS.into_iter().flatten()
}

extern "C" fn run_the_rest() -> ! {
    for test in tests().skip(tap::reported()) {
        IN_TEST.store(true, Relaxed);
        peer::reset_all();
        signals::take_all();
        let outcome = (test.run)();
        IN_TEST.store(false, Relaxed);
        tap::report(test, outcome);
    }
    peer::reset_all();
    psw::halt(if tap::end() { ALL_PASSED } else { SOME_FAILED })
}

/// After a program check on the IPL CPU: fails the test, and goes on with the next.
fn abandon_test(obstacle: Obstacle) -> ! {
    let test = tests().nth(tap::reported()).filter(|_| IN_TEST.load(Relaxed));
    let Some(test) = test else { psw::halt(PROGRAM_CHECK) };
    IN_TEST.store(false, Relaxed);
    tap::report(test, Err(obstacle));
    // SAFETY: the handler is on another stack, and the test is not coming back.
    unsafe { stack::start_over(STACKS.work.top(), run_the_rest) }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    psw::halt(PANIC)
}
