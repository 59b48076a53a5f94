//! Binary floating point in software, by `rustc_apfloat`, with z/Architecture's rules put on top.
//!
//! Every number is first widened to the extended format. That holds a product of two long numbers
//! exactly, and no sum of those is too large or too small for it. A sum that still needs more bits is
//! *rounded to odd*: cut short, with its last bit turned on to stand for what was lost. Rounding
//! that to a shorter format then gives just what rounding the true sum would.

use crate::operation::{Format, Integer};
use rustc_apfloat::ieee::{Double, Quad, Single};
use rustc_apfloat::{Float, FloatConvert, Round, Status, StatusAnd};

bitflags::bitflags! {
    /// IEEE's exceptions, with the bits that they have in the FPC's masks, flags and code.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Exceptions: u8 {
        const INVALID = 0x80;
        const OVERFLOW = 0x20;
        const UNDERFLOW = 0x10;
        const INEXACT = 0x08;
        /// The inexact result is further from zero than the true one. Only the code has this bit.
        const INCREMENTED = 0x04;

        const OUT_OF_RANGE = Self::OVERFLOW.bits() | Self::UNDERFLOW.bits();
    }
}

/// Which of its two neighbours stands for a number that a format cannot hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rounding {
    NearestEven,
    NearestAway,
    TowardZero,
    Up,
    Down,
    /// The one whose last bit is on. IBM calls this "prepare for shorter precision".
    ToOdd,
}

/// A result, and the exceptions that came with it.
pub struct Outcome<T> {
    pub value: T,
    pub exceptions: Exceptions,
}

/// A number of any format, widened.
#[derive(Clone, Copy)]
pub struct Number {
    wide: Quad,
    /// It was a signalling NaN (not a number), which it is invalid to use. `wide` is a quiet one.
    is_signalling: bool,
}

impl Format {
    /// The power of two of its largest numbers. That of its smallest normal ones is 1 minus this.
    fn largest_exponent(self) -> i32 {
        match self {
            Self::Short => Single::MAX_EXP,
            Self::Long => Double::MAX_EXP,
            Self::Extended => Quad::MAX_EXP,
        }
    }
}

impl Rounding {
    /// The crate cannot round to odd. So that is toward zero, and the caller sets the last bit.
    fn for_crate(self) -> Round {
        match self {
            Self::NearestEven => Round::NearestTiesToEven,
            Self::NearestAway => Round::NearestTiesToAway,
            Self::TowardZero | Self::ToOdd => Round::TowardZero,
            Self::Up => Round::TowardPositive,
            Self::Down => Round::TowardNegative,
        }
    }
}

impl Number {
    /// The number of this format that is at the left of `bits`.
    pub fn from_left(format: Format, bits: u128) -> Self {
        match format {
            Format::Short => Self::from_bits(format, bits >> 96),
            Format::Long => Self::from_bits(format, bits >> 64),
            Format::Extended => Self::from_bits(format, bits),
        }
    }

    fn from_bits(format: Format, bits: u128) -> Self {
        let StatusAnd { status, value } = match format {
            Format::Short => Single::from_bits(bits).convert(&mut false),
            Format::Long => Double::from_bits(bits).convert(&mut false),
            Format::Extended => match Quad::from_bits(bits) {
                number if number.is_signaling() => {
                    Status::INVALID_OP.and(Quad::from_bits(bits | Quad::NAN.to_bits()))
                }
                number => Status::OK.and(number),
            },
        };
        Self { wide: value, is_signalling: status.contains(Status::INVALID_OP) }
    }

    /// The condition code that describes it: 0 for zero, 1 for less, and 2 for more.
    pub fn condition(self) -> u8 {
        match self.wide {
            number if number.is_zero() => 0,
            number if number.is_negative() => 1,
            _ => 2,
        }
    }
}

fn outcome(wide: Quad, exceptions: Exceptions) -> Outcome<Number> {
    Outcome { value: Number { wide, is_signalling: false }, exceptions }
}

/// The number itself, as the result of an operation.
pub fn quieted(number: Number) -> Outcome<Number> {
    outcome(
        number.wide,
        if number.is_signalling { Exceptions::INVALID } else { Exceptions::empty() },
    )
}

/// The product of `factors`, plus or minus `addend`. It is yet to be [`rounded`].
pub fn multiply_add(
    factors: [Number; 2],
    addend: Number,
    subtracts: bool,
    rounding: Rounding,
) -> Outcome<Number> {
    let [a, b] = factors;
    // If there are NaNs, the result is the first that signals, or else the first.
    if let Some(&nan) = [a, b, addend].iter().find(|number| number.is_signalling) {
        return quieted(nan);
    }
    if let Some(&nan) = factors.iter().find(|number| number.wide.is_nan()) {
        return quieted(nan);
    }
    // But infinity times zero is invalid, whatever is added.
    let product = a.wide.mul_r(b.wide, Round::TowardZero).value;
    if product.is_nan() {
        return outcome(Quad::NAN, Exceptions::INVALID);
    }
    if addend.wide.is_nan() {
        return quieted(addend);
    }

    let addend = if subtracts { -addend.wide } else { addend.wide };
    let StatusAnd { status, value: mut sum } = product.add_r(addend, Round::TowardZero);
    if sum.is_nan() {
        return outcome(Quad::NAN, Exceptions::INVALID);
    }
    if status.contains(Status::INEXACT) {
        sum = Quad::from_bits(sum.to_bits() | 1);
    } else if sum.is_zero() {
        // The sign of a zero depends on the rounding.
        sum = product.add_r(addend, rounding.for_crate()).value;
    }
    outcome(sum, Exceptions::empty())
}

/// The whole number that `number` rounds to.
pub fn whole(number: Number, rounding: Rounding) -> Outcome<Number> {
    if number.wide.is_nan() {
        return quieted(number);
    }
    let StatusAnd { status, value: mut whole } =
        number.wide.round_to_integral(rounding.for_crate());
    if !status.contains(Status::INEXACT) {
        return outcome(whole, Exceptions::empty());
    }
    if rounding == Rounding::ToOdd {
        // It had a fraction, so it is small enough for 128 bits.
        let size = whole.abs().to_u128(128).value;
        whole = Quad::from_u128(size | 1).value.copy_sign(number.wide);
    }
    outcome(whole, inexactness(whole, number.wide))
}

/// The exceptions of giving `result` in place of `truth`, which is another number.
fn inexactness(result: Quad, truth: Quad) -> Exceptions {
    match result.abs() > truth.abs() {
        true => Exceptions::INEXACT | Exceptions::INCREMENTED,
        false => Exceptions::INEXACT,
    }
}

/// The integer that is in `register`. It is yet to be [`rounded`].
pub fn from_integer(register: u64, Integer { bits, is_signed }: Integer) -> Outcome<Number> {
    let at_left = u128::from(register) << (128 - bits);
    let value = match is_signed {
        true => at_left as i128 >> (128 - bits),
        false => (at_left >> (128 - bits)) as i128,
    };
    outcome(Quad::from_i128(value).value, Exceptions::empty())
}

/// The integer that `number` rounds to. If there is none, it is invalid, and gives the nearest that
/// there is. A NaN gives the lowest.
pub fn to_integer(number: Number, integer: Integer, rounding: Rounding) -> Outcome<u64> {
    let lowest: i128 = if integer.is_signed { -1 << (integer.bits - 1) } else { 0 };
    let highest = lowest + (1 << integer.bits) - 1;
    let Outcome { value: Number { wide, .. }, mut exceptions } = whole(number, rounding);
    let value = if wide.is_nan() { i128::MIN } else { wide.to_i128(128).value };
    if !(lowest..=highest).contains(&value) {
        exceptions = Exceptions::INVALID | Exceptions::INEXACT;
    }
    Outcome { value: value.max(lowest).min(highest) as u64, exceptions }
}

/// The bits of `number` in `format`. A tiny number is an underflow here, even if it is exact.
pub fn rounded(number: Number, format: Format, rounding: Rounding) -> Outcome<u128> {
    let Number { wide, .. } = number;
    let round = rounding.for_crate();
    let StatusAnd { status, value: mut bits } = match format {
        Format::Short => wide.convert_r(round, &mut false).map(Single::to_bits),
        Format::Long => wide.convert_r(round, &mut false).map(Double::to_bits),
        Format::Extended => Status::OK.and(wide.to_bits()),
    };
    let mut exceptions = Exceptions::empty();
    if !wide.is_finite_non_zero() {
        return Outcome { value: bits, exceptions };
    }
    if status.contains(Status::INEXACT) {
        bits |= u128::from(rounding == Rounding::ToOdd);
        exceptions = inexactness(Number::from_bits(format, bits).wide, wide);
    }
    // The crate sees no overflow if the result is the largest number. And it judges what is tiny
    // after rounding, where this machine does so before.
    let exponent = wide.ilogb();
    if status.contains(Status::OVERFLOW) || exponent > format.largest_exponent() {
        exceptions |= Exceptions::OVERFLOW;
    } else if exponent < 1 - format.largest_exponent() {
        exceptions |= Exceptions::UNDERFLOW;
    }
    Outcome { value: bits, exceptions }
}

/// What a program gets when it has `trapped` an overflow or an underflow: `number` rounded to the
/// precision of `to`, and brought into range by a fixed power of two, in the format `from`.
pub fn scaled(
    number: Number,
    from: Format,
    to: Format,
    rounding: Rounding,
    trapped: Exceptions,
) -> Outcome<u128> {
    let range = from.largest_exponent() + 1;
    let scale = if from == to { range * 3 / 2 } else { range / 2 };
    let scale = if trapped == Exceptions::OVERFLOW { -scale } else { scale };

    // It is rounded as a number between 1 and 2, which is in the range of any format.
    let exponent = number.wide.ilogb();
    let small = rounded(Number { wide: number.wide.scalbn(-exponent), ..number }, to, rounding);
    let wide = Number::from_bits(to, small.value).wide.scalbn(exponent + scale);
    let value = rounded(Number { wide, ..number }, from, rounding).value;
    Outcome { value, exceptions: small.exceptions | trapped }
}
