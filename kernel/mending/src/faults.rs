//! The faults that a machine may have, and the trials that show them.

use crate::Code;
use crate::execution::{self, Registers};
use crate::operation::{Format, Instruction, Integer, Operation, VECTOR};
use crate::overflow::Arithmetic;

bitflags::bitflags! {
    /// A set of faults. docs/instructions.md says what each does to a program.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Faults: u16 {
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
        /// Conversion to an integer takes a subnormal number for zero.
        const TINY_TO_INTEGER = 256;
        /// A short result that overflows is infinite, even if it is rounded toward zero.
        const SHORT_OVERFLOW = 512;
        /// The same in the vector instructions, all of which the machine has.
        const VECTOR_OVERFLOW = 1024;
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

/// Trials for the slight faults, which are made with the FPC set to round down.
const SLIGHT_TRIALS: [(Trial, Faults); 2] = [
    // CGDBR 2,0,2 of the negative number that is nearest to zero.
    (Trial([0xB3, 0xA9, 0x00, 0x22, 0, 0], 0, 1 << 63 | 1), Faults::TINY_TO_INTEGER),
    // LEDBR 0,2 of the largest long number.
    (Trial([0xB3, 0x44, 0x00, 0x02, 0, 0], 0, f64::MAX.to_bits()), Faults::SHORT_OVERFLOW),
];

impl Trial {
    /// Whether `machine` gets it wrong, with this `rounding` mode in the FPC.
    fn fails(&self, facilities: u64, rounding: u8, machine: &mut Machine<'_>) -> bool {
        let &Self(code, needs, operand) = self;
        let mut right = Registers { control: [0, 0, 0, rounding], ..Registers::default() };
        right.general[2] = operand;
        right.floating[..5].copy_from_slice(&[(-1.0f64).to_bits(), 0, operand, 0, operand]);
        let mut actual = right.clone();
        // An instruction that the machine does not claim to have is not tried, and so fails.
        if facilities & needs == needs {
            machine(code, &mut actual);
        }
        execution::carry_out(code, &mut right, 0).is_ok() && actual != right
    }
}

/// Has the machine itself execute an instruction on these registers.
pub type Machine<'a> = dyn FnMut(Code, &mut Registers) + 'a;

impl Faults {
    /// The faults that show only in a program that changes the rounding mode.
    pub const OVERFLOWS: Self = Self::SHORT_OVERFLOW.union(Self::VECTOR_OVERFLOW);
    /// The faults that show only at the ends of a format's range. The rest are *grave*.
    pub const SLIGHT: Self = Self::OVERFLOWS.union(Self::TINY_TO_INTEGER);

    /// Has `machine` execute some instructions, and compares each result with the right one.
    /// `facilities` are the first 64 that the machine says it has.
    pub fn probe(facilities: u64, has_short_vectors: bool, machine: &mut Machine<'_>) -> Self {
        const TO_NEAREST: u8 = 0;
        const DOWN: u8 = 3;
        let mut faults = Self::empty();
        for trial in &TRIALS {
            if trial.fails(facilities, TO_NEAREST, machine) {
                faults |= Self::that_spoil(trial.0) - Self::SLIGHT;
            }
        }
        // No trial can show that a fence or CDSG works, as a race that is not lost proves nothing. So
        // they are trusted only on a machine that has passed all those trials, and takes care over interlocks.
        if !faults.is_empty() || facilities & INTERLOCKED_ACCESS_2 == 0 {
            faults |= Self::FENCE | Self::SWAP_PAIR;
        }
        for (trial, fault) in &SLIGHT_TRIALS {
            faults.set(*fault, trial.fails(facilities, DOWN, machine));
        }
        // An emulator has one routine for the overflow of both.
        if has_short_vectors && faults.contains(Self::SHORT_OVERFLOW) {
            faults |= Self::VECTOR_OVERFLOW;
        }
        faults
    }

    /// Whether a machine with these faults may get the instruction wrong.
    pub fn spoil(self, code: Code) -> bool {
        self.intersects(Self::that_spoil(code))
    }

    /// The faults that would make the instruction wrong.
    pub fn that_spoil(code: Code) -> Self {
        match Instruction::decode(code) {
            Some(it) => Self::grave_in(it) | Self::slight_in(it),
            None if Arithmetic::decode(code).is_none() => Self::empty(),
            None if code[0] == VECTOR => Self::VECTOR_OVERFLOW,
            None => Self::SHORT_OVERFLOW,
        }
    }

    fn slight_in(Instruction { operation, third: mask, .. }: Instruction) -> Self {
        match operation {
            Operation::MultiplyAdd { format: Format::Short, .. }
            | Operation::Shorten { to: Format::Short, .. } => Self::SHORT_OVERFLOW,
            // This is `lrint`. For a cast or `lround`, zero is right, and C asks for no flag.
            Operation::ToInteger(_, Integer { bits: 64, is_signed: true })
                if matches!(mask, 0 | 3 | 6 | 7) =>
            {
                Self::TINY_TO_INTEGER
            }
            _ => Self::empty(),
        }
    }

    fn grave_in(Instruction { operation, third: mask, hides_inexact, .. }: Instruction) -> Self {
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
