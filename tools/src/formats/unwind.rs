//! Finding a function's caller, by the table that the compiler has left for that.

use gimli::{CfaRule, RegisterRule, UnwindTableRow};

// Two registers that s390x's calling convention fixes.
pub const RETURN_ADDRESS: usize = 14;
pub const STACK_POINTER: usize = 15;
/// A frame's canonical address is this far above the caller's stack pointer.
pub const SAVE_AREA: u64 = 160;
/// No backtrace is longer.
pub const DEEPEST: usize = 40;

/// The caller's registers, by the `row` of the table for the present instruction. They are in
/// DWARF's order, which has the general ones first. `word` reads the stack.
pub fn caller<const N: usize>(
    row: &UnwindTableRow<usize>,
    registers: &[u64; N],
    word: &mut dyn FnMut(u64) -> Option<u64>,
) -> Option<[u64; N]> {
    let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
    let frame = registers.get(usize::from(register.0))?.wrapping_add_signed(offset);
    let mut caller = *registers;
    for (register, rule) in row.registers() {
        let Some(value) = caller.get_mut(usize::from(register.0)) else { continue };
        match *rule {
            RegisterRule::Offset(offset) => *value = word(frame.wrapping_add_signed(offset))?,
            RegisterRule::Register(other) => *value = *registers.get(usize::from(other.0))?,
            // So the first function of a thread says that it has no caller.
            RegisterRule::Undefined => *value = 0,
            _ => {}
        }
    }
    caller[STACK_POINTER] = frame.wrapping_sub(SAVE_AREA);
    Some(caller)
}
