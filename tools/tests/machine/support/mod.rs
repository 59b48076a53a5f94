//! What the topics share.

mod breakpoint;
mod browser;
mod compiled;
mod plain;
mod process;
mod programs;
mod pty;
pub mod short_timeout;
pub mod timing;
mod toolchain;

pub use breakpoint::{break_in, code_within, first_within, held_cpu, is_busy};
pub use browser::{Browser, Point};
pub use compiled::{compiled, compiled_rust, compiled_with, compiled_with_musl};
pub use compiled::{is_hyperion, linux_test, musl_test, rust_test, vector_test};
pub use plain::{PlainHercules, documented_commands};
pub use process::{Outcome, Running, emulator_of, has_ended, launcher, run_script, shows_a_dump};
pub use programs::{built, copy_of_project, kernel_cargo};
pub use pty::in_terminal;
pub use toolchain::{find_rust_lld, linked_by_lld, toolchain_with};

use anyhow::{Context, Result, anyhow, ensure};
use libtest_mimic::{Completion, Trial};
use logic::message::ReturnCode;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, thread};
use vs2mp::features::stress::Harness;
use vs2mp::{Answer, Config, Image, Machine, Program, SHIPPED_ELF};

pub const CPU_COUNTS: [u16; 3] = [1, 2, 4];

/// Console lines that point the restart PSW at wait 015, a panic's, and press the restart key.
pub const CRASH: &str = "herc r 1A0=00020001800000000000000000000015\nherc restart\n";

/// How much of the transcript a failure shows.
const REPORT_LINES: usize = 80;

pub fn project_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("tools/ is in the project")
}

pub fn config(cpus: u16) -> Config {
    let hercules = env::var_os("VS2MP_HERCULES").map_or(Config::default().hercules, Into::into);
    // The most that a Model 158 MP could have. Only the tests of scale get more.
    Config { cpus, hercules, storage: 8, ..Config::default() }
}

pub fn test(name: impl Into<String>, body: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    skippable_test(name, || body().map(|()| Completion::Completed))
}

/// A test that may find that it cannot run here, and is then reported as ignored.
pub fn skippable_test(
    name: impl Into<String>,
    body: impl FnOnce() -> Result<Completion> + Send + 'static,
) -> Trial {
    let name = name.into();
    Trial::ignorable_test(name.clone(), || {
        timing::timed(name, body).map_err(|error| format!("{error:#}").into())
    })
}

/// A test that is given the shipped kernel, freshly booted.
pub fn machine_test(
    name: impl Into<String>,
    config: Config,
    body: impl FnOnce(&mut Machine) -> Result<()> + Send + 'static,
) -> Trial {
    test(name, move || with_machine(&config, &Image::shipped(), body))
}

/// Boots `image` for `body`, and adds the end of the transcript to any error.
pub fn with_machine<T>(
    config: &Config,
    image: &Image,
    body: impl FnOnce(&mut Machine) -> Result<T>,
) -> Result<T> {
    let mut machine = Machine::power_on(config, image, |_| ())?;
    machine.ipl(config.ipl_cpu).and_then(|()| body(&mut machine)).map_err(|error| {
        let lines: Vec<_> = machine.transcript().collect();
        let tail = &lines[lines.len().saturating_sub(REPORT_LINES)..];
        anyhow!("{error:#}\n--- transcript ---\n{}", tail.join("\n"))
    })
}

/// Boots the shipped kernel in a harness for `body`, and adds the end of the transcript to any error.
pub fn with_harness(config: &Config, body: impl FnOnce(&mut Harness) -> Result<()>) -> Result<()> {
    let mut harness = Harness::boot(config, &Program::from_elf(SHIPPED_ELF)?)?;
    body(&mut harness).map_err(|error| anyhow!("{error:#}\n{}", harness.last_words().join("\n")))
}

/// Runs a command that must end with `code` and say `text`.
pub fn expect(
    machine: &mut Machine,
    command: &str,
    code: ReturnCode,
    text: &str,
) -> Result<Answer> {
    let answer = machine.command(command)?;
    ensure!(answer.code == code, "'{command}' ended {:?}, not {code:?}", answer.code);
    ensure!(answer.contains(text), "'{command}' did not say '{text}'");
    Ok(answer)
}

pub fn verify(machine: &mut Machine) -> Result<()> {
    expect(machine, "VERIFY", ReturnCode::Ok, "VERIFY OK").map(drop)
}

/// Waits for a line with each of `texts`, in any order. [`Machine::wait_for`] would pass over
/// those that come before the one that it looks for.
pub fn wait_for_all(machine: &mut Machine, texts: &[&str]) -> Result<()> {
    let deadline = Instant::now() + machine.config().patience();
    let mut missing = texts.to_vec();
    while !missing.is_empty() {
        ensure!(Instant::now() < deadline, machine.timeout(&format!("{missing:?}")));
        let line = machine.wait_for("").with_context(|| format!("{missing:?} did not come"))?;
        missing.retain(|text| !line.to_string().contains(text));
    }
    Ok(())
}

/// Waits for something that gives no signal when it happens.
pub fn eventually(what: &str, patience: Duration, mut holds: impl FnMut() -> bool) -> Result<()> {
    let deadline = Instant::now() + patience;
    while !holds() {
        ensure!(Instant::now() < deadline, "waited {patience:?} for {what}");
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}
