//! Initial program load (IPL), which is IBM's word for booting.
//!
//! The operator IPLs one CPU, and the others stay stopped. `zarch::boot` takes that CPU to
//! 64-bit mode and gives it a stack. From there, [`ipl`] builds the system with nobody to
//! race against, and [`master_task`] starts the other CPUs.

use crate::dispatch::Work;
use crate::layers::Layers;
use crate::operator::{self, Catalog};
use crate::recovery::Progress;
use crate::{
    clock, console, cpu, dispatch, interrupt, io, lock, recovery, sqa, storage, system,
    time_of_day, trace, vary_cpu, wto, wto_once,
};
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::MAX_PRIORITY;
use logic::name::Name;
use logic::policy::Policy;
use logic::wait::WaitCode;
use zarch::sigp::Reply;
use zarch::{boot, lowcore, psw};

const _: () = assert!(boot::WRONG_MACHINE == WaitCode::WrongMachine as u16);

/// Boots the system, on whichever CPU the operator chose. Interruptions are masked throughout.
///
/// `L` is what lies above the supervisor, and `catalog` is what the operator may run.
pub fn ipl<L: Layers>(catalog: &'static Catalog) -> ! {
    // STAP says which CPU this is. The operator may IPL any, so it need not be CPU 0.
    let Some(me) = Cpu::new(lowcore::cpu_address()) else { psw::halt(boot::WRONG_MACHINE) };

    // First, make this a CPU that can take an interruption and hold a lock.
    clock::open(); // every time limit below counts from here
    storage::map(); // page tables, which protect the code and guard the stacks
    cpu::prepare_all(interrupt::handler::<L>); // a prefix area and stacks for each CPU
    cpu::become_ipl_cpu(me); // SPX: take one of those areas, and leave absolute zero
    boot::refuse_strays(WaitCode::NotOnline as u16); // a CPU restarted by mistake only waits

    // Next a console, so that any later failure can be explained.
    let installation = console::open_line_mode(); // it also tells the size of storage
    let parameter = installation.load_parameter(); // what the operator chose for this IPL
    let is_in_complex = L::is_in_complex(parameter);
    io::find_devices(L::devices(), is_in_complex); // the 3215 console is among them
    console::open(); // with neither console, the system stops here
    // Write to operator (WTO) is the kernel's `println!`.
    wto!(Ipl, "vs2mp {} is loaded on {me}, in z/Architecture mode", env!("CARGO_PKG_VERSION"));
    wto!(Ipl, "{me} has its prefix area at {:X}", lowcore::prefix());
    io::announce_devices();
    let locks = L::locks_named_in(parameter);
    choose_locks(locks, L::LOAD_PARAMETERS); // it must be now, while no lock is held

    // Then the tables, whose sizes depend on how much storage there is.
    require_storage(installation.storage, L::LEAST_STORAGE);
    storage::open(installation.storage); // map the rest of it
    sqa::open(); // the heap
    trace::open(); // the record of what each CPU does
    recovery::keep_good_copy(); // to mend the code from, if it is ever damaged
    dispatch::open(); // a place for each task's control block and stack
    operator::open(); // a storage key for the command parser
    L::reserve_storage(parameter); // last, as jobs get all that is left
    time_of_day::take_as_master(me); // the other CPUs will set their clocks by this one

    // The rest is done by a task, because a task can wait, and can outlive this CPU.
    let master = Name::new("MASTER");
    let task = Work::task(master).job(master, MAX_PRIORITY).restartable();
    if let Err(why) = task.schedule(move || master_task::<L>(catalog)) {
        system::stop(WaitCode::Panic, format_args!("cannot start the master task: {why}"));
    }
    cpu::leave_ipl(me) // enter the dispatcher, which finds that task
}

/// Stops the system unless the bytes that are `installed` come to at `least` so many megabytes.
fn require_storage(installed: usize, least: usize) {
    let megabytes = installed >> 20;
    if megabytes < least {
        let why = format_args!("the machine has {megabytes} MB of storage, and needs {least} MB");
        system::stop(WaitCode::TooLittleStorage, why);
    }
}

/// Obeys a load parameter that asks for the locks of one of VS2's predecessors.
fn choose_locks(name: &str, accepted: &str) {
    match Policy::parse(name) {
        None if name.is_empty() => {}
        None => wto!(BadLoadParameter, "LOADPARM {name} is not {accepted}, and is ignored"),
        Some(policy) => {
            lock::choose_policy(policy);
            wto!(Ipl, "the locks are those of {policy}");
        }
    }
}

/// The first task, VS2's master scheduler. It finishes IPL, and then serves the operator.
///
/// If its CPU's registers are lost, it starts again from the top, so each of its steps can be
/// repeated.
fn master_task<L: Layers>(catalog: &'static Catalog) {
    static IPL: Progress = Progress::new();
    let ready = IPL.step(1);
    if !ready.is_done() {
        start_peers();
        L::start_tasks();
        let online = cpu::online();
        wto_once!(ready, Ready, "SYSTEM READY, with {} of 8 CPUs online: {online}", online.len());
    }
    operator::serve(catalog, L::carry_out)
}

/// Starts every other CPU that the machine has, and sets their clocks.
fn start_peers() {
    let mut started = CpuSet::NONE;
    for peer in CpuSet::ALL.without(cpu::ipl_cpu()).iter() {
        // There is no list of CPUs. One that exists answers SIGP sense.
        if cpu::sense(peer) == Reply::NotOperational {
            continue;
        }
        // One that has failed since it was started is left for the operator to bring back.
        if cpu::failure(peer).is_some() {
            continue;
        }
        match vary_cpu::start(peer) {
            Ok(()) => {
                let prefix = cpu::prefix_of(peer);
                wto!(Ipl, "{peer} is reset and restarted, with its prefix area at {prefix:X}");
                started = started.with(peer);
            }
            Err(why) => wto!(NoAnswer, "{peer} stays offline: {why}"),
        }
    }
    time_of_day::synchronise(started);
}
