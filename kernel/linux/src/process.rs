//! What is kept of a running program, how it begins, and the calls about it as a whole.

use crate::descriptors;
use crate::errno::{Answer, EINVAL, EPERM, NOT_SERVED};
use crate::turn::Turn;
use crate::{random, storage, user};
use chacha20::rand_core::Rng;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::{KeptU32, KeptU64, Start, UserTask, Way};
use logic::dispatch::Waiter;
use paging::AddressSpace;
use upper_logic::job::MAX_JOBS;
use upper_logic::svc::{Fault, Routine};
use zarch::dat::PAGE;

/// Every process has this id, as none can see another. It is also that of its first thread.
pub const ID: u32 = 1;
/// The id of its user and of its group: an ordinary user's, and not root's.
pub const USER: u64 = 1000;

/// The whole environment: two C strings. With more arenas, `malloc` would reserve 128 MB for each
/// thread. No program can start another, but many take it that there is a `PATH`.
const ENVIRONMENT: &[u8] = b"PATH=/bin\0GLIBC_TUNABLES=glibc.malloc.arena_max=1\0";
const SECOND_VARIABLE: u64 = b"PATH=/bin\0".len() as u64;

pub struct Process {
    /// Tells this run of a program from every other, in this entry of the table or another.
    pub run: AtomicU32,
    /// The id that was last given to a thread.
    pub last_tid: KeptU32,
    /// How many threads have been asked for, and are not yet in the table of threads.
    pub unborn: KeptU32,
    /// How many threads have been asked for, and have not ended.
    pub living: KeptU32,
    /// The first task, which waits for the others once its own thread has ended.
    pub last_out: Waiter,
    /// The signals that have been sent to it as a whole, and that every thread has blocked.
    pub pending_signals: KeptU64,
    stack_bytes: AtomicU32,
    pub umask: KeptU32,
    /// How many descriptors it may have, and how far it may raise that.
    pub most_descriptors: [KeptU32; 2],
    pub layout: storage::Layout,
    /// Counts the changes to its pipes and its files' locks.
    pub news: KeptU32,
    // Its threads take turns to read and write the streams, to use its files, and to change its `notes`.
    pub reading: Turn,
    pub writing: Turn,
    pub filing: Turn,
    pub noting: Turn,
}

static PROCESSES: [Process; MAX_JOBS] = [const {
    Process {
        run: AtomicU32::new(0),
        last_tid: KeptU32::new(0),
        unborn: KeptU32::new(0),
        living: KeptU32::new(0),
        last_out: Waiter::new(),
        pending_signals: KeptU64::new(0),
        stack_bytes: AtomicU32::new(0),
        umask: KeptU32::new(0),
        most_descriptors: [const { KeptU32::new(0) }; 2],
        layout: storage::Layout::new(),
        news: KeptU32::new(0),
        reading: Turn::new(),
        writing: Turn::new(),
        filing: Turn::new(),
        noting: Turn::new(),
    }
}; _];

// What a program is told that the machine has: z/Architecture, and the vector facility.
const ARCHITECTURE: u64 = 0x33;
const VECTORS: u64 = 0x800;

static LAST_RUN: AtomicU32 = AtomicU32::new(0);

impl Process {
    pub fn of(task: &UserTask) -> &'static Self {
        &PROCESSES[task.space().0]
    }

    /// Makes it that of a program that has yet to run.
    fn reset(&self, start: &Start<'_>) {
        self.run.store(LAST_RUN.fetch_add(1, AcqRel).wrapping_add(1), Release);
        self.last_tid.store(ID, Release);
        self.unborn.store(0, Release);
        self.living.store(1, Release);
        self.last_out.clear();
        self.pending_signals.store(0, Release);
        self.stack_bytes.store(start.stack_bytes as u32, Release);
        self.umask.store(0o022, Release);
        self.most_descriptors.iter().for_each(|it| it.store(descriptors::MOST as u32, Release));
        self.layout.open(start.space, start.program, start.heap.clone());
        for turn in [&self.reading, &self.writing, &self.filing, &self.noting] {
            turn.reset();
        }
    }
}

/// Copies all that can change of the process that has `space`, to or from its checkpoint.
pub fn carry(space: AddressSpace, way: Way) {
    let process = &PROCESSES[space.0];
    for word in [&process.last_tid, &process.unborn, &process.living, &process.umask, &process.news]
    {
        word.carry(way);
    }
    process.most_descriptors.iter().for_each(|it| it.carry(way));
    process.pending_signals.carry(way);
    process.layout.carry(way);
    for turn in [&process.reading, &process.writing, &process.filing, &process.noting] {
        turn.carry(way);
    }
}

/// Sets up the process, and builds the stack that Linux gives a program. From the stack pointer up,
/// that has the count of arguments, their pointers, the environment's, and the *auxiliary vector*.
pub fn prepare(start: Start<'_>) -> Result<Routine, Fault> {
    let Start { space, program, main, .. } = start;
    PROCESSES[space.0].reset(&start);
    descriptors::open_streams(space)?;

    // The loader has left the arguments at the top. What else is pointed to goes under them.
    let environment = main.stack - ENVIRONMENT.len() as u64;
    user::store_bytes(space, environment, ENVIRONMENT)?;
    let mut random_bytes = [0; 16];
    random::generator().fill_bytes(&mut random_bytes);
    let seed = (environment - random_bytes.len() as u64) & !7;
    user::store_bytes(space, seed, &random_bytes)?;
    let [own_name] = user::fetch(space, main.stack)?;

    let facilities =
        if zarch::float::has_vectors() { ARCHITECTURE | VECTORS } else { ARCHITECTURE };
    let [headers, header_bytes, header_count] = program.program_headers().map(|it| it as u64);
    #[rustfmt::skip]
    let after_arguments = [
        0,                  // the end of the arguments
        environment, environment + SECOND_VARIABLE, 0,
        3, headers,         // AT_PHDR
        4, header_bytes,    // AT_PHENT
        5, header_count,    // AT_PHNUM
        6, PAGE as u64,     // AT_PAGESZ
        9, main.entry,      // AT_ENTRY
        11, USER, 12, USER, // AT_UID and AT_EUID
        13, USER, 14, USER, // AT_GID and AT_EGID
        16, facilities,     // AT_HWCAP
        17, 100,            // AT_CLKTCK: what `times` counts in a second
        23, 0,              // AT_SECURE
        25, seed,           // AT_RANDOM
        31, own_name,       // AT_EXECFN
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

/// Tells or lowers the limit on descriptors, and tells the size of the stack that the C library is to
/// give each new thread. No other resource has a limit here, and none can be given one.
pub fn prlimit(task: &UserTask, resource: u64, new: u64, old: u64) -> Answer {
    const STACK: u32 = 3;
    const DESCRIPTORS: u32 = 7;
    let process = Process::of(task);
    let limits = match resource as u32 {
        DESCRIPTORS => process.most_descriptors.each_ref().map(|it| it.load(Acquire).into()),
        16.. => return Err(EINVAL),
        _ if new != 0 => return Err(NOT_SERVED),
        STACK => [process.stack_bytes.load(Acquire).into(); 2],
        _ => [u64::MAX; 2],
    };
    if new != 0 {
        let [limit, ceiling] = user::fetch(task.space(), new)?;
        if limit > ceiling {
            return Err(EINVAL);
        }
        if ceiling > limits[1] {
            return Err(EPERM);
        }
        process.most_descriptors[0].store(limit as u32, Release);
        process.most_descriptors[1].store(ceiling as u32, Release);
    }
    user::store_if_wanted(task.space(), old, limits)?;
    Ok(0)
}

/// A program has no privilege, so the only user or group that it can become is its own.
pub fn set_identity(id: u64) -> Answer {
    if id as u32 == USER as u32 { Ok(0) } else { Err(EPERM) }
}

/// Sets the permissions that new files are not given.
pub fn umask(task: &UserTask, mask: u64) -> u64 {
    Process::of(task).umask.swap(mask as u32 & 0o777, AcqRel).into()
}
