//! Makes Linux's calls for threads, storage, time and the console, and checks the answers.
#![no_std]
#![no_main]

#[path = "linux/kit.rs"]
mod kit;

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use kit::*;

const EMPTY_PATH: usize = 0x1000;
const TURNS: u32 = 6;

/// The two threads count this up by turns.
static TURN: AtomicU32 = AtomicU32::new(0);

fn take_turns(first: u32) {
    for turn in (first..TURNS).step_by(2) {
        await_value(&TURN, turn);
        TURN.store(turn + 1, Release);
        linux(FUTEX, &[TURN.as_ptr() as usize, WAKE, 1]);
    }
}

fn threads_and_storage() {
    let end = linux(45, &[]); // brk
    require(linux(45, &[end as usize + 8192]) == end + 8192);
    together(|| take_turns(1), |_| take_turns(0));
    require(TURN.load(Acquire) == TURNS);
    require(linux(91, &[end as usize | 1, PAGE]) == EINVAL); // munmap

    let (word, mut time) = (TURN.as_ptr() as usize, [0u64, 200_000]);
    require(linux(FUTEX, &[word, WAIT]) == EAGAIN);
    require(linux(FUTEX, &[word, WAIT, TURNS as usize, address(&mut time)]) == ETIMEDOUT);
}

fn mappings() {
    // SAFETY: each call is given the address of a page that the program may store into.
    let byte = |address: isize| unsafe { &*(address as *const AtomicU32) };
    let reserved = linux(90, &[address(&mut [0, 3 * PAGE, 0, 0x22, 0, 0])]); // mmap
    require(linux(125, &[reserved as usize, PAGE, 3]) == 0); // mprotect
    byte(reserved).store(7, Release);
    let moved = linux(163, &[reserved as usize, PAGE, 2 * PAGE, 1]); // mremap
    require(moved > 0 && moved != reserved && byte(moved).load(Acquire) == 7);
    require(linux(219, &[moved as usize, PAGE, 4]) == 0); // madvise
    require(byte(moved).load(Acquire) == 0);
    require(linux(125, &[moved as usize, PAGE, 1]) == 0);
    require(linux(349, &[moved as usize, 8]) == EFAULT); // getrandom
}

fn cpus_and_time() {
    let (mut mask, mut cpu) = (0u64, u32::MAX);
    require(linux(240, &[0, 8, address(&mut mask)]) == 8 && mask != 0); // sched_getaffinity
    require(linux(239, &[0, 8, address(&mut 0xFFu64)]) == 0); // sched_setaffinity
    require(linux(311, &[address(&mut cpu)]) == 0 && cpu < 8); // getcpu
    require(linux(158, &[]) == 0); // sched_yield
    require(linux(236, &[]) == linux(20, &[])); // gettid, getpid

    let mut time = [0u64; 2];
    require(linux(78, &[address(&mut time)]) == 0 && time[0] > 0); // gettimeofday
    require(linux(162, &[address(&mut [0u64, 200_000])]) == 0); // nanosleep
    for clock in [2, 0, 1] {
        require(linux(261, &[clock, address(&mut time)]) == 0); // clock_getres
        require(linux(260, &[clock, address(&mut time)]) == 0); // clock_gettime
    }
    require(linux(262, &[1, 1, address(&mut time)]) == 0); // clock_nanosleep, until then
}

fn process() {
    let mut words = [0u64; 18];
    let words = address(&mut words);
    require(linux(334, &[0, 3, 0, words]) == 0); // prlimit64
    require(linux(349, &[words, 8]) == 8); // getrandom
    require(linux(174, &[32, words, words, 8]) == 0); // rt_sigaction
    require(linux(175, &[0, 0, words, 8]) == 0); // rt_sigprocmask
    require(linux(293, &[1, address(&mut 0u8), words, EMPTY_PATH]) == 0); // fstatat
    require(linux(241, &[1, 1, 17]) == 0); // tgkill, of a signal that is ignored
    require(linux(27, &[100]) == 0 && linux(27, &[]) > 0); // alarm
    require(linux(116, &[words]) == 0); // sysinfo
    require(linux(43, &[words]) > 0); // times
    require(linux(77, &[1, words]) == 0); // getrusage
}

fn streams() {
    let mut line = [0u8; 16];
    require(linux(3, &[0, address(&mut line), line.len()]) == 4 && line.starts_with(b"YES\n"));
    require(linux(4, &[1, address(&mut line), 4]) == 4); // write
    let mut pieces = [address(&mut line), 1, address(&mut line) + 3, 1];
    require(linux(146, &[2, address(&mut pieces), 2]) == 2); // writev
    require(linux(5, &[c"file".as_ptr() as usize]) == ENOENT); // open
    require(linux(5, &[c"/proc/stat".as_ptr() as usize]) == ENOENT);

    require(linux(41, &[1]) == 3 && linux(63, &[2, 3]) == 3); // dup, dup2
    require(linux(55, &[3, 3]) == 1); // fcntl
    let mut entry = 3u64 << 32 | 4 << 16;
    require(linux(168, &[address(&mut entry), 1]) == 1 && entry as u16 == 4); // poll
    require(linux(6, &[3]) == 0); // close
}

/// Each call that takes an address is given one that the program lacks, and one that none can have.
fn bad_addresses() {
    for bad in [0x1230, 1 << 40] {
        let good = address(&mut [0u64; 18]);
        require(linux(120, &[bad + 512, A_THREAD_WITH_ITS_ID_STORED]) == EFAULT); // clone
        require(linux(FUTEX, &[bad, WAIT]) == EFAULT);
        require(linux(FUTEX, &[good, WAIT, 0, bad]) == EFAULT);
        require(linux(239, &[0, 8, bad]) == EFAULT); // sched_setaffinity
        require(linux(240, &[0, 8, bad]) == EFAULT); // sched_getaffinity
        require(linux(311, &[0, bad]) == EFAULT); // getcpu
        require(linux(90, &[bad]) == EFAULT); // mmap
        require(linux(4, &[1, bad, 4]) == EFAULT); // write
        require(linux(146, &[1, bad, 1]) == EFAULT); // writev
        require(linux(146, &[1, address(&mut [bad, 1]), 1]) == EFAULT);
        require(linux(293, &[1, bad, good]) == EFAULT); // fstatat
        require(linux(293, &[1, address(&mut 0u8), bad, EMPTY_PATH]) == EFAULT);
        require(linux(260, &[0, bad]) == EFAULT); // clock_gettime
        require(linux(261, &[0, bad]) == EFAULT); // clock_getres
        require(linux(78, &[bad]) == EFAULT); // gettimeofday
        require(linux(162, &[bad]) == EFAULT); // nanosleep
        require(linux(334, &[0, 3, 0, bad]) == EFAULT); // prlimit64
        require(linux(349, &[bad, 8]) == EFAULT); // getrandom
        require(linux(174, &[2, bad, 0, 8]) == EFAULT); // rt_sigaction
        require(linux(174, &[2, good, bad, 8]) == EFAULT);
        require(linux(175, &[0, 0, bad, 8]) == EFAULT); // rt_sigprocmask
    }
}

fn bad_arguments() {
    let mut words = [0u64; 18];
    let words = address(&mut words);
    require(linux(FUTEX, &[words + 1, WAKE, 1]) == EINVAL);
    require(linux(FUTEX, &[words, 5]) == ENOSYS);
    require(linux(120, &[]) == ENOSYS); // fork
    require(linux(239, &[0, 4, words]) == EINVAL); // sched_setaffinity
    require(linux(239, &[0, 8, words]) == EINVAL);
    require(linux(239, &[999, 8, words]) == ESRCH);
    require(linux(240, &[0, 4, words]) == EINVAL); // sched_getaffinity
    require(linux(240, &[999, 8, words]) == ESRCH);
    require(linux(90, &[address(&mut [0usize, 1, 3, 0x02, 0, 0])]) == ENODEV); // mmap
    require(linux(90, &[address(&mut [0usize, 0, 3, 0x22, 0, 0])]) == EINVAL);
    require(linux(90, &[address(&mut [0usize, 1 << 29, 3, 0x22, 0, 0])]) == ENOMEM);
    require(linux(125, &[]) == 0); // mprotect
    require(linux(3, &[1, words, 1]) == EBADF); // read
    require(linux(4, &[0, words, 1]) == EBADF); // write
    require(linux(146, &[1, words, 2000]) == EINVAL); // writev
    require(linux(293, &[7, words, words, EMPTY_PATH]) == EBADF); // fstatat
    require(linux(6, &[7]) == EBADF); // close
    require(linux(19, &[1]) == ESPIPE); // lseek
    require(linux(54, &[1]) == ENOTTY); // ioctl
    require(linux(260, &[99, words]) == EINVAL); // clock_gettime
    require(linux(261, &[99, words]) == EINVAL); // clock_getres
    require(linux(262, &[2, 0, words]) == EINVAL); // clock_nanosleep
    require(linux(262, &[0, 1, words]) == 0);
    require(linux(334, &[0, 3, words]) == ENOSYS); // prlimit64
    require(linux(174, &[9, words, 0, 8]) == EINVAL); // rt_sigaction
    require(linux(241, &[1, 999, 9]) == ESRCH); // tgkill
    require(linux(219, &[1]) == EINVAL); // madvise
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
