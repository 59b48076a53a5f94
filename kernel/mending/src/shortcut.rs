//! A quick way with ordinary numbers, which is about ten times faster than [`crate::arithmetic`].
//!
//! It takes only short and long numbers that are normal or zero, whose result is so too. The only
//! exception that they can have is an inexact result. For anything else it gives `None`.

use crate::arithmetic::Rounding;
use crate::operation::Format;

/// A number that is `size` times 2 to the power `exponent`.
#[derive(Clone, Copy)]
pub struct Parts {
    pub is_negative: bool,
    pub size: u128,
    pub exponent: i32,
    /// Rounding has changed it.
    pub is_inexact: bool,
}

/// How many bits a long number's fraction has.
const FRACTION: u32 = 52;
/// The exponent that a zero is given, so that it is the smaller of any two numbers.
const NO_EXPONENT: i32 = -10_000;

/// The widths of a format's exponent and fraction.
#[inline(always)]
fn widths(format: Format) -> Option<(u32, u32)> {
    match format {
        Format::Short => Some((8, 23)),
        Format::Long => Some((11, FRACTION)),
        Format::Extended => None,
    }
}

impl Parts {
    pub fn of_unsigned(integer: u64) -> Self {
        Self { is_negative: false, size: integer.into(), exponent: 0, is_inexact: false }
    }

    /// The number that is at the left of `register`. Its size has 53 bits, unless it is zero.
    #[inline(always)]
    pub fn of(register: u64, format: Format) -> Option<Self> {
        let (exponent_bits, fraction_bits) = widths(format)?;
        let top = (1 << exponent_bits) - 1;
        let field = (register << 1 >> (64 - exponent_bits)) as i32;
        let fraction = register << (1 + exponent_bits) >> (64 - fraction_bits);
        let (size, exponent) = match field {
            0 if fraction == 0 => (0, NO_EXPONENT),
            // Every normal number has a leading 1 that is not stored.
            1.. if field < top => (
                1 << FRACTION | fraction << (FRACTION - fraction_bits),
                field - top / 2 - FRACTION as i32,
            ),
            _ => return None,
        };
        Some(Self {
            is_negative: (register as i64) < 0,
            size: size.into(),
            exponent,
            is_inexact: false,
        })
    }

    /// `self` times `factor`, plus `addend`, rounded to odd. All three come from [`Parts::of`].
    #[inline(always)]
    pub fn multiply_add(self, factor: Self, addend: Self) -> Self {
        // Both terms are moved up to bit 124 or 125. That leaves room above for a carry, and so many
        // zeros below that none of a term is lost if the two are near enough to cancel.
        let product = Self {
            is_negative: self.is_negative != factor.is_negative,
            size: (u128::from(self.size as u64) * u128::from(factor.size as u64)) << 20,
            exponent: self.exponent + factor.exponent - 20,
            ..self
        };
        let addend = Self { size: addend.size << 72, exponent: addend.exponent - 72, ..addend };
        let (high, low) =
            if product.exponent >= addend.exponent { (product, addend) } else { (addend, product) };
        let distance = (high.exponent - low.exponent).min(127) as u32;
        let kept = low.size >> distance;
        let low_size = kept | u128::from(kept << distance != low.size);

        if high.is_negative == low.is_negative {
            return Self { size: high.size + low_size, ..high };
        }
        // Terms that cancel leave a positive zero.
        let is_negative = high.size != low_size && high.is_negative == (high.size > low_size);
        Self { is_negative, size: high.size.abs_diff(low_size), ..high }
    }

    /// The whole number that it rounds to, if that is below 2 to the power 64. It comes from
    /// [`Parts::of`], and the result's exponent is zero.
    pub fn whole(self, rounding: Rounding) -> Option<Self> {
        // The size is shifted so that the point is in the middle of its 128 bits.
        let shifted = match self.exponent {
            12.. => return None,
            -64.. => self.size << (self.exponent + 64),
            _ => u128::from(self.size != 0),
        };
        let size = round(shifted, self.is_negative, rounding).into();
        Some(Self { size, exponent: 0, is_inexact: shifted as u64 != 0, ..self })
    }

    /// The bits of the nearest number in `format`, and whether that is inexact.
    #[inline(always)]
    pub fn nearest(self, format: Format) -> Option<(u64, bool)> {
        let (exponent_bits, fraction_bits) = widths(format)?;
        let sign = u64::from(self.is_negative) << (exponent_bits + fraction_bits);
        if self.size == 0 {
            return Some((sign, self.is_inexact));
        }
        let zeros = self.size.leading_zeros();
        let top = (1 << exponent_bits) - 1;
        let field = self.exponent + 127 - zeros as i32 + top / 2;
        if !(1..top - 1).contains(&field) {
            return None;
        }
        // The bits that are kept go in the left half. The last bit stands for any that fall off.
        let at_left = self.size << zeros;
        let shifted = at_left >> (63 - fraction_bits) | u128::from(at_left as u64 != 0);
        let size = round(shifted, self.is_negative, Rounding::NearestEven);
        // The leading 1 is added into the exponent, and so is a carry from the rounding.
        let bits = (((field - 1) as u64) << fraction_bits) + size;
        Some((sign | bits, self.is_inexact || shifted as u64 != 0))
    }
}

/// Rounds a size whose left half is a whole number, and whose right half is a fraction.
#[inline(always)]
fn round(size: u128, is_negative: bool, rounding: Rounding) -> u64 {
    const HALF: u64 = 1 << 63;
    let (whole, fraction) = ((size >> 64) as u64, size as u64);
    let goes_up = match rounding {
        _ if fraction == 0 => false,
        Rounding::NearestEven => fraction > HALF || fraction == HALF && whole % 2 == 1,
        Rounding::NearestAway => fraction >= HALF,
        Rounding::TowardZero => false,
        Rounding::Up => !is_negative,
        Rounding::Down => is_negative,
        Rounding::ToOdd => whole % 2 == 0,
    };
    whole + u64::from(goes_up)
}
