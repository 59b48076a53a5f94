//! The answers to VARY CPU.

use super::command::Decision;
use crate::answer;
use crate::cpu;
use crate::vary_cpu::{self, VaryError};
use logic::command::Vary;
use logic::cpus::Cpu;
use logic::dispatch::Refusal;
use logic::message::ReturnCode;

/// Brings `cpu` online or takes it offline, and tells the operator how that went.
pub fn cpu(cpu: Cpu, way: Vary) -> ReturnCode {
    let result = match way {
        Vary::Online if has_come_and_gone(cpu) => {
            return answer!(Refused, NoAnswer, "{cpu} stays offline: it failed as it came online");
        }
        Vary::Online => vary_cpu::online(cpu),
        Vary::Offline => vary_cpu::offline(cpu),
        Vary::Force => vary_cpu::force_offline(cpu),
    };
    match result {
        Ok(()) if way == Vary::Online => answer!(Ok, Online, "{cpu} is online"),
        Ok(()) => answer!(Ok, Offline, "{cpu} is offline"),
        Err(VaryError::Refused(why @ Refusal::LastCpu)) => {
            answer!(Refused, LastCpu, "{cpu} stays online: {why}")
        }
        Err(VaryError::Refused(why)) => answer!(Refused, BoundWork, "{cpu} stays online: {why}"),
        Err(why @ VaryError::StillBusy) => {
            answer!(Refused, VaryRefused, "{cpu} cannot be varied: {why}")
        }
        Err(why) => answer!(Refused, NoAnswer, "{cpu} stays offline: {why}"),
    }
}

/// Whether this command has started `cpu` already, and the CPU has failed since.
fn has_come_and_gone(cpu: Cpu) -> bool {
    static STARTS_BEFORE: Decision = Decision::new();
    let starts = || u64::from(cpu::starts(cpu));
    let has_come = STARTS_BEFORE.make(starts) != starts();
    has_come && (!cpu::online().contains(cpu) || cpu::has_halted(cpu))
}
