//! The first half of DEMO LOCKS: two tasks update the same storage at once.

use crate::kit::{LIMIT, Report, Shared, busy_wait, finish, start, task_on};
use crate::{check, part, say};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use logic::cpus::Cpu;
use supervisor::lock::{Level, SpinLock};
use zarch::interlock::{self, compare_double_and_swap, load_add_store};

/// How many updates each of the two tasks makes, in every race.
const EACH: u32 = 100_000;

static COUNTER: AtomicU32 = AtomicU32::new(0);

/// Has a task on each of `cpus` call `update` so many times, with 0 or 1 for which it is.
fn race(cpus: [Cpu; 2], each: u32, update: impl Fn(usize) + Copy + Send + 'static) {
    static AT_THE_LINE: Shared = Shared::new();
    AT_THE_LINE.set(0);
    COUNTER.store(0, Relaxed);
    let racer = |side: usize| {
        start(task_on("RACER", cpus[side]).priority(8), move || {
            AT_THE_LINE.add(1);
            busy_wait(LIMIT, || AT_THE_LINE.get() == 2);
            for _ in 0..each {
                update(side);
            }
        })
    };
    let racers = supervisor::disabled(|| [racer(0), racer(1)]);
    for racer in racers {
        finish(racer);
    }
}

/// Races with instructions that fetch and store separately: OI and NI (OR immediate, AND
/// immediate), and then a load, an add and a store. Nothing can be promised of a race, so the
/// losses are reported and not checked.
pub fn without_interlock(cpus: [Cpu; 2]) {
    static FLAGS: AtomicU8 = AtomicU8::new(0);
    fn set_and_clear<const MINE: u8, const OTHERS: u8>() {
        interlock::or_immediate::<MINE>(&FLAGS);
        let on = FLAGS.load(Relaxed) & MINE != 0;
        interlock::and_immediate::<OTHERS>(&FLAGS);
        let off = FLAGS.load(Relaxed) & MINE == 0;
        if !(on && off) {
            COUNTER.fetch_add(u32::from(!on) + u32::from(!off), Relaxed);
        }
    }

    say!(
        "The instructions OI (or) and NI (and) fetch a byte and store it back. With them, each task turns its own bit of one byte on and off."
    );
    race(cpus, EACH / 2, |side| {
        if side == 0 { set_and_clear::<1, 0xFE>() } else { set_and_clear::<2, 0xFD>() }
    });
    match COUNTER.load(Relaxed) {
        0 => say!(
            "OI and NI: none of {} updates lost. Either this machine makes them indivisible, or the tasks never ran at once.",
            2 * EACH
        ),
        lost => say!(
            "OI and NI: {lost} of {} updates lost, each undone by the other CPU's store.",
            2 * EACH
        ),
    }

    say!(
        "Next, each task adds 1 to a counter in three steps. If both load before either stores, one of the two updates is lost."
    );
    race(cpus, EACH, |_| load_add_store(&COUNTER));
    match 2 * EACH - COUNTER.load(Relaxed) {
        0 => say!(
            "Load, add, store: none of {} updates lost. This host did not produce the race.",
            2 * EACH
        ),
        lost => say!("Load, add, store: {lost} of {} updates lost.", 2 * EACH),
    }
}

/// Races with CS (compare and swap), CDS (compare double and swap) and a lock, and checks that no
/// update is lost.
pub fn with_interlock(report: &mut Report, cpus: [Cpu; 2], broken: bool) {
    static LOCK: SpinLock<()> = SpinLock::new(Level::Srm, ());
    let mut expect_all = |how: &str, counted: u32| {
        let lost = i64::from(2 * EACH) - i64::from(counted);
        check!(report, lost == 0, "{how}: {lost} of {} updates lost", 2 * EACH);
    };

    part!("Three ways to lose none");
    say!(
        "CS (compare and swap) stores a word (4 bytes) only if it is still what was loaded, in one step. The loser of a race tries again."
    );
    race(cpus, EACH, |_| interlock::load_add_swap(&COUNTER));
    expect_all("CS", COUNTER.load(Relaxed));

    say!(
        "CDS does that for two words: here a list's head and a count of changes. Each task takes a cell off the list, adds to it and puts it back."
    );
    POOL.fill();
    race(cpus, EACH, |_| {
        if let Some(cell) = POOL.take() {
            load_add_store(&POOL.uses[cell]);
            POOL.give(cell);
        }
    });
    let cells = core::iter::from_fn(|| POOL.take()).take(2 * CELLS);
    expect_all("CDS list", cells.map(|cell| POOL.uses[cell].load(Relaxed)).sum());

    say!(
        "SETLOCK, the kernel's service for locks, builds one from CS. Under the lock, the same load, add and store is safe."
    );
    race(cpus, EACH, move |_| {
        let _guard = if broken { None } else { Some(LOCK.obtain()) };
        load_add_store(&COUNTER);
    });
    expect_all(if broken { "with no SETLOCK" } else { "SETLOCK" }, COUNTER.load(Relaxed));
}

const CELLS: usize = 4;
/// The number of no cell, which ends the list.
const END: u32 = CELLS as u32;

/// A pool of cells on a list, with no lock. Without the count, a task that
/// fetched the head could not tell that it had since been taken and put back.
struct Pool {
    /// Two words that CDS swaps together: the first free cell, and a count of changes.
    head_and_count: AtomicU64,
    next: [AtomicU32; CELLS],
    uses: [AtomicU32; CELLS],
}

static POOL: Pool = Pool {
    head_and_count: AtomicU64::new(0),
    next: [const { AtomicU32::new(0) }; _],
    uses: [const { AtomicU32::new(0) }; _],
};

impl Pool {
    fn fill(&self) {
        self.head_and_count.store(u64::from(END) << 32, Relaxed);
        for cell in 0..CELLS {
            self.uses[cell].store(0, Relaxed);
            self.give(cell);
        }
    }

    /// The head and the count, fetched at once.
    fn anchor(&self) -> [u32; 2] {
        let both = self.head_and_count.load(Relaxed);
        [(both >> 32) as u32, both as u32]
    }

    fn take(&self) -> Option<usize> {
        loop {
            let old @ [head, count] = self.anchor();
            let next = self.next.get(head as usize)?.load(Relaxed);
            if compare_double_and_swap(&self.head_and_count, old, [next, count.wrapping_add(1)]) {
                return Some(head as usize);
            }
        }
    }

    fn give(&self, cell: usize) {
        loop {
            let old @ [head, count] = self.anchor();
            self.next[cell].store(head, Relaxed);
            if compare_double_and_swap(
                &self.head_and_count,
                old,
                [cell as u32, count.wrapping_add(1)],
            ) {
                return;
            }
        }
    }
}
