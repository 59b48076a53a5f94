//! Taking a harness's whole system down and up again: IPL, and QUIESCE.

use super::Harness;
use crate::formats::Program;
use anyhow::{Result, ensure};
use logic::cpus::CpuSet;
use logic::wait::WaitCode;
use std::time::{Duration, Instant};

/// How often the operator looks whether a quiesced system is waiting for the restart key.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

impl Harness {
    /// IPLs again, and holds CPU 0 when it has just restarted CPU 1. Before that, there is no survivor.
    pub(super) fn ipl_as_far_as_the_peer(&mut self, program: &Program) -> Result<()> {
        let start_of = |name| anyhow::Ok(program.code_of(name)?.start);
        self.machine.stop_all()?;
        self.forget();
        self.latecomers.clear();
        self.errors_reported = 0;
        self.set_breakpoint(start_of("supervisor::vary_cpu::start")?, 0)?;
        self.machine.begin_ipl(0)?;
        self.expect("the IPL", Self::is_at_breakpoint)?;
        self.await_held(0)?;
        // The peer must not take the held CPU for dead.
        self.recover_only(CpuSet::NONE)?;
        self.set_breakpoint(start_of("supervisor::vary_cpu::await_arrival")?, 0)?;
        self.start(0)?;
        self.expect("the peer's restart", Self::is_at_breakpoint)?;
        self.remove_breakpoint()?;
        self.hold_in_the_ordinary_way(0)?;
        // The peer is up once it is waiting for work.
        let deadline = self.machine.deadline();
        while !self.machine.psw(1)?.is_some_and(|psw| psw.is_wait()) {
            ensure!(!deadline.has_run_out(), self.machine.timeout("the peer to come up"));
        }
        Ok(())
    }

    /// While a QUIESCE is under way, presses the restart key whenever all the live CPUs wait for it.
    pub(super) fn resume_if_quiesced(&mut self) -> Result<()> {
        if self.machine.unanswered() != Some("QUIESCE") || self.last_look.elapsed() < LOOK_AGAIN {
            return Ok(());
        }
        let is_live = |cpu: &u16| Some(*cpu) != self.victim && !self.gone.contains(cpu);
        let live: Vec<_> = (0..self.machine.config().cpus).filter(is_live).collect();
        let mut are_all_waiting = true;
        for &cpu in &live {
            let address = self.machine.psw(cpu)?.map(|psw| psw.address());
            are_all_waiting &= address == Some(WaitCode::Quiesced as u64);
        }
        if are_all_waiting {
            self.press_restart(live[0])?;
        }
        self.last_look = Instant::now();
        Ok(())
    }
}
