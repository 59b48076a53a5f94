//! Instructions that the emulator gets wrong, or lacks.

use crate::jobs::nothing_is_left;
use crate::support::{Outcome, config, expect, launcher, linux_test, project_root, with_machine};
use anyhow::{Result, anyhow, ensure};
use libtest_mimic::Trial;
use logic::message::{Id, ReturnCode};
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use vs2mp::job::JobOptions;
use vs2mp::{Config, Image, Machine};

const FOLDER: &str = "tools/tests/machine/instructions";

/// A source file in that folder, and the compiler's options.
type Build = (&'static str, &'static str);
const CASES: Build = ("cases.c", "-O2");
const NO_TABLES: Build = ("cases.c", "-O2 -s -fno-asynchronous-unwind-tables");
const UNOPTIMIZED: Build = ("cases.c", "-O0 -s -fno-asynchronous-unwind-tables -fno-pie");
const BARE: Build = ("bare.c", "-O2 -s -fno-asynchronous-unwind-tables -nostdlib");
const COMPARE: Build = ("compare.c", "-O2");

/// What Hyperion 4.9 itself gets wrong for some operands. docs/instructions.md says how.
const WRONG_ON_HYPERION: &str = "sla slak meebr debr deb ledbr lexbr maeb mseb maebr msebr fixbra \
    ledbra lexbra cfebra cgebra clgebr cfdbra cgdbra clgdbr cfxbra \
    cgxbra clgxbr";

pub fn tests() -> Vec<Trial> {
    vec![
        linux_test("instructions::all_give_the_architectures_results", comparison),
        linux_test("instructions::code_is_mended_and_data_is_not", || {
            let messages = usize::from(!is_hyperion()?);
            for build in [CASES, NO_TABLES, UNOPTIMIZED] {
                let outcome = submit(build, &["--", "right"])?;
                outcome.is(0, &[])?;
                outcome.has(messages, "VMP096I")?;
            }
            Ok(())
        }),
        linux_test("instructions::a_fence_keeps_the_order", || case("dekker")?.is(0, &[])),
        linux_test("instructions::interlocked_updates", || case("interlocks")?.is(0, &[])),
        linux_test("instructions::operands_are_paged_in", || {
            submit(CASES, &["--storage", "4", "--", "pages", "3"])?.is(0, &[])
        }),
        linux_test("instructions::program_checks", || {
            case("nowhere")?.is(125, &["abend 0C4", "near 5008", "is in with_operand"])?;
            let outcome = case("inexact")?;
            outcome.has(1, "the first is exact")?;
            outcome.is(125, &["abend 0C7", "floating-point inexact result"])
        }),
        linux_test("instructions::one_that_is_missing_is_named", missing),
        linux_test("instructions::in_a_job_for_vs2", || {
            // The second leaves a V=R job no heap, so the search has to work in its stack.
            for options in [&["--real"][..], &["--real", "--stack", "512K"], &["--storage", "4"]] {
                submit(BARE, options)?.is(0, &[])?;
            }
            Ok(())
        }),
        linux_test("instructions::while_cpus_fail", || {
            with_machine(&Config { storage: 4, ..config(2) }, &Image::shipped(), while_cpus_fail)
        }),
    ]
}

/// The path of the program, which is compiled when it is first asked for.
fn program(build: Build) -> Result<String> {
    static DONE: Mutex<BTreeSet<Build>> = Mutex::new(BTreeSet::new());
    let (source, options) = build;
    let name = source.replace(".c", &options.replace([' ', '-'], ""));
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let mut done = DONE.lock().unwrap();
    if !done.contains(&build) {
        let mut compiler = Command::new("s390x-linux-gnu-gcc");
        compiler.current_dir(project_root()).args(["-march=z196", "-static"]);
        compiler.args(options.split(' ')).arg(format!("{FOLDER}/{source}"));
        let run = compiler.args(["-lm", "-o"]).arg(&path).output()?;
        ensure!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
        done.insert(build);
    }
    Ok(path.to_string_lossy().into_owned())
}

fn submit(build: Build, options: &[&str]) -> Result<Outcome> {
    Outcome::of(launcher(&[&["submit", &program(build)?], options].concat()))
}

fn case(name: &str) -> Result<Outcome> {
    submit(CASES, &["--", name])
}

fn is_hyperion() -> Result<bool> {
    let machine = Machine::power_on(&config(1), &Image::shipped(), |_| ())?;
    Ok(!machine.transcript().any(|line| line.contains("Hercules Version 3.")))
}

fn comparison() -> Result<()> {
    let outcome = submit(COMPARE, &[])?;
    outcome.is(0, &[])?;
    let actual: BTreeSet<_> = outcome.output.lines().collect();
    let excused = if is_hyperion()? { WRONG_ON_HYPERION } else { "" };
    let wrong: Vec<_> = include_str!("compare.txt")
        .split_whitespace()
        .filter(|digest| !actual.contains(digest))
        .filter_map(|digest| digest.split('=').next())
        .filter(|mnemonic| !excused.split_whitespace().any(|it| it == *mnemonic))
        .collect();
    ensure!(wrong.is_empty(), "these give other results: {wrong:?}");
    Ok(())
}

fn missing() -> Result<()> {
    let nonsense = case("nonsense")?;
    nonsense.is(125, &["abend 0C1"])?;
    nonsense.has(0, "VMP097E")?;
    if is_hyperion()? {
        return ["decimal", "z13"].into_iter().try_for_each(|name| case(name)?.is(0, &[]));
    }
    let decimal = case("decimal")?;
    decimal.is(125, &["VMP097E", "this emulator lacks", "PFPO", "abend 0C1"])?;
    decimal.has(0, "newer machine")?;
    for name in ["vector", "z13"] {
        let what = format!("lacks the {name} instruction");
        case(name)?
            .is(125, &["VMP097E", &what, "newer machine", "Hyperion", "z196", "abend 0C1"])?;
    }
    Ok(())
}

/// The job spends most of its time in the kernel's code for its traps, so that is where CPUs fail.
fn while_cpus_fail(machine: &mut Machine) -> Result<()> {
    let is_mended = !is_hyperion()?;
    let messages = machine.subscribe();
    let arguments = vec!["long".to_owned()];
    let options = JobOptions { arguments, restart: true, time: 0, ..JobOptions::default() };
    let deck = options.deck_from(Path::new(&program(BARE)?))?;
    let job = machine.submit(&deck)?.map_err(|why| anyhow!("{why}"))?;

    // Each CPU is removed in turn, and the job is loaded again if it was there. Then they are stopped.
    let mut said = Vec::new();
    let mut failures = 0;
    while !said.contains(&Id::JobEnded) {
        let cpu = failures % 2;
        machine.order(cpu, if failures < 2 { "cf off" } else { "stop" })?;
        machine.wait_for("IEA858I")?;
        if failures < 2 {
            machine.order(cpu, "cf on")?;
        }
        expect(machine, &format!("V CPU({cpu}),ONLINE"), ReturnCode::Ok, "")?;
        failures += 1;
        for message in messages.try_iter().filter(|it| it.text.starts_with(&job)) {
            ensure!(message.id != Id::JobEnded || message.text.ends_with("RC=0"), "{message}");
            said.push(message.id);
        }
    }
    let told = said.iter().filter(|&&id| id == Id::Mended).count();
    ensure!(told == usize::from(is_mended), "{said:?}");
    nothing_is_left(machine)
}
