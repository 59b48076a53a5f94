//! chain ROUNDS [ask] [print] [second]: a job that can tell whether a rollback has changed its history.
//!
//! It has no recovery code. In each round, tasks and storage come and go, and the tasks race under a
//! resource of the job's own. Then it writes a block, a line and, if told to, a line on the printer.
//! With `ask`, it first asks the operator for a word, which goes into the chain.
//! With `second`, its block is on the second disk, 0132.
//! It panics at the first check that fails.
#![no_std]
#![no_main]

mod books;

use books::{ENTRIES, RACERS, mix};
use core::time::Duration;
use vs2mp_user::{BLOCK, Disk, Pages, Printer, Resource, attach, println, sleep, time};

const NAP: Duration = Duration::from_millis(2);
/// The oracle may share the disk, and has block 0.
const OWN_BLOCK: usize = 1;
const WORDS_IN_A_PAGE: usize = 512;

/// Makes its entries, and returns how many. It keeps that count in storage of its own.
fn race(racer: u64) -> u32 {
    let mut own = Pages::new(2 * WORDS_IN_A_PAGE).expect("there is storage");
    for entry in 0..ENTRIES {
        let held = Resource::new(b"BOOKS").exclusive();
        books::enter(racer, || sleep(Duration::from_micros(entry % 4 * 20)));
        drop(held);
        own[entry as usize % 2 * WORDS_IN_A_PAGE] += 1;
    }
    own.iter().sum::<u64>() as u32
}

/// Puts `hash` on the disk, which must still have the `last`.
fn record(device: u16, last: Option<u64>, hash: u64) {
    let _held = Resource::system_wide(b"CHAIN").exclusive();
    let disk = Disk::allocate(device).expect("the disk is there");
    let mut block = [0; BLOCK];
    disk.read(OWN_BLOCK, &mut block).expect("the block can be read");
    assert!(last.is_none_or(|last| block.starts_with(&last.to_be_bytes())), "the disk is ahead");
    block[..8].copy_from_slice(&hash.to_be_bytes());
    disk.write(OWN_BLOCK, &block).expect("the block can be written");
    disk.free();
}

fn print(printer: Printer, hash: u64) {
    let digits: [u8; 16] =
        core::array::from_fn(|n| b"0123456789abcdef"[(hash >> (60 - 4 * n)) as usize % 16]);
    printer.print(str::from_utf8(&digits).expect("they are ASCII")).expect("it prints");
}

vs2mp_user::main!(|mut arguments| {
    let rounds = arguments.nth(1).map_or(3, |text| text.parse().expect("ROUNDS is a number"));
    let is_told = |word| arguments.clone().any(|argument| argument == word);
    let printer = is_told("print").then(|| Printer::allocate().expect("the printer is there"));
    let device = if is_told("second") { 0x132 } else { 0x130 };
    let mut hash = 0;
    let mut clock = time();
    // This outlives the checkpoints of one round, and is freed in the next.
    let mut last_round = Pages::new(WORDS_IN_A_PAGE).expect("there is storage");
    for round in 1..=rounds {
        let racers: [_; RACERS as usize] = core::array::from_fn(|n| attach(move || race(n as u64)));
        sleep(NAP);
        for racer in racers {
            assert_eq!(racer.join(), Ok(ENTRIES as u32));
        }
        assert!(books::are_right_after(round), "an entry is lost, or made twice");
        assert!(time() >= clock + NAP, "the clock has gone back, or a sleep was short");
        clock = time();

        let mut token = books::token(clock.as_micros() as u64);
        if is_told("ask") {
            let reply = &mut [0; 16];
            token = token << 8 | vs2mp_user::ask("a word?", reply).len() as u64;
        }
        assert_eq!(last_round[0], hash);
        let last = (round > 1).then_some(hash);
        hash = mix(hash, token);
        last_round = Pages::new(WORDS_IN_A_PAGE).expect("there is storage");
        last_round[0] = hash;
        record(device, last, hash);
        println!("{round} {hash:016x} {token:016x}");
        if let Some(printer) = printer {
            print(printer, hash);
        }
    }
    0
});
