//! The subcommands that look into the kernel, measure it or try it. The first `make demo` builds the
//! command without them, as they are half of its code.

use crate::Options;
use anyhow::{Result, ensure};
use clap::Subcommand;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use vs2mp::features::console::{self, Screen, Session, script};
use vs2mp::features::dump::{self, Dumper};
use vs2mp::features::stress::{chaos, sweep};
use vs2mp::features::{Exit, bench, gdb, images, selftest, trace, walk};
use vs2mp::{Config, Image, Program};

#[derive(Subcommand)]
pub enum Instrument {
    /// Step through IPL, a lock, a race, a CPU's death or the clocks, and break it anywhere
    Step(walk::Options),
    /// Debug the kernel or a job of yours with gdb, from its first instruction
    Gdb(gdb::Options),
    /// Draw what each CPU did in a demo or a job, as a web page
    Trace(trace::Options),
    /// Format a dump, or make one
    Dump(dump::Options),
    /// Measure the kernel beside Linux and the emulator's floor
    Bench(bench::command::Options),
    /// Run one workload under the locks of VS2 and of its two predecessors (modelled)
    Compare(bench::compare::Options),
    /// Make CPUs fail, leave and return at random, under load
    Chaos(chaos::command::Options),
    /// Make a CPU fail at each instruction that the workloads, or a job of yours, make the kernel execute
    Sweep(sweep::command::Options),
    /// Compare the emulator's SIGP, prefixing, interlocks and clocks with z/Architecture, as TAP
    Selftest,
    /// Write the kernel as vs2mp.elf, .deck (IPL cards), .ipl (a disk) and .img (flat), with
    /// vs2mp.milestones; and the self-test as selftest.deck and .img
    Images {
        /// Where to put them
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
}

impl Instrument {
    /// Refuses a machine that it cannot work on.
    pub fn check(&self, config: &Config) -> Result<()> {
        match self {
            Self::Step(walk) => walk.check(config),
            Self::Trace(what) => what.check(config),
            _ => Ok(()),
        }
    }

    pub fn is_selftest(&self) -> bool {
        matches!(self, Self::Selftest)
    }

    pub fn traces_a_job(&self) -> bool {
        matches!(self, Self::Trace(what) if !what.is_demo())
    }

    pub fn suits_the_core(&self) -> bool {
        match self {
            Self::Gdb(how) => !how.has_job(),
            _ => {
                matches!(self, Self::Step(_) | Self::Trace(_) | Self::Dump(_) | Self::Images { .. })
            }
        }
    }

    pub fn starts_a_machine(&self) -> bool {
        !matches!(self, Self::Images { .. } | Self::Dump(dump::Options { file: Some(_), .. }))
    }

    pub fn run(
        &self,
        options: &Options,
        elf: &[u8],
        image: &Image,
        screen: &Screen,
    ) -> Result<Exit> {
        let config = &options.config;
        let dumper = Dumper { elf, place: &options.dumps };
        match self {
            Self::Dump(what @ dump::Options { file: Some(file), .. }) => {
                dump::format(file, elf, image, what)
            }
            Self::Dump(what) => {
                ensure!(
                    !io::stdin().is_terminal(),
                    "name a dump, or pipe in a script; at the console, type dump"
                );
                let config = &console::machine_for(config);
                let file = script::run_and_dump(
                    Session::new(console::boot(config, image, screen, dumper)?, screen, dumper),
                    screen,
                )?;
                dump::format(&file, elf, image, what)
            }
            Self::Step(which) => walk::run(config, dumper, which),
            Self::Gdb(how) => gdb::run(config, elf, options.kernel.is_none(), how),
            Self::Trace(what) => trace::run(config, &Program::from_elf(elf)?, what, screen, dumper),
            Self::Bench(how) => bench::command::run(config, elf, how),
            Self::Compare(how) => bench::compare::run(config, elf, how),
            Self::Chaos(how) => chaos::command::run(config, &Program::from_elf(elf)?, how),
            Self::Sweep(how) => sweep::command::run(config, elf, how, options.verbose),
            Self::Selftest => selftest::command::run(config, screen),
            Self::Images { folder } => images::run(folder, elf, image),
        }
    }
}
