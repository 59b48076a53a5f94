//! Running a task's program: the loop that serves its calls and page faults, and its recovery.
//!
//! A program can set recovery routines with the ESTAE (extended specify task abnormal exit)
//! service. They are like signal handlers that never return: after an abend the newest is called,
//! on a stack of its own, in place of whatever the program was doing.

use super::record::{AbendReport, Cause};
use super::{Stop, UserTask, diagnosis};
use crate::{mended, output, personality, question, resources, services, swapping};
use core::sync::atomic::Ordering::Acquire;
use logic::abend::Abend;
use mending::trap;
use paging::Access;
use supervisor::dispatch::problem::{self, Exit};
use supervisor::recovery::Progress;
use upper_logic::job::COMMON;
use upper_logic::svc::{Fault, Routine};
use zarch::dat::PAGE;
use zarch::interruption::Context;
use zarch::psw::Psw;

/// The code of the program check for an instruction that the machine does not know.
const OPERATION: u16 = 0x01;
// The codes of the program checks that come from an address:
const PROTECTION: u16 = 0x04;
const SEGMENT_TRANSLATION: u16 = 0x10;
const PAGE_TRANSLATION: u16 = 0x11;
/// From this to the next, the address is beyond all that the job's segment table covers.
const ASCE_TYPE: u16 = 0x38;
const REGION_THIRD_TRANSLATION: u16 = 0x3B;

/// By the ELF ABI, a caller leaves this much on the stack for its callee to save registers in.
const SAVE_AREA_BYTES: u64 = 160;

/// Why a program has stopped, and where.
pub(super) struct Stopped {
    pub why: Stop,
    /// The address of the instruction, or zero if that was lost with the registers.
    pub at: u64,
    pub cause: Cause,
}

impl Stopped {
    fn new(why: Stop, at: u64) -> Self {
        Self { why, at, cause: Cause::Unknown }
    }
}

impl UserTask {
    /// Runs the program, and after each abend its newest ESTAE routine, until it stops for good.
    pub(super) fn run_with_recovery(&self, main: &Routine, is_restarted: bool) -> Stopped {
        // The first task's `argv` begins where its stack does.
        let argv = if self.is_first { main.stack } else { 0 };
        let mut context = self.context_to_call(main, argv, 0);
        if self.is_first {
            mended::announce(self);
        }
        let mut stopped = if is_restarted {
            Stopped::new(self.stop_after_restart(), 0)
        } else if self.job.is_linux()
            && let Err(why) = personality::linux().begin(self, main, &mut context)
        {
            Stopped::new(why, main.entry)
        } else {
            self.run(&mut context)
        };
        loop {
            self.leave_service();
            let Stopped { why: Stop::Abend(fault), at, cause } = stopped else { return stopped };
            let Some(routine) = self.record.pop_estae() else { return stopped };
            // The report counts as output, so a program that abends and retries for ever is ended.
            if let Err(why) = output::count_line(self) {
                return Stopped::new(why, at);
            }
            // A restarted task never comes back to this report, so its steps need not be kept.
            let told = Progress::new();
            let report = AbendReport { fault, at, cause };
            self.report_abend(report, "its ESTAE routine takes over", told.step(1), told.step(2));
            context = self.context_to_call(&routine, fault.code.0.into(), at);
            stopped = self.run(&mut context);
        }
    }

    /// Runs the program from `context`, and serves its calls and page faults, until it stops.
    fn run(&self, context: &mut Context) -> Stopped {
        loop {
            if let Err(why) = self.may_go_on() {
                return Stopped::new(why, context.psw.address);
            }
            // SAFETY: `main` has entered the job's space. The PSW is in problem state, as it comes
            // from `context_to_call` or from an interruption of the program itself.
            let exit = unsafe { problem::run(context) };
            match exit {
                Exit::Preempted => {}
                Exit::ServiceCall { number, length }
                    if trap::may_be_fence(number)
                        && mended::executed_fence(self, length, context) => {}
                Exit::ServiceCall { number, length } => {
                    let served = if self.job.is_linux() {
                        personality::linux().serve(self, number, context)
                    } else {
                        services::serve(self, number, context)
                    };
                    if let Err(why) = served {
                        let at = context.psw.address.wrapping_sub(length);
                        return Stopped { why, at, cause: Cause::ServiceCall(number) };
                    }
                }
                Exit::ProgramCheck {
                    code: SEGMENT_TRANSLATION | PAGE_TRANSLATION, page, ..
                } => {
                    if self.job.space().is_paged_out(page)
                        && let Err(why) = swapping::await_turn(self)
                    {
                        return Stopped::new(why, context.psw.address);
                    }
                    if let Err(fault) = self.job.space().reach(page, Access::Fetch, |_, _| ()) {
                        return self.missing_page(fault.code, page, context);
                    }
                }
                Exit::ProgramCheck { code: ASCE_TYPE..=REGION_THIRD_TRANSLATION, page, .. } => {
                    return self.missing_page(Abend::PROTECTION, page, context);
                }
                Exit::ProgramCheck { code: OPERATION, length, .. } => {
                    // It may be a trap, in place of an instruction that the machine gets wrong.
                    let at = context.psw.address.wrapping_sub(length);
                    if let Err(fault) = mended::carry_out(self, at, context) {
                        self.tell_if_missing(&fault, at, context);
                        return Stopped {
                            cause: diagnosis::cause_of(&fault),
                            why: fault.into(),
                            at,
                        };
                    }
                }
                Exit::ProgramCheck { code, length, .. } => {
                    // The PSW has moved beyond the instruction.
                    let at = context.psw.address.wrapping_sub(length);
                    let mut fault = Fault::from(Abend::from_program_check(code));
                    let cause = diagnosis::cause_of(&fault);
                    if code == PROTECTION {
                        fault.address = self.failing_address(at, context, None);
                    }
                    return Stopped { why: fault.into(), at, cause };
                }
            }
        }
    }

    /// The registers and PSW that call `routine` by the ELF ABI, with two more arguments after
    /// its own parameter.
    fn context_to_call(&self, routine: &Routine, second: u64, third: u64) -> Context {
        let psw = Psw::new(problem::MASK.with_key(self.key), routine.entry as usize);
        let mut context = Context { registers: [0; 16], psw };
        context.registers[2] = routine.parameter;
        context.registers[3] = second;
        context.registers[4] = third;
        // The return address. The common area begins with an EXIT, so to return is to end the task.
        context.registers[14] = COMMON as u64;
        // The stack pointer, aligned to a doubleword.
        context.registers[15] = (routine.stack & !7).wrapping_sub(SAVE_AREA_BYTES);
        context
    }

    /// The abend for a `page` that cannot be had. One that is close to the stack pointer is
    /// reported as an overflow of the stack. The PSW is still at the instruction, to try it again.
    fn missing_page(&self, mut code: Abend, page: usize, context: &Context) -> Stopped {
        let stack = context.stack_pointer();
        let near_stack = stack.saturating_sub(2 * PAGE)..stack.saturating_add(PAGE);
        if code == Abend::PROTECTION && near_stack.contains(&page) && page < COMMON {
            code = Abend::STACK_OVERFLOW;
        }
        let at = context.psw.address;
        let address = self.failing_address(at, context, Some(page));
        Stopped::new(Fault { code, address }.into(), at)
    }

    /// For a kernel task that has started again: finishes any text that it had begun to write,
    /// and says why its program has stopped. That is the abend which caused the restart, unless
    /// the task has to end anyway.
    fn stop_after_restart(&self) -> Stop {
        let abend = Abend(self.record.restart_abend.load(Acquire));
        // If the cause was a bug in the kernel's code for writing, it would only strike again.
        let written = if abend.is_external() { output::finish_writing(self) } else { Ok(()) };
        match written.and_then(|()| self.may_go_on()) {
            Ok(()) | Err(Stop::Abend(_)) => abend.into(),
            Err(stop) => stop,
        }
    }

    /// Clears up after any service that the task was in when its program stopped.
    fn leave_service(&self) {
        problem::own().set_awaited(None); // WAIT
        resources::withdraw(self.unit.id); // ENQ
        ios::withdraw(self.unit.id); // EXCP
        self.record.writing.forget(); // WTO

        // WTOR. A reply that cannot be stored is no reason for a second abend.
        let _ = question::close(self);
    }
}
