//! Which instructions leave a mark outside their CPU: they store, signal or do I/O.
//!
//! A CPU that loses its registers leaves the same storage anywhere between two of those. So it need
//! be removed only after each of them. The unusual instructions are all counted among them.

use crate::formats::Program;

/// Whether the kernel's instruction at `address` may store, signal or do I/O.
pub fn is_store(program: &Program, address: u64) -> bool {
    let code = program.image.flat().get(address as usize..).and_then(|rest| rest.first_chunk());
    code.is_none_or(|&code| may_store(code))
}

/// An operation's code is its first byte, and may go on in its second or its sixth.
fn may_store([first, second, _, _, _, sixth]: [u8; 6]) -> bool {
    match first {
        // These two ranges are mostly arithmetic, loads and branches. The rest are SVC, MVCL,
        // EXECUTE, and the stores of one register.
        0x02..=0x3F => matches!(first, 0x0A | 0x0E),
        0x40..=0x7F => matches!(first, 0x40 | 0x42 | 0x44 | 0x4E | 0x50 | 0x60 | 0x70),
        // Branches, shifts, tests, comparisons, loads, and arithmetic in registers.
        0x84..=0x8F | 0x91 | 0x95 | 0x98 | 0x9A | 0xA5 | 0xA7 | 0xB3 | 0xBD | 0xBF => false,
        0xC0 | 0xC2 | 0xCC | 0xD5 | 0xEC => false,
        // All but SPKA, IPK, IPM, LFPC and LPSWE.
        0xB2 => !matches!(second, 0x0A | 0x0B | 0x22 | 0x9D | 0xB2),
        // STURG, the ciphers, the purges of TLBs, and the string and page operations.
        0xB9 => matches!(second, 0x25 | 0x28..=0x2F | 0x8A | 0x8E..=0x93 | 0xA0..=0xBF),
        // STHRL, STGRL and STRL, and then EXRL.
        0xC4 => matches!(second & 15, 0x7 | 0xB | 0xF),
        0xC6 => second & 15 == 0,
        // The stores of one register, with a long displacement.
        0xE3 => matches!(
            sixth,
            0x24..=0x26
                | 0x2E
                | 0x2F
                | 0x3E
                | 0x3F
                | 0x50
                | 0x70
                | 0x72
                | 0x8E
                | 0xC3
                | 0xC7
                | 0xCB
        ),
        // All but the comparisons with a constant.
        0xE5 => !matches!(second, 0x54..=0x5D),
        // All but the loads, shifts and tests.
        0xEB => !matches!(
            sixth,
            0x04 | 0x0A..=0x0D | 0x1C | 0x1D | 0x2F | 0x51 | 0x55 | 0x98 | 0xDC..=0xDF | 0xE2 | 0xF2
        ),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::may_store;

    #[test]
    fn stores_are_told_from_their_neighbours() {
        for (mnemonic, code, stores) in [
            ("stg", 0xE310_F0A0_0024_u64, true),
            ("lg", 0xE310_F0A0_0004, false),
            ("stmg", 0xEB6F_F030_0024, true),
            ("lmg", 0xEB6F_F030_0004, false),
            ("asi", 0xEB01_1000_006A, true),
            ("mvghi", 0xE548_1000_0000, true),
            ("cghsi", 0xE558_1000_0000, false),
            ("stgrl", 0xC41B_0000_0010, true),
            ("lgrl", 0xC418_0000_0010, false),
            ("mvc", 0xD207_1000_2000, true),
            ("clc", 0xD507_1000_2000, false),
            ("cs", 0xBA12_3000_0000, true),
            ("csst", 0xC802_1000_2000, true),
            ("sigp", 0xAE12_0006_0000, true),
            ("ssch", 0xB233_1000_0000, true),
            ("ipm", 0xB222_0010_0000, false),
            ("svc", 0x0AFF_0000_0000, true),
            ("brasl", 0xC0E5_0000_0010, false),
        ] {
            let [_, _, code @ ..] = code.to_be_bytes();
            assert_eq!(may_store(code), stores, "{mnemonic}");
        }
    }
}
