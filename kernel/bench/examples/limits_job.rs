//! A job that has many tasks, requests and pages, for measuring how long it can keep a CPU disabled.
//!
//! Its arguments are how many subtasks and how many megabytes. It makes ready for each deed, asks a
//! question that names it, and does it when the reply comes.
#![no_std]
#![no_main]

use core::hint::black_box;
use core::mem::forget;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;
use user::{Pages, Resource, ask, attach, println, sleep};

const WORDS_PER_MEGABYTE: usize = 1 << 17;
const GATE: Resource = Resource::new(b"GATE");

/// How many subtasks have come to their last ENQ.
static WAITING: AtomicUsize = AtomicUsize::new(0);

user::main!(|arguments| {
    let mut numbers = arguments.skip(1).filter_map(|text| text.parse().ok());
    let (Some(tasks), Some(megabytes)) = (numbers.next(), numbers.next()) else {
        println!("give the number of subtasks, and of megabytes");
        return 8;
    };
    let get = |megabytes| Pages::new(megabytes * WORDS_PER_MEGABYTE).expect("there is storage");
    when_told("getmain", || drop(get(megabytes)));
    let area = get(megabytes);
    when_told("freemain", || drop(area));

    // The only gap that is large enough lies beyond all the areas.
    let first = get(1);
    (0..megabytes).for_each(|_| forget(get(1)));
    drop(first);
    when_told("gap", || drop(get(2)));

    // Half the subtasks wait in a chain, each for the one before, and half to share the gate.
    let gate = GATE.exclusive();
    hold(0, 0);
    let chain = tasks / 2;
    (1..=chain).for_each(|task| start_waiter(task, move || hold(task - 1, 0)));
    (chain + 1..tasks).for_each(|task| start_waiter(task, || forget(GATE.shared())));
    when_told("enq", || start_waiter(tasks, move || hold(chain, 0)));
    when_told("deq", || drop(gate));
    when_told("end", || user::abend(1));
    0
});

/// The benchmark looks for this in the emulator's trace.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn bench_mark() {
    black_box(());
}

fn when_told(name: &str, deed: impl FnOnce()) {
    ask(name, &mut [0; 8]);
    bench_mark();
    deed();
    println!("0");
}

/// Gets one of the resources that are named for `task`, and keeps it.
fn hold(task: usize, which: usize) {
    forget(Resource::new(&(task << 8 | which).to_be_bytes()).exclusive());
}

/// Starts a subtask that holds three resources, and returns once that has gone on to `wait` for
/// another. If it gets that, it sleeps.
fn start_waiter(task: usize, wait: impl FnOnce() + Send + 'static) {
    attach(move || {
        (0..3).for_each(|which| hold(task, which));
        WAITING.fetch_add(1, Relaxed);
        wait();
        sleep(Duration::from_secs(1000));
        0
    });
    while WAITING.load(Relaxed) < task {
        user::yield_now();
    }
}
