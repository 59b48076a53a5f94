//! Finding the addresses that an instruction uses, to tell a programmer which one was wrong.
//!
//! The hardware reports only the page. But most instructions name storage in the same way: as a
//! *displacement*, which is added to a *base* register, and perhaps to an *index* register.

/// How many bytes an instruction has. Its first two bits tell.
pub const fn length(first_byte: u8) -> usize {
    match first_byte >> 6 {
        0 => 2,
        3 => 6,
        _ => 4,
    }
}

/// The addresses of the first and second operands in storage of the instruction `code`, as far as
/// its format is known here.
pub fn operands(code: [u8; 6], registers: &[u64; 16]) -> [Option<u64>; 2] {
    let whole = |number: u8| registers[usize::from(number)];
    // In an address, register 0 stands for zero.
    let register = |number: u8| if number == 0 { 0 } else { registers[usize::from(number)] };
    // The two bytes from `at` hold a base, and a displacement of 12 bits.
    let based = |at: usize| {
        let displacement = u64::from(code[at] & 0x0F) << 8 | u64::from(code[at + 1]);
        register(code[at] >> 4).wrapping_add(displacement)
    };
    let index = register(code[1] & 0x0F);
    // The newer formats have 8 more bits of displacement, with a sign.
    let long = based(2).wrapping_add_signed(i64::from(code[4] as i8) << 12);
    match code[0] {
        0x40..=0x7F => [Some(based(2).wrapping_add(index)), None],
        0x90..=0x9B | 0xBA..=0xBF | 0xE5 => [Some(based(2)), None],
        0xB2 => match code[1] {
            // Those that store the clock, the facilities or the FPC, and that load the FPC.
            0x05 | 0x78 | 0x7C | 0xB0 | 0x9C | 0x9D => [Some(based(2)), None],
            // MVST, CLST and SRST, for C's strings, have their addresses in two registers.
            0x55 | 0x5D => [Some(whole(code[3] >> 4)), Some(whole(code[3] & 15))],
            0x5E => [Some(whole(code[3] & 15)), None],
            _ => [None, None],
        },
        // So have MVCL, CLCL, MVCLE and CLCLE, for long areas.
        0x0E | 0x0F | 0xA8 | 0xA9 => [Some(whole(code[1] >> 4)), Some(whole(code[1] & 15))],
        // The plain loads and stores of a vector, or of one of its elements.
        0xE7 if matches!(code[5], 0x00..=0x0B | 0x0E) => [Some(based(2).wrapping_add(index)), None],
        0xE3 => [Some(long.wrapping_add(index)), None],
        0xEB => [Some(long), None],
        // Loads and stores of floating point. The rest of that group has no long displacement.
        0xED if matches!(code[5], 0x64..=0x67) => [Some(long.wrapping_add(index)), None],
        0xED => [Some(based(2).wrapping_add(index)), None],
        0xD1..=0xDF | 0xF1..=0xFD => [Some(based(2)), Some(based(4))],
        _ => [None, None],
    }
}

/// What a data exception was, by the code that the hardware gives it.
pub const fn data_exception(code: u8) -> &'static str {
    match code {
        0x00 => "a decimal operand that is not valid",
        0x80 => "floating-point invalid operation",
        0x40 => "floating-point division by zero",
        0x20..=0x2F => "floating-point overflow",
        0x10..=0x1F => "floating-point underflow",
        0x08 | 0x0C => "floating-point inexact result",
        0xFF => "a compare-and-trap instruction",
        _ => "a floating-point trap",
    }
}
