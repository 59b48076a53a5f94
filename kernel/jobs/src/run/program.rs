//! Running a task's program: the loop that serves its calls and page faults, and its recovery.
//!
//! A program can set recovery routines with the ESTAE (extended specify task abnormal exit)
//! service. They are like signal handlers that never return: after an abend the newest is called,
//! on a stack of its own, in place of whatever the program was doing.

use super::diagnosis;
use crate::report::{AbendReport, Cause};
use crate::rollback::Sequel;
use crate::task::{Stop, UserTask};
use crate::{mended, output, personality, question, requests, services, swapping};
use core::sync::atomic::Ordering::Release;
use logic::abend::Abend;
use mending::trap;
use paging::{Access, Permission};
use supervisor::clock;
use supervisor::dispatch::problem::{self, Exit};
use upper_logic::debug::Doing;
use upper_logic::job::COMMON;
use upper_logic::svc::{Fault, Routine};
use zarch::dat::{self, PAGE};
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

    /// Its abend, if the program is to blame for that.
    pub fn failure(&self) -> Option<AbendReport> {
        let fault = match self.why {
            Stop::Abend(fault) if !fault.code.is_external() => fault,
            Stop::Limit(code @ Abend::OUT_OF_TIME) => code.into(),
            _ => return None,
        };
        Some(AbendReport { fault, at: self.at, cause: self.cause })
    }

    /// The reverse.
    fn by(AbendReport { fault, at, cause }: AbendReport) -> Self {
        let is_limit = fault.code == Abend::OUT_OF_TIME;
        Self { why: if is_limit { Stop::Limit(fault.code) } else { Stop::Abend(fault) }, at, cause }
    }
}

impl UserTask {
    /// Runs the program, and after each abend its newest ESTAE routine, until it stops for good.
    pub(super) fn run_with_recovery(&self, sequel: Sequel) -> Stopped {
        let mut stopped = match sequel {
            Sequel::Abend(abend) => Stopped::new(self.stop_after_restart(abend), 0),
            Sequel::End(ending) => Stopped::new(Stop::ToldToEnd(ending), 0),
            Sequel::Resume => match (self.place.doing.get(), self.place.report.get()) {
                (Doing::Failure, Some(failure)) => Stopped::by(failure),
                _ => self.run(self.place.context.get()),
            },
            Sequel::Start => self.run_from_start(),
            Sequel::Vanish => unreachable!("such a task has no program"),
        };
        loop {
            if !matches!(stopped.why, Stop::RolledBack) {
                self.leave_service();
            }
            problem::own().set_awaited(None); // WAIT
            let Stopped { why: Stop::Abend(fault), at, cause } = stopped else { return stopped };
            let Some(routine) = self.record.pop_estae() else { return stopped };
            self.place.report.set(Some(AbendReport { fault, at, cause }));
            stopped = self.run(self.context_to_call(&routine, fault.code.0.into(), at));
        }
    }

    fn run_from_start(&self) -> Stopped {
        let main = &self.start.routine;
        // The first task's `argv` begins where its stack does.
        let argv = if self.is_first() { main.stack } else { 0 };
        let mut context = self.context_to_call(main, argv, 0);
        if self.is_first() {
            mended::announce(self);
            if let Err(why) = self.await_folder() {
                return Stopped::new(why, main.entry);
            }
        }
        if self.job.is_linux()
            && let Err(why) = personality::linux().begin(self, main, &mut context)
        {
            return Stopped::new(why, main.entry);
        }
        self.run(context)
    }

    /// Says that an ESTAE routine takes over, if one is about to from `context`.
    fn report_takeover(&self, context: &Context) -> Result<(), Stop> {
        let Some(report) = self.place.report.get() else { return Ok(()) };
        self.set_place(context, 0);
        let effect = self.begin_effect()?;
        ios::withdraw(self.id()); // No rollback can now take the task back to an EXCP.
        // The report counts as output, so a program that abends and retries for ever is ended.
        if !effect.step(1).is_done() {
            output::count_line(self)?;
        }
        self.report_abend(report, "its ESTAE routine takes over", effect.step(1), effect.step(2));
        self.place.report.set(None);
        self.end_call();
        Ok(())
    }

    /// Runs the program from `context` until it stops. The task's place is then where that was.
    fn run(&self, mut context: Context) -> Stopped {
        let stopped = self.serve_program(&mut context);
        context.psw.address = stopped.at;
        self.set_place(&context, 0);
        stopped
    }

    /// Runs the program, and serves its calls and page faults.
    #[inline]
    fn serve_program(&self, context: &mut Context) -> Stopped {
        if let Err(why) = self.report_takeover(context) {
            return Stopped::new(why, context.psw.address);
        }
        // A task that has come back to a call finds its memos only in the full service.
        let mut may_call_short = false;
        loop {
            if let Err(why) = self.may_go_on() {
                return Stopped::new(why, context.psw.address);
            }
            if self.is_checkpoint_near() || self.job.stop.holds_back(self.id()) {
                if let Err(why) = self.stand_still(context) {
                    return Stopped::new(why, context.psw.address);
                }
                // The short WAIT is no rest. So a task that was woken from one now takes the long way.
                may_call_short = false;
            }
            // Nor would the short WAIT see a checkpoint fall due.
            let is_short = may_call_short && self.job.checkpoints.wanted().is_none();
            problem::own().has_no_short_calls.store(!is_short, Release);

            // SAFETY: `main` has entered the job's space. The PSW is in problem state, as it comes
            // from `context_to_call` or from an interruption of the program itself.
            let served = match unsafe { problem::run(context) } {
                Exit::Preempted => Ok(()),
                Exit::ServiceCall { number, length } => {
                    may_call_short = !self.job.is_linux();
                    self.serve_call(number, length, context)
                }
                Exit::ProgramCheck { code, length, page } => {
                    self.serve_check(code, length, page, context)
                }
            };
            if let Err(stopped) = served {
                return stopped;
            }
        }
    }

    /// Carries out the SVC with this `number` and `length`.
    #[inline]
    fn serve_call(&self, number: u8, length: u64, context: &mut Context) -> Result<(), Stopped> {
        if trap::may_be_fence(number) && mended::executed_fence(self, length, context) {
            return Ok(());
        }
        self.set_place(context, length);
        let served = self.make_room().and_then(|()| match self.job.is_linux() {
            true => personality::linux().serve(self, number, context),
            false => services::serve(self, number, context),
        });
        self.end_call();
        let at = context.psw.address.wrapping_sub(length);
        served.map_err(|why| Stopped { why, at, cause: Cause::ServiceCall(number) })
    }

    /// Makes good a program check with this `code`, if it is only the kernel's doing.
    fn serve_check(
        &self,
        code: u16,
        length: u64,
        page: Option<usize>,
        context: &mut Context,
    ) -> Result<(), Stopped> {
        // After most checks, the PSW has moved beyond the instruction.
        let at = context.psw.address.wrapping_sub(length);
        match (code, page) {
            (SEGMENT_TRANSLATION | PAGE_TRANSLATION, Some(page)) => {
                self.serve_fault(page, Access::Fetch, context)
            }
            (ASCE_TYPE..=REGION_THIRD_TRANSLATION, Some(page)) => {
                Err(self.missing_page(Abend::PROTECTION, page, context))
            }
            // It is the first store into the page since the checkpoint.
            (PROTECTION, Some(page))
                if self.space().permission(page) == Some(Permission::Write) =>
            {
                context.psw.address = at;
                let began = clock::steady();
                self.serve_fault(page, Access::Store, context)?;
                self.job.checkpoints.note_copy(clock::steady().saturating_sub(began));
                dat::purge_own_tlb();
                Ok(())
            }
            (OPERATION, _) if self.meet_breakpoint(at) => {
                context.psw.address = at;
                Ok(())
            }
            // It may be a trap, in place of an instruction that the machine gets wrong.
            (OPERATION, _) => {
                self.set_place(context, length);
                let Err(fault) = mended::carry_out(self, at, context) else { return Ok(()) };
                let told = self.tell_if_missing(&fault, at, context);
                let cause = diagnosis::cause_of(&fault);
                Err(Stopped { why: told.err().unwrap_or(fault.into()), at, cause })
            }
            _ => {
                let mut fault = Fault::from(Abend::from_program_check(code));
                let cause = diagnosis::cause_of(&fault);
                if code == PROTECTION {
                    fault.address = self.failing_address(at, context, page);
                }
                Err(Stopped { why: fault.into(), at, cause })
            }
        }
    }

    /// Makes `page` ready for the instruction that the PSW is at.
    fn serve_fault(&self, page: usize, access: Access, context: &Context) -> Result<(), Stopped> {
        let stopped = |why| Stopped::new(why, context.psw.address);
        self.set_place(context, 0);
        self.make_room().map_err(stopped)?;
        if access == Access::Fetch && self.space().is_paged_out(page) {
            swapping::await_turn(self).map_err(stopped)?;
        }
        let reached = self.space().reach(page, access, |_, _| ());
        reached.map_err(|fault| self.missing_page(fault.code, page, context))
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
    /// and says why its program has stopped. That is the `abend` which caused the restart, unless
    /// the task has to end anyway.
    fn stop_after_restart(&self, abend: Abend) -> Stop {
        // If the cause was a bug in the kernel's code for writing, it would only strike again.
        let written = if abend.is_external() { output::finish_writing(self) } else { Ok(()) };
        match written.and_then(|()| self.may_go_on()) {
            Ok(()) | Err(Stop::Abend(_)) => abend.into(),
            Err(stop) => stop,
        }
    }

    /// Clears up after any service that the task was in when its program stopped.
    fn leave_service(&self) {
        self.end_call();
        self.place.report.set(None);
        requests::withdraw(self.unit.id); // ENQ
        self.record.writing.effect.store(0, Release); // WTO
        question::close(self); // WTOR
    }
}
