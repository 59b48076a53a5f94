//! What is kept of a running program, how it begins, and the calls about it as a whole.

use crate::errno::{Answer, Failure};
use crate::{storage, streams, user};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use jobs::{Start, UserTask};
use logic::abend::Abend;
use logic::job::MAX_JOBS;
use logic::svc::{Fault, Routine};
use supervisor::clock;
use zarch::dat::PAGE;

/// Every process has this id, as none can see another. It is also that of its first thread.
pub const ID: u32 = 1;

/// The whole environment. With more arenas, `malloc` would reserve 128 MB for each thread.
const ENVIRONMENT: &[u8] = b"GLIBC_TUNABLES=glibc.malloc.arena_max=1\0";

pub struct Process {
    /// Tells this run of a program from every other, in this entry of the table or another.
    pub run: AtomicU32,
    /// The id that was last given to a thread.
    pub last_tid: AtomicU32,
    /// How many threads have been asked for, and are not yet in the table of threads.
    pub unborn: AtomicU32,
    stack_bytes: AtomicU32,
    pub has_missed_a_call: AtomicBool,
    pub data: storage::Data,
    pub input: streams::Input,
}

static PROCESSES: [Process; MAX_JOBS] = [const {
    Process {
        run: AtomicU32::new(0),
        last_tid: AtomicU32::new(0),
        unborn: AtomicU32::new(0),
        stack_bytes: AtomicU32::new(0),
        has_missed_a_call: AtomicBool::new(false),
        data: storage::Data::new(),
        input: streams::Input::new(),
    }
}; _];
static LAST_RUN: AtomicU32 = AtomicU32::new(0);

impl Process {
    pub fn of(task: &UserTask) -> &'static Self {
        &PROCESSES[task.space().0]
    }
}

/// Sets up the process, and builds the stack that Linux gives a program. From the stack pointer up,
/// that has the count of arguments, their pointers, the environment's, and the *auxiliary vector*.
pub fn prepare(start: Start<'_>) -> Result<Routine, Fault> {
    let Start { space, program, main, stack_bytes, heap } = start;
    let process = &PROCESSES[space.0];
    process.run.store(LAST_RUN.fetch_add(1, AcqRel).wrapping_add(1), Release);
    process.last_tid.store(ID, Release);
    process.unborn.store(0, Release);
    process.stack_bytes.store(stack_bytes as u32, Release);
    process.has_missed_a_call.store(false, Release);
    process.data.open(space, heap);

    // The loader has left the arguments at the top. What else is pointed to goes under them.
    let input = main.stack - streams::INPUT_BYTES as u64;
    process.input.open(input);
    let environment = input - ENVIRONMENT.len() as u64;
    user::store_bytes(space, environment, ENVIRONMENT)?;
    let seed = (environment - 16) & !7;
    user::store(space, seed, [random(), random()])?;

    let [headers, header_bytes, header_count] = program.program_headers().map(|it| it as u64);
    #[rustfmt::skip]
    let after_arguments = [
        0,                  // the end of the arguments
        environment, 0,
        3, headers,         // AT_PHDR
        4, header_bytes,    // AT_PHENT
        5, header_count,    // AT_PHNUM
        6, PAGE as u64,     // AT_PAGESZ
        9, main.entry,      // AT_ENTRY
        16, 0x33,           // AT_HWCAP: z/Architecture, and none of the optional facilities
        23, 0,              // AT_SECURE
        25, seed,           // AT_RANDOM
        0, 0,               // the end of the vector
    ];
    let count = main.parameter;
    let stack = seed - 8 * (1 + count + after_arguments.len() as u64);
    user::store(space, stack, [count])?;
    for n in 0..count {
        let pointer: [u64; 1] = user::fetch(space, main.stack + 8 * n)?;
        user::store(space, stack + 8 * (1 + n), pointer)?;
    }
    user::store(space, stack + 8 * (1 + count), after_arguments)?;
    Ok(Routine { entry: main.entry, parameter: ID.into(), stack })
}

/// Tells the size of the stack, which the C library also gives to each new thread. No other
/// resource has a limit here, and none can be set.
pub fn prlimit(task: &UserTask, resource: u64, new: u64, old: u64) -> Answer {
    const STACK: u64 = 3;
    if new != 0 {
        return Err(Failure::NotServed);
    }
    let stack_bytes = Process::of(task).stack_bytes.load(Acquire).into();
    let limit = if resource == STACK { stack_bytes } else { u64::MAX };
    user::store_if_wanted(task.space(), old, [limit, limit])?;
    Ok(0)
}

/// The machine has no source of randomness, so it is modelled: the clock is stirred into a counter,
/// whose bits are then mixed. It is not for secrets.
fn random() -> u64 {
    const ODD: u64 = 0x9E37_79B9_7F4A_7C15;
    static STATE: AtomicU64 = AtomicU64::new(0);
    let mut bits = STATE.fetch_add(clock::hardware() | 1, AcqRel) ^ clock::hardware();
    for _ in 0..3 {
        bits = (bits ^ bits >> 32).wrapping_mul(ODD);
    }
    bits ^ bits >> 32
}

/// Gives up to 256 bytes, which is as many as Linux promises.
pub fn getrandom(task: &UserTask, address: u64, length: u64) -> Answer {
    let words: [[u8; 8]; 32] = core::array::from_fn(|_| random().to_be_bytes());
    let bytes = &words.as_flattened()[..length.min(256) as usize];
    user::store_bytes(task.space(), address, bytes)?;
    Ok(bytes.len() as u64)
}

/// No signal ever comes, so all that cannot be served is the wish to handle one. The C library asks
/// to handle two of its own, and is let believe that it does.
pub fn sigaction(task: &UserTask, signal: u64, new: u64, old: u64) -> Answer {
    const IGNORE: u64 = 1;
    const OF_THE_LIBRARY: [u64; 2] = [32, 33];
    if new != 0 && !OF_THE_LIBRARY.contains(&signal) {
        let [handler] = user::fetch(task.space(), new)?;
        if handler > IGNORE {
            return Err(Failure::NotServed);
        }
    }
    user::store_if_wanted(task.space(), old, [0; 4])?;
    Ok(0)
}

pub fn tgkill(signal: u64) -> Answer {
    const ABORT: u64 = 6;
    Err(if signal == ABORT { Failure::Stop(Abend::ABORTED.into()) } else { Failure::NotServed })
}
