//! Refreshing damaged code and constants from a copy made at IPL.
//!
//! Storage can fail, and the operator can alter it. Code never changes, so after any program check
//! in the kernel it is compared with its copy. If it differs, it is mended, and the work can be
//! retried.
//!
//! A small machine has no room for a whole copy. So the copy may be shorter than the code, which then
//! wraps round: each word of the copy is the exclusive or of all the words that fall on it. Any one of
//! those can be worked out from the rest, and a checksum of each page tells which is needed.

use crate::{cpu, storage, system, wto};
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::cpus::{CpuSet, SharedCpuSet};
use logic::wait::WaitCode;
use zarch::{boot, dat};

const WORDS_PER_PAGE: usize = dat::PAGE / 8;
/// The copy takes no more than one in so many bytes of storage.
const SHARE: usize = 64;

#[repr(C)] // the debugger keeps it up to date with its breakpoints
struct GoodCopy {
    words: &'static [u64],
    checksums: &'static [u64],
}

static COPY: spin::Once<GoodCopy> = spin::Once::new();

/// The first and last doublewords that the last refresh mended.
static FIRST_MENDED: AtomicUsize = AtomicUsize::new(0);
static LAST_MENDED: AtomicUsize = AtomicUsize::new(0);
/// The CPUs that have had no program check since. Each may have one on its way, from the same damage.
static MAY_HAVE_MET_IT: SharedCpuSet = SharedCpuSet::new();

/// How many words of code and constants there are.
fn word_count() -> usize {
    boot::read_only().len() / 8
}

fn address_of(index: usize) -> usize {
    boot::read_only().start + 8 * index
}

/// The word of code that has this `index`, as it is now.
fn word(index: usize) -> u64 {
    // SAFETY: the address is in the kernel. Volatile, as it may not be what the compiler put there.
    unsafe { (address_of(index) as *const u64).read_volatile() }
}

/// The indexes of the words in that `page` of code.
fn indexes_in(page: usize) -> Range<usize> {
    page * WORDS_PER_PAGE..(page + 1) * WORDS_PER_PAGE
}

fn checksum(words: impl Iterator<Item = u64>) -> u64 {
    words.fold(0, |sum, word| sum.rotate_left(1) ^ word)
}

/// Copies the kernel's code and constants. For IPL.
pub fn keep_good_copy() {
    let pages = word_count() / WORDS_PER_PAGE;
    let pages_of_copy = pages.min(storage::usable() / SHARE / dat::PAGE);
    let words = storage::reserve(pages_of_copy * WORDS_PER_PAGE, || 0u64);
    let checksums = storage::reserve(pages, || 0u64);
    for (page, sum) in checksums.iter_mut().enumerate() {
        let place = &mut words[page % pages_of_copy * WORDS_PER_PAGE..];
        for (in_copy, index) in place.iter_mut().zip(indexes_in(page)) {
            *in_copy ^= word(index);
        }
        *sum = checksum(indexes_in(page).map(word));
    }
    let (words, checksums) = (&*words, &*checksums);
    COPY.call_once(|| GoodCopy { words, checksums });
}

impl GoodCopy {
    /// What the word with that `index` should be, if the others that fall on its place are sound.
    fn good_word(&self, index: usize) -> u64 {
        let place = index % self.words.len();
        let others = (place..word_count()).step_by(self.words.len()).filter(|&it| it != index);
        others.fold(self.words[place], |good, other| good ^ word(other))
    }
}

/// Whether damaged code caused the program check at `address`. If so, it is now mended.
pub fn was_damaged(address: usize) -> bool {
    let mended = refresh();
    // Another CPU may have met the same damage, and mended it first.
    // The PSW is past the bad instruction, so it may be a little past the damage too.
    let damage = FIRST_MENDED.load(Acquire)..=LAST_MENDED.load(Acquire) + 16;
    let is_first_check_since = MAY_HAVE_MET_IT.remove(cpu::id());
    mended || is_first_check_since && damage.contains(&address)
}

/// Mends whatever differs from the copy, and tells whether anything did.
fn refresh() -> bool {
    let Some(copy) = COPY.get() else { return false };
    let mut bytes = 0;
    for (page, &sum) in copy.checksums.iter().enumerate() {
        if checksum(indexes_in(page).map(word)) == sum {
            continue;
        }
        if checksum(indexes_in(page).map(|index| copy.good_word(index))) != sum {
            let start = address_of(indexes_in(page).start);
            let why = format_args!("the kernel's page at {start:X} is damaged, and so is its copy");
            system::stop(WaitCode::RepairFailed, why);
        }
        for index in indexes_in(page).filter(|&index| word(index) != copy.good_word(index)) {
            if bytes == 0 {
                FIRST_MENDED.store(address_of(index), Release);
                CpuSet::ALL.iter().for_each(|cpu| _ = MAY_HAVE_MET_IT.insert(cpu));
            }
            LAST_MENDED.store(address_of(index), Release);
            // SAFETY: it puts back what the linker put there.
            unsafe { dat::store_real(address_of(index), copy.good_word(index)) };
            bytes += 8;
        }
    }
    if bytes == 0 {
        return false;
    }
    let first = FIRST_MENDED.load(Acquire);
    wto!(
        Refreshed,
        "{bytes} bytes of read-only storage, the first at {first:X}, are refreshed from a good copy"
    );
    true
}
