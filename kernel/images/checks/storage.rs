//! The system queue area, and protection.

use crate::{abend_of, same};
use core::hint::black_box;
use core_demos::kit::{Options, judge};
use nucleus::verify_nucleus;
use supervisor::operator::Outcome;
use supervisor::recovery::{Abend, abend};
use supervisor::sqa::{self, NoStorage, with_block};

pub fn blocks(_: Options) -> Outcome {
    judge(|report| {
        let before = sqa::usage();
        let _ = with_block(100, |block| block.fill(0xFF));
        same(report, "zeroed", with_block(100, |block| block == [0; 100]), Ok(true));
        same(report, "empty", with_block(0, |block| block.len()), Ok(0));
        for size in [before.size, usize::MAX - 20, usize::MAX] {
            same(report, "too large", with_block(size, |_| ()), Err(NoStorage));
        }
        let fail = || with_block(64, |_| with_block(4096, |_| abend(Abend::user(9))));
        same(report, "an abend passes through", abend_of(fail), Some(Abend::user(9)));
        same(report, "afterwards", sqa::usage(), before);
        same(
            report,
            "all that is free, in one block",
            with_block(before.size - before.used, |_| ()),
            Ok(()),
        );
        same(report, "the kernel afterwards", verify_nucleus().map(drop), Ok(()));
    })
}

pub fn protection(_: Options) -> Outcome {
    // SAFETY: the point is that none of these stores takes place.
    let store =
        |address: usize| abend_of(|| unsafe { black_box(address as *mut u8).write_volatile(1) });
    judge(|report| {
        same(report, "a new PSW", store(0x1B0), Some(Abend::PROTECTION));
        same(report, "code", store(zarch::boot::read_only().start), Some(Abend::PROTECTION));
        same(report, "beyond storage", store(1 << 40), Some(Abend::PROTECTION));
    })
}
