//! The machine, in the terms of the `gdbstub` crate. A `support_` method says that a trait is there.

use super::cpus::Cpus;
use super::monitor::Monitor;
use super::registers::{Registers, S390x};
use super::runner::{Plan, Runner, Why};
use super::server::{Session, StopReason, print_reply, refusal};
use super::traps::Traps;
use crate::emulators::Config;
use crate::formats::Program;
use anyhow::{Error, Result};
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
use gdbstub::target::{Target, TargetResult};
use logic::cpus::{Cpu, CpuSet};

/// A machine that gdb can be connected to.
pub struct Debuggee {
    runner: Runner,
    monitor: Monitor,
    /// What is to happen now that gdb has resumed. The server pursues it.
    plan: Plan,
    /// The threads that gdb has named, in asking to continue.
    named: CpuSet,
    /// Whether gdb has passed back the signal for [`Why::Interruption`], so that it is handled.
    is_signal_passed: bool,
}

impl Debuggee {
    /// Starts the emulator and IPLs, as far as the kernel's first instruction.
    pub fn boot(config: &Config, program: &Program) -> Result<Self> {
        let mut cpus = Cpus::boot(config, program)?;
        let traps = Traps::new(&mut cpus, program)?;
        let ipl_cpu = Cpu::from_bits(config.ipl_cpu.into());
        Ok(Self {
            runner: Runner::new(cpus, traps, ipl_cpu),
            monitor: Monitor { selected: ipl_cpu },
            plan: Plan::Continue(CpuSet::ALL),
            named: CpuSet::NONE,
            is_signal_passed: false,
        })
    }
}

/// Threads are numbered from 1, and CPUs from 0.
fn thread_of(cpu: Cpu) -> Tid {
    Tid::MIN.saturating_add(cpu.index())
}

fn cpu_of(thread: Tid) -> Cpu {
    Cpu::from_bits(thread.get() as u64 - 1)
}

fn stop_reason((cpu, why): (Cpu, Why)) -> StopReason {
    let tid = thread_of(cpu);
    let signal = match why {
        Why::Breakpoint => return StopReason::SwBreak(tid),
        Why::Stepped | Why::Returned => Signal::SIGTRAP,
        // gdb says nothing of this signal. It lets the handler run, and then goes on with its step.
        Why::Interruption => Signal::SIGALRM,
        Why::NotRunning => Signal::SIGSTOP,
        Why::CtrlC => Signal::SIGINT,
    };
    StopReason::SignalWithThread { tid, signal }
}

impl Session for Debuggee {
    fn pursue(&mut self) -> Result<Option<StopReason>> {
        Ok(self.runner.pursue(self.plan)?.map(stop_reason))
    }

    fn interrupt(&mut self) -> Result<StopReason> {
        self.runner.ctrl_c().map(stop_reason)
    }

    fn take_output(&mut self) -> Vec<String> {
        std::mem::take(&mut self.runner.cpus.output)
    }
}

impl Target for Debuggee {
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

impl MultiThreadBase for Debuggee {
    fn read_registers(&mut self, registers: &mut Registers, thread: Tid) -> TargetResult<(), Self> {
        *registers = self.runner.cpus.registers(cpu_of(thread)).map_err(refusal)?;
        Ok(())
    }

    fn write_registers(&mut self, registers: &Registers, thread: Tid) -> TargetResult<(), Self> {
        let written = self.runner.cpus.set_registers(cpu_of(thread), registers);
        // The protocol has no room for a reason.
        written.inspect_err(|why| eprintln!("vs2mp: {why}")).map_err(refusal)
    }

    fn read_addrs(&mut self, at: u64, buffer: &mut [u8], thread: Tid) -> TargetResult<usize, Self> {
        self.runner.cpus.read(cpu_of(thread), at, buffer).map_err(refusal)
    }

    fn write_addrs(&mut self, at: u64, bytes: &[u8], thread: Tid) -> TargetResult<(), Self> {
        self.runner.cpus.write(cpu_of(thread), at, bytes).map_err(refusal)
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Result<()> {
        for cpu in self.runner.cpus.configured.iter() {
            list(thread_of(cpu));
        }
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }

    fn support_thread_extra_info(&mut self) -> Option<ThreadExtraInfoOps<'_, Self>> {
        Some(self)
    }
}

impl ThreadExtraInfo for Debuggee {
    fn thread_extra_info(&self, thread: Tid, buffer: &mut [u8]) -> Result<usize> {
        let cpu = cpu_of(thread);
        let state = if self.runner.cpus.running.contains(cpu) { "running" } else { "stopped" };
        let text = format!("{cpu}, {state}");
        let length = text.len().min(buffer.len());
        buffer[..length].copy_from_slice(&text.as_bytes()[..length]);
        Ok(length)
    }
}

impl MultiThreadResume for Debuggee {
    fn clear_resume_actions(&mut self) -> Result<()> {
        self.plan = Plan::Continue(CpuSet::ALL);
        self.named = CpuSet::NONE;
        Ok(())
    }

    fn set_resume_action_continue(&mut self, thread: Tid, _: Option<Signal>) -> Result<()> {
        self.named = self.named.with(cpu_of(thread));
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

impl MultiThreadSingleStep for Debuggee {
    fn set_resume_action_step(&mut self, thread: Tid, signal: Option<Signal>) -> Result<()> {
        self.plan = Plan::Step(cpu_of(thread), CpuSet::ALL);
        self.is_signal_passed = signal == Some(Signal::SIGALRM);
        Ok(())
    }
}

impl MultiThreadSchedulerLocking for Debuggee {
    /// Only the threads that were named may move.
    fn set_resume_action_scheduler_lock(&mut self) -> Result<()> {
        self.plan = match self.plan {
            Plan::Step(cpu, _) if self.is_signal_passed => Plan::Step(cpu, self.named.with(cpu)),
            Plan::Step(cpu, _) | Plan::StepAlone(cpu) => Plan::StepAlone(cpu),
            Plan::Continue(_) => Plan::Continue(self.named),
        };
        Ok(())
    }
}

impl Breakpoints for Debuggee {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for Debuggee {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        if !self.runner.traps.can_break_at(address) {
            eprintln!("vs2mp: no instruction of the kernel begins at {address:#x}");
            return Ok(false);
        }
        self.runner.traps.breakpoints.insert(address);
        Ok(true)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.runner.traps.breakpoints.remove(&address))
    }
}

impl MonitorCmd for Debuggee {
    fn handle_monitor_cmd(&mut self, line: &[u8], output: ConsoleOutput<'_>) -> Result<()> {
        print_reply(self.monitor.execute(&mut self.runner, &String::from_utf8_lossy(line)), output)
    }
}
