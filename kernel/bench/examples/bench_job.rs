//! The benchmarks' job. Its argument names the work, which goes on until it is cancelled,
//! unless it is given a number of rounds or units.
//!
//! With `marked` after that, it prints only one count, and calls [`bench_mark`] for each unit of work.
#![no_std]
#![no_main]

use core::hint::black_box;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use user::{Ecb, Pages, attach, println, set_affinity, yield_now};
use vs2mp_bench::{churn, meter};

const MOST_TASKS: usize = 500;
/// How many pages the work `pages` keeps in use. Two such jobs do not fit in 4 MB.
const WORKING_SET: usize = 256;
const WORDS_PER_PAGE: usize = 512;

static IS_MARKED: AtomicBool = AtomicBool::new(false);

user::main!(|mut arguments| {
    let tell = |count| println!("{count}");
    let work = arguments.nth(1);
    let mut number = None;
    for text in arguments {
        match text {
            "marked" => IS_MARKED.store(true, Relaxed),
            _ => number = text.parse().ok(),
        }
    }
    match (work, number) {
        (Some("svc"), None) => repeat(50_000, tell, || _ = user::cpu()),
        (Some("churn"), None) => repeat(1000, tell, churn),
        (Some("yield"), Some(tasks @ 1..=MOST_TASKS)) => take_turns(tasks),
        (Some("post"), None) => rally([0xFF, 0xFF], 5000),
        (Some("wake"), None) => rally([1, 2], 1000),
        (Some("pages"), Some(rounds)) => return go_round_pages(rounds as u64),
        (Some("compute"), Some(units)) => return timed(units, compute),
        (Some("storage"), Some(units)) => return rewrite(units),
        _ => println!(
            "the work is svc, churn, post, wake, yield TASKS, pages ROUNDS, compute UNITS or storage UNITS"
        ),
    }
    8
});

/// The profile counts the calls of this, in the emulator's trace.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn bench_mark() {
    black_box(());
}

/// Does `work` for ever, and gives `tell` the count after each batch of `size`.
#[inline(always)]
fn repeat(size: u64, mut tell: impl FnMut(u64), mut work: impl FnMut()) {
    if IS_MARKED.load(Relaxed) {
        tell(0);
        loop {
            bench_mark();
            work();
        }
    }
    meter(u64::MAX, size, tell, work);
}

/// Adds one to a word of each page, so many times over. The return code is 0 if all are right.
fn go_round_pages(rounds: u64) -> u32 {
    let mut words = Pages::new(WORKING_SET * WORDS_PER_PAGE).expect("there is storage");
    for _ in 0..rounds {
        for word in black_box(&mut words).iter_mut().step_by(WORDS_PER_PAGE) {
            *word += 1;
        }
    }
    words.iter().step_by(WORDS_PER_PAGE).any(|&word| word != rounds).into()
}

/// Does so many `units` of `work` between two lines. The second has their number, if all went well.
fn timed(units: usize, work: impl FnOnce(usize) -> bool) -> u32 {
    println!("0");
    if !work(units) {
        return 1;
    }
    println!("{units}");
    0
}

/// Four tasks each do so many `units` of work that needs nothing but registers.
fn compute(units: usize) -> bool {
    let work = move || {
        (0..units).for_each(|_| churn());
        0
    };
    let tasks = [(); 4].map(|()| attach(work));
    tasks.into_iter().all(|task| task.join() == Ok(0))
}

/// Adds one to every word of 16 MB, so many times. The pages have been touched before the first line.
fn rewrite(units: usize) -> u32 {
    let mut words = Pages::new((16 << 20) / size_of::<u64>()).expect("there is storage");
    words.fill(1);
    timed(units, |units| {
        for _ in 0..units {
            black_box(&mut words).iter_mut().for_each(|word| *word += 1);
        }
        words.iter().step_by(WORDS_PER_PAGE).all(|&word| word == 1 + units as u64)
    })
}

/// So many tasks yield to each other, and to those of other jobs, on CPU 0.
fn take_turns(tasks: usize) {
    static TURNS: [AtomicU64; MOST_TASKS] = [const { AtomicU64::new(0) }; _];
    let turn = |task: usize| {
        yield_now();
        TURNS[task].store(TURNS[task].load(Relaxed) + 1, Relaxed);
    };
    set_affinity(1);
    for task in 1..tasks {
        attach(move || {
            loop {
                turn(task)
            }
        });
    }
    let tell = |_| println!("{}", TURNS.iter().map(|turns| turns.load(Relaxed)).sum::<u64>());
    repeat(10_000 / tasks as u64, tell, || turn(0));
}

/// Two tasks, with these affinities, post each other and wait. It counts round trips.
fn rally([here, there]: [u8; 2], batch: u64) {
    static PING: Ecb = Ecb::new();
    static PONG: Ecb = Ecb::new();
    assert!(set_affinity(there), "the CPU is online");
    attach(|| {
        loop {
            PONG.post(PING.wait());
        }
    });
    assert!(set_affinity(here), "the CPU is online");
    let round_trip = || {
        PING.post(1);
        PONG.wait();
    };
    repeat(batch, |count| println!("{count}"), round_trip);
}
