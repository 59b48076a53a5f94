//! Doing what a trap stands for, when a program has come to one.
//!
//! The program's floating-point registers are still in the CPU, and go with the task if it is moved
//! to another. If the CPU loses them, the job is rolled back, as at any other instruction. So
//! nothing here is ever taken up half-way.

use super::machine;
use crate::task::UserTask;
use logic::abend::Abend;
use mending::execution::{self, Check, Registers};
use mending::overflow::Arithmetic;
use mending::{Code, trap};
use upper_logic::instruction;
use upper_logic::svc::Fault;
use zarch::arithmetic::execute;
use zarch::float;
use zarch::interruption::Context;
use zarch::psw::Mask;

// Where a PSW's mask has the condition code, and the two bits of the addressing mode.
const CONDITION_SHIFT: u32 = 44;
const MODE_SHIFT: u32 = 31;

/// Carries out the instruction whose trap is at `at`. The PSW is beyond it already.
pub fn carry_out(task: &UserTask, at: u64, context: &mut Context) -> Result<(), Fault> {
    if machine::faults().is_empty() {
        return Err(Abend::OPERATION.into());
    }
    let code = original_at(task, at, context)?;
    if let Some(pairs) = execution::swapped_pairs(code) {
        return swap_pair(task, code, pairs, context);
    }
    let mut operand = [0; 8];
    if let (length @ 1.., [Some(address), _]) =
        (execution::operand_bytes(code), instruction::operands(code, &context.registers))
    {
        // This brings in the page, if need be.
        task.space().fetch(in_mode(address, context) as usize, &mut operand[..length])?;
    }

    if let Some(arithmetic) = Arithmetic::decode(code) {
        return watch_overflow(arithmetic, &operand, context);
    }

    let mut registers =
        Registers { general: context.registers, condition: condition(context), ..<_>::default() };
    machine::store_floating(&mut registers);
    let result = execution::carry_out(code, &mut registers, u64::from_be_bytes(operand));
    machine::load_floating(&registers);
    context.registers = registers.general;
    set_condition(context, registers.condition);

    result.map_err(|check| match check {
        Check::Operation => Abend::OPERATION.into(),
        Check::Data => Abend::DATA.into(),
    })
}

/// Has the machine itself execute `arithmetic`, and corrects the result if that has overflowed.
#[inline(never)] // so that its registers are on the stack only while they are needed
fn watch_overflow(
    arithmetic: Arithmetic,
    operand: &[u8; 8],
    context: &mut Context,
) -> Result<(), Fault> {
    const OVERFLOW: u8 = 0x20;
    const UNDERFLOW: u8 = 0x10;
    if !machine::faults().spoil(arithmetic.code) {
        return Err(Abend::OPERATION.into());
    }
    let mut registers = float::Registers::ZERO;
    registers.store();
    let at_risk = arithmetic.lanes_at_risk(&registers.vectors);

    // With the masks off, an exception only turns on its flag.
    let [masks, flags, code, rounding] = registers.control.to_be_bytes();
    float::set_control(rounding.into());
    // SAFETY: the machine has the instruction, and its fields are valid. It fetches only `operand`,
    // and changes only a floating-point or vector register and the FPC.
    let condition = unsafe { execute(arithmetic.code, &mut (operand.as_ptr() as u64)) };
    let [_, raised, ..] = float::control().to_be_bytes();
    let mut trapped = raised & masks;
    // A tiny result that is exact turns on no flag, but does trap.
    if masks & UNDERFLOW != 0 {
        let mut after = float::Registers::ZERO;
        after.store();
        if arithmetic.has_tiny_result(&after.vectors, at_risk) {
            trapped |= UNDERFLOW;
        }
    }
    if trapped != 0 {
        // The operands are put back, for a debugger to see.
        registers.control = u32::from_be_bytes([masks, flags, trapped, rounding]);
        registers.load();
        return Err(Abend::DATA.into());
    }

    if raised & OVERFLOW != 0 {
        registers.store();
        arithmetic.correct(&mut registers.vectors, at_risk, rounding & 7);
        registers.load();
    }
    if arithmetic.sets_condition {
        set_condition(context, condition);
    }
    float::set_control(u32::from_be_bytes([masks, flags | raised, code, rounding]));
    Ok(())
}

/// Carries out CDSG, which has the value that it expects and the new one in these pairs of registers.
fn swap_pair(
    task: &UserTask,
    code: Code,
    (expected, new): (usize, usize),
    context: &mut Context,
) -> Result<(), Fault> {
    let registers = &context.registers;
    let address = instruction::operands(code, registers)[0].filter(|it| it.is_multiple_of(16));
    let address = in_mode(address.ok_or(Abend::SPECIFICATION)?, context) as usize;
    let pair = |left: usize| u128::from(registers[left]) << 64 | u128::from(registers[left + 1]);
    let found = task.space().swap_pair(address, pair(expected), pair(new))?;
    let differs = found != pair(expected);

    context.registers[expected] = (found >> 64) as u64;
    context.registers[expected + 1] = found as u64;
    set_condition(context, differs.into());
    Ok(())
}

/// Carries out the fence that an EXECUTE of this `length` has just made a service call of, and tells
/// whether it was one. The EXECUTE may have given the BCR a register, and so made it a branch.
#[cold]
pub fn executed_fence(task: &UserTask, length: u64, context: &mut Context) -> bool {
    if length == 2 || !machine::mends_fences() {
        return false;
    }
    let at = context.psw.address.wrapping_sub(length);
    let Ok([_, fields, ..]) = original_at(task, at, context) else { return false };
    let (mask, register) = (fields >> 4, usize::from(fields & 15));
    machine::serialize();
    // The mask has a bit for each condition code, from the left.
    if register != 0 && mask & 8 >> condition(context) != 0 {
        context.psw.address = in_mode(context.registers[register], context);
    }
    true
}

/// The instruction that the program meant by the trap at `at`, or by the one that is executed there.
fn original_at(task: &UserTask, at: u64, context: &Context) -> Result<Code, Fault> {
    let mut code = task.fetch_instruction(at)?;
    let mut added_bits = 0;
    if let Some((target, bits)) = trap::executed(code, at, &context.registers) {
        code = task.fetch_instruction(in_mode(target, context))?;
        added_bits = bits;
    }
    let mut original = trap::original(code).ok_or(Abend::OPERATION)?;
    original[1] |= added_bits;
    Ok(original)
}

fn condition(context: &Context) -> u8 {
    (context.psw.mask.bits() >> CONDITION_SHIFT) as u8 & 3
}

fn set_condition(context: &mut Context, condition: u8) {
    let others = context.psw.mask.bits() & !(3 << CONDITION_SHIFT);
    context.psw.mask = Mask::from_bits_retain(others | u64::from(condition) << CONDITION_SHIFT);
}

/// Cuts an address to 24 or 31 bits, if the program has chosen such addresses.
fn in_mode(address: u64, context: &Context) -> u64 {
    match context.psw.mask.bits() >> MODE_SHIFT & 3 {
        0 => address % (1 << 24),
        1 => address % (1 << 31),
        _ => address,
    }
}
