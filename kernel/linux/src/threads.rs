//! Threads: their start, their end and their CPUs.

use crate::errno::{Answer, EAGAIN, EINVAL, ESRCH, Failure};
use crate::process::Process;
use crate::{futex, user};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};
use core::time::Duration;
use jobs::{Stop, UserTask};
use logic::cpus::CpuSet;
use logic::dispatch::{Queues, UnitId};
use logic::svc::Routine;
use supervisor::cpu;
use supervisor::dispatch::{self, PerUnit};
use zarch::float;
use zarch::interruption::Context;

/// There is one of these for each of the dispatcher's units.
#[derive(Default)]
pub struct Thread {
    /// The [`Process::run`] that it is a thread of, or zero.
    run: AtomicU32,
    /// The id that the program knows it by.
    tid: AtomicU32,
    /// The address of a word that is to be cleared at its end, or zero. `pthread_join` waits on it.
    clear_at_end: AtomicU64,
    /// While it waits on a [`futex`], that word's address, and its place in the queue.
    pub futex: AtomicU32,
    /// Zero if it does not wait.
    pub ticket: AtomicU64,
}

static THREADS: PerUnit<Thread> = PerUnit::new(Thread::default);

pub fn open() {
    THREADS.open();
}

impl Thread {
    pub fn of(task: &UserTask) -> &'static Self {
        &THREADS.entries()[task.id().index()]
    }
}

/// The threads of the process that `task` is in.
pub fn siblings(task: &UserTask) -> impl Iterator<Item = (UnitId, &'static Thread)> {
    let run = Process::of(task).run.load(Acquire);
    let ids = (0..).map(UnitId::from_bits);
    ids.zip(THREADS.entries()).filter(move |(_, it)| it.run.load(Acquire) == run)
}

// The flags of `clone`.
/// The child shares its parent's storage, folder, files and signal handlers, and is in its process.
const A_THREAD: u64 = 0x1_0F00;
const SET_THREAD_POINTER: u64 = 0x8_0000;
const SET_TID_FOR_PARENT: u64 = 0x10_0000;
const CLEAR_TID_AT_END: u64 = 0x20_0000;

/// A new thread's 16 registers and its floating-point control, which it finds under its stack pointer.
type Inheritance = [u64; 17];

/// Starts a thread that goes on from this call too, with another stack and the result 0.
pub fn clone(task: &UserTask, context: &Context) -> Answer {
    let [_, _, stack, flags, tid_for_parent, ..] = context.registers;
    let needed = A_THREAD | SET_THREAD_POINTER;
    if flags & needed != needed {
        return Err(Failure::NotServed);
    }
    let mut inheritance: Inheritance = [float::control().into(); _];
    inheritance[..16].copy_from_slice(&context.registers);
    let place = stack.wrapping_sub(size_of::<Inheritance>() as u64);
    user::store(task.space(), place, inheritance)?;

    // The id is stored before the thread exists, as that may end at once, and clear the same word.
    let process = Process::of(task);
    let tid = process.last_tid.fetch_add(1, AcqRel) % (i32::MAX as u32) + 1;
    if flags & SET_TID_FOR_PARENT != 0 {
        task.store_word(futex::word_at(tid_for_parent)?, tid)?;
    }
    process.unborn.fetch_add(1, AcqRel);
    let routine = Routine { entry: context.psw.address, parameter: tid.into(), stack: place };
    if task.start_another(routine).is_err() {
        process.unborn.fetch_sub(1, AcqRel);
        return Err(EAGAIN);
    }
    Ok(tid.into())
}

/// Enters a new task in the table of threads, and gives it its first registers.
pub fn begin(task: &UserTask, routine: &Routine, context: &mut Context) -> Result<(), Stop> {
    let process = Process::of(task);
    let thread = Thread::of(task);
    thread.tid.store(routine.parameter as u32, Release);
    thread.clear_at_end.store(0, Release);
    thread.ticket.store(0, Release);
    thread.run.store(process.run.load(Acquire), Release);

    context.registers = [0; _];
    if task.is_first {
        context.registers[15] = routine.stack;
        return Ok(());
    }
    process.unborn.fetch_sub(1, AcqRel);
    let [registers @ .., control]: Inheritance = user::fetch(task.space(), routine.stack)?;
    let [_, _, stack, flags, _, tid_to_clear, thread_pointer, ..] = registers;
    context.registers = registers;
    context.registers[2] = 0;
    context.registers[15] = stack;
    float::set_thread_pointer(thread_pointer);
    // The program could have changed the word, so only the masks and the rounding mode are taken.
    float::set_control(control as u32 & 0xF800_0003);
    if flags & CLEAR_TID_AT_END != 0 {
        set_tid_address(task, tid_to_clear);
    }
    Ok(())
}

pub fn tid(task: &UserTask) -> u64 {
    Thread::of(task).tid.load(Acquire).into()
}

pub fn set_tid_address(task: &UserTask, address: u64) -> u64 {
    Thread::of(task).clear_at_end.store(address, Release);
    tid(task)
}

/// Ends one thread, and wakes whoever joins it.
pub fn exit(task: &UserTask, code: u64) -> Answer {
    let thread = Thread::of(task);
    thread.run.store(0, Release);
    if let Ok(word @ 1..) = futex::word_at(thread.clear_at_end.load(Acquire))
        && task.store_word(word, 0).is_ok()
    {
        futex::wake(task, word, 1);
    }
    // The first task's end would be the job's, so it waits for the others.
    while task.is_first && !task.is_alone() {
        task.may_go_on()?;
        dispatch::sleep(Duration::from_millis(10));
    }
    Err(Failure::Stop(Stop::Exit(code as u8 as u32)))
}

/// Calls `work` under the dispatcher's lock, with the thread that has this id. Zero is the caller.
fn with_thread<T>(
    task: &UserTask,
    tid: u64,
    work: impl Fn(&mut Queues, UnitId) -> T,
) -> Result<T, Failure> {
    loop {
        // This is read first. A thread that is not found may be one that has yet to begin.
        let is_any_unborn = Process::of(task).unborn.load(Acquire) > 0;
        let done = dispatch::with_queues(|queues| {
            let is_it = |(id, thread): &(UnitId, &Thread)| match tid as u32 {
                0 => *id == task.id(),
                tid => thread.tid.load(Acquire) == tid,
            };
            // A thread that has abended is still in the table, though its unit may be another's.
            let is_ours = |&(id, _): &(UnitId, &Thread)| {
                queues.unit(id).is_active() && queues.unit(id).space == queues.unit(task.id()).space
            };
            let found = siblings(task).filter(is_it).find(is_ours);
            found.map(|(id, _)| work(queues, id))
        });
        if done.is_some() || !is_any_unborn {
            return done.ok_or(ESRCH);
        }
        task.may_go_on()?;
        dispatch::sleep(Duration::from_millis(1));
    }
}

/// As on Linux, a thread whose CPUs all fail or leave runs on the others.
pub fn set_affinity(task: &UserTask, tid: u64, length: u64, mask: u64) -> Answer {
    if (length as u32) < 8 {
        return Err(EINVAL);
    }
    let [mask] = user::fetch(task.space(), mask)?;
    let cpus = CpuSet(mask as u8);
    with_thread(task, tid, |queues, id| queues.bind_loosely(id, cpus))?.or(Err(EINVAL))?;
    // If it is the caller that has been bound, this takes it to one of its CPUs.
    dispatch::yield_now();
    Ok(0)
}

/// Returns how many bytes of the mask it has stored.
pub fn get_affinity(task: &UserTask, tid: u64, length: u64, mask: u64) -> Answer {
    if (length as u32) < 8 {
        return Err(EINVAL);
    }
    let cpus = with_thread(task, tid, |queues, id| queues.unit(id).affinity)?;
    user::store(task.space(), mask, [cpus.and(cpu::online()).0.into()])?;
    Ok(8)
}
