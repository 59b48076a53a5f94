//! Holds the services to their reference, from a job's side, with many tasks at once.
//!
//! `oracle [ROUNDS [CHECK...]]` runs so many rounds of the checks that are named, or else of
//! all but `affinity` and `replies`. With 0 rounds it adds `replies`, and goes on until the reply
//! is STOP. It says what is WRONG and returns 1, or else returns 0. A lost wake-up makes it hang.
//! The `blocks` check writes over the first block of disk 0132.
//!
//! A CPU may fail at any time. If a task then gets abend 0F3, its check allows for
//! just what docs/services.md does: the service that it was in has been done, or has not.
#![no_std]
#![no_main]

#[macro_use]
mod kit;
mod machine;

mod blocks;
mod console;
mod posts;
mod registers;
mod resources;
mod storage;
mod subtasks;
mod task_state;

use core::time::Duration;
use kit::{Cell, Stack, Word, persist};
use vs2mp_user::*;

/// One task's part in a check.
struct Part {
    check: &'static str,
    /// Does the round with this number. After an abend it is called again with the same one.
    round: fn(u64),
}

const PARTS: [Part; 17] = [
    Part { check: "posts", round: posts::serve },
    Part { check: "posts", round: posts::answer },
    Part { check: "subtasks", round: subtasks::round },
    Part { check: "resources", round: |round| resources::round(0, round) },
    Part { check: "resources", round: |round| resources::round(1, round) },
    Part { check: "resources", round: |round| resources::round(2, round) },
    Part { check: "pages", round: storage::swap_words },
    Part { check: "pages", round: storage::read_beside },
    Part { check: "storage", round: storage::get_and_free },
    Part { check: "registers", round: registers::round },
    Part { check: "registers", round: |round| registers::round(!round) },
    Part { check: "time", round: task_state::time },
    Part { check: "estae", round: task_state::estae_routines },
    Part { check: "affinity", round: task_state::affinity },
    Part { check: "blocks", round: blocks::round },
    Part { check: "lines", round: console::lines },
    Part { check: "replies", round: |round| console::replies(round, await_progress) },
];

static STACKS: [Stack<{ 16 << 10 }>; PARTS.len()] = [const { Stack::new() }; _];
static ENDED: [Word; PARTS.len()] = [const { Word::new() }; _];
/// For each part: whether it was chosen, and how many rounds it has finished.
static IS_CHOSEN: [Cell; PARTS.len()] = [const { Cell::new() }; _];
static FINISHED: [Cell; PARTS.len()] = [const { Cell::new() }; _];
static LAST_ROUND: Cell = Cell::new();
/// Set once the first task has its ESTAE routines. Until then, the loss of its CPU would end the job.
static IS_SUPERVISED: Cell = Cell::new();

fn chosen() -> impl Iterator<Item = usize> {
    (0..PARTS.len()).filter(|&part| IS_CHOSEN[part].get() != 0)
}

extern "C" fn play(part: usize) -> u32 {
    persist(move || {
        while FINISHED[part].get() < LAST_ROUND.get() {
            let round = FINISHED[part].get() + 1;
            (PARTS[part].round)(round);
            FINISHED[part].set(round);
        }
    });
    0
}

/// Returns when every other part has done a whole round more, and every task can survive a loss.
fn await_progress() {
    while IS_SUPERVISED.get() == 0 {
        sleep(Duration::from_millis(1));
    }
    let before = FINISHED.each_ref().map(Cell::get);
    for part in chosen().filter(|&part| PARTS[part].check != "replies") {
        while FINISHED[part].get() < LAST_ROUND.get().min(before[part] + 2) {
            sleep(Duration::from_millis(1));
        }
    }
}

fn start(part: usize) {
    ENDED[part].set(0);
    kit::attach(play, part, &STACKS[part], &ENDED[part]);
}

/// Waits for the job's result. A part that is lost before it can set an ESTAE routine is started again.
fn supervise() -> u32 {
    IS_SUPERVISED.set(1);
    loop {
        if let Some(code) = kit::verdict() {
            return code;
        }
        if chosen().all(|part| ENDED[part].posted() == Some(0)) {
            return kit::verdict().unwrap_or(0);
        }
        for part in chosen() {
            match ENDED[part].posted() {
                None | Some(0) => {}
                Some(code) if kit::tells_of_loss(code) => start(part),
                Some(code) => wrong!("a task of {} ended with {code:X}", PARTS[part].check),
            }
        }
        sleep(Duration::from_millis(2));
    }
}

main!(|mut arguments| {
    let rounds =
        arguments.nth(1).map_or(20, |text| text.parse().expect("it is a number of rounds"));
    LAST_ROUND.set(if rounds == 0 { u64::MAX } else { rounds });
    if let Some(unknown) = arguments.clone().find(|&name| PARTS.iter().all(|it| it.check != name)) {
        println!("there is no check called {unknown}");
        return 8;
    }
    for (part, is_chosen) in PARTS.iter().zip(&IS_CHOSEN) {
        let is_usual = !matches!(part.check, "affinity" | "replies");
        let is_wanted = arguments.clone().any(|name| name == part.check)
            || is_usual && arguments.clone().next().is_none()
            || part.check == "replies" && rounds == 0;
        is_chosen.set(is_wanted.into());
    }
    storage::prepare();
    chosen().for_each(start);
    persist(supervise)
});
