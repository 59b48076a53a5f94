//! Compares a machine's multiprocessing with z/Architecture, and prints the result as TAP.
//!
//! It is no kernel. It uses no part of the supervisor, and runs with DAT off and no I/O but SCLP.
//! The IPL CPU runs the tests, and the other CPUs are their subjects.
//!
//! Statuses that no program can cause, such as check-stop, are not tested. Nor are multithreading
//! or a real change of architecture.
//!
//! # Where the requirements come from
//!
//! They have not been checked on real hardware, or against the z/Architecture Principles of
//! Operation. They rest on these sources:
//!
//! | Source | For |
//! |---|---|
//! | System/370 Principles of Operation, GA22-7000-4 and -10, in excerpts | Sense, signals (test 10), status bits, the priority of interruptions, timers, SCK, ordering and serialization |
//! | The same, and A22-6821-0 | A waiting CPU is not a stopped one (test 16) |
//! | IBM's text on STORE CLOCK, [as quoted on IBM-MAIN](https://groups.google.com/g/bit.listserv.ibm-main/c/qWWkdociQMQ) | Its condition codes and unique values |
//! | kvm-unit-tests, and Linux's KVM self-tests | Restart, store status, both resets (tests 36 and 38), sense running status, SCK |
//! | `arch/s390/kvm/sigp.c` in Linux | The statuses of set prefix and store status; conditional emergency signal |
//! | The SIGP code of Hercules and QEMU | Set architecture, and store additional status |
//!
//! Prefixing, the interlocks, the order of STCK across CPUs, and tests 53 and 70 have no source.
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
