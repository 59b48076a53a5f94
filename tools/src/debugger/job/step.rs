//! Where a thread can be after one instruction. To step it is to put a breakpoint at each such place.

use upper_logic::debug::Thread;
use upper_logic::instruction::length;

/// The address of the next instruction, and that of the target if `code` is a branch.
/// Whether the branch will be taken does not matter. `word` reads a doubleword of storage.
pub fn next_addresses(
    thread: &Thread,
    code: [u8; 6],
    word: impl FnOnce(u64) -> Option<u64>,
) -> Vec<u64> {
    let at = thread.address();
    let next = at + length(code[0]) as u64;
    // A compiler's trap is a branch into its own middle, where there is no room for a breakpoint.
    let is_elsewhere = |target: &u64| !(at..next).contains(target) && target.is_multiple_of(2);
    [next].into_iter().chain(target(thread, code, word).filter(is_elsewhere)).collect()
}

/// Whether `code` is a branch to itself that is always taken, which no step would come to the end of.
pub fn is_endless(code: [u8; 6]) -> bool {
    matches!(code, [0xA7, 0xF4, 0, 0, _, _] | [0xC0, 0xF4, 0, 0, 0, 0])
}

fn target(thread: &Thread, code: [u8; 6], word: impl FnOnce(u64) -> Option<u64>) -> Option<u64> {
    // In an address, register 0 stands for zero.
    let register = |number: u8| if number == 0 { 0 } else { thread.general[usize::from(number)] };
    let relative = |halfwords: i64| thread.address().wrapping_add_signed(2 * halfwords);
    let near = relative(i16::from_be_bytes([code[2], code[3]]).into());
    let far = relative(i32::from_be_bytes([code[2], code[3], code[4], code[5]]).into());
    let based =
        register(code[2] >> 4).wrapping_add(u64::from(code[2] & 15) << 8 | u64::from(code[3]));
    let long = based.wrapping_add_signed(i64::from(code[4] as i8) << 12);
    let index = register(code[1] & 15);
    match (code[0], code[1] & 15, code[5]) {
        // BALR, BCTR, BCR, BSM, BASSM and BASR, and BCTGR.
        (0x05..=0x07 | 0x0B..=0x0D, 1.., _) => Some(index),
        (0xB9, ..) if code[1] == 0x46 => Some(register(code[3] & 15)),
        // BAL, BCT, BC and BAS, and BCTG. BIC finds its target in storage.
        (0x45..=0x47 | 0x4D, ..) => Some(based.wrapping_add(index)),
        (0xE3, _, 0x46) => Some(long.wrapping_add(index)),
        (0xE3, _, 0x47) => word(long.wrapping_add(index)),
        // BXH and BXLE, BXHG and BXLEG, and those that compare and branch to an address.
        (0x86 | 0x87, ..) | (0xEC, _, 0xE4 | 0xE5 | 0xF6 | 0xF7 | 0xFC..=0xFF) => Some(based),
        (0xEB, _, 0x44 | 0x45) => Some(long),
        // The relative branches.
        (0x84 | 0x85, ..) | (0xA7, 4..=7, _) => Some(near),
        (0xEC, _, 0x44 | 0x45 | 0x64 | 0x65 | 0x76 | 0x77 | 0x7C..=0x7F) => Some(near),
        (0xC0, 4 | 5, _) | (0xCC, 6, _) => Some(far),
        _ => None,
    }
}
