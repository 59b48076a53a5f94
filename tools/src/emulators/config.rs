//! What machine to run, and on which emulator.

use crate::emulators::{Failure, qemu};
use crate::host::Deadline;
use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use logic::cpus::MAX_CPUS;
use logic::policy::Policy;
use std::path::PathBuf;
use std::time::Duration;
use upper_logic::debug::Stops;
use upper_logic::disk::DRIVES;
use upper_logic::link::Carries;
use upper_logic::membership::Membership;

/// The least that Hercules 3.13 accepts. From there up, the kernel judges for itself.
const LEAST_STORAGE: u32 = 2;

#[derive(Args, Clone, Debug)]
pub struct Config {
    /// How many CPUs are online at IPL, 1 to 8
    #[arg(long, global = true, value_name = "N", default_value_t = Self::default().cpus)]
    pub cpus: u16,

    /// The CPU that does the IPL
    #[arg(long, global = true, value_name = "CPU", default_value_t = Self::default().ipl_cpu)]
    pub ipl_cpu: u16,

    /// The device that the kernel is loaded from
    #[arg(long, global = true, value_name = "DEVICE", value_enum)]
    #[arg(default_value_t = Self::default().ipl_from)]
    pub ipl_from: IplDevice,

    /// Main storage in megabytes, at least 4
    #[arg(long, global = true, value_name = "MB", default_value_t = Self::default().storage)]
    pub storage: u32,

    /// The size of the paging volume in megabytes, up to 1024; 0 for none
    #[arg(long, global = true, value_name = "MB", default_value_t = Self::default().paging)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=1024))]
    pub paging: u32,

    /// A volume from `vs2mp disk`, for the next drive from 0130 on [default: two scratch volumes]
    #[arg(long = "disk", global = true, value_name = "FILE")]
    pub disks: Vec<PathBuf>,

    /// A new file, for the 1403 printer at 000E to print to
    #[arg(long, global = true, value_name = "FILE")]
    pub printer: Option<PathBuf>,

    /// Add a 3270 console, which listens on this port of 127.0.0.1
    #[arg(long, global = true, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub tn3270: Option<u16>,

    /// Whose locks to use: vs2, or a model of the Model 65 MP's (m65) or the Model 67's (m67)
    #[arg(long, global = true, value_name = "NAME", default_value = "vs2", value_parser = policy)]
    pub policy: Policy,

    /// Where the kernel writes its messages
    #[arg(long, global = true, value_enum, default_value_t = Self::default().console)]
    pub console: Console,

    /// The emulator: Hercules 3.13 or Hyperion 4.x
    #[arg(long, global = true, value_name = "PATH", env = "VS2MP_HERCULES")]
    #[arg(default_value_os_t = Self::default().hercules)]
    pub hercules: PathBuf,

    /// Use QEMU instead, for run, demo and selftest. VS2MP_QEMU can name its program
    #[arg(long, global = true)]
    pub qemu: bool,

    /// On a host such as ARM, let Hercules use every core, although a lock can then fail
    #[arg(long, global = true)]
    pub allow_weak_order: bool,

    /// Set only by a complex, which has made the network private.
    #[arg(skip)]
    pub membership: Option<Membership>,

    /// What the link to the launcher is to carry for Linux programs.
    #[arg(skip)]
    pub link: Carries,

    /// When jobs are to stop, so that the launcher can look into them. They need the link for that.
    #[arg(skip)]
    pub stops: Stops,

    /// How long to wait for the IPL, or for one answer
    #[arg(long, global = true, value_name = "SECONDS")]
    #[arg(default_value_t = Self::default().timeout, value_parser = clap::value_parser!(u32).range(1..))]
    pub timeout: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Console {
    /// A 3215 printer-keyboard at 0009
    #[value(name = "3215")]
    Printer,
    /// The service processor's line mode
    Sclp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum IplDevice {
    /// The card reader at 000C
    Reader,
    /// A 9336 disk at 0110
    Disk,
}

fn policy(name: &str) -> Result<Policy, &'static str> {
    Policy::parse(name).ok_or("a policy is vs2, m65 or m67")
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cpus: 2,
            ipl_cpu: 0,
            ipl_from: IplDevice::Reader,
            storage: 64,
            paging: 512,
            disks: Vec::new(),
            printer: None,
            tn3270: None,
            policy: Policy::Vs2,
            console: Console::Printer,
            hercules: "hercules".into(),
            qemu: false,
            allow_weak_order: false,
            membership: None,
            link: Carries::Nothing,
            stops: Stops::Never,
            timeout: 60,
        }
    }
}

impl Config {
    /// Refuses a machine that the emulator cannot make.
    pub fn check(&self) -> Result<()> {
        let Self { cpus, ipl_cpu, storage, .. } = *self;
        ensure!(
            (1..=MAX_CPUS).contains(&cpus.into()),
            "a machine has 1 to {MAX_CPUS} CPUs, not {cpus}"
        );
        ensure!(ipl_cpu < cpus, "there is no CPU {ipl_cpu} to IPL: the last is CPU {}", cpus - 1);
        ensure!(
            storage >= LEAST_STORAGE,
            "{storage} MB is too little storage: the kernel needs at least 4 MB"
        );
        ensure!(self.disks.len() <= DRIVES, "a machine has at most {DRIVES} disks");
        if self.qemu { qemu::check(self) } else { Ok(()) }
    }

    /// Refuses `what` unless the emulator is Hercules.
    pub fn require_hercules(&self, what: &str) -> Result<()> {
        ensure!(!self.qemu, "{what} needs Hercules, and does not work with --qemu");
        Ok(())
    }

    pub fn emulator_name(&self) -> &'static str {
        if self.qemu { "QEMU" } else { "Hercules" }
    }

    /// The timeout, as a duration.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.timeout.into())
    }

    /// The end of a wait that starts now, and may last the timeout.
    pub(crate) fn deadline(&self) -> Deadline {
        Deadline::new(self.patience())
    }

    /// The error for a wait that has lasted the timeout.
    pub(crate) fn timeout_of(&self, awaited: &str) -> Failure {
        Failure::Timeout { awaited: awaited.to_owned(), seconds: self.timeout }
    }
}
