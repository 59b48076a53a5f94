//! Floating point, on which a C library's mathematics relies.

use crate::finding::{Outcome, Test};
use crate::found;
use zarch::control::{self, Cr0};
use zarch::float;

pub const TESTS: &[Test] = &[Test {
    name: "MADBR, multiply and add",
    required: "it rounds once, so (1 + 2**-30) * (1 - 2**-30) - 1 is -2**-60, BC30000000000000",
    run: multiply_and_add,
}];

/// If the product is rounded first, it becomes 1, and the result 0.
fn multiply_and_add() -> Outcome {
    const SMALL: f64 = 1.0 / (1u64 << 30) as f64;
    const ABOVE_ONE: u64 = (1.0 + SMALL).to_bits();
    const BELOW_ONE: u64 = (1.0 - SMALL).to_bits();
    const MINUS_ONE: u64 = (-1f64).to_bits();
    const EXACT: u64 = (-SMALL * SMALL).to_bits();

    let before = control::get::<0>();
    // SAFETY: the bit only lets floating-point instructions run.
    unsafe { control::set::<0>(before | Cr0::ALL_FLOATING_POINT_REGISTERS.bits()) };
    let result = float::multiply_and_add(ABOVE_ONE, BELOW_ONE, MINUS_ONE);
    // SAFETY: it is what the register held.
    unsafe { control::set::<0>(before) };
    found!(result == EXACT, "{result:016X}")
}
