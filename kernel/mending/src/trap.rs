//! The traps that take the place of faulty instructions.
//!
//! A trap is as long as its instruction, and has all that is needed to get the instruction back. So
//! the kernel keeps no table, and a program may even copy its own code.

use crate::Code;
use crate::operation::{IN_REGISTERS, VECTOR, WITH_STORAGE};

const BCR: u8 = 0x07;
const SVC: u8 = 0x0A;

/// A fence is frequent, so it becomes a service call, which is the cheapest kind of trap. This one is
/// for BCR 14,0. VS2 has no such call, and Linux has it only for 31-bit programs.
pub const LIGHT_FENCE: u8 = 221;
/// The same for BCR 15,0.
pub const FULL_FENCE: u8 = 223;

/// Any other instruction gets a first byte that no instruction has, and keeps the rest.
const FIRST_BYTES: [(u8, u8); 5] =
    [(IN_REGISTERS, 0xB5), (WITH_STORAGE, 0xCD), (0xEC, 0xCE), (0xEB, 0xCF), (VECTOR, 0xCB)];

/// What the first two bytes of a faulty instruction become. The answer is the same if it has been
/// given its second byte already, or both.
pub fn in_place_of(code: Code) -> [u8; 2] {
    match code {
        [BCR, 0xE0 | LIGHT_FENCE, ..] => [SVC, LIGHT_FENCE],
        [BCR, ..] => [SVC, FULL_FENCE],
        [first, second, ..] => {
            let trap = FIRST_BYTES.iter().find(|&&(real, _)| real == first);
            [trap.map_or(first, |&(_, trap)| trap), second]
        }
    }
}

/// The instruction that `code` has taken the place of, if it is a trap.
pub fn original(mut code: Code) -> Option<Code> {
    match code {
        [SVC, LIGHT_FENCE, ..] => (code[0], code[1]) = (BCR, 0xE0),
        [SVC, FULL_FENCE, ..] => (code[0], code[1]) = (BCR, 0xF0),
        [first, ..] => code[0] = FIRST_BYTES.iter().find(|&&(_, trap)| trap == first)?.0,
    }
    Some(code)
}

/// Whether SVC `number` may come from a fence. An EXECUTE can turn on more bits of the number.
#[inline(always)]
pub fn may_be_fence(number: u8) -> bool {
    number & LIGHT_FENCE == LIGHT_FENCE
}

/// The address of the instruction that `code` executes, and the bits that it turns on in that one's
/// second byte, if `code` is EX or EXRL. It is at `at`.
pub fn executed(code: Code, at: u64, registers: &[u64; 16]) -> Option<(u64, u8)> {
    let target = match code {
        [0x44, ..] => upper_logic::instruction::operands(code, registers)[0]?,
        [0xC6, second, distance @ ..] if second & 15 == 0 => {
            at.wrapping_add_signed(2 * i64::from(i32::from_be_bytes(distance)))
        }
        _ => return None,
    };
    let register = usize::from(code[1] >> 4);
    Some((target, if register == 0 { 0 } else { registers[register] as u8 }))
}
