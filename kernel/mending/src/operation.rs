//! The instructions that can be mended, and the fields that they have.

use crate::Code;

/// A format of binary floating point: C's `float`, `double` or `long double`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Short,
    Long,
    /// It takes a pair of registers, whose numbers differ by 2.
    Extended,
}

/// A kind of integer, which is in the right-hand bits of a general register.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Integer {
    pub bits: u32,
    pub is_signed: bool,
}

/// What an instruction does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// BCR 14,0 or 15,0: earlier stores are seen by all CPUs before any later fetch is made.
    Fence,
    /// MADBR and its kin: a product and a sum or difference, rounded only once.
    MultiplyAdd { format: Format, subtracts: bool },
    /// FIDBRA and its kin: the nearest whole number, in the same format.
    RoundToWhole(Format),
    /// LEDBRA and its kin: the nearest number in a shorter format.
    Shorten { from: Format, to: Format },
    /// CGDBRA, CLGDBR and their kin.
    ToInteger(Format, Integer),
    /// CDGBRA, CDLGBR and their kin.
    FromInteger(Integer, Format),
    /// RISBGN: some bits of a rotated register replace those of another.
    InsertBits,
    /// CDSG: compare and swap 16 bytes, which two pairs of registers are for.
    SwapPair,
}

/// An instruction that can be mended. Its fields have the numbers that IBM gives its operands.
#[derive(Clone, Copy)]
pub struct Instruction {
    pub operation: Operation,
    /// The register that gets the result.
    pub first: usize,
    /// The register that it comes from, unless that operand is in storage.
    pub second: usize,
    /// For multiply-and-add, the multiplier's register. For other floating point, how to round.
    /// For CDSG, the pair that has the new value.
    pub third: usize,
    /// An inexact result is to go unreported.
    pub hides_inexact: bool,
}

// The first bytes of the floating-point instructions, without and with an operand in storage.
pub const IN_REGISTERS: u8 = 0xB3;
pub const WITH_STORAGE: u8 = 0xED;
/// The first byte of the vector instructions.
pub const VECTOR: u8 = 0xE7;

impl Instruction {
    /// Gives `None` for any other instruction, and for one with a field that is not valid. The
    /// machine refuses that by itself.
    pub fn decode(code: Code) -> Option<Self> {
        let halves = |at: usize| (usize::from(code[at] >> 4), usize::from(code[at] & 15));
        let plain = |operation, first, second, third| {
            Some(Self { operation, first, second, third, hides_inexact: false })
        };
        match code {
            [0x07, 0xE0 | 0xF0, ..] => plain(Operation::Fence, 0, 0, 0),
            [0xEC, _, _, _, _, 0x59] => plain(Operation::InsertBits, halves(1).0, halves(1).1, 0),
            // A pair begins with an even register.
            [0xEB, pairs, _, _, _, 0x3E] if pairs & 0x11 == 0 => {
                plain(Operation::SwapPair, halves(1).0, 0, halves(1).1)
            }
            [WITH_STORAGE, .., last] => plain(multiply_add(last)?, halves(4).0, 0, halves(1).0),
            [IN_REGISTERS, second_byte, ..] => {
                let ((a, b), (c, d)) = (halves(2), halves(3));
                if let Some(operation) = multiply_add(second_byte) {
                    return plain(operation, a, d, c);
                }
                let operation = rounding(second_byte)?;
                let it =
                    Self { operation, first: c, second: d, third: a, hides_inexact: b & 4 != 0 };
                it.is_valid().then_some(it)
            }
            _ => None,
        }
    }

    /// Whether an instruction that rounds has a real rounding mask, and real pairs of registers.
    fn is_valid(self) -> bool {
        let (is_first_a_pair, is_second_a_pair) = match self.operation {
            Operation::RoundToWhole(from) | Operation::Shorten { from, .. } => {
                (from == Format::Extended, from == Format::Extended)
            }
            Operation::ToInteger(from, _) => (false, from == Format::Extended),
            _ => (false, false),
        };
        let is_bad = |is_pair: bool, register: usize| is_pair && register & 2 != 0;
        matches!(self.third, 0 | 1 | 3..=7)
            && !is_bad(is_first_a_pair, self.first)
            && !is_bad(is_second_a_pair, self.second)
    }
}

fn multiply_add(opcode: u8) -> Option<Operation> {
    let format = match opcode {
        0x0E | 0x0F => Format::Short,
        0x1E | 0x1F => Format::Long,
        _ => return None,
    };
    Some(Operation::MultiplyAdd { format, subtracts: opcode & 1 == 1 })
}

fn rounding(opcode: u8) -> Option<Operation> {
    use Format::{Extended, Long, Short};
    match opcode {
        0x44 => Some(Operation::Shorten { from: Long, to: Short }),
        0x45 => Some(Operation::Shorten { from: Extended, to: Long }),
        0x46 => Some(Operation::Shorten { from: Extended, to: Short }),
        0x47 => Some(Operation::RoundToWhole(Extended)),
        0x57 => Some(Operation::RoundToWhole(Short)),
        0x5F => Some(Operation::RoundToWhole(Long)),
        0x90..=0xAF => conversion(opcode),
        _ => None,
    }
}

/// The conversions come in fours: from unsigned, from signed, to signed and to unsigned. Each is for
/// three formats. They are all there for 32 bits, and then again for 64.
fn conversion(opcode: u8) -> Option<Operation> {
    let format = *[Format::Short, Format::Long, Format::Extended].get(usize::from(opcode % 4))?;
    let bits = if opcode < 0xA0 { 32 } else { 64 };
    let kind = opcode / 4 % 4;
    let integer = Integer { bits, is_signed: matches!(kind, 1 | 2) };
    if kind >= 2 {
        return Some(Operation::ToInteger(format, integer));
    }
    // A format that holds every such integer never rounds, and leaves nothing to get wrong.
    let is_exact = format == Format::Extended || format == Format::Long && bits == 32;
    (!is_exact).then_some(Operation::FromInteger(integer, format))
}
