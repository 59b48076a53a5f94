//! What the search must know of an instruction: where the CPU goes next, and which registers it uses.

use crate::Code;

/// By the ELF ABI, this register holds the address that a function returns to.
pub const LINK: u8 = 14;
/// The branch mask that has all four condition codes.
const ALWAYS: u8 = 15;

/// Where the CPU goes after an instruction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// To the next one.
    Next,
    /// To the target, or if it is conditional perhaps to the next one.
    Branch { target: Target, is_conditional: bool },
    /// To the target, with the next one's address in the register `link`. It may never come back.
    Call { target: Target, link: u8 },
    /// To the kernel, which may never come back either.
    ServiceCall,
    /// Nowhere, as the instruction is a trap.
    Stop,
}

/// Where a branch or a call leads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// The instruction itself has the address.
    At(usize),
    /// Back to the function's caller.
    Caller,
    /// To an address that is worked out as the program runs.
    Computed,
}

/// The address that an instruction at `at` gives as a long distance in halfwords.
pub fn far(code: Code, at: usize) -> usize {
    at.wrapping_add_signed(2 * i32::from_be_bytes([code[2], code[3], code[4], code[5]]) as isize)
}

/// The same for a short distance.
fn near(code: Code, at: usize) -> usize {
    at.wrapping_add_signed(2 * isize::from(i16::from_be_bytes([code[2], code[3]])))
}

/// The flow of the instruction `code`, which is at `at`.
pub fn flow(code: Code, at: usize) -> Flow {
    let (left, right) = (code[1] >> 4, code[1] & 15);
    let branch = |mask: u8, target: Target| match mask {
        0 => Flow::Next,
        // A jump into the middle of itself is how compilers write a trap.
        ALWAYS if target == Target::At(at + 2) => Flow::Stop,
        _ if target == Target::At(at + 2) => Flow::Next,
        _ => Flow::Branch { target, is_conditional: mask != ALWAYS },
    };
    let sometimes = |target| Flow::Branch { target, is_conditional: true };
    match code[0] {
        0x00 => Flow::Stop,
        0x0A => Flow::ServiceCall,
        // BALR, BCTR, BCR and BASR do not branch if their register is 0.
        0x05..=0x07 | 0x0D if right == 0 => Flow::Next,
        0x07 if right == LINK => branch(left, Target::Caller), // BCR
        0x07 | 0x47 => branch(left, Target::Computed),         // BCR, BC
        // BALR, BASR, BAL and BAS.
        0x05 | 0x0D | 0x45 | 0x4D => Flow::Call { target: Target::Computed, link: left },
        0x84 | 0x85 => sometimes(Target::At(near(code, at))), // BRXH, BRXLE
        0xA7 => match right {
            4 => branch(left, Target::At(near(code, at))), // BRC
            5 => Flow::Call { target: Target::At(near(code, at)), link: left }, // BRAS
            6 | 7 => sometimes(Target::At(near(code, at))), // BRCT, BRCTG
            _ => Flow::Next,
        },
        0xC0 if right == 4 => branch(left, Target::At(far(code, at))), // BRCL
        0xC0 if right == 5 => Flow::Call { target: Target::At(far(code, at)), link: left }, // BRASL
        0xCC if right == 6 => sometimes(Target::At(far(code, at))),    // BRCTH
        // BRXHG and BRXLG, and the instructions that compare and branch.
        0xEC if matches!(code[5], 0x44 | 0x45 | 0x64 | 0x65 | 0x76 | 0x77 | 0x7C..=0x7F) => {
            sometimes(Target::At(near(code, at)))
        }
        _ => Flow::Next,
    }
}

impl Flow {
    /// Whether the next instruction is sure to be code, if this one is.
    pub fn goes_on(self) -> bool {
        matches!(self, Self::Next | Self::Branch { is_conditional: true, .. })
    }
}

/// What an instruction does with the address that it gives as a long distance, if it has one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reference {
    /// LARL puts it in a register.
    Takes,
    /// EXRL (execute relative long) carries out the one instruction that is there.
    Executes,
    /// It fetches or stores there.
    Touches,
}

pub fn reference(code: Code) -> Option<Reference> {
    match (code[0], code[1] & 15) {
        (0xC0, 0) => Some(Reference::Takes),
        (0xC6, 0) => Some(Reference::Executes),
        (0xC6, 2) => None, // PFDRL only prefetches
        (0xC4 | 0xC6, _) => Some(Reference::Touches),
        _ => None,
    }
}

/// Whether an instruction that a program may execute can begin with this byte.
pub fn is_operation(first_byte: u8) -> bool {
    !matches!(
        first_byte,
        0x00 | 0x02 | 0x03 | 0x08 | 0x09 | 0x52 | 0x53 | 0x61..=0x66 | 0x72..=0x77 | 0x80..=0x83
            | 0x99 | 0x9C..=0xA4 | 0xA6 | 0xAA..=0xAE | 0xB0 | 0xB1 | 0xB4..=0xB8 | 0xBC
            | 0xC1 | 0xC3 | 0xC9..=0xCB | 0xCD..=0xCF | 0xD8..=0xDB | 0xE0 | 0xE4
            | 0xF4..=0xF7 | 0xFE | 0xFF
    )
}

/// Whether it is a BCR that never branches, which is what fills the gaps between functions.
pub fn is_padding(code: Code) -> bool {
    code[0] == 0x07 && code[1] >> 4 == 0
}

/// A set of general registers, with a bit for each.
pub type Registers = u16;

/// The registers that an instruction adds up, to address storage that it fetches or stores.
pub fn addressing(code: Code) -> Registers {
    let (index, base, second_base) =
        (1 << (code[1] & 15), 1 << (code[2] >> 4), 1 << (code[4] >> 4));
    let registers = match code[0] {
        // LA, LAY and the branches only work out an address.
        0x41 | 0x45..=0x47 | 0x4D => 0,
        0xE3 if code[5] == 0x71 => 0,
        // Nor do the shifts and rotations use theirs for storage.
        0xEB if matches!(code[5], 0x0A..=0x0D | 0x1C | 0x1D | 0xDC..=0xDF) => 0,
        0x40..=0x7F | 0xE3 | 0xED => index | base,
        0x90..=0x98 | 0xBA..=0xBF | 0xE5 | 0xEB => base,
        0xD0..=0xDF => base | second_base,
        _ => 0,
    };
    // In an address, register 0 stands for zero.
    registers & !1
}

/// The registers that an instruction may change. It errs toward too many.
pub fn changed(code: Code) -> Registers {
    let (first, last) = (code[1] >> 4, code[1] & 15);
    match code[0] {
        // These have a mask, a length or a constant where others have a register.
        0x07 | 0x47 | 0x91..=0x97 | 0xD0..=0xDF | 0xE5 => 0,
        0xA7 | 0xC0 if last == 4 => 0,
        // STD and LDGR, with which a function saves registers, name a floating-point one.
        0x60 => 0,
        0xB3 if code[1] == 0xC1 => 0,
        // LM and LMG load a range of them.
        0x98 | 0xEB if code[0] == 0x98 || code[5] == 0x04 => match first <= last {
            true => Registers::MAX << first & Registers::MAX >> (15 - last),
            false => Registers::MAX,
        },
        0xB2 | 0xB3 | 0xB9 => 1 << (code[3] >> 4),
        _ => 1 << first,
    }
}

/// The registers that an instruction copies, or adds up, into the one that it changes.
pub fn copied(code: Code) -> Registers {
    match code {
        [0xB9, 0x04, _, pair, ..] => 1 << (pair & 15), // LGR
        [0xB9, 0x08, _, pair, ..] => 1 << (pair >> 4) | 1 << (pair & 15), // AGR
        [0x41, pair, base, ..] | [0xE3, pair, base, _, _, 0x71] => {
            (1 << (pair & 15) | 1 << (base >> 4)) & !1 // LA, LAY
        }
        [0xA7, pair, ..] if pair & 15 == 0xB => 1 << (pair >> 4), // AGHI
        _ => 0,
    }
}
