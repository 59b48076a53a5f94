//! Makes Linux's calls for signals, limits, robust mutexes and fixed mappings, and checks the answers.
#![no_std]
#![no_main]

#[path = "linux/kit.rs"]
mod kit;

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use kit::*;

fn signals() {
    const USR1: usize = 10;
    const IGNORE: usize = 1;
    let (mut set, mut found) = (1usize << (USR1 - 1), 0usize);
    require(linux(175, &[0, address(&mut set), 0, 8]) == 0); // rt_sigprocmask, to block it
    require(linux(37, &[1, USR1]) == 0 && linux(237, &[1, USR1]) == 0); // kill, tkill
    require(linux(176, &[address(&mut found), 8]) == 0 && found == set); // rt_sigpending
    require(linux(174, &[USR1, address(&mut [IGNORE, 0, 0, 0]), 0, 8]) == 0); // rt_sigaction
    require(linux(175, &[1, address(&mut set), address(&mut found), 8]) == 0 && found == set);
    require(linux(37, &[1, USR1]) == 0);

    let mut stack = [0usize; 3];
    require(linux(186, &[address(&mut [PAGE, 0, 2 * PAGE])]) == 0); // sigaltstack
    require(linux(186, &[0, address(&mut stack)]) == 0 && stack == [PAGE, 0, 2 * PAGE]);
    let mut timer = [0usize; 4];
    require(linux(104, &[0, address(&mut [5usize, 0, 1000, 0])]) == 0); // setitimer
    require(linux(104, &[0, address(&mut [0usize; 4]), address(&mut timer)]) == 0 && timer[0] == 5);

    // ppoll and pselect6, which wait for a moment with the signal blocked.
    let moment = || [0usize, 100_000];
    require(linux(302, &[0, 0, address(&mut moment()), address(&mut set), 8]) == 0);
    let mask = address(&mut set);
    require(linux(301, &[0, 0, 0, 0, address(&mut moment()), address(&mut [mask, 8])]) == 0);
}

fn identity_and_limits() {
    let mut names = [0u8; 390];
    require(linux(122, &[address(&mut names)]) == 0 && names.starts_with(b"Linux\0")); // uname
    require(linux(172, &[15, text(c"swept")]) == 0); // prctl
    require(linux(172, &[16, address(&mut names)]) == 0 && names.starts_with(b"swept\0"));
    require(linux(213, &[linux(199, &[]) as usize]) == 0); // setuid, getuid
    let mut limits = [0usize; 2];
    require(linux(75, &[7, address(&mut [20usize, 30])]) == 0); // setrlimit
    require(linux(191, &[7, address(&mut limits)]) == 0 && limits == [20, 30]); // getrlimit
    require(linux(75, &[7, address(&mut [20usize, 40])]) == EPERM);
    require(linux(77, &[0, address(&mut [0usize; 18])]) == 0); // getrusage
    require(linux(260, &[3, address(&mut limits)]) == 0); // clock_gettime, of the thread's own time
}

/// A thread ends with a robust mutex, for which the other is waiting.
fn robust_mutex() {
    const HAS_WAITERS: u32 = 1 << 31;
    const OWNER_DIED: u32 = 1 << 30;
    static MUTEX: AtomicU32 = AtomicU32::new(0);
    static HEAD: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; _];
    static ENTRY: AtomicUsize = AtomicUsize::new(0);
    let lock_and_end = || {
        let (head, entry) = (HEAD.as_ptr() as usize, ENTRY.as_ptr() as usize);
        HEAD[0].store(entry, Release);
        HEAD[1].store((MUTEX.as_ptr() as usize).wrapping_sub(entry), Release);
        ENTRY.store(head, Release);
        let mut found = 0usize;
        require(linux(304, &[head, 24]) == 0); // set_robust_list
        require(linux(305, &[0, address(&mut found), address(&mut 0usize)]) == 0 && found == head);
        MUTEX.store(linux(236, &[]) as u32 | HAS_WAITERS, Release); // gettid
    };
    together(lock_and_end, |_| await_value(&MUTEX, HAS_WAITERS | OWNER_DIED));
}

/// A waiter is moved from one futex to another, and woken there.
fn requeue() {
    const CMP_REQUEUE: usize = 4;
    const WAKE_BITSET: usize = 10;
    static WORDS: [AtomicU32; 2] = [const { AtomicU32::new(0) }; _];
    let [first, second] = WORDS.each_ref().map(|word| word.as_ptr() as usize);
    let move_and_wake = |id| {
        require(linux(239, &[id, 8, address(&mut 0xFFusize)]) == 0); // sched_setaffinity
        while linux(FUTEX, &[first, CMP_REQUEUE, 0, 1, second, 0]) != 1 {
            linux(162, &[address(&mut [0usize, 1_000_000])]); // nanosleep
        }
        WORDS[0].store(1, Release);
        require(linux(FUTEX, &[second, WAKE_BITSET, 1, 0, 0, 1]) == 1);
    };
    together(|| await_value(&WORDS[0], 1), move_and_wake);
    require(WORDS[0].load(Acquire) == 1);
}

fn mappings() {
    const FIXED: usize = 0x32;
    const FIXED_UNLESS_TAKEN: usize = 0x10_0022;
    let pages = zeros(3 * PAGE);
    pages.fill(7);
    let start = address(pages);
    let map_at = |place: usize, flags| linux(90, &[address(&mut [place, PAGE, 3, flags, 0, 0])]);
    require(map_at(start, FIXED_UNLESS_TAKEN) == EEXIST);
    require(map_at(start, FIXED) == start as isize);
    require(core::hint::black_box(&pages)[PAGE - 1..=PAGE] == [0, 7]);
    require(linux(163, &[start, 3 * PAGE, PAGE]) == start as isize); // mremap, to shrink it
    require(linux(163, &[start, PAGE, 2 * PAGE]) == start as isize);
    require(linux(125, &[start, PAGE, 5]) == 0); // mprotect, so that it could be executed

    let end = linux(45, &[]) as usize; // brk
    require(linux(45, &[end + 2 * PAGE]) as usize == end + 2 * PAGE);
    require(linux(45, &[end]) as usize == end);
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    signals();
    identity_and_limits();
    robust_mutex();
    requeue();
    mappings();
    exit_group(0)
}
