//! The faults that chaos inflicts. Some strike a CPU, and some reconfigure devices or storage.
//!
//! A disk is detached only between operations, since Hercules could otherwise crash.

use crate::features::stress::Harness;
use crate::formats::{Fact, Program};
use anyhow::{Context, Result, ensure};
use logic::message::Id;
use std::fmt;

/// A fault of either kind, as the report counts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Stop,
    Remove,
    /// Two CPUs, each stopped or removed, with no wait for recovery in between.
    TwoAtOnce,
    /// DEMO FAILOVER: a check-stop in mid-transfer, beside the workload.
    CheckStop,
    Force,
    RestartKey,
    VaryOffline,
    /// A path to the job's disk is detached, and attached again after the next fault.
    Detach,
    VaryPath,
    Swap,
    VaryStorage,
    /// A CPU is stopped, and started again before, during or after its fence.
    StopAndStart,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Stop => "stop",
            Self::StopAndStart => "stop, then start",
            Self::Remove => "cf off",
            Self::TwoAtOnce => "two at once",
            Self::CheckStop => "check-stop",
            Self::Force => "OFFLINE,FORCE",
            Self::RestartKey => "restart key",
            Self::VaryOffline => "OFFLINE",
            Self::Detach => "detach",
            Self::VaryPath => "V PATH",
            Self::Swap => "SWAP",
            Self::VaryStorage => "V STOR",
        })
    }
}

/// A fault that strikes a CPU. [`Fault`] says what each is.
#[derive(Clone, Copy)]
pub(super) enum CpuFault {
    Stop,
    Remove,
    TwoAtOnce,
    CheckStop,
    Force,
    RestartKey,
    VaryOffline,
    StopAndStart,
}

impl CpuFault {
    pub fn kind(self) -> Fault {
        match self {
            Self::Stop => Fault::Stop,
            Self::Remove => Fault::Remove,
            Self::TwoAtOnce => Fault::TwoAtOnce,
            Self::CheckStop => Fault::CheckStop,
            Self::Force => Fault::Force,
            Self::RestartKey => Fault::RestartKey,
            Self::VaryOffline => Fault::VaryOffline,
            Self::StopAndStart => Fault::StopAndStart,
        }
    }
}

/// A change to the devices or storage, which stays in force during the next CPU fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reconfiguration {
    Detach { path: u16 },
    VaryPath { path: u16 },
    Swap,
    VaryStorage,
}

impl Reconfiguration {
    pub fn kind(self) -> Fault {
        match self {
            Self::Detach { .. } => Fault::Detach,
            Self::VaryPath { .. } => Fault::VaryPath,
            Self::Swap => Fault::Swap,
            Self::VaryStorage => Fault::VaryStorage,
        }
    }

    pub fn apply(self, harness: &mut Harness, program: &Program) -> Result<()> {
        match self {
            Self::Detach { path } => harness.detach(path, program),
            Self::VaryPath { path } => vary_path(harness, path, "OFFLINE"),
            Self::Swap => obey(harness, "SWAP 0130,0131"),
            Self::VaryStorage => vary_storage(harness, "OFFLINE"),
        }
    }

    pub fn undo(self, harness: &mut Harness) -> Result<()> {
        match self {
            Self::Detach { path } => {
                harness.machine.attach(path, path)?;
                harness.expect(&format!("{path:04X} has been attached"), |harness| {
                    harness.facts().any(|fact| fact == Fact::Attached { device: path })
                })?;
                vary_path(harness, path, "ONLINE")
            }
            Self::VaryPath { path } => vary_path(harness, path, "ONLINE"),
            Self::Swap => obey(harness, "SWAP 0131,0130"),
            Self::VaryStorage => vary_storage(harness, "ONLINE"),
        }
    }
}

fn vary_path(harness: &mut Harness, path: u16, way: &str) -> Result<()> {
    obey(harness, &format!("V PATH({path:04X}),{way}"))
}

fn vary_storage(harness: &mut Harness, way: &str) -> Result<()> {
    let range = harness.storage_ranges.first().context("the machine has no storage to vary")?;
    obey(harness, &format!("V STOR({range}),{way}"))
}

/// Gives a command that reconfigures. It is an error if the kernel refuses.
fn obey(harness: &mut Harness, command: &str) -> Result<()> {
    let good =
        [Id::PathOnline, Id::PathOffline, Id::Swapped, Id::StorageOnline, Id::StorageOffline];
    let bad = [Id::DeviceRefused, Id::LastPath, Id::NoSuchPath, Id::StorageNeeded];
    let answer = harness.ask(command, &[&good[..], &bad].concat())?;
    ensure!(good.contains(&answer.id), "{answer}");
    Ok(())
}
