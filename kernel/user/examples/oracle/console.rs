//! WTO and WTOR. The operator has a part in these checks, which tools/src/features/stress/oracle.rs plays.

use crate::kit::{Cell, conclude, svc};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::time::Duration;
use vs2mp_user::{exit, println, sleep};

/// The operator must see each text once, and all three of its lines. Only an abend may cost one.
pub fn lines(round: u64) {
    static BEGUN: Cell = Cell::new();
    if BEGUN.replace(round) != round {
        println!("text {round} line 1\ntext {round} line 2\ntext {round} line 3");
    }
    // A job may write only so many lines.
    sleep(Duration::from_millis(10));
}

/// The operator numbers the replies from 1. Each must arrive once, even with an abend.
pub fn replies(round: u64, before_asking: fn()) {
    const QUESTION: &str = "the next number, or STOP?";
    // The rounds use them in turn, so a reply is there until its round is over.
    static AREAS: [[AtomicU8; 20]; 2] = [const { [const { AtomicU8::new(0) }; _] }; _];
    let (area, next_area) = (&AREAS[round as usize % 2], &AREAS[1 - round as usize % 2]);
    let length_found = || area.iter().take_while(|byte| byte.load(Acquire) != 0).count();

    if length_found() == 0 {
        before_asking();
        let (question, place) = (QUESTION.as_ptr() as usize, area.as_ptr() as usize);
        let length = svc::<240>([question, QUESTION.len(), place, area.len()]);
        check!(length == length_found(), "WTOR has returned {length} for {} bytes", length_found());
    }
    let bytes = area.each_ref().map(|byte| byte.load(Acquire));
    let reply = str::from_utf8(&bytes[..length_found()]).unwrap_or("?");
    if reply.eq_ignore_ascii_case("STOP") {
        conclude(0);
        exit(0);
    }
    check!(reply.parse() == Ok(round), "question {round} has had reply {reply}");
    for byte in next_area {
        byte.store(0, Release);
    }
}
