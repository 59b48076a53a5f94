//! `vs2mp submit --fail`.

use crate::support::{Outcome, built, launcher, test};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;

pub fn tests() -> Vec<Trial> {
    vec![
        test("faults::a_removed_cpu_costs_what_is_said", removed),
        test("faults::a_stopped_cpu_costs_nothing", stopped),
        test("faults::a_job_with_no_checkpoints_is_lost", || {
            let options = ["--fail", "remove", "--every", "0.05", "--no-rollback", "--", "loop"];
            submit("trial", &options)?.is(125, &["ABEND=0F3", "rollbacks: 0; work lost: 0 ms"])
        }),
        test("faults::a_short_job_is_told_why_none_came", || {
            submit("trial", &["--fail", "stop", "--every", "3600", "--", "exit", "0"])?
                .is(0, &["CPUs stopped: 0", "try a shorter --every"])
        }),
        test("faults::refusals", refusals),
    ]
}

fn submit(program: &str, options: &[&str]) -> Result<Outcome> {
    let mut command = launcher(&["submit"]);
    command.arg(built(program)?).args(options);
    Outcome::of(command)
}

/// Runs a job that keeps both CPUs busy for a second or more. Checks its output, and returns the errors.
fn compute_under(options: &[&str]) -> Result<String> {
    let mut command = launcher(&["submit", "--every", "0.05"]);
    command.args(options).arg(built("bench_job")?).args(["--", "compute", "20000"]);
    let outcome = command.output()?;
    let errors = String::from_utf8(outcome.stderr)?;
    let output = String::from_utf8(outcome.stdout)?;
    ensure!(outcome.status.success() && output == "0\n20000\n", "{output}{errors}");
    Ok(errors)
}

/// The number that follows `words`, wherever they are in `text`.
fn numbers_after(text: &str, words: &str) -> Result<Vec<u64>> {
    let number = |rest: &str| rest.split(' ').next()?.parse().ok();
    text.split(words).skip(1).map(|rest| number(rest).context(text.to_owned())).collect()
}

fn removed() -> Result<()> {
    let errors = compute_under(&["--fail", "remove"])?;
    let failures = errors.matches("was removed; recovery took").count();
    let losses = numbers_after(&errors, "is rolled back by ")?;
    let (rollbacks, lost) = (losses.len(), losses.iter().sum::<u64>());
    let summary =
        format!("CPUs removed: {failures}; rollbacks: {rollbacks}; work lost: {lost} ms\n");
    ensure!(rollbacks > 0 && errors.ends_with(&summary), "{errors}");
    Ok(())
}

fn stopped() -> Result<()> {
    let errors = compute_under(&["--fail", "stop", "--seed", "7"])?;
    let victims = numbers_after(&errors, "vs2mp: CPU ")?;
    let summary = format!("CPUs stopped: {}; rollbacks: 0; work lost: 0 ms\n", victims.len());
    ensure!(victims.len() > 1 && errors.ends_with(&summary), "{errors}");
    let mut random = fastrand::Rng::with_seed(7);
    ensure!(
        victims.iter().all(|&cpu| cpu == u64::from(random.u16(..2))),
        "the seed has not chosen {victims:?}"
    );
    Ok(())
}

fn refusals() -> Result<()> {
    for every in ["0", "0.001", "-1", "nan", "inf", "1e9", "soon"] {
        submit("trial", &["--fail", "stop", &format!("--every={every}")])?
            .is(2, &["seconds from 0.01 to 3600"])?;
    }
    submit("trial", &["--fail", "melt"])?.is(2, &["stop, remove"])?;
    submit("trial", &["--every", "1"])?.is(2, &["required", "--fail <HOW>"])?;
    submit("trial", &["--seed", "1"])?.is(2, &["required", "--fail <HOW>"])?;
    submit("trial", &["--fail", "remove", "--cpus", "1"])?.is(2, &["--fail needs a second CPU"])
}
