//! DEMO RECOVERY: an error is dealt with by the smallest part of the system that can.
//!
//! An error goes to the newest recovery routine. That either *retries*, so that the work goes on,
//! or *percolates*, which passes the error to the next. An FRR (functional recovery routine) runs
//! with the locks that were held. An ESTAE routine is a task's, and runs with none.

use crate::kit::{
    LIMIT, Options, Report, Shared, choose_cpus, go_anywhere, go_to, judge, outcome, start, task,
    told, with_recovery,
};
use crate::{check, part, say};
use core::cell::Cell;
use core::hint::black_box;
use logic::cpus::Cpu;
use logic::name::Name;
use supervisor::cpu::{self, fault};
use supervisor::dispatch::{self, Work};
use supervisor::lock::{self, Held, Level, SpinLock};
use supervisor::operator::Outcome;
use supervisor::recovery::{self, Abend, Error, MAX_FRRS, Sdwa, Verdict, estae, protect};
use supervisor::vary_cpu;
use zarch::interruption::invalid_operation;

static LOCK: SpinLock<u64> = SpinLock::new(Level::TpAcbDeb, 0);
const FRR: Name = Name::new("FRR");

pub fn run(options: Options) -> Outcome {
    let (subject, other) = match choose_cpus(options) {
        Ok(cpus) => cpus,
        Err(skipped) => return skipped,
    };
    judge(|report| {
        retry(report, options.broken);
        percolation(report);
        limits(report);
        tasks_and_srbs(report);
        hardware(report);
        if other.is_some() {
            with_recovery(true, || stopped_cpu(report, subject));
        }
    })
}

/// Runs `body` under an FRR that retries, and checks how it failed.
fn expect(report: &mut Report, what: &str, code: Abend, body: impl FnOnce()) {
    match protect(FRR, body, |_| Verdict::Retry) {
        Err(error) => check!(report, error.code == code, "{what}: {error}"),
        Ok(()) => check!(report, false, "{what}: no error"),
    };
}

/// Fails in the middle of an update, and checks that an FRR can put the old value back.
fn retry(report: &mut Report, broken: bool) {
    part!("Mending data after an error");
    say!(
        "Kernel code guards itself with an FRR (functional recovery routine), which runs after an error, with the locks that were held."
    );
    say!(
        "Here some code sets one, takes a lock, notes the old value and changes it. Then it runs an invalid instruction: a program check."
    );
    if broken {
        say!("OFF: its FRR repairs nothing.");
    }
    *LOCK.obtain() = 100;
    let parameter_area = Cell::new(0);
    let body = || {
        let mut value = LOCK.obtain();
        parameter_area.set(*value);
        *value = 13;
        black_box((&mut *value, &parameter_area));
        invalid_operation();
    };
    let routine = |sdwa: &mut Sdwa| {
        if let Some(value) = sdwa.inherited(&LOCK).filter(|_| !broken) {
            *value = parameter_area.get();
        }
        Verdict::Retry
    };
    let code = protect(FRR, body, routine).err().map(|error| error.code);
    let freed = lock::held().is_empty();
    let value = *LOCK.obtain();
    check!(
        report,
        code == Some(Abend::OPERATION) && freed,
        "the program check was retried, and the lock freed"
    );
    check!(
        report,
        value == 100,
        "the FRR ran with the lock still held; the value went from 100 to 13, and is now {value}"
    );
}

/// Passes one error through four routines, and checks their order and the locks that each had.
fn percolation(report: &mut Report) {
    part!("Passing an error on");
    say!(
        "A routine either retries, so that the work goes on, or percolates: it passes the error to the next older one."
    );
    say!(
        "A task's own routine, which has no locks, is called an ESTAE routine. Three FRRs and one of those are set, and two locks are taken."
    );
    say!(
        "After an error, FRR 1 percolates, FRR 2 itself fails, FRR 3 frees the locks, and ESTAE 4 retries. A code with U is a program's own."
    );
    let order = Shared::new();
    let held = [const { Cell::new(Held::all()) }; 4];
    let note = |n: usize| {
        order.note(n as u64);
        held[n - 1].set(lock::held());
    };
    let fail = || {
        let _local = lock::local();
        let _spin = LOCK.obtain();
        recovery::abend(Abend::user(1))
    };
    let percolates = |_: &mut Sdwa| {
        note(1);
        Verdict::Percolate
    };
    let fails_too = |_: &mut Sdwa| {
        note(2);
        recovery::abend(Abend::user(2))
    };
    let frees_locks = |sdwa: &mut Sdwa| {
        sdwa.free_locks();
        note(3);
        Verdict::Percolate
    };
    let retries = |_: &Error| {
        note(4);
        Verdict::Retry
    };
    let first = || protect(Name::new("FRR1"), fail, percolates);
    let second = || protect(Name::new("FRR2"), first, fails_too);
    let third = || protect(Name::new("FRR3"), second, frees_locks);
    let result = estae(Name::new("ESTAE4"), third, retries);
    let code = result.err().map_or(Abend(0), |error| error.code);
    check!(
        report,
        order.get() == 1234 && code == Abend::user(2),
        "they ran in the order {}, and the last saw {code}",
        order.get()
    );
    let both = Held::LOCAL | LOCK.level().bit();
    let held = held.map(Cell::into_inner);
    let [first, second, third, fourth] = held.map(|held| held.iter().count());
    check!(
        report,
        held == [both, both, Held::empty(), Held::empty()],
        "the numbers of locks that they were left with: {first}, {second}, {third} and {fourth}"
    );
}

/// Overflows the stack of FRRs, and then the task's own stack. Each must be an ordinary abend.
fn limits(report: &mut Report) {
    fn nest(depth: &Cell<u8>) {
        depth.set(depth.get() + 1);
        let _ = protect(FRR, || nest(depth), |_| Verdict::Percolate);
    }
    fn recurse(depth: u64) -> u64 {
        let padding = [depth; 32];
        if black_box(true) {
            recurse(black_box(&padding)[0] + 1) + black_box(padding[1])
        } else {
            0
        }
    }
    part!("Running out of room");
    say!(
        "At most {MAX_FRRS} FRRs can be set at once. Under each task's stack is a page that cannot be used, to catch an overflow."
    );
    let depth = Cell::new(0);
    expect(report, "endless FRRs", Abend::FRR_OVERFLOW, || nest(&depth));
    check!(report, depth.get() == MAX_FRRS, "FRRs set by then: {}", depth.get());
    expect(report, "endless recursion", Abend::STACK_OVERFLOW, || _ = black_box(recurse(0)));
}

/// Checks that an error which no routine retries ends only its own unit of work.
fn tasks_and_srbs(report: &mut Report) {
    static RUNS: Shared = Shared::new();
    part!("An error that nothing mends");
    say!("With no routine to retry, only that task or SRB is ended. Its locks are freed.");
    let ended = outcome(start(task("PANICKY"), || {
        let _local = lock::local();
        panic!("on purpose");
    }));
    check!(
        report,
        ended == Err(Abend::PANIC) && lock::try_local().is_ok(),
        "a task that panicked with a lock held has ended"
    );
    let srb = Work::global_srb(Name::new("FAULTY"));
    let ended = outcome(start(srb, invalid_operation));
    check!(report, ended == Err(Abend::OPERATION), "an SRB with a program check has ended");
    RUNS.set(0);
    let fails_once = || {
        let run = RUNS.add(1);
        if run == 1 {
            invalid_operation();
        }
    };
    let ended = outcome(start(srb.recovered_by(|_: &Error| Verdict::Retry), fails_once));
    check!(
        report,
        ended.is_ok() && RUNS.get() == 2,
        "an SRB with a recovery routine failed once, and has run {} times in all",
        RUNS.get()
    );
}

/// Brings about a machine check, and then damages the kernel's code, which must be put back.
fn hardware(report: &mut Report) {
    #[inline(never)]
    extern "C" fn triple(n: u64) -> u64 {
        3 * n
    }
    part!("Faults of the hardware");
    say!(
        "A machine check is the interruption by which a CPU reports its own fault. It goes to the recovery routines too."
    );
    expect(report, "one made on purpose", Abend::CPU_FAILED, || {
        fault::machine_check(|| {
            say!("This emulator cannot present one, so the machine check is modelled.")
        });
    });
    say!(
        "The first instruction of a read-only routine is wiped, as failing storage might wipe it."
    );
    let triple = black_box(triple as extern "C" fn(u64) -> u64);
    wipe_instruction(triple as usize);
    expect(report, "calling it", Abend::DAMAGED_CODE, || _ = triple(14));
    check!(report, triple(14) == 42, "called again, it triples 14 to {}", triple(14));
}

/// Zeroes the first two bytes of the instruction at `address`, which must be in the kernel's code.
fn wipe_instruction(address: usize) {
    // Read-only storage can be changed only by a whole doubleword, so the rest is stored as it is.
    let doubleword = address & !7;
    let mask = 0xFFFF << 48 >> (8 * (address - doubleword));
    // SAFETY: code can be read, and zeros do nothing but cause a program check.
    unsafe {
        let old = (doubleword as *const u64).read_volatile();
        zarch::dat::store_real(doubleword, old & !mask);
    }
}

/// Stops `victim` while it holds a lock, and checks that another CPU carries on in its place.
fn stopped_cpu(report: &mut Report, victim: Cpu) {
    part!("A CPU that is only stopped");
    say!(
        "A stopped CPU keeps its registers, so another can go on in its place with no abend. {victim} stops between two updates under a lock."
    );
    go_to(victim);
    let abends = recovery::abend_count();
    let mut value = LOCK.obtain();
    go_anywhere();
    *value = 1;
    fault::stop();
    let (logical, physical) = (cpu::id(), cpu::physical());
    *value += 1;
    drop(value);
    dispatch::wait_until(LIMIT, || cpu::orphans().is_empty());
    check!(
        report,
        logical == victim && physical != victim,
        "{physical} made the second update, as {logical}"
    );
    let value = *LOCK.obtain();
    let abends = recovery::abend_count() - abends;
    check!(report, value == 2 && abends == 0, "updates made: {value}; abends: {abends}");
    let back = vary_cpu::online(victim);
    check!(report, back.is_ok(), "{victim} is varied online again: {}", told(&back));
}
