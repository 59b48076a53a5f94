//! The benchmarks' counterpart for Linux: a static /init that does each kind of work in turn.
//!
//! It takes from vs2mp's library only the SVC instruction and the panic handler.
#![no_std]
#![no_main]

use core::ffi::CStr;
use core::sync::atomic::{AtomicU32, Ordering};
use logic::line::Line;
use logic::message::Id;
use user::machine::{call, call_with_one};
use vs2mp_bench::meter;

const BATCHES: u64 = 16;

// Linux's system calls on s390x:
const FORK: u8 = 2;
const WRITE: u8 = 4;
const OPEN: u8 = 5;
const EXECVE: u8 = 11;
const MOUNT: u8 = 21;
const PAUSE: u8 = 29;
const ACCESS: u8 = 33;
const KILL: u8 = 37;
const GETPPID: u8 = 64;
const MMAP: u8 = 90;
const WAIT4: u8 = 114;
const SCHED_SETSCHEDULER: u8 = 156;
const SCHED_YIELD: u8 = 158;
const NANOSLEEP: u8 = 162;
const FUTEX: u8 = 238;
const SCHED_SETAFFINITY: u8 = 239;

fn linux<const N: u8>(arguments: [usize; 4]) -> isize {
    // SAFETY: each caller passes only addresses that the call may use as it does.
    unsafe { call::<N>(arguments) as isize }
}

/// A call that must succeed. If it does not, the host sees the message and no more counts.
fn must<const N: u8>(arguments: [usize; 4]) -> usize {
    usize::try_from(linux::<N>(arguments)).unwrap_or_else(|_| {
        print(Id::Fatal, format_args!("Linux refused system call {N}"));
        loop {
            linux::<PAUSE>([0; 4]);
        }
    })
}

fn print(id: Id, text: core::fmt::Arguments<'_>) {
    let line = Line::format(format_args!("{} {text}", id.as_str()));
    let mut bytes = [b'\n'; 160];
    bytes[..line.as_bytes().len()].copy_from_slice(line.as_bytes());
    linux::<WRITE>([1, bytes.as_ptr() as usize, line.as_bytes().len() + 1, 0]);
}

/// Each call of `work` counts as `units`.
fn measure(name: &str, size: u64, units: u64, work: impl FnMut()) {
    meter(BATCHES, size, |count| print(Id::Count, format_args!("{name} {}", count * units)), work);
}

fn bind(mask: u64) {
    must::<SCHED_SETAFFINITY>([0, 8, &raw const mask as usize, 0]);
}

// Two of Linux's ways to schedule a process.
const FAIR: usize = 0;
const FIRST_IN_FIRST_OUT: usize = 1;

fn schedule(policy: usize, priority: u32) {
    must::<SCHED_SETSCHEDULER>([0, policy, &raw const priority as usize, 0]);
}

/// Runs `experiment` while a second process, on the CPUs in `mask`, repeats `partner`.
fn beside(mask: u64, partner: impl Fn(), experiment: impl FnOnce()) {
    let child = must::<FORK>([0; 4]);
    if child == 0 {
        bind(mask);
        loop {
            partner();
        }
    }
    experiment();
    must::<KILL>([child, 9, 0, 0]);
}

/// Runs the static pthread program, if the host has supplied it, and waits for its end.
fn run_pthreads(work: &CStr) {
    let path = c"/pthreads".as_ptr() as usize;
    if linux::<ACCESS>([path, 0, 0, 0]) != 0 {
        return;
    }
    let name = work.to_str().unwrap_or("");
    let batches = Line::format(format_args!("{BATCHES}"));
    let prefix = Line::format(format_args!("{} {name} ", Id::Count.as_str()));
    let [batches, prefix] = [batches, prefix].map(|line| {
        let mut text = [0u8; 32];
        text[..line.as_bytes().len()].copy_from_slice(line.as_bytes());
        text
    });
    let arguments =
        [path, work.as_ptr() as usize, batches.as_ptr() as usize, prefix.as_ptr() as usize, 0];
    let child = must::<FORK>([0; 4]);
    if child == 0 {
        bind(0b11);
        must::<EXECVE>([path, arguments.as_ptr() as usize, 0, 0]);
    }
    let mut status = 0u32;
    must::<WAIT4>([child, &raw mut status as usize, 0, 0]);
    if status != 0 {
        print(Id::Fatal, format_args!("pthreads {name} has ended with status {status:X}"));
    }
}

/// The least that gives WAIT and POST's meaning to a futex.
#[repr(transparent)]
struct Event(AtomicU32);

impl Event {
    fn post(&self) {
        self.0.store(1, Ordering::Release);
        linux::<FUTEX>([self.0.as_ptr() as usize, 1, 1, 0]);
    }

    fn wait(&self) {
        while self.0.swap(0, Ordering::AcqRel) == 0 {
            linux::<FUTEX>([self.0.as_ptr() as usize, 0, 0, 0]);
        }
    }
}

fn shared_events() -> &'static [Event; 2] {
    // Readable and writable; shared and anonymous.
    let request = [0, 4096, 3, 0x21, usize::MAX, 0];
    // SAFETY: the page is zeros, and is never unmapped.
    unsafe { &*(must::<MMAP>([request.as_ptr() as usize, 0, 0, 0]) as *const _) }
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    // Linux leaves no save area above the first frame, so this one stores over its own arguments.
    let text = |text: &CStr| text.as_ptr() as usize;
    print(Id::Ready, format_args!("init is running"));
    bind(1);
    // SAFETY: it uses no storage.
    measure("svc", 40_000, 1, || _ = unsafe { call_with_one::<GETPPID>(0) });

    let give_way = || _ = linux::<SCHED_YIELD>([0; 4]);
    // The fair scheduler would charge one process for the host's pauses, and then let the other yield
    // to nobody. First in, first out is also what vs2mp does with tasks of one priority.
    schedule(FIRST_IN_FIRST_OUT, 1);
    beside(1, give_way, || measure("switch", 3000, 2, give_way));
    schedule(FAIR, 0);

    let [ping, pong] = shared_events();
    let answer = || (ping.wait(), pong.post()).1;
    beside(2, answer, || measure("wake", 400, 1, || (ping.post(), pong.wait()).1));

    for work in [c"threads", c"condvar", c"fault", c"files"] {
        run_pthreads(work);
    }

    must::<MOUNT>([text(c"sysfs"), text(c"/sys"), text(c"sysfs"), 0]);
    let online = must::<OPEN>([text(c"/sys/devices/system/cpu/cpu1/online"), 1, 0, 0]);
    let vary = |state| _ = must::<WRITE>([online, text(state), 1, 0]);
    measure("vary", 2, 1, || [c"0", c"1"].into_iter().for_each(vary));

    // Hercules 3.13 can lose a line that comes soon after another.
    loop {
        linux::<NANOSLEEP>([[0u64, 200_000_000].as_ptr() as usize, 0, 0, 0]);
        print(Id::Ended, format_args!("all is measured"));
    }
}
