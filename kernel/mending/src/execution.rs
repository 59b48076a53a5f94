//! Carrying out an instruction on a copy of a program's registers, as the architecture defines it.
//!
//! IEEE arithmetic has five *exceptions*, such as overflow. The floating-point control register
//! (FPC) has a *mask* and a *flag* for each. If the mask is off, the exception turns on its flag and
//! the program goes on. If it is on, the program gets a data exception, with a code that says why.

use crate::Code;
use crate::arithmetic::{self, Exceptions, Number, Outcome, Rounding};
use crate::operation::{Format, Instruction, Integer, Operation, WITH_STORAGE};
use crate::overflow::Arithmetic;
use crate::shortcut::Parts;

/// The registers that the mended instructions use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Registers {
    /// The general registers.
    pub general: [u64; 16],
    /// The floating-point registers. A short number is in the left half of one.
    pub floating: [u64; 16],
    /// The FPC. Its bytes are the masks, the flags, the code of a data exception, and the rounding.
    pub control: [u8; 4],
    /// The condition code.
    pub condition: u8,
}

/// The program check that an instruction ends with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// It is not one that can be carried out here.
    Operation,
    /// An exception has come whose mask is on. The FPC has its code.
    Data,
}

// The bytes of the FPC.
const MASKS: usize = 0;
const FLAGS: usize = 1;
const CODE: usize = 2;
const ROUNDING: usize = 3;

/// How many bytes the instruction `code` fetches from storage.
pub fn operand_bytes(code: Code) -> usize {
    match (code[0], Instruction::decode(code).map(|it| it.operation)) {
        (WITH_STORAGE, Some(Operation::MultiplyAdd { format: Format::Short, .. })) => 4,
        (WITH_STORAGE, Some(_)) => 8,
        (WITH_STORAGE, None) if Arithmetic::decode(code).is_some() => 4,
        _ => 0,
    }
}

/// If `code` is CDSG, the first registers of its two pairs: the value that it expects, and the new one.
pub fn swapped_pairs(code: Code) -> Option<(usize, usize)> {
    let swap = Instruction::decode(code).filter(|it| it.operation == Operation::SwapPair)?;
    Some((swap.first, swap.third))
}

/// Carries out `code`. If it has an operand in storage, that is at the left of `operand`.
/// A fence and CDSG concern other CPUs, and are left to the caller.
pub fn carry_out(code: Code, registers: &mut Registers, operand: u64) -> Result<(), Check> {
    let instruction = Instruction::decode(code).ok_or(Check::Operation)?;
    match registers.take_shortcut(instruction, (code[0] == WITH_STORAGE).then_some(operand)) {
        Some(()) => Ok(()),
        None => carry_out_in_full(code, registers, operand),
    }
}

/// The same, with no shortcut. The tests hold the shortcut to this.
#[inline(never)]
pub fn carry_out_in_full(code: Code, registers: &mut Registers, operand: u64) -> Result<(), Check> {
    let instruction = Instruction::decode(code).ok_or(Check::Operation)?;
    let Instruction { operation, first, second, third, .. } = instruction;
    match operation {
        Operation::Fence | Operation::SwapPair => Ok(()),
        Operation::InsertBits => {
            registers.insert_bits(first, second, code);
            Ok(())
        }
        Operation::MultiplyAdd { format, subtracts } => {
            let multiplicand = match code[0] {
                WITH_STORAGE => Number::from_left(format, u128::from(operand) << 64),
                _ => registers.number(second, format),
            };
            let factors = [registers.number(third, format), multiplicand];
            let addend = registers.number(first, format);
            let exact = arithmetic::multiply_add(factors, addend, subtracts, registers.rounding(0));
            registers.put_rounded(instruction, exact, registers.rounding(0), format, format)
        }
        Operation::RoundToWhole(format) => {
            let rounding = registers.rounding(third);
            let whole = arithmetic::whole(registers.number(second, format), rounding);
            registers.put_rounded(instruction, whole, rounding, format, format)
        }
        Operation::Shorten { from, to } => {
            let number = arithmetic::quieted(registers.number(second, from));
            registers.put_rounded(instruction, number, registers.rounding(third), from, to)
        }
        Operation::FromInteger(integer, format) => {
            let number = arithmetic::from_integer(registers.general[second], integer);
            registers.put_rounded(instruction, number, registers.rounding(third), format, format)
        }
        Operation::ToInteger(format, integer) => {
            registers.put_integer(instruction, format, integer)
        }
    }
}

impl Registers {
    /// Carries out an instruction whose numbers are ordinary. Otherwise it changes nothing.
    #[inline(always)]
    fn take_shortcut(&mut self, instruction: Instruction, in_storage: Option<u64>) -> Option<()> {
        let Instruction { operation, first, second, third, hides_inexact } = instruction;
        if self.control[MASKS] != 0 {
            return None;
        }
        let (result, format) = match operation {
            Operation::MultiplyAdd { format, subtracts }
                if self.rounding(0) == Rounding::NearestEven =>
            {
                let multiplicand = Parts::of(in_storage.unwrap_or(self.floating[second]), format)?;
                let mut addend = Parts::of(self.floating[first], format)?;
                addend.is_negative ^= subtracts;
                (
                    Parts::of(self.floating[third], format)?.multiply_add(multiplicand, addend),
                    format,
                )
            }
            Operation::RoundToWhole(format) => {
                (Parts::of(self.floating[second], format)?.whole(self.rounding(third))?, format)
            }
            Operation::FromInteger(Integer { bits, is_signed: false }, format)
                if self.rounding(third) == Rounding::NearestEven =>
            {
                (Parts::of_unsigned(self.general[second] << (64 - bits) >> (64 - bits)), format)
            }
            Operation::ToInteger(format, integer @ Integer { is_signed: false, .. }) => {
                let number = Parts::of(self.floating[second], format)?;
                let whole = number.whole(self.rounding(third))?;
                if number.is_negative || whole.size >> integer.bits != 0 {
                    return None;
                }
                self.put_general(first, integer, whole.size as u64);
                self.condition = if number.size == 0 { 0 } else { 2 };
                self.flag_inexact(whole.is_inexact && !hides_inexact);
                return Some(());
            }
            _ => return None,
        };
        let (bits, is_inexact) = result.nearest(format)?;
        self.put(first, format, bits.into());
        self.flag_inexact(is_inexact && !hides_inexact);
        Some(())
    }

    fn flag_inexact(&mut self, is_inexact: bool) {
        if is_inexact {
            self.control[FLAGS] |= Exceptions::INEXACT.bits();
        }
    }

    fn put_general(&mut self, register: usize, integer: Integer, value: u64) {
        let changed = u64::MAX >> (64 - integer.bits);
        self.general[register] = self.general[register] & !changed | value & changed;
    }

    fn number(&self, register: usize, format: Format) -> Number {
        let right = if format == Format::Extended { self.floating[register + 2] } else { 0 };
        Number::from_left(format, u128::from(self.floating[register]) << 64 | u128::from(right))
    }

    fn put(&mut self, register: usize, format: Format, bits: u128) {
        let old = self.floating[register];
        self.floating[register] = match format {
            Format::Short => (bits as u64) << 32 | u64::from(old as u32),
            Format::Long => bits as u64,
            Format::Extended => {
                self.floating[register + 2] = bits as u64;
                (bits >> 64) as u64
            }
        };
    }

    /// The rounding that an instruction's mask asks for. A mask of zero leaves it to the FPC.
    fn rounding(&self, mask: usize) -> Rounding {
        match (mask, self.control[ROUNDING] & 7) {
            (1, _) => Rounding::NearestAway,
            (3, _) | (0, 7) => Rounding::ToOdd,
            (5, _) | (0, 1) => Rounding::TowardZero,
            (6, _) | (0, 2) => Rounding::Up,
            (7, _) | (0, 3) => Rounding::Down,
            _ => Rounding::NearestEven,
        }
    }

    fn masks(&self) -> Exceptions {
        Exceptions::from_bits_truncate(self.control[MASKS]) - Exceptions::INCREMENTED
    }

    /// Rounds a result to the format `to`, and puts it in the instruction's first register.
    fn put_rounded(
        &mut self,
        instruction: Instruction,
        result: Outcome<Number>,
        rounding: Rounding,
        from: Format,
        to: Format,
    ) -> Result<(), Check> {
        self.stop_if_invalid(result.exceptions)?;
        let mut rounded = arithmetic::rounded(result.value, to, rounding);
        let mut format = to;
        // A program that traps a result that is out of range is given it scaled into range.
        let trapped = rounded.exceptions & self.masks() & Exceptions::OUT_OF_RANGE;
        if !trapped.is_empty() {
            rounded = arithmetic::scaled(result.value, from, to, rounding, trapped);
            format = from;
        } else if !rounded.exceptions.contains(Exceptions::INEXACT) {
            // Otherwise a tiny result is an underflow only if some of it is lost.
            rounded.exceptions -= Exceptions::UNDERFLOW;
        }
        self.put(instruction.first, format, rounded.value);
        self.report(instruction, result.exceptions | rounded.exceptions)
    }

    fn put_integer(
        &mut self,
        instruction: Instruction,
        format: Format,
        integer: Integer,
    ) -> Result<(), Check> {
        let number = self.number(instruction.second, format);
        let result = arithmetic::to_integer(number, integer, self.rounding(instruction.third));
        self.stop_if_invalid(result.exceptions)?;
        self.put_general(instruction.first, integer, result.value);
        let is_invalid = result.exceptions.contains(Exceptions::INVALID);
        self.condition = if is_invalid { 3 } else { number.condition() };
        self.report(instruction, result.exceptions)
    }

    /// An invalid operation that is trapped has no result at all.
    fn stop_if_invalid(&mut self, exceptions: Exceptions) -> Result<(), Check> {
        if (exceptions & self.masks()).contains(Exceptions::INVALID) {
            return self.data_exception(Exceptions::INVALID);
        }
        Ok(())
    }

    /// Turns on the flags of a result's exceptions, but for those that are trapped.
    fn report(
        &mut self,
        instruction: Instruction,
        mut exceptions: Exceptions,
    ) -> Result<(), Check> {
        let inexactness = Exceptions::INEXACT | Exceptions::INCREMENTED;
        if instruction.hides_inexact {
            exceptions -= inexactness;
        }
        let trapped = exceptions & self.masks();
        if trapped.intersects(Exceptions::OUT_OF_RANGE) {
            return self.data_exception(exceptions);
        }
        self.control[FLAGS] |= (exceptions - trapped - Exceptions::INCREMENTED).bits();
        if trapped.contains(Exceptions::INEXACT) {
            return self.data_exception(exceptions & inexactness);
        }
        Ok(())
    }

    fn data_exception(&mut self, code: Exceptions) -> Result<(), Check> {
        self.control[CODE] = code.bits();
        Err(Check::Data)
    }

    /// RISBGN. Its bits are numbered from the left, and their range may wrap round.
    fn insert_bits(&mut self, first: usize, second: usize, [_, _, start, end, turn, _]: Code) {
        const ZERO_THE_REST: u8 = 0x80;
        let (from_start, to_end) = (u64::MAX >> (start % 64), u64::MAX << (63 - end % 64));
        let chosen = if start % 64 <= end % 64 { from_start & to_end } else { from_start | to_end };
        let rest = if end & ZERO_THE_REST == 0 { self.general[first] & !chosen } else { 0 };
        self.general[first] = rest | self.general[second].rotate_left(turn.into()) & chosen;
    }
}
