//! The labs of the tour. Each check must fail before its answer is applied, and pass after.
//!
//! `tools/tests/labs/` has plausible wrong answers. Each has a line `Says: TEXT`, with what its
//! check must then say.

use crate::support::{
    Outcome, built, compiled, copy_of_project, linux_test, project_root, run_script, test,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const LABS: usize = 8;
/// The last lab has a program of the student's, which its script knows by this name.
const SEATS: &str = "build/seats";

pub fn tests() -> Vec<Trial> {
    vec![
        test("labs::each_has_an_answer_that_applies", answers_apply),
        linux_test("labs::one_that_is_not_done_fails_with_a_hint", not_done),
        test("labs::only_the_right_answers_pass", answers).with_ignored_flag(true),
    ]
}

/// Each lab's script and its answer.
fn labs() -> Result<Vec<(PathBuf, PathBuf)>> {
    let folder = project_root().join("docs/labs");
    let mut labs = Vec::new();
    for entry in fs::read_dir(&folder)? {
        let script = entry?.path();
        if let Some(name) = script.file_name().filter(|_| script.is_file()) {
            labs.push((script.clone(), folder.join("answers").join(name).with_extension("patch")));
        }
    }
    labs.sort();
    ensure!(labs.len() == LABS, "the labs are {labs:?}");
    Ok(labs)
}

fn apply(tree: &Path, options: &[&str], answer: &Path) -> Result<()> {
    let mut git = Command::new("git");
    git.current_dir(tree).arg("apply").args(options).arg(answer);
    Outcome::of(git)?.is(0, &[])
}

/// The wrong answers to the lab that has this script. There is at least one.
fn wrong_answers(script: &Path) -> Result<Vec<PathBuf>> {
    let number = |path: &Path| Some(path.file_name()?.to_str()?.split_once('-')?.0.to_owned());
    let mut patches = Vec::new();
    for entry in fs::read_dir(project_root().join("tools/tests/labs"))? {
        patches.push(entry?.path());
    }
    patches.retain(|patch| number(patch) == number(script));
    patches.sort();
    ensure!(!patches.is_empty(), "{} has no wrong answer", script.display());
    Ok(patches)
}

fn answers_apply() -> Result<()> {
    for (script, answer) in labs()? {
        for patch in wrong_answers(&script)?.iter().chain([&answer]) {
            apply(project_root(), &["--check"], patch)?;
        }
    }
    Ok(())
}

fn check(kernel: &Path, seats: &str, script: &Path) -> Result<Outcome> {
    let script = fs::read_to_string(script)?;
    let options = ["--strict", "--timeout", "20", "--kernel", &kernel.to_string_lossy()];
    // The labs' own kernel runs no jobs.
    let options = if script.contains(SEATS) { &options[..3] } else { &options };
    run_script(options, script.replace(SEATS, &format!("'{seats}'")))
}

/// It must not have waited for its time to run out, nor have said that anything has passed.
fn not_done() -> Result<()> {
    for (script, _) in labs()? {
        let outcome = check(&built("vs2mp_labs")?, &compiled("examples/seats.c")?, &script)?;
        outcome.is(1, &["Hint: ", "FAILED"])?;
        outcome.has(0, "PASSED")?;
        outcome.has(0, "in 20 s")?;
    }
    Ok(())
}

fn answers() -> Result<()> {
    let copy = copy_of_project()?;
    let tree = copy.path();
    let kernel = tree.join("target/s390x-unknown-none-softfloat/quick/examples/vs2mp_labs");
    let check_with = |patch: &Path, script: &Path| {
        apply(tree, &[], patch)?;
        let mut cargo = Command::new(tree.join("tools/kernel-cargo"));
        cargo.args(["build", "--profile", "quick", "--example", "vs2mp_labs", "--target-dir"]);
        let built = cargo.arg(tree.join("target")).output()?;
        ensure!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        let mut compiler = Command::new("s390x-linux-gnu-gcc");
        compiler.current_dir(tree).args(["-static", "examples/seats.c", "-o", "seats"]);
        Outcome::of(compiler)?.is(0, &[])?;
        apply(tree, &["--reverse"], patch)?;
        check(&kernel, &tree.join("seats").to_string_lossy(), script)
    };

    for (script, answer) in labs()? {
        check_with(&answer, &script)?.is(0, &[])?;
        for patch in wrong_answers(&script)? {
            let text = fs::read_to_string(&patch)?;
            let words = text.lines().find_map(|line| line.strip_prefix("Says: "));
            let words = words.context("a wrong answer has no line 'Says:'")?;
            let outcome = check_with(&patch, &script)?;
            outcome.is(1, &[words]).with_context(|| patch.display().to_string())?;
        }
    }
    Ok(())
}
