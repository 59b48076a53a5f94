//! A job, in the terms of the `gdbstub` crate. A `support_` method says that a trait is there.

use super::job::{Halt, Job, Plan};
use crate::debugger::gdb::{
    Request, Session, StopReason, describe_registers, print_reply, refusal,
};
use crate::debugger::job::{describe_wait, name_of};
use crate::emulators::hercules::{self, CpuEffect};
use crate::features::submit::faults::Way;
use crate::formats::job::Symbols;
use anyhow::{Context, Error, Result, bail, ensure};
use clap::ValueEnum;
use gdbstub::arch::Arch;
use gdbstub::common::{Signal, Tid};
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::multithread::{
    MultiThreadBase, MultiThreadResume, MultiThreadResumeOps, MultiThreadSchedulerLocking,
    MultiThreadSchedulerLockingOps, MultiThreadSingleStep, MultiThreadSingleStepOps,
};
use gdbstub::target::ext::breakpoints::{
    Breakpoints, BreakpointsOps, SwBreakpoint, SwBreakpointOps,
};
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps};
use gdbstub::target::ext::thread_extra_info::{ThreadExtraInfo, ThreadExtraInfoOps};
use gdbstub::target::{Target, TargetError, TargetResult};
use logic::abend::Abend;
use std::sync::LazyLock;
use std::time::Duration;
use upper_logic::debug::Thread;
use upper_logic::job::Ending;

const HELP: &str = "\
monitor stop CPU      when you continue, stop that CPU under the job, and bring it back
monitor remove CPU    the same, but it loses its registers, so the job may be rolled back
monitor COMMAND       give the kernel an operator's command, such as D A
monitor herc COMMAND  give Hercules a command, as in: monitor herc cpu 1, monitor herc stop";

pub struct JobTarget<'a> {
    pub job: Job<'a>,
    symbols: Option<Symbols<'a>>,
    /// The threads that gdb has named, in asking to go on.
    named: Vec<u32>,
    /// The CPU that the user's Hercules commands act on.
    selected: u16,
}

pub enum S390x {}

impl Arch for S390x {
    type Usize = u64;
    type Registers = Registers;
    type BreakpointKind = usize;
    type RegId = ();

    fn target_description_xml() -> Option<&'static str> {
        static DESCRIPTION: LazyLock<String> = LazyLock::new(|| describe_registers(&[]));
        Some(&DESCRIPTION)
    }
}

/// Only its registers count.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Registers(Thread);

impl gdbstub::arch::Registers for Registers {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.0.address()
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        let Thread { psw, general, access, control, floating, .. } = &self.0;
        let first = psw.iter().chain(general).flat_map(|it| it.to_be_bytes());
        let words = access.iter().chain([control]).flat_map(|it| it.to_be_bytes());
        let last = floating.iter().flat_map(|it| it.to_be_bytes());
        first.chain(words).chain(last).map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, mut bytes: &[u8]) -> Result<(), ()> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], ()> {
            bytes.split_off(..N).and_then(|it| it.try_into().ok()).ok_or(())
        }
        let Thread { psw, general, access, control, floating, .. } = &mut self.0;
        for register in psw.iter_mut().chain(general) {
            *register = u64::from_be_bytes(take(&mut bytes)?);
        }
        for register in access.iter_mut().chain([control]) {
            *register = u32::from_be_bytes(take(&mut bytes)?);
        }
        for register in floating {
            *register = u64::from_be_bytes(take(&mut bytes)?);
        }
        Ok(())
    }
}

fn tid_of(id: u32) -> Tid {
    Tid::new(id as usize).unwrap_or(Tid::MIN)
}

fn id_of(thread: Tid) -> u32 {
    thread.get() as u32
}

/// The signal that Linux would have sent, in place of an abend.
fn signal_for(abend: Abend) -> Signal {
    match abend {
        Abend::PROTECTION | Abend::STACK_OVERFLOW => Signal::SIGSEGV,
        Abend::OPERATION | Abend::PRIVILEGED | Abend::SPECIFICATION => Signal::SIGILL,
        Abend::DATA | Abend::DIVIDE => Signal::SIGFPE,
        Abend::OUT_OF_TIME => Signal::SIGXCPU,
        Abend::ALARM => Signal::SIGALRM,
        Abend::SIGNALLED => Signal::SIGTERM,
        Abend::CANCELLED | Abend::CPU_FAILED | Abend::NO_CPU => Signal::SIGKILL,
        _ => Signal::SIGABRT,
    }
}

fn stop_reason(halt: Halt) -> StopReason {
    let signalled = |id, signal| StopReason::SignalWithThread { tid: tid_of(id), signal };
    match halt {
        Halt::Breakpoint(id) => StopReason::SwBreak(tid_of(id)),
        Halt::Trap(id) => signalled(id, Signal::SIGTRAP),
        Halt::Failure(id, abend) => signalled(id, signal_for(Abend(abend))),
        Halt::Interrupted(id) => signalled(id, Signal::SIGINT),
        Halt::Ended(Ending::Returned(code)) => StopReason::Exited(code.min(255) as u8),
        Halt::Ended(Ending::Abended(abend)) => StopReason::Terminated(signal_for(abend)),
    }
}

impl<'a> JobTarget<'a> {
    pub fn new(job: Job<'a>, symbols: Option<Symbols<'a>>) -> Self {
        Self { job, symbols, named: Vec::new(), selected: 0 }
    }

    fn thread(&self, thread: Tid) -> TargetResult<Thread, Self> {
        self.job.thread(id_of(thread)).cloned().ok_or(TargetError::NonFatal)
    }

    /// Carries out a `monitor` command, and returns the lines of its reply.
    fn monitor(&mut self, line: &str) -> Result<Vec<String>> {
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        let cpus = self.job.batch.machine.config().cpus;
        if let (Ok(way), Ok(cpu)) = (Way::from_str(verb, true), rest.trim().parse()) {
            ensure!(cpu < cpus, "the machine has no CPU {cpu}");
            ensure!(cpus > 1, "the job needs a second CPU, to carry on");
            self.job.cpus_to_fail.push((way, cpu));
            return Ok(vec![format!("CPU {cpu} will fail when you continue.")]);
        }
        let command = match Request::parse(line) {
            Request::Help => return Ok(vec![HELP.into()]),
            Request::ForHercules(command) => return self.for_hercules(command),
            Request::ForKernel(command) => command,
        };
        let answer = self.job.batch.machine.command(command)?;
        // The command may have ended the job.
        self.job.batch.attend(Duration::ZERO)?;
        Ok(answer.messages.iter().map(ToString::to_string).collect())
    }

    fn for_hercules(&mut self, command: &str) -> Result<Vec<String>> {
        match hercules::effect_on_cpus(command) {
            CpuEffect::TakesControl => {
                bail!("'{command}' would take the machine out of gdb's control")
            }
            CpuEffect::Select(cpu) => {
                self.selected = cpu.context("cpu takes an address from 0 to 7")?.address();
                Ok(Vec::new())
            }
            _ => self.job.batch.machine.order(self.selected, command),
        }
    }
}

impl Session for JobTarget<'_> {
    fn pursue(&mut self) -> Result<Option<StopReason>> {
        Ok(self.job.pursue()?.map(stop_reason))
    }

    fn interrupt(&mut self) -> Result<StopReason> {
        self.job.interrupt().map(stop_reason)
    }

    fn take_output(&mut self) -> Vec<String> {
        std::mem::take(&mut self.job.output)
    }
}

impl Target for JobTarget<'_> {
    type Arch = S390x;
    type Error = Error;

    fn base_ops(&mut self) -> BaseOps<'_, S390x, Error> {
        BaseOps::MultiThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadBase for JobTarget<'_> {
    fn read_registers(&mut self, registers: &mut Registers, thread: Tid) -> TargetResult<(), Self> {
        *registers = Registers(self.thread(thread)?);
        Ok(())
    }

    fn write_registers(&mut self, registers: &Registers, thread: Tid) -> TargetResult<(), Self> {
        let thread = Thread { unit: self.thread(thread)?.unit, ..registers.0.clone() };
        // The protocol has no room for a reason.
        self.job
            .set_registers(&thread)
            .inspect_err(|why| eprintln!("vs2mp: {why}"))
            .map_err(refusal)
    }

    fn read_addrs(&mut self, at: u64, buffer: &mut [u8], _: Tid) -> TargetResult<usize, Self> {
        let bytes = self.job.fetch(at, buffer.len()).map_err(refusal)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        if bytes.is_empty() { Err(TargetError::NonFatal) } else { Ok(bytes.len()) }
    }

    fn write_addrs(&mut self, at: u64, bytes: &[u8], _: Tid) -> TargetResult<(), Self> {
        self.job.store(at, bytes).map_err(refusal)
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Result<()> {
        self.job.threads.iter().for_each(|thread| list(tid_of(thread.identity.id)));
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

impl ThreadExtraInfo for JobTarget<'_> {
    fn thread_extra_info(&self, thread: Tid, buffer: &mut [u8]) -> Result<usize> {
        let Some(thread) = self.job.thread(id_of(thread)) else { return Ok(0) };
        let text = match describe_wait(thread, &self.job.threads, self.symbols.as_ref()) {
            Some(wait) => format!("{}, {wait}", name_of(thread)),
            None => name_of(thread),
        };
        let length = text.len().min(buffer.len());
        buffer[..length].copy_from_slice(&text.as_bytes()[..length]);
        Ok(length)
    }
}

// A signal that gdb passes back is the abend, which comes anyway.
impl MultiThreadResume for JobTarget<'_> {
    fn clear_resume_actions(&mut self) -> Result<()> {
        self.job.plan = Plan::default();
        self.named.clear();
        Ok(())
    }

    fn set_resume_action_continue(&mut self, thread: Tid, _: Option<Signal>) -> Result<()> {
        self.named.push(id_of(thread));
        Ok(())
    }

    fn resume(&mut self) -> Result<()> {
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadSingleStep for JobTarget<'_> {
    fn set_resume_action_step(&mut self, thread: Tid, _: Option<Signal>) -> Result<()> {
        self.job.plan.step = Some(id_of(thread));
        self.named.push(id_of(thread));
        Ok(())
    }
}

impl MultiThreadSchedulerLocking for JobTarget<'_> {
    /// Only the threads that were named may move. gdb names several only if it means all.
    fn set_resume_action_scheduler_lock(&mut self) -> Result<()> {
        if let [only] = self.named[..] {
            self.job.plan.alone = Some(only);
        }
        Ok(())
    }
}

impl Breakpoints for JobTarget<'_> {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for JobTarget<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        let has_code =
            address.is_multiple_of(2) && self.job.fetch(address, 2).map_err(refusal)?.len() == 2;
        if has_code {
            self.job.breakpoints.insert(address);
        }
        Ok(has_code)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.job.breakpoints.remove(&address))
    }
}

impl MonitorCmd for JobTarget<'_> {
    fn handle_monitor_cmd(&mut self, line: &[u8], output: ConsoleOutput<'_>) -> Result<()> {
        print_reply(self.monitor(String::from_utf8_lossy(line).trim()), output)
    }
}
