//! linux_chain [ROUNDS]: `chain` with Linux's calls, and no C library. It is run with `--abi linux`.
//!
//! In each round, threads and mappings come and go, and the threads race under a futex. It exits
//! with the number of the first check that fails, or with 0.
#![no_std]
#![no_main]

#[path = "chain/books.rs"]
mod books;

use books::{ENTRIES, RACERS, mix};
use core::fmt::{self, Write};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use vs2mp_user::machine::{call, call_linux};

// The calls.
const EXIT: usize = 1;
const WRITE: usize = 4;
const MMAP: usize = 90;
const MUNMAP: usize = 91;
const CLONE: u8 = 120;
const MPROTECT: usize = 125;
const NANOSLEEP: usize = 162;
const MREMAP: usize = 163;
const FUTEX: usize = 238;
const EXIT_GROUP: usize = 248;
const SET_TID_ADDRESS: usize = 252;
const CLOCK_GETTIME: usize = 260;

const PAGE: usize = 4096;
const STACK_BYTES: usize = 4 * PAGE;
const NAP_NANOSECONDS: u64 = 2_000_000;

/// The futex that guards the books: 0 if it is free, 1 if it is taken, and 2 if it is wanted too.
static LOCK: AtomicU32 = AtomicU32::new(0);
/// Each new thread takes the next number, and the kernel clears its word when it ends.
static NEXT_RACER: AtomicU32 = AtomicU32::new(0);
static IS_RUNNING: [AtomicU32; RACERS as usize] = [const { AtomicU32::new(0) }; _];

fn linux(number: usize, [a, b, c, d]: [usize; 4]) -> usize {
    // SAFETY: each caller passes only addresses that the call may use as it does.
    unsafe { call_linux(number, [a, b, c, d, 0, 0]) }
}

fn address<T>(value: &T) -> usize {
    core::ptr::from_ref(value).expose_provenance()
}

fn exit_group(code: usize) -> ! {
    loop {
        linux(EXIT_GROUP, [code, 0, 0, 0]);
    }
}

fn require(is_so: bool, check: usize) {
    if !is_so {
        exit_group(check);
    }
}

fn map(length: usize) -> usize {
    const READ_AND_WRITE: usize = 3;
    const PRIVATE_AND_ANONYMOUS: usize = 0x22;
    let arguments = [0, length, READ_AND_WRITE, PRIVATE_AND_ANONYMOUS, 0, 0];
    let start = linux(MMAP, [address(&arguments), 0, 0, 0]);
    require(start as isize > 0, 1);
    start
}

fn first_word(mapping: usize) -> &'static AtomicU64 {
    // SAFETY: each caller passes a mapping that the program has, and uses the word at once.
    unsafe { &*core::ptr::with_exposed_provenance(mapping) }
}

fn nanoseconds() -> u64 {
    const MONOTONIC: usize = 1;
    let time = [const { AtomicU64::new(0) }; 2];
    linux(CLOCK_GETTIME, [MONOTONIC, address(&time), 0, 0]);
    time[0].load(Acquire) * 1_000_000_000 + time[1].load(Acquire)
}

fn sleep(nanoseconds: u64) {
    linux(NANOSLEEP, [address(&[0, nanoseconds]), 0, 0, 0]);
}

fn wait_while(word: &AtomicU32, value: u32) {
    linux(FUTEX, [address(word), 0, value as usize, 0]);
}

#[inline(never)]
fn race() -> ! {
    let racer = u64::from(NEXT_RACER.fetch_add(1, AcqRel)) % RACERS;
    linux(SET_TID_ADDRESS, [address(&IS_RUNNING[racer as usize]), 0, 0, 0]);
    for entry in 0..ENTRIES {
        if LOCK.compare_exchange(0, 1, AcqRel, Acquire).is_err() {
            while LOCK.swap(2, AcqRel) != 0 {
                wait_while(&LOCK, 2);
            }
        }
        books::enter(racer, || sleep(entry % 4 * 20_000));
        if LOCK.swap(0, AcqRel) == 2 {
            linux(FUTEX, [address(&LOCK), 1, 1, 0]);
        }
    }
    loop {
        linux(EXIT, [0; 4]);
    }
}

/// The new thread goes on from the call with another stack, so this must keep nothing on its own.
#[inline(never)]
fn start_racer(stack: usize) -> isize {
    const A_THREAD: usize = 0x9_0F00;
    // SAFETY: the stack is new, and the kernel stores only under it.
    match unsafe { call::<CLONE>([stack, A_THREAD, 0, 0]) } {
        0 => race(),
        id => id as isize,
    }
}

/// Writes each part of a line by itself, so that a rollback can fall between two.
struct Output;

impl Write for Output {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let written = linux(WRITE, [1, text.as_ptr().expose_provenance(), text.len(), 0]);
        if written == text.len() { Ok(()) } else { Err(fmt::Error) }
    }
}

/// Checks that `mapping` holds the `last` hash, and gives another that holds the new `hash`.
fn pass_on(mapping: usize, last: u64, hash: u64) -> usize {
    const MAY_MOVE: usize = 1;
    const READ: usize = 1;
    // The page that follows is in the way, so the mapping has to move to grow.
    require(linux(MPROTECT, [mapping, PAGE, 3, 0]) == 0, 5);
    let moved = linux(MREMAP, [mapping, PAGE, 2 * PAGE, MAY_MOVE]);
    require(moved as isize > 0 && first_word(moved).load(Acquire) == last, 6);
    first_word(moved).store(hash, Release);
    require(linux(MUNMAP, [mapping + PAGE, PAGE, 0, 0]) == 0, 7);
    require(linux(MPROTECT, [moved, PAGE, READ, 0]) == 0, 8);
    moved
}

/// Linux leaves the count of arguments where the stack pointer is, and their pointers after that.
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    core::arch::naked_asm!("lgr %r2, %r15", "aghi %r15, -160", "jg {}", sym main)
}

extern "C" fn main(&[count, _, first]: &[usize; 3]) -> ! {
    // SAFETY: if there is such an argument, the kernel has ended it with a zero byte.
    let text = || unsafe { core::ffi::CStr::from_ptr(core::ptr::with_exposed_provenance(first)) };
    let given = (count > 1).then(|| text().to_str().ok()?.parse().ok()).flatten();
    let mut hash = 0;
    let mut mapping = map(2 * PAGE);
    for round in 1..=given.unwrap_or(3) {
        let began = nanoseconds();
        let stacks = map(RACERS as usize * STACK_BYTES);
        for is_running in &IS_RUNNING {
            is_running.store(1, Release);
        }
        for n in 1..=RACERS as usize {
            require(start_racer(stacks + n * STACK_BYTES - 256) > 0, 2);
        }
        sleep(NAP_NANOSECONDS);
        for is_running in &IS_RUNNING {
            while is_running.load(Acquire) != 0 {
                wait_while(is_running, 1);
            }
        }
        linux(MUNMAP, [stacks, RACERS as usize * STACK_BYTES, 0, 0]);
        require(books::are_right_after(round), 3);
        require(nanoseconds() >= began + NAP_NANOSECONDS, 4);

        let token = books::token(nanoseconds());
        mapping = pass_on(mapping, hash, mix(hash, token));
        hash = mix(hash, token);
        require(writeln!(Output, "{round} {hash:016x} {token:016x}").is_ok(), 9);
    }
    exit_group(0)
}
