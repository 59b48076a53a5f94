//! A service changes no register but 2, and an interruption changes none.

use crate::kit::{POSTED, Word, scramble};
use crate::machine::{self, Registers};

pub fn round(seed: u64) {
    let mut random = (0..).map(|n| scramble(seed.wrapping_mul(64).wrapping_add(n)));
    let mut next = || random.next().unwrap_or(0);
    let ecb = Word::new();
    ecb.set(POSTED);
    // Each with its first argument: WAIT, POST, TIME, STIMER, yield, and the affinity query.
    let calls = [(1, ecb.address()), (2, ecb.address()), (11, 0), (47, 100), (241, 0), (242, 0)];
    let (service, argument) = calls[(seed % 6) as usize];

    let mut before = Registers {
        general: [(); _].map(|()| next()),
        floating_point: [(); _].map(|()| next()),
        access: [(); _].map(|()| next() as u32),
        // The flags and the rounding mode; and the condition code.
        floating_point_control: next() as u32 & 0x00F8_0003,
        program_mask: next() as u32 & 0x3000_0000,
    };
    before.general[2] = argument as u64;
    before.general[13] = 1 + next() % 20_000;
    before.general[14] = before.general[14] << 8 | service;
    let mut after = Registers::default();
    // SAFETY: these services store only into the ECB.
    unsafe { machine::call_with(&before, &mut after) };

    let mut expected = before;
    expected.general[2] = after.general[2];
    expected.general[13] = 0;
    check!(after == expected, "SVC {service} changed registers from {before:X?} to {after:X?}");
}
