//! Refreshing damaged code and constants from a copy made at IPL.
//!
//! Storage can fail, and the operator can alter it. Code never changes, so after any program check
//! in the kernel it is compared with its copy. If it differs, it is mended, and the work can be
//! retried.

use crate::{cpu, storage, system, wto};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::cpus::{CpuSet, SharedCpuSet};
use logic::wait::WaitCode;
use zarch::{boot, dat};

struct GoodCopy {
    words: &'static [u64],
    checksum: u64,
}

static COPY: spin::Once<GoodCopy> = spin::Once::new();

/// The first and last doublewords that the last refresh mended.
static FIRST_MENDED: AtomicUsize = AtomicUsize::new(0);
static LAST_MENDED: AtomicUsize = AtomicUsize::new(0);
/// The CPUs that have had no program check since. Each may have one on its way, from the same damage.
static MAY_HAVE_MET_IT: SharedCpuSet = SharedCpuSet::new();

fn checksum(words: &[u64]) -> u64 {
    words.iter().fold(0, |sum, word| sum.rotate_left(1) ^ word)
}

/// Copies the kernel's code and constants. For IPL.
pub fn keep_good_copy() {
    let original = boot::read_only();
    let words = storage::reserve(original.len() / 8, || 0u64);
    // SAFETY: the kernel's read-only storage is that long, and never changes.
    words.copy_from_slice(unsafe {
        core::slice::from_raw_parts(original.start as *const u64, words.len())
    });
    let words = &*words;
    COPY.call_once(|| GoodCopy { words, checksum: checksum(words) });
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
    let mut damage = boot::read_only().step_by(8).zip(copy.words).filter(|&(address, &good)| {
        // SAFETY: the address is in the kernel. Volatile, as it is not what the compiler put there.
        good != unsafe { (address as *const u64).read_volatile() }
    });
    let Some((first, good)) = damage.next() else { return false };
    if checksum(copy.words) != copy.checksum {
        let why =
            format_args!("the kernel differs from its copy at {first:X}, and the copy is damaged");
        system::stop(WaitCode::RepairFailed, why);
    }
    let mut bytes = 0;
    FIRST_MENDED.store(first, Release);
    for cpu in CpuSet::ALL.iter() {
        MAY_HAVE_MET_IT.insert(cpu);
    }
    for (address, &good) in [(first, good)].into_iter().chain(damage) {
        LAST_MENDED.store(address, Release);
        // SAFETY: it puts back what the linker put there.
        unsafe { dat::store_real(address, good) };
        bytes += 8;
    }
    wto!(
        Refreshed,
        "{bytes} bytes of read-only storage, the first at {first:X}, are refreshed from a good copy"
    );
    true
}
