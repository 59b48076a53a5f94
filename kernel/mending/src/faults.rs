//! The faults that a machine may have, and the trials that show them.

use crate::Code;
use crate::execution::{self, Registers};
use crate::operation::{Instruction, Operation};

bitflags::bitflags! {
    /// A set of faults. docs/instructions.md says what each does to a program.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Faults: u8 {
        /// A fetch can pass an earlier store, though there is a fence between them.
        const FENCE = 1;
        /// Multiply-and-add rounds twice.
        const MULTIPLY_ADD = 2;
        /// Rounding to a whole number, or to a signed integer, ignores the newer masks.
        const NEWER_MASKS = 4;
        /// Rounding to a shorter format, or from a signed integer, ignores all masks.
        const ALL_MASKS = 8;
        /// Conversion to an unsigned integer sets the wrong flags and condition code.
        const TO_UNSIGNED = 16;
        /// Conversion from one loses its last bit.
        const FROM_UNSIGNED = 32;
        /// RISBGN inserts nothing.
        const INSERT_BITS = 64;
        /// CDSG can undo another CPU's store into its 16 bytes.
        const SWAP_PAIR = 128;
    }
}

// The machine's facilities, numbered from the left of a doubleword.
/// The newer masks, and the unsigned conversions.
const FLOATING_POINT_EXTENSION: u64 = 1 << (63 - 37);
/// RISBGN, among others.
const MISCELLANEOUS_EXTENSIONS: u64 = 1 << (63 - 49);
/// OI and its kin are interlocked.
const INTERLOCKED_ACCESS_2: u64 = 1 << (63 - 52);

/// An instruction, the facility that it needs, and its operand. That goes in general register 2, and
/// in floating-point registers 2 and 4. Register 0 of those has -1, and gets the result.
struct Trial(Code, u64, u64);

const TRIALS: [Trial; 10] = [
    // MADBR 0,2,4 and MAEBR 0,2,4. The last bit of the product is lost if that is rounded.
    Trial([0xB3, 0x1E, 0x00, 0x24, 0, 0], 0, (1.0 + 1.0 / (1 << 30) as f64).to_bits()),
    Trial([0xB3, 0x0E, 0x00, 0x24, 0, 0], 0, 0x3FF0_0001 << 32),
    // FIDBRA 0,1,2,0 takes a half away from zero, and FIDBRA 0,7,2,4 does not report it.
    Trial([0xB3, 0x5F, 0x10, 0x02, 0, 0], FLOATING_POINT_EXTENSION, 2.5f64.to_bits()),
    Trial([0xB3, 0x5F, 0x74, 0x02, 0, 0], FLOATING_POINT_EXTENSION, 2.5f64.to_bits()),
    // CGDBRA 2,1,2,0 likewise.
    Trial([0xB3, 0xA9, 0x10, 0x22, 0, 0], FLOATING_POINT_EXTENSION, 2.5f64.to_bits()),
    // LEDBRA 0,5,2,0 and CEFBRA 0,5,2,0 round toward zero.
    Trial([0xB3, 0x44, 0x50, 0x02, 0, 0], FLOATING_POINT_EXTENSION, 0.1f64.to_bits()),
    Trial([0xB3, 0x94, 0x50, 0x02, 0, 0], FLOATING_POINT_EXTENSION, 0x7FFF_FFFF),
    // CLGDBR 2,5,2,0 of a negative number is invalid.
    Trial([0xB3, 0xAD, 0x50, 0x22, 0, 0], FLOATING_POINT_EXTENSION, (-2.5f64).to_bits()),
    // CDLGBR 0,0,2,0 of a number that only its last bit puts above a half.
    Trial([0xB3, 0xA1, 0x00, 0x02, 0, 0], FLOATING_POINT_EXTENSION, 0x8000_0000_0000_0401),
    // RISBGN 2,2,0,63,8 rotates the whole register.
    Trial([0xEC, 0x22, 0, 63, 8, 0x59], MISCELLANEOUS_EXTENSIONS, 1),
];

impl Faults {
    /// Has `machine` execute some instructions, and compares each result with the right one.
    /// `facilities` are the first 64 that the machine says it has.
    pub fn probe(facilities: u64, machine: &mut dyn FnMut(Code, &mut Registers)) -> Self {
        let mut faults = Self::empty();
        for &Trial(code, needs, operand) in &TRIALS {
            let mut right = Registers::default();
            right.general[2] = operand;
            right.floating[..5].copy_from_slice(&[(-1.0f64).to_bits(), 0, operand, 0, operand]);
            let mut actual = right.clone();
            // An instruction that the machine does not claim to have is not tried, and so fails.
            if facilities & needs == needs {
                machine(code, &mut actual);
            }
            if execution::carry_out(code, &mut right, 0).is_ok() && actual != right {
                faults |= Self::that_spoil(code);
            }
        }
        // No trial can show that a fence or CDSG works, as a race that is not lost proves nothing. So
        // they are trusted only on a machine that has passed all the rest, and takes care over interlocks.
        if !faults.is_empty() || facilities & INTERLOCKED_ACCESS_2 == 0 {
            faults |= Self::FENCE | Self::SWAP_PAIR;
        }
        faults
    }

    /// Whether a machine with these faults may get the instruction wrong.
    pub fn spoil(self, code: Code) -> bool {
        self.intersects(Self::that_spoil(code))
    }

    /// The fault that would make the instruction wrong, if there is one.
    pub fn that_spoil(code: Code) -> Self {
        let Some(Instruction { operation, third: mask, hides_inexact, .. }) =
            Instruction::decode(code)
        else {
            return Self::empty();
        };
        let has_newer_mask = hides_inexact || matches!(mask, 1 | 3);
        let has_mask = hides_inexact || mask != 0;
        match operation {
            Operation::Fence => Self::FENCE,
            Operation::MultiplyAdd { .. } => Self::MULTIPLY_ADD,
            Operation::InsertBits => Self::INSERT_BITS,
            Operation::SwapPair => Self::SWAP_PAIR,
            Operation::ToInteger(_, integer) if !integer.is_signed => Self::TO_UNSIGNED,
            Operation::FromInteger(integer, _) if !integer.is_signed => Self::FROM_UNSIGNED,
            Operation::RoundToWhole(_) | Operation::ToInteger(..) if has_newer_mask => {
                Self::NEWER_MASKS
            }
            Operation::Shorten { .. } | Operation::FromInteger(..) if has_mask => Self::ALL_MASKS,
            _ => Self::empty(),
        }
    }
}
