//! A user's program for the tests of fairness: it takes all that it can of what its argument names.
#![no_std]
#![no_main]

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;
use vs2mp_user::*;

const WORDS_PER_PAGE: usize = 512;
const WORDS_PER_MEGABYTE: usize = 256 * WORDS_PER_PAGE;
const MOST_TASKS: usize = 560;

main!(|mut arguments| match arguments.nth(1) {
    Some("promises") => touch_all_that_is_promised(),
    Some("stacks") => attach_all_twice(),
    Some("paging") => attach_while_paging(),
    Some("subtask") => need_a_subtask_on_cpu_1(),
    _ => 99,
});

/// Gets all the storage that there is, and touches it only after a reply.
fn touch_all_that_is_promised() -> u32 {
    let mut areas = [const { None }; 200];
    let mut words = WORDS_PER_MEGABYTE;
    for area in &mut areas {
        while area.is_none() && words >= WORDS_PER_PAGE {
            *area = Pages::new(words);
            words /= if area.is_none() { 2 } else { 1 };
        }
    }
    ask("touch?", &mut [0; 8]);
    for area in areas.iter_mut().flatten() {
        core::hint::black_box(area).fill(1);
    }
    // The rest of its stack has been promised too.
    core::hint::black_box(&mut [1u8; 232 << 10]);
    0
}

/// With storage nearly full, attaches subtasks until one is refused, ends them, and does so again.
fn attach_all_twice() -> u32 {
    static NUMBERS: [AtomicUsize; MOST_TASKS] = [const { AtomicUsize::new(0) }; _];
    let stacks = Pages::new(MOST_TASKS * WORDS_PER_PAGE / 4).expect("there is storage").leak();
    let stacks = stacks.as_ptr().addr();
    let mut last = None;
    while let Some(area) = Pages::new(WORDS_PER_MEGABYTE) {
        core::mem::forget(last.replace(area));
    }
    drop(last);

    extern "C" fn idle() {
        sleep(Duration::from_secs(1000));
    }
    let [first, second] = [(); 2].map(|()| {
        let _ = estae(move || {
            for (n, number) in NUMBERS.iter().enumerate() {
                let top = stacks + 1024 * (n + 1) - 160;
                // SAFETY: ATTACH is given a stack that nothing else uses, and no ECB.
                let task = unsafe { machine::call::<42>([idle as *const () as usize, 0, top, 0]) };
                number.store(task, Relaxed);
            }
        });
        let mut count = 0;
        for task in NUMBERS.iter().map(|number| number.swap(0, Relaxed)).filter(|&task| task != 0) {
            // SAFETY: DETACH stores nothing.
            unsafe { machine::call::<62>([task, 0, 0, 0]) };
            count += 1;
        }
        sleep(Duration::from_millis(200)); // DETACH returns just before the stack is free
        count
    });
    println!("{first} subtasks, and then {second}");
    // The kernel keeps a few stacks as spares.
    (first < 10 || second + 2 < first).into()
}

/// Keeps storage full of changed pages, so that each ATTACH has to wait for the pager.
fn attach_while_paging() -> u32 {
    let area = Pages::new(300 * WORDS_PER_MEGABYTE).expect("there is storage").leak();
    let mut pages = area.iter_mut().step_by(WORDS_PER_PAGE);
    pages.by_ref().take(1500).for_each(|word| *core::hint::black_box(word) = 1);
    println!("attaching");
    loop {
        let tasks = [(); 60].map(|()| attach(|| Ecb::new().wait()));
        tasks.into_iter().for_each(Task::detach);
        pages.by_ref().take(360).for_each(|word| *core::hint::black_box(word) = 1);
    }
}

/// Has no code for the loss of its subtask, which is bound to CPU 1.
fn need_a_subtask_on_cpu_1() -> u32 {
    let subtask = attach(|| {
        while !set_affinity(2) {
            sleep(Duration::from_millis(1));
        }
        println!("on CPU 1");
        Ecb::new().wait()
    });
    let _ = subtask.join();
    0
}
