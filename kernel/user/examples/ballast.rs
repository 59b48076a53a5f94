//! Keeps as many pages in use as its argument says, and ends only if one goes wrong.
//!
//! It is the load under which storage is varied, in the sweep and the tests.
#![no_std]
#![no_main]

use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};
use core::time::Duration;
use vs2mp_user::*;

const WORDS_PER_PAGE: usize = 512;

/// Each page has its number above a count of rounds. The first page is the last to count a round.
fn tend(words: &[AtomicU64]) -> usize {
    loop {
        let round = words[0].load(Acquire) as u32;
        for (number, page) in words.chunks(WORDS_PER_PAGE).enumerate().rev() {
            let due = (number as u64) << 32 | u64::from(round);
            // An abend may have cut the last round short.
            if ![due, due + 1].contains(&page[0].load(Acquire)) {
                return number;
            }
            page[0].store(due + 1, Release);
        }
        sleep(Duration::from_millis(1));
    }
}

/// Runs `work` again after each abend.
fn until_done(work: impl FnOnce() -> usize + Copy + 'static) -> usize {
    loop {
        if let Ok(result) = estae(work) {
            return result;
        }
    }
}

main!(|mut arguments| {
    let count: usize =
        arguments.nth(1).map_or(100, |text| text.parse().expect("it is a number of pages"));
    let pages = Pages::new(count * WORDS_PER_PAGE).expect("there is storage").leak();
    pages.chunks_mut(WORDS_PER_PAGE).zip(0..).for_each(|(page, number)| page[0] = number << 32);
    // SAFETY: the types are laid out alike, and the storage is used in no other way from here on.
    let words = unsafe { &*(core::ptr::from_mut(pages) as *const [AtomicU64]) };
    // An ESTAE routine is used up by its abend, so an outer one covers the time until the inner one
    // is set again. A job that is short of frames can take long over that.
    let work = move || {
        static HAS_SPOKEN: AtomicBool = AtomicBool::new(false);
        if !HAS_SPOKEN.swap(true, AcqRel) {
            println!("{count} pages are in use");
        }
        until_done(move || tend(words))
    };
    println!("page {} is wrong", until_done(work));
    1
});
