//! The results of mended instructions, where the comparison of emulators cannot see them.

use proptest::prelude::*;
use vs2mp_mending::Code;
use vs2mp_mending::execution::{Check, Registers, carry_out, carry_out_in_full};
use vs2mp_mending::faults::Faults;
use vs2mp_mending::trap;

/// MADBR 0,2,4.
const MADBR: Code = [0xB3, 0x1E, 0x00, 0x24, 0, 0];

/// The registers after `a * b + c` with these masks in the FPC, and how it has ended.
fn multiply_add(a: f64, b: f64, c: f64, masks: u8) -> (f64, [u8; 2], Result<(), Check>) {
    let mut registers = Registers { control: [masks, 0, 0, 0], ..Registers::default() };
    registers.floating[..5].copy_from_slice(&[c, 0.0, a, 0.0, b].map(f64::to_bits));
    let ending = carry_out(MADBR, &mut registers, 0);
    let [_, flags, code, _] = registers.control;
    (f64::from_bits(registers.floating[0]), [flags, code], ending)
}

fn two_to(power: i32) -> f64 {
    2f64.powi(power)
}

#[test]
fn a_trapped_exception_has_its_code_and_its_result() {
    let trapped = Err(Check::Data);
    // An invalid operation leaves the register alone.
    assert_eq!(multiply_add(f64::INFINITY, 0.0, 7.0, 0x80), (7.0, [0, 0x80], trapped));
    // A result that is out of range is scaled by 2 to the power 1536, even a tiny one that is exact.
    let large = two_to(1000);
    assert_eq!(multiply_add(large, large, 0.0, 0x20), (two_to(464), [0, 0x20], trapped));
    assert_eq!(multiply_add(large, large, -1.0, 0x20), (two_to(464), [0, 0x2C], trapped));
    let small = two_to(-515);
    assert_eq!(multiply_add(small, small, 0.0, 0x10), (two_to(506), [0, 0x10], trapped));
    assert_eq!(multiply_add(small, small, 0.0, 0).1, [0, 0]);
    // The code for an inexact result says which way it was rounded.
    assert_eq!(multiply_add(small, 1.0, 1.0, 0x08), (1.0, [0, 0x08], trapped));
    assert_eq!(multiply_add(small, -1.0, 1.0, 0x08), (1.0, [0, 0x0C], trapped));
    assert_eq!(multiply_add(large, large, 0.0, 0x08), (f64::INFINITY, [0x20, 0x0C], trapped));
}

#[test]
fn a_result_is_tiny_before_it_is_rounded() {
    let (least, small) = (f64::MIN_POSITIVE, two_to(-600));
    assert_eq!(multiply_add(small, -small, least, 0), (least, [0x18, 0], Ok(())));
}

#[test]
fn a_probe_finds_only_the_fault_that_is_there() {
    let probe = |facilities, fault: Faults| {
        Faults::probe(facilities, false, &mut |code, registers| {
            if !fault.spoil(code) {
                carry_out(code, registers, 0).unwrap();
            }
        })
    };
    assert_eq!(probe(u64::MAX, Faults::empty()), Faults::empty());
    let races = Faults::FENCE | Faults::SWAP_PAIR;
    assert_eq!(probe(u64::MAX - (1 << 11), Faults::empty()), races);
    for fault in (Faults::all() - races - Faults::SLIGHT).iter() {
        assert_eq!(probe(u64::MAX, fault), fault | races);
    }
    // A slight fault leaves fences trusted. Only the slight trials have the FPC round down.
    let slight = Faults::probe(u64::MAX, true, &mut |code, registers| {
        if registers.control == [0; 4] {
            carry_out(code, registers, 0).unwrap();
        }
    });
    assert_eq!(slight, Faults::SLIGHT);
}

/// The bits of a long or short number. Most are near 1, and many have few bits on, or few off.
fn number() -> impl Strategy<Value = u64> {
    let near_one = (any::<u64>(), 0..64u32, any::<bool>(), 0x3C0..0x448u64, any::<bool>());
    let near_one = near_one.prop_map(|(bits, cut, is_full, exponent, is_negative)| {
        let fraction = if is_full { bits | !(u64::MAX << cut) } else { bits & u64::MAX << cut };
        u64::from(is_negative) << 63 | exponent << 52 | fraction >> 12
    });
    prop_oneof![8 => near_one, 1 => any::<u64>(), 1 => Just(0), 1 => Just(1 << 63)]
}

fn instruction() -> impl Strategy<Value = Code> {
    let fused = proptest::sample::select(&[0x0E, 0x0F, 0x1E, 0x1F][..]);
    let rounding =
        proptest::sample::select(&[0x57, 0x5F, 0x90, 0x9C, 0x9D, 0xA0, 0xA1, 0xAC, 0xAD][..]);
    prop_oneof![
        fused.prop_map(|opcode| [0xB3, opcode, 0x00, 0x24, 0, 0]),
        (rounding, 0..0x80u8).prop_map(|(opcode, masks)| [0xB3, opcode, masks, 0x02, 0, 0]),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20_000))]

    #[test]
    fn the_shortcut_changes_no_result(
        code in instruction(),
        [a, b, c] in [number(), number(), number()],
        cancels: bool,
        rounding in prop_oneof![Just(0), 0..4u8],
    ) {
        let c = if cancels { (-f64::from_bits(a) * f64::from_bits(b)).to_bits() ^ (c % 4) } else { c };
        let mut quick = Registers { control: [0, 0, 0, rounding], ..Registers::default() };
        quick.floating[..5].copy_from_slice(&[c, 0, a, 0, b]);
        quick.general[..3].copy_from_slice(&[c, 0, a.rotate_left(12) >> (b % 64)]);
        let mut full = quick.clone();
        prop_assert_eq!(carry_out(code, &mut quick, 0), carry_out_in_full(code, &mut full, 0));
        prop_assert_eq!(quick, full);
    }

    #[test]
    fn multiply_and_add_agrees_with_the_host(numbers in [number(), number(), number()]) {
        let [a, b, c] = numbers.map(f64::from_bits);
        let (ours, hosts) = (multiply_add(a, b, c, 0).0, a.mul_add(b, c));
        prop_assert!(ours.to_bits() == hosts.to_bits() || ours.is_nan() && hosts.is_nan());
    }

    #[test]
    fn a_trap_gives_its_instruction_back(code in instruction()) {
        let mut trap = code;
        trap[..2].copy_from_slice(&trap::in_place_of(code));
        prop_assert_eq!((trap::original(trap), trap::original(code)), (Some(code), None));
    }
}
