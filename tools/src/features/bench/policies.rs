//! One workload under each policy of locking: the comparison in IBM's paper, measured.

use super::kernel::{ledger_pace, obey};
use super::{Kernel, Samples};
use crate::emulators::{Config, Failure};
use crate::formats::Program;
use crate::machine::Machine;
use anyhow::{Context, Result, bail};
use logic::message::ReturnCode;
use logic::policy::Policy;
use logic::wait::WaitCode;
use std::thread;
use std::time::Duration;

/// The functions in which a CPU waits for one of VS2's locks.
const SPINS: [&str; 2] = ["RawLock::spin", "window::Spin::turn"];
/// The one in which it waits for a predecessor's. Most of that time goes in a function that also
/// obtains a free lock, so this spin is known by the return address, and not by the PSW.
const BLIND_SPIN: &str = "policy::spin_blind";
const RETURN_REGISTER: usize = 14;

/// What LEDGER did under one policy. Each round adds a sample to the shares.
pub struct Trial {
    pub policy: Policy,
    pub transfers_a_second: Samples,
    /// Per cent of all CPUs' time.
    pub spinning: Samples,
    pub disabled: Samples,
    /// What came of the death of a lock's holder, each time.
    pub recovered: u32,
    pub stuck: u32,
}

impl Trial {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            transfers_a_second: Samples::default(),
            spinning: Samples::default(),
            disabled: Samples::default(),
            recovered: 0,
            stuck: 0,
        }
    }

    /// Measures throughput undisturbed, then takes so many `looks` at the CPUs, then kills a holder.
    pub fn add_round(&mut self, kernel: &Kernel, program: &Program, looks: u32) -> Result<()> {
        let config = Config { policy: self.policy, ..kernel.config.clone() };
        let mut machine = Machine::boot(&config, kernel.image)?;
        obey(&mut machine, "S LEDGER")?;
        for _ in 0..kernel.samples {
            self.transfers_a_second.extend([1e6 / ledger_pace(&mut machine, 2 * kernel.window)?]);
        }

        let function_at = |address| program.function_at(address).map_or("", |it| &it.name);
        let mut spinning = 0;
        let mut disabled = 0;
        for look in 0..looks {
            thread::sleep(Duration::from_micros(500));
            let status = machine.status(look as u16 % config.cpus)?.context("a CPU has gone")?;
            // The CPU runs on between the two readings, so each is a sample of its own.
            let function = function_at(status.psw.address());
            let caller = function_at(status.registers[RETURN_REGISTER]);
            spinning += u32::from(SPINS.iter().any(|spin| function.contains(spin)));
            spinning += u32::from(caller.contains(BLIND_SPIN));
            disabled += u32::from(!status.psw.is_enabled());
        }
        let share = |count| [100.0 * f64::from(count) / f64::from(looks)];
        self.spinning.extend(share(spinning));
        self.disabled.extend(share(disabled));

        match machine.command("DEMO FAILOVER,CPU=1") {
            Ok(answer) if answer.code == ReturnCode::Ok => self.recovered += 1,
            Ok(answer) => bail!("{}: FAILOVER did not pass: {:?}", self.policy, answer.messages),
            Err(error) if error.downcast_ref() == Some(&Failure::Wait(WaitCode::EndlessSpin)) => {
                self.stuck += 1
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
