//! Makes each of the Linux calls that the kernel serves, with no C library, and checks the answers.
//!
//! It is the sweep's Linux program, and is run with `--abi linux`. It exits with the number of the
//! first check that fails, or with 0.
#![no_std]
#![no_main]

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use vs2mp_user::machine::{call, call_linux};

const ENOENT: isize = -2;
const ESRCH: isize = -3;
const EBADF: isize = -9;
const EAGAIN: isize = -11;
const ENOMEM: isize = -12;
const EFAULT: isize = -14;
const ENODEV: isize = -19;
const EINVAL: isize = -22;
const ENOTTY: isize = -25;
const ESPIPE: isize = -29;
const ENOSYS: isize = -38;
const ETIMEDOUT: isize = -110;

const FUTEX: usize = 238;
const WAIT: usize = 0;
const WAKE: usize = 1;
const A_THREAD_WITH_ITS_ID_STORED: usize = 0x19_0F00;
const EMPTY_PATH: usize = 0x1000;
const TURNS: u32 = 6;
const STACK_BYTES: usize = 16 << 10;

/// The two threads count this up by turns.
static TURN: AtomicU32 = AtomicU32::new(0);
/// The kernel clears this when the second thread ends.
static IS_RUNNING: AtomicU32 = AtomicU32::new(1);

fn linux<const N: usize>(arguments: [usize; 4]) -> isize {
    // SAFETY: each caller passes only addresses that the call may use as it does, or bad ones.
    unsafe { call_linux(N, arguments) as isize }
}

fn exit_group(code: usize) -> ! {
    loop {
        linux::<248>([code, 0, 0, 0]);
    }
}

fn require(is_so: bool) {
    static CHECKS: AtomicU32 = AtomicU32::new(1);
    let number = CHECKS.fetch_add(1, AcqRel);
    if !is_so {
        exit_group(number as usize);
    }
}

fn address<T>(value: &mut T) -> usize {
    core::ptr::from_mut(value).expose_provenance()
}

fn await_value(word: &AtomicU32, wanted: u32) {
    while let found = word.load(Acquire)
        && found != wanted
    {
        linux::<FUTEX>([word.as_ptr() as usize, WAIT, found as usize, 0]);
    }
}

fn take_turns(first: u32) {
    for turn in (first..TURNS).step_by(2) {
        await_value(&TURN, turn);
        TURN.store(turn + 1, Release);
        linux::<FUTEX>([TURN.as_ptr() as usize, WAKE, 1, 0]);
    }
}

#[inline(never)]
fn second_thread() -> ! {
    linux::<252>([IS_RUNNING.as_ptr() as usize, 0, 0, 0]); // set_tid_address
    take_turns(1);
    loop {
        linux::<1>([0; 4]); // exit
    }
}

/// The new thread goes on from the call with another stack, so this must keep nothing on its own.
#[inline(never)]
fn clone(stack: usize) -> isize {
    static ID: AtomicU32 = AtomicU32::new(0);
    // SAFETY: the stack is new, and the kernel stores only under it and into `ID`.
    match unsafe { call::<120>([stack, A_THREAD_WITH_ITS_ID_STORED, ID.as_ptr() as usize, 0]) } {
        0 => second_thread(),
        id => id as isize,
    }
}

fn threads_and_storage() {
    let end = linux::<45>([0; 4]); // brk
    require(linux::<45>([end as usize + 8192, 0, 0, 0]) == end + 8192);
    let stack = linux::<90>([address(&mut [0, STACK_BYTES, 3, 0x22, 0, 0]), 0, 0, 0]); // mmap
    require(stack > 0);
    require(clone(stack as usize + STACK_BYTES - 256) > 0);
    take_turns(0);
    await_value(&IS_RUNNING, 0);
    require(TURN.load(Acquire) == TURNS);
    require(linux::<91>([stack as usize, STACK_BYTES, 0, 0]) == 0); // munmap
    require(linux::<91>([stack as usize + 1, STACK_BYTES, 0, 0]) == EINVAL);

    let (word, mut time) = (TURN.as_ptr() as usize, [0u64, 200_000]);
    require(linux::<FUTEX>([word, WAIT, 0, 0]) == EAGAIN);
    require(linux::<FUTEX>([word, WAIT, TURNS as usize, address(&mut time)]) == ETIMEDOUT);
}

fn mappings() {
    const PAGE: usize = 4096;
    // SAFETY: each call is given the address of a page that the program may store into.
    let byte = |address: isize| unsafe { &*(address as *const AtomicU32) };
    let reserved = linux::<90>([address(&mut [0, 3 * PAGE, 0, 0x22, 0, 0]), 0, 0, 0]); // mmap
    require(linux::<125>([reserved as usize, PAGE, 3, 0]) == 0); // mprotect
    byte(reserved).store(7, Release);
    let moved = linux::<163>([reserved as usize, PAGE, 2 * PAGE, 1]); // mremap
    require(moved > 0 && moved != reserved && byte(moved).load(Acquire) == 7);
    require(linux::<219>([moved as usize, PAGE, 4, 0]) == 0); // madvise
    require(byte(moved).load(Acquire) == 0);
    require(linux::<125>([moved as usize, PAGE, 1, 0]) == 0);
    require(linux::<349>([moved as usize, 8, 0, 0]) == EFAULT); // getrandom
}

fn cpus_and_time() {
    let (mut mask, mut cpu) = (0u64, u32::MAX);
    require(linux::<240>([0, 8, address(&mut mask), 0]) == 8 && mask != 0); // sched_getaffinity
    require(linux::<239>([0, 8, address(&mut 0xFFu64), 0]) == 0); // sched_setaffinity
    require(linux::<311>([address(&mut cpu), 0, 0, 0]) == 0 && cpu < 8); // getcpu
    require(linux::<158>([0; 4]) == 0); // sched_yield
    require(linux::<236>([0; 4]) == linux::<20>([0; 4])); // gettid, getpid

    let mut time = [0u64; 2];
    require(linux::<78>([address(&mut time), 0, 0, 0]) == 0 && time[0] > 0); // gettimeofday
    require(linux::<162>([address(&mut [0u64, 200_000]), 0, 0, 0]) == 0); // nanosleep
    for clock in [2, 0, 1] {
        require(linux::<261>([clock, address(&mut time), 0, 0]) == 0); // clock_getres
        require(linux::<260>([clock, address(&mut time), 0, 0]) == 0); // clock_gettime
    }
    require(linux::<262>([1, 1, address(&mut time), 0]) == 0); // clock_nanosleep, until then
}

fn process() {
    let mut words = [0u64; 18];
    let words = address(&mut words);
    require(linux::<334>([0, 3, 0, words]) == 0); // prlimit64
    require(linux::<349>([words, 8, 0, 0]) == 8); // getrandom
    require(linux::<174>([32, words, words, 8]) == 0); // rt_sigaction
    require(linux::<175>([0, 0, words, 8]) == 0); // rt_sigprocmask
    require(linux::<293>([1, address(&mut 0u8), words, EMPTY_PATH]) == 0); // fstatat
    require(linux::<241>([1, 1, 17, 0]) == 0); // tgkill, of a signal that is ignored
    require(linux::<27>([100, 0, 0, 0]) == 0 && linux::<27>([0; 4]) > 0); // alarm
    require(linux::<116>([words, 0, 0, 0]) == 0); // sysinfo
    require(linux::<43>([words, 0, 0, 0]) > 0); // times
    require(linux::<77>([1, words, 0, 0]) == 0); // getrusage
}

fn streams() {
    let mut line = [0u8; 16];
    require(linux::<3>([0, address(&mut line), line.len(), 0]) == 4 && line.starts_with(b"YES\n"));
    require(linux::<4>([1, address(&mut line), 4, 0]) == 4); // write
    let mut pieces = [address(&mut line), 1, address(&mut line) + 3, 1];
    require(linux::<146>([2, address(&mut pieces), 2, 0]) == 2); // writev
    require(linux::<5>([c"file".as_ptr() as usize, 0, 0, 0]) == ENOENT); // open
    require(linux::<5>([c"/proc/stat".as_ptr() as usize, 0, 0, 0]) == ENOENT);

    require(linux::<41>([1, 0, 0, 0]) == 3 && linux::<63>([2, 3, 0, 0]) == 3); // dup, dup2
    require(linux::<55>([3, 3, 0, 0]) == 1); // fcntl
    let mut entry = 3u64 << 32 | 4 << 16;
    require(linux::<168>([address(&mut entry), 1, 0, 0]) == 1 && entry as u16 == 4); // poll
    require(linux::<6>([3, 0, 0, 0]) == 0); // close
}

/// Each call that takes an address is given one that the program lacks, and one that none can have.
fn bad_addresses() {
    for bad in [0x1230, 1 << 40] {
        let good = address(&mut [0u64; 18]);
        require(linux::<120>([bad + 512, A_THREAD_WITH_ITS_ID_STORED, 0, 0]) == EFAULT); // clone
        require(linux::<FUTEX>([bad, WAIT, 0, 0]) == EFAULT);
        require(linux::<FUTEX>([good, WAIT, 0, bad]) == EFAULT);
        require(linux::<239>([0, 8, bad, 0]) == EFAULT); // sched_setaffinity
        require(linux::<240>([0, 8, bad, 0]) == EFAULT); // sched_getaffinity
        require(linux::<311>([0, bad, 0, 0]) == EFAULT); // getcpu
        require(linux::<90>([bad, 0, 0, 0]) == EFAULT); // mmap
        require(linux::<4>([1, bad, 4, 0]) == EFAULT); // write
        require(linux::<146>([1, bad, 1, 0]) == EFAULT); // writev
        require(linux::<146>([1, address(&mut [bad, 1]), 1, 0]) == EFAULT);
        require(linux::<293>([1, bad, good, 0]) == EFAULT); // fstatat
        require(linux::<293>([1, address(&mut 0u8), bad, EMPTY_PATH]) == EFAULT);
        require(linux::<260>([0, bad, 0, 0]) == EFAULT); // clock_gettime
        require(linux::<261>([0, bad, 0, 0]) == EFAULT); // clock_getres
        require(linux::<78>([bad, 0, 0, 0]) == EFAULT); // gettimeofday
        require(linux::<162>([bad, 0, 0, 0]) == EFAULT); // nanosleep
        require(linux::<334>([0, 3, 0, bad]) == EFAULT); // prlimit64
        require(linux::<349>([bad, 8, 0, 0]) == EFAULT); // getrandom
        require(linux::<174>([2, bad, 0, 8]) == EFAULT); // rt_sigaction
        require(linux::<174>([2, good, bad, 8]) == EFAULT);
        require(linux::<175>([0, 0, bad, 8]) == EFAULT); // rt_sigprocmask
    }
}

fn bad_arguments() {
    let mut words = [0u64; 18];
    let words = address(&mut words);
    require(linux::<FUTEX>([words + 1, WAKE, 1, 0]) == EINVAL);
    require(linux::<FUTEX>([words, 5, 0, 0]) == ENOSYS);
    require(linux::<120>([0; 4]) == ENOSYS); // fork
    require(linux::<239>([0, 4, words, 0]) == EINVAL); // sched_setaffinity
    require(linux::<239>([0, 8, words, 0]) == EINVAL);
    require(linux::<239>([999, 8, words, 0]) == ESRCH);
    require(linux::<240>([0, 4, words, 0]) == EINVAL); // sched_getaffinity
    require(linux::<240>([999, 8, words, 0]) == ESRCH);
    require(linux::<90>([address(&mut [0usize, 1, 3, 0x02, 0, 0]), 0, 0, 0]) == ENODEV); // mmap
    require(linux::<90>([address(&mut [0usize, 0, 3, 0x22, 0, 0]), 0, 0, 0]) == EINVAL);
    require(linux::<90>([address(&mut [0usize, 1 << 29, 3, 0x22, 0, 0]), 0, 0, 0]) == ENOMEM);
    require(linux::<125>([0; 4]) == 0); // mprotect
    require(linux::<3>([1, words, 1, 0]) == EBADF); // read
    require(linux::<4>([0, words, 1, 0]) == EBADF); // write
    require(linux::<146>([1, words, 2000, 0]) == EINVAL); // writev
    require(linux::<293>([7, words, words, EMPTY_PATH]) == EBADF); // fstatat
    require(linux::<6>([7, 0, 0, 0]) == EBADF); // close
    require(linux::<19>([1, 0, 0, 0]) == ESPIPE); // lseek
    require(linux::<54>([1, 0, 0, 0]) == ENOTTY); // ioctl
    require(linux::<260>([99, words, 0, 0]) == EINVAL); // clock_gettime
    require(linux::<261>([99, words, 0, 0]) == EINVAL); // clock_getres
    require(linux::<262>([2, 0, words, 0]) == EINVAL); // clock_nanosleep
    require(linux::<262>([0, 1, words, 0]) == 0);
    require(linux::<334>([0, 3, words, 0]) == ENOSYS); // prlimit64
    require(linux::<174>([9, words, 0, 8]) == EINVAL); // rt_sigaction
    require(linux::<241>([1, 999, 9, 0]) == ESRCH); // tgkill
    require(linux::<219>([1, 0, 0, 0]) == EINVAL); // madvise
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    threads_and_storage();
    mappings();
    cpus_and_time();
    process();
    streams();
    bad_addresses();
    bad_arguments();
    exit_group(0)
}
