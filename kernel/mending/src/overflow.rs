//! Short arithmetic (C's `float`) on a machine that gets only its overflow wrong.
//!
//! A result that is too large must become the largest number if it is rounded toward zero, and
//! otherwise infinity. Hyperion can give infinity in both cases. All else is right there, so the
//! kernel has the machine execute such an instruction, and then looks at what has come of it.

use crate::Code;
use crate::operation::{IN_REGISTERS, VECTOR, WITH_STORAGE};

/// The 32 vector registers, as halves. The floating-point registers are the first 16 left halves.
pub type Vectors = [[u64; 2]; 32];

const SIGN: u32 = 1 << 31;
const INFINITY: u32 = f32::INFINITY.to_bits();

// The operation codes of the instructions for single numbers.
const ADD: u8 = 0x0A;
const SUBTRACT: u8 = 0x0B;
const DIVIDE: u8 = 0x0D;
const MULTIPLY: u8 = 0x17;

/// An instruction whose short results can overflow. A register has four of those, in its *lanes*.
#[derive(Clone, Copy)]
pub struct Arithmetic {
    /// The instruction as the kernel is to execute it. Register 2 points to any operand in storage.
    pub code: Code,
    /// Whether it sets the condition code.
    pub sets_condition: bool,
    /// The register that gets the results.
    result: usize,
    /// Only the first lane has a result.
    is_single: bool,
    operands: Operands,
}

#[derive(Clone, Copy)]
enum Operands {
    /// They are single numbers, for which the flag alone tells of an overflow.
    Scalar,
    /// Each lane of these registers gives a result, which may be negated after it is rounded.
    Short { registers: [usize; 3], negates: bool },
    /// The same for a division.
    Quotient { dividend: usize, divisor: usize },
    /// Each half of this register is a long number, and gives the result in its left lane.
    Long(usize),
}

impl Arithmetic {
    /// Gives `None` for any other instruction, and for one with a field that the machine may refuse.
    pub fn decode(code: Code) -> Option<Self> {
        let (operation, result, code) = match code {
            [IN_REGISTERS, operation, _, registers, ..] => (operation, registers >> 4, code),
            [WITH_STORAGE, registers, .., operation] => {
                let code = [WITH_STORAGE, registers & 0xF0, 0x20, 0, 0, operation];
                (operation, registers >> 4, code)
            }
            [VECTOR, ..] => return Self::decode_vector(code),
            _ => return None,
        };
        let sets_condition = matches!(operation, ADD | SUBTRACT);
        let it = Self {
            code,
            sets_condition,
            result: result.into(),
            is_single: true,
            operands: Operands::Scalar,
        };
        matches!(operation, ADD | SUBTRACT | DIVIDE | MULTIPLY).then_some(it)
    }

    fn decode_vector(code: Code) -> Option<Self> {
        const SHORT: u8 = 2;
        const LONG: u8 = 3;
        /// The bit that asks for the first lane alone. The others are then left undefined.
        const SINGLE: u8 = 8;
        let [_, first_two, third, controls, last, operation] = code;
        if controls & !SINGLE != 0 {
            return None;
        }
        // The right half of the fifth byte has a fifth bit for each register's number.
        let register = |low: u8, bit: u8| usize::from(low) + if last & bit == 0 { 0 } else { 16 };
        let (a, b, c) =
            (register(first_two & 15, 4), register(third >> 4, 2), register(last >> 4, 1));
        let operands = match (operation, third & 15, last >> 4) {
            // VFLR, VFD, and then VFS, VFA and VFM.
            (0xC5, 0, LONG) => Operands::Long(a),
            (0xE5, 0, SHORT) => Operands::Quotient { dividend: a, divisor: b },
            (0xE2 | 0xE3 | 0xE7, 0, SHORT) => {
                Operands::Short { registers: [a, b, b], negates: false }
            }
            // VFMS and VFMA, and their negative forms.
            (0x8E | 0x8F | 0x9E | 0x9F, SHORT, _) => {
                Operands::Short { registers: [a, b, c], negates: operation >= 0x9E }
            }
            _ => return None,
        };
        let result = register(first_two >> 4, 8);
        Some(Self { code, sets_condition: false, result, is_single: controls == SINGLE, operands })
    }

    /// For each lane, whether it gets a result that could be out of range.
    /// It is asked before the instruction, which may replace its operands.
    pub fn lanes_at_risk(&self, vectors: &Vectors) -> [bool; 4] {
        core::array::from_fn(|lane| {
            let number = |register: usize| short(&vectors[register], lane) & !SIGN;
            match self.operands {
                _ if self.is_single && lane > 0 => false,
                Operands::Scalar => true,
                Operands::Short { registers, .. } => {
                    registers.iter().all(|&register| number(register) != INFINITY)
                }
                Operands::Quotient { dividend, divisor } => {
                    number(dividend) != INFINITY && number(divisor) != 0
                }
                Operands::Long(register) => {
                    let size = vectors[register][lane / 2] << 1 >> 1;
                    lane.is_multiple_of(2) && size != f64::INFINITY.to_bits()
                }
            }
        })
    }

    /// Whether a lane that was `at_risk` has got a subnormal number.
    pub fn has_tiny_result(&self, vectors: &Vectors, at_risk: [bool; 4]) -> bool {
        let is_tiny = |lane| {
            let size = short(&vectors[self.result], lane) & !SIGN;
            (1..f32::MIN_POSITIVE.to_bits()).contains(&size)
        };
        (0..4).any(|lane| at_risk[lane] && is_tiny(lane))
    }

    /// Corrects the lanes that were `at_risk`, after an overflow under the FPC's `rounding` mode.
    pub fn correct(&self, vectors: &mut Vectors, at_risk: [bool; 4], rounding: u8) {
        let negates = matches!(self.operands, Operands::Short { negates: true, .. });
        let register = &mut vectors[self.result];
        for lane in (0..4).filter(|&lane| at_risk[lane]) {
            let number = short(register, lane);
            let is_negative = (number & SIGN != 0) != negates;
            // Mode 0 is to the nearest, 2 is up and 3 is down. The rest never go away from zero.
            let is_toward_zero = match rounding {
                0 => false,
                2 => is_negative,
                3 => !is_negative,
                _ => true,
            };
            if is_toward_zero && number & !SIGN == INFINITY {
                // The bits of the largest number are one less than those of infinity.
                register[lane / 2] -= 1 << shift(lane);
            }
        }
    }
}

fn short(register: &[u64; 2], lane: usize) -> u32 {
    (register[lane / 2] >> shift(lane)) as u32
}

/// How far a lane is from the right of its half.
fn shift(lane: usize) -> u32 {
    if lane.is_multiple_of(2) { 32 } else { 0 }
}

/// Whether `code`, which follows the bytes `before`, is how a C library's `fesetround` sets the mode.
/// Only a program that has one can be harmed, so no other is slowed by traps.
pub fn chooses_rounding(before: Code, code: Code) -> bool {
    match (before, code) {
        // glibc uses SRNM (set rounding mode). Its `sin` does too, but after an LHI or LGHI of zero.
        ([_, _, 0xA7, load, 0, 0], [0xB2, 0x99, base, 0, ..]) if load & !1 == base | 8 => false,
        (_, [0xB2, 0x99, 0, mode, ..]) => matches!(mode, 1..=3),
        (_, [0xB2, 0x99, base, 0, ..]) => base & 15 == 0,
        // musl uses SFPC (set FPC), after a ROSBG or RISBG that takes all bits but the last two.
        ([0xEC, _, _, end, 0, _], [0xB3, 0x84, 0, ..]) => end % 64 == 61,
        _ => false,
    }
}
