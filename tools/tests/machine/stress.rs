//! Samples of the sweep and of chaos, whose full runs have targets of their own.

use crate::support::{Outcome, built, config, launcher, skippable_test, test, with_harness};
use anyhow::{Context, Result, ensure};
use libtest_mimic::{Completion, Trial};
use logic::cpus::CpuSet;
use std::fs;
use std::time::Duration;
use vs2mp::features::stress::sweep::{Sweep, Verdict};
use vs2mp::features::stress::workload::{Action, Step, WORKLOADS};
use vs2mp::features::stress::{Fate, Harness};
use vs2mp::{Program, SHIPPED_ELF};

fn run(line: &str) -> Result<Outcome> {
    Outcome::of(launcher(&line.split(' ').collect::<Vec<_>>()))
}

pub fn tests() -> Vec<Trial> {
    let sample = |name: &str, options: &str| {
        let line = format!("sweep --timeout 15 --seed 1974 {options}");
        test(format!("stress::sweep::{name}"), move || run(&line)?.is(0, &["TOTAL"]))
    };
    // The other workloads are slow to trace. `make test-sweep` has a sample of every one.
    vec![
        sample("ledger", "--workload ledger --sample 60"),
        sample("partners", "--workload partners --sample 30"),
        sample("oracle", "--workload oracle --sample 40 --workers 4"),
        sample("io", "--workload io --sample 30"),
        sample("linux", "--workload linux --sample 10"),
        sample("linux_rollback", "--workload linux-rollback --function rollback --sample 20"),
        sample("linux_chain", "--workload linux-chain --function linux:: --sample 4"),
        sample("files", "--workload files --function files --sample 10"),
        sample("debugged", "--workload debugged --function jobs:: --sample 10"),
        sample("fence", "--workload fence --sample 30"),
        test("stress::sweep::is_surveyed_and_resumed", is_surveyed_and_resumed),
        sample(
            "the_recovering_cpu_dies",
            "--workload recovery --function supervisor::cpu:: --sample 40",
        ),
        test("stress::sweep::finds_and_replays_a_planted_bug", finds_a_planted_bug),
        test("stress::sweep::refuses_what_is_not_there", || {
            run("sweep --at 10001")?.is(3, &["no instruction of the kernel begins at 10001"])?;
            run("sweep --plant nothing")?.is(3, &["no function 'nothing'"])
        }),
        skippable_test("stress::sweep::a_cpu_that_is_let_pass_has_no_stale_tlb", lets_cpus_pass),
        test("stress::sweep::a_cpu_that_comes_as_a_breakpoint_is_removed_goes_on", || {
            with_harness(&config(2), comes_too_late)
        }),
        test("stress::sweep::a_cpu_fails_again_in_one_step", fails_again),
        test("stress::sweep::a_users_job", a_users_job),
        test("stress::sweep::tells_where_a_users_job_goes_wrong", a_users_job_goes_wrong),
        test("stress::chaos", || {
            run("chaos --cpus 4 --storage 12 --seed 1974 --faults 150")?
                .is(0, &["VERIFY OK after 150"])
        }),
        test("stress::a_demos_failed_checks_are_named", failed_checks_are_named),
    ]
}

fn is_surveyed_and_resumed() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let journal = folder.path().join("journal");
    let sweep = |options: &str| {
        let mut command =
            launcher(&["sweep", "--timeout", "15", "--workload", "real", "--journal"]);
        command.arg(&journal).args(options.split(' '));
        Outcome::of(command)
    };
    let survey = sweep("--survey")?;
    survey.is(0, &["This is build ", "Tracing", "jes3::", "% supervisor", "reached "])?;
    ensure!(!survey.output.contains("demos::"), "the demos are counted");

    // Every job runs the same instructions to read its ELF header, so a CPU is sure to come to them.
    let sample = "--function upper_logic::elf --sample 4";
    let first = sweep(&format!("{sample} --workers 2"))?;
    first.is(0, &["Failing a CPU at 4 instructions", "TOTAL", "after 2 of them, 3 times"])?;
    ensure!(!first.output.contains("Tracing"), "the workload is traced again");

    // The sweep is killed in the middle of its last line.
    let whole = fs::read_to_string(&journal)?;
    fs::write(&journal, &whole[..whole.len() - 3])?;
    sweep(sample)?.is(0, &["Removing a later CPU at 1 instructions", "TOTAL"])?;
    ensure!(fs::read_to_string(&journal)?.lines().count() == whole.lines().count());

    sweep("--sample 4 --plant Books::roll_back")?.is(3, &["it is of build"])?;
    fs::write(&journal, "precious")?;
    sweep("--sample 4")?.is(3, &["it does not begin 'vs2mp-sweep 2'"])?;
    ensure!(fs::read(&journal)? == b"precious");
    Ok(())
}

fn failed_checks_are_named() -> Result<()> {
    with_harness(&config(2), |harness| {
        let error = harness.pass_demo("DEMO FAILOVER,CPU=1,OFF").err().context("it has passed")?;
        let report = error.to_string();
        ensure!(report.contains("FAILED the total is") && !report.contains(" ok "), report);
        Ok(())
    })
}

fn finds_a_planted_bug() -> Result<()> {
    let sweep = "sweep --timeout 15 --workload ledger --fate gone";
    let found = run(&format!("{sweep} --plant Books::roll_back --function Books::transfer"))?;
    found.is(1, &["balances WRONG"])?;
    let failure = found
        .output
        .lines()
        .find(|line| line.contains("FAILED"))
        .context("it has just been seen")?;
    let address = failure.split(' ').next().unwrap_or_default();
    run(&format!("{sweep} --at {address} --plant Books::roll_back"))?.is(1, &["FAILED"])?;
    run(&format!("{sweep} --at {address}"))?.is(0, &["survived"])
}

/// While each CPU is held, the other frees storage and gets it again.
fn lets_cpus_pass() -> Result<Completion> {
    if run("sweep --workload ledger --at 10001")?.output.contains("on Hyperion") {
        return Ok(Completion::ignored_with("Hyperion cannot be made to purge a held CPU's TLB"));
    }
    let address =
        Program::from_elf(SHIPPED_ELF)?.code_of("upper_logic::resource::Resources::request")?.start;
    let options = "--timeout 15 --workload oracle --fate stopped --skip 600 --linger 60000";
    run(&format!("sweep {options} --at {address:X}"))?.is(0, &["survived"])?;
    Ok(Completion::Completed)
}

/// Each breakpoint is taken away at once, so that the CPU often comes to it at just that moment.
fn comes_too_late(harness: &mut Harness) -> Result<()> {
    let address =
        Program::from_elf(SHIPPED_ELF)?.code_of("upper_logic::ledger::Books::transfer")?.start;
    harness.tell("V CPU(1),OFFLINE")?;
    harness.tell("S LEDGER")?;
    for _ in 0..2000 {
        harness.set_breakpoint(address, 0)?;
        if let Some(cpu) = harness.remove_breakpoint()? {
            harness.await_held(cpu)?;
            harness.machine.order(cpu, "start")?;
        }
        // The next trial of a sweep begins so.
        harness.recover_only(CpuSet::ALL)?;
        harness.forget();
        let deadline = harness.machine.deadline();
        while harness.machine.has_stopped(0)? {
            ensure!(!deadline.has_run_out(), "CPU 0 is left at the breakpoint");
            harness.watch(Duration::ZERO, |_| true)?;
        }
    }
    Ok(())
}

/// The spare CPU is stopped, brought back, and removed as it comes. The news of the first failure
/// must not be taken for that of the second.
fn fails_again() -> Result<()> {
    const STEP: Step = &[Action::Fail(Fate::Stopped), Action::Command("V CPU(2),ONLINE")];
    let program = Program::from_elf(SHIPPED_ELF)?;
    let workload = WORKLOADS.iter().find(|it| it.name == "recovery").context("it is missing")?;
    let address = program.code_of("supervisor::dispatch::first_entry")?.start;
    let mut sweep = Sweep::new(&config(2), &program, workload);
    let verdict = sweep.strike(address, STEP, Fate::Gone, Duration::ZERO)?;
    ensure!(verdict == Verdict::Survived, "{verdict}\n{}", sweep.last_words.join("\n"));
    Ok(())
}

fn sweep_job(program: &str, rest: &str) -> Result<Outcome> {
    let mut command = launcher(&["sweep", "--timeout", "15", "--storage", "8", "--job"]);
    command.arg(built(program)?).args(rest.split(' '));
    Outcome::of(command)
}

fn a_users_job() -> Result<()> {
    let swept = sweep_job("contend", "--sample 30 --reply YES -- hold A ask release A")?;
    swept.is(0, &["It must end RC=0, with the same 2 lines", "TOTAL"])?;
    run("sweep --job /nowhere")?.is(3, &["/nowhere is refused"])?;
    run("sweep -- 1")?.is(3, &["need --job"])
}

/// Only the program's subtasks use resources, and it returns 2 if one of them is lost.
fn a_users_job_goes_wrong() -> Result<()> {
    let trials = "--function Resources::after_removal --sample 3";
    let swept = sweep_job("exercise", &format!("{trials} --no-rollback -- 4"))?;
    swept.is(1, &["(jobs, gone): FAILED: the job has ended RC=2, not RC=0"])?;
    ensure!(!swept.output.contains("stopped): FAILED"), "{}", swept.output);
    sweep_job("exercise", &format!("{trials} -- 4"))?.is(0, &["TOTAL"])
}
