//! Instructions that the emulator gets wrong, or lacks.

use crate::jobs::nothing_is_left;
use crate::support::{
    Outcome, compiled_with, compiled_with_musl, config, expect, is_hyperion, launcher, linux_test,
    musl_test, with_machine,
};
use anyhow::{Result, anyhow, ensure};
use libtest_mimic::Trial;
use logic::message::{Id, ReturnCode};
use std::collections::BTreeSet;
use std::path::Path;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Image, Machine};

/// A source file, and the compiler's options.
type Build = (&'static str, &'static str);
const CASES: Build = ("tools/tests/machine/instructions/cases.c", "");
const NO_TABLES: Build = (CASES.0, "-s -fno-asynchronous-unwind-tables");
const UNOPTIMIZED: Build = (CASES.0, "-O0 -s -fno-asynchronous-unwind-tables -fno-pie");
const BARE: Build =
    ("tools/tests/machine/instructions/bare.c", "-s -fno-asynchronous-unwind-tables -nostdlib");
const ROUNDING: &str = "tools/tests/machine/instructions/rounding.c";
const COMPARE: Build = ("tools/tests/machine/instructions/compare.c", "");

/// What Hyperion 4.9 itself gets wrong for some operands. docs/instructions.md says how.
const WRONG_ON_HYPERION: &str =
    "sla slak fixbra cfebra cgebra clgebr cfdbra cgdbra clgdbr cfxbra cgxbra clgxbr";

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
        linux_test("instructions::rounding_holds_at_the_ends_of_a_range", rounding),
        musl_test("instructions::rounding_holds_with_musl", || {
            Outcome::of(launcher(&["submit", &compiled_with_musl(ROUNDING)?]))?.is(0, &[])
        }),
        linux_test("instructions::new_code_is_right_or_is_refused", new_code),
        linux_test("instructions::a_thread_can_have_an_executable_stack", || {
            submit((CASES.0, "-Wl,-z,execstack"), &["--", "halves"])?.is(0, &[])
        }),
        linux_test("instructions::a_pair_is_swapped_whole", || case("halves")?.is(0, &[])),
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

fn program((source, options): Build) -> Result<String> {
    let options = ["-march=z196", "-O2"].into_iter().chain(options.split_whitespace());
    compiled_with(source, &options.collect::<Vec<_>>())
}

fn submit(build: Build, options: &[&str]) -> Result<Outcome> {
    Outcome::of(launcher(&[&["submit", &program(build)?], options].concat()))
}

fn case(name: &str) -> Result<Outcome> {
    submit(CASES, &["--", name])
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

fn rounding() -> Result<()> {
    let (mut builds, mut exceptions) = (vec!["-frounding-math"], vec!["overflow"]);
    if is_hyperion()? {
        // 3.13 does not trap an underflow that is exact.
        exceptions.push("underflow");
        builds.extend(["-O3 -march=z13", "-O3 -march=z14"]);
    }
    for options in builds {
        submit((ROUNDING, options), &[])?.is(0, &[])?;
        for exception in &exceptions {
            let trapped = submit((ROUNDING, options), &["--", exception])?;
            trapped.is(125, &["abend 0C7", &format!("floating-point {exception}")])?;
        }
    }
    Ok(())
}

fn new_code() -> Result<()> {
    let generate = |how| submit(CASES, &["--", "generate", how]);
    generate("sound")?.is(0, &[])?;
    let (mapped, writable, faulty) =
        (generate("mapped")?, generate("writable")?, generate("faulty")?);
    if is_hyperion()? {
        mapped.has(0, "refused")?;
        return [mapped, writable, faulty].iter().try_for_each(|outcome| outcome.is(0, &[]));
    }
    mapped.is(0, &["VMP097E"])?;
    mapped.has(2, "refused: Permission denied")?;
    mapped.has(1, "both writable and executable")?;
    writable.is(125, &["both writable and executable", "Hyperion", "abend EC9"])?;
    faulty.is(125, &["a doubtful instruction, at", "Hyperion", "abend EC9"])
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
    let options = JobOptions { arguments, time: 0, ..JobOptions::default() };
    let deck = options.deck_from(Path::new(&program(BARE)?))?;
    let job = machine.submit(&deck)?.map_err(|why| anyhow!("{why}"))?;

    // Each CPU is removed in turn, and the job is rolled back if it was there. Then they are stopped.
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
