//! Threads: their start, their names, their end and their CPUs.

use crate::errno::{Answer, EAGAIN, EINVAL, ESRCH, Failure, NOT_SERVED};
use crate::process::Process;
use crate::signals::Signals;
use crate::{futex, robust, tracing, user};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use jobs::{KeptU32, KeptU64, Memo, Stop, UserTask, Way};
use logic::cpus::CpuSet;
use logic::dispatch::{Queues, UnitId};
use supervisor::cpu;
use supervisor::dispatch::{self, PerUnit};
use upper_logic::debug::Identity;
use upper_logic::job::Ending;
use upper_logic::svc::{Fault, Routine};
use zarch::float;
use zarch::interruption::Context;

/// There is one of these for each of the dispatcher's units.
#[derive(Default)]
pub struct Thread {
    /// The [`Process::run`] that it is a thread of, or zero.
    run: KeptU32,
    /// The id that the program knows it by.
    tid: KeptU32,
    /// The address of a word that is to be cleared at its end, or zero. `pthread_join` waits on it.
    clear_at_end: KeptU64,
    /// Where its list of [`robust`] mutexes begins, or zero.
    pub robust_list: KeptU64,
    /// The end of the stack that it has last mapped for another thread, or zero.
    pub new_stack_end: KeptU64,
    /// Up to 15 bytes of text, and then zeros.
    name: [KeptU64; 2],
    pub wait: futex::Wait,
    pub signals: Signals,
}

static THREADS: PerUnit<Thread> = PerUnit::new(Thread::default);

pub fn open() {
    THREADS.open();
}

impl Thread {
    pub fn of(task: &UserTask) -> &'static Self {
        &THREADS.entries()[task.id().index()]
    }

    /// The thread of `task`, if it is one of the process that has this [`Process::run`].
    pub fn in_run(task: UnitId, run: u32) -> Option<&'static Self> {
        THREADS.entries().get(task.index()).filter(|thread| thread.run.load(Acquire) == run)
    }

    /// How many entries the table has so far.
    pub fn count() -> u32 {
        THREADS.entries().len() as u32
    }

    pub fn tid(&self) -> u32 {
        self.tid.load(Acquire)
    }

    /// The address of the word that is to be cleared at its end, or zero.
    pub fn end_word(&self) -> u64 {
        self.clear_at_end.load(Acquire)
    }

    pub fn name(&self) -> [u64; 2] {
        self.name.each_ref().map(|word| word.load(Acquire))
    }

    pub fn set_name(&self, name: [u64; 2]) {
        self.name[0].store(name[0], Release);
        self.name[1].store(name[1], Release);
    }
}

/// Copies the thread of `task` to or from its job's checkpoint.
pub fn carry(task: UnitId, way: Way) {
    let Thread { run, tid, clear_at_end, robust_list, new_stack_end, name, wait, signals } =
        &THREADS.entries()[task.index()];
    run.carry(way);
    tid.carry(way);
    for word in [clear_at_end, robust_list, new_stack_end, &name[0], &name[1]] {
        word.carry(way);
    }
    wait.carry(task, way);
    signals.carry(way);
}

/// What the program knows of the thread of `task`.
pub fn identity_of(task: UnitId) -> Identity {
    let thread = &THREADS.entries()[task.index()];
    let [start, end] = thread.name();
    Identity {
        id: thread.tid.load(Acquire),
        name: (u128::from(start) << 64 | u128::from(end)).to_be_bytes(),
        awaited: thread.wait.futex().map_or(0, u64::from),
        end_word: thread.clear_at_end.load(Acquire),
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
/// Flags for what there is none of here: System V's semaphores, and one that Linux ignores.
const IDLE_FLAGS: u64 = 0x4_0000 | 0x40_0000;

/// What a new thread has from its parent, and finds under its stack pointer: the 16 registers, the
/// floating-point control, the mask of signals, and two doublewords of name.
type Inheritance = [u64; 20];

/// Starts a thread that goes on from this call too, with another stack and the result 0.
pub fn clone(task: &UserTask, context: &Context) -> Answer {
    let [_, _, stack, flags, tid_for_parent, ..] = context.registers;
    let needed = A_THREAD | SET_THREAD_POINTER;
    if flags & !(SET_TID_FOR_PARENT | CLEAR_TID_AT_END | IDLE_FLAGS) != needed {
        return Err(NOT_SERVED);
    }
    let parent = Thread::of(task);
    let mut inheritance: Inheritance = [0; _];
    inheritance[..16].copy_from_slice(&context.registers);
    inheritance[16] = float::control().into();
    inheritance[17] = parent.signals.mask.load(Acquire);
    inheritance[18..].copy_from_slice(&parent.name());
    let place = stack.wrapping_sub(size_of::<Inheritance>() as u64);
    user::store(task.space(), place, inheritance)?;

    // The id is stored before the thread exists, as that may end at once, and clear the same word.
    let process = Process::of(task);
    let tid = process.last_tid.fetch_add(1, AcqRel) % (i32::MAX as u32) + 1;
    if flags & SET_TID_FOR_PARENT != 0 {
        task.store_word(futex::word_at(tid_for_parent)? as usize, tid)?;
    }
    process.unborn.fetch_add(1, AcqRel);
    process.living.fetch_add(1, AcqRel);
    let routine = Routine { entry: context.psw.address, parameter: tid.into(), stack: place };
    if task.start_another(routine).is_err() {
        process.unborn.fetch_sub(1, AcqRel);
        process.living.fetch_sub(1, AcqRel);
        return Err(EAGAIN);
    }
    Ok(tid.into())
}

/// Enters a new task in the table of threads, and gives it its first registers.
pub fn begin(task: &UserTask, routine: &Routine, context: &mut Context) -> Result<(), Stop> {
    let tid = routine.parameter as u32;
    context.registers = [0; _];
    if task.is_first() {
        // Its name is that of its program, to which the first of the arguments points.
        let [program] = user::fetch(task.space(), routine.stack + 8)?;
        enter(task, tid, 0, fetch_name(task, program)?);
        Process::of(task).last_out.set(task.id());
        context.registers[15] = routine.stack;
        return Ok(());
    }
    let inheritance: Inheritance = user::fetch(task.space(), routine.stack)?;
    let [registers @ .., control, mask, name_start, name_end] = inheritance;
    enter(task, tid, mask, [name_start, name_end]);
    Process::of(task).unborn.fetch_sub(1, AcqRel);

    let [_, _, stack, flags, _, tid_to_clear, thread_pointer, ..] = registers;
    context.registers = registers;
    context.registers[2] = 0;
    context.registers[15] = stack;
    float::set_thread_pointer(thread_pointer);
    // The program could have changed the word, and a reserved bit would be a program check here.
    float::set_control(control as u32 & float::CONTROL_BITS);
    if flags & CLEAR_TID_AT_END != 0 {
        set_tid_address(task, tid_to_clear);
    }
    Ok(())
}

/// Fills in the task's entry in the table of threads. Its siblings see it from the last store on.
fn enter(task: &UserTask, tid: u32, mask: u64, name: [u64; 2]) {
    let thread = Thread::of(task);
    thread.run.reset(0); // so that a rollback to before its start takes it out again
    thread.tid.store(tid, Release);
    thread.clear_at_end.store(0, Release);
    thread.robust_list.store(0, Release);
    thread.new_stack_end.store(0, Release);
    thread.set_name(name);
    thread.wait.ticket.store(0, Release);
    thread.signals.reset(mask);
    thread.run.store(Process::of(task).run.load(Acquire), Release);
}

/// The name that the C string at `address` gives a thread.
fn fetch_name(task: &UserTask, address: u64) -> Result<[u64; 2], Fault> {
    let mut words = [[0; 8]; 2];
    user::fetch_text(task.space(), address, &mut words.as_flattened_mut()[..15])?;
    Ok(words.map(u64::from_be_bytes))
}

/// Sets or gives the caller's name. That is all that is served of `prctl`.
pub fn prctl(task: &UserTask, operation: u64, address: u64) -> Answer {
    const SET_NAME: u32 = 15;
    const GET_NAME: u32 = 16;
    /// A C library tries to name its mappings, for the sake of /proc.
    const NAME_A_MAPPING: u32 = u32::from_be_bytes(*b"SVMA");
    let thread = Thread::of(task);
    match operation as u32 {
        SET_NAME => {
            thread.set_name(fetch_name(task, address)?);
            tracing::thread(task.id(), thread);
        }
        GET_NAME => user::store(task.space(), address, thread.name())?,
        NAME_A_MAPPING => return Err(EINVAL),
        _ => return Err(NOT_SERVED),
    }
    Ok(0)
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
    task.once(Memo::FirstTime, || leave(task))?;
    // The first task's end would be the job's, so it waits until the last thread wakes it.
    while task.is_first() && Process::of(task).living.load(Acquire) > 0 {
        task.wait(None)?;
    }
    Err(Failure::Stop(Stop::Exit(code as u8 as u32)))
}

/// Ends every thread, with this return code unless the job is ending already.
pub fn exit_group(task: &UserTask, code: u64) -> Answer {
    let ending = Ending::Returned(code as u8 as u32);
    for (unit, thread) in siblings(task) {
        tracing::thread(unit, thread);
    }
    task.end_job(ending);
    Err(Failure::Stop(Stop::ToldToEnd(ending)))
}

/// Takes the caller's thread out of its process.
fn leave(task: &UserTask) -> Answer {
    let thread = Thread::of(task);
    // A list that is broken is the program's own affair.
    if let Err(Failure::Stop(stop)) = robust::give_up_all(task) {
        return Err(Failure::Stop(stop));
    }
    thread.run.store(0, Release);
    if let Ok(word @ 1..) = futex::word_at(thread.clear_at_end.load(Acquire))
        && task.store_word(word as usize, 0).is_ok()
    {
        futex::wake(task, word, 1);
    }
    tracing::thread(task.id(), thread);

    let process = Process::of(task);
    let is_last = process.living.fetch_sub(1, AcqRel) == 1;
    if is_last && let Some(first) = process.last_out.get() {
        dispatch::notify(first);
    }
    Ok(0)
}

/// The thread that has this id, and its unit. Zero is the caller.
pub fn find(task: &UserTask, tid: u64) -> Result<(UnitId, &'static Thread), Failure> {
    loop {
        // This is read first. A thread that is not found may be one that has yet to begin.
        let is_any_unborn = Process::of(task).unborn.load(Acquire) > 0;
        let found = match tid as u32 {
            0 => Some((task.id(), Thread::of(task))),
            tid => siblings(task).find(|(_, thread)| thread.tid.load(Acquire) == tid),
        };
        if found.is_some() || !is_any_unborn {
            return found.ok_or(ESRCH);
        }
        task.may_go_on()?;
        dispatch::sleep(Duration::from_millis(1));
    }
}

/// Calls `work` under the dispatcher's lock, with the thread that has this id. Zero is the caller.
fn with_thread<T>(
    task: &UserTask,
    tid: u64,
    work: impl Fn(&mut Queues, UnitId) -> T,
) -> Result<T, Failure> {
    let (id, thread) = find(task, tid)?;
    let done = dispatch::with_queues(|queues| {
        // The thread may have ended meanwhile, and its unit have passed to another.
        let unit = queues.unit(id);
        let is_ours = unit.is_active() && unit.space == queues.unit(task.id()).space;
        let is_the_same = tid as u32 == 0 || thread.tid.load(Acquire) == tid as u32;
        (is_ours && is_the_same).then(|| work(queues, id))
    });
    done.ok_or(ESRCH)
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
