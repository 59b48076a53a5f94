//! The labs of the tour. Each check must fail before its answer is applied, and pass after.

use crate::support::{Outcome, copy_of_project, project_root, run_script, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const LABS: usize = 7;

pub fn tests() -> Vec<Trial> {
    vec![
        test("labs::each_has_an_answer_that_applies", answers_apply),
        test("labs::fail_before_and_pass_after", before_and_after).with_ignored_flag(true),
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

fn answers_apply() -> Result<()> {
    labs()?.iter().try_for_each(|(_, answer)| apply(project_root(), &["--check"], answer))
}

fn before_and_after() -> Result<()> {
    let copy = copy_of_project()?;
    let tree = copy.path();
    let kernel = tree.join("target/s390x-unknown-none-softfloat/quick/examples/vs2mp_labs");
    let build = || {
        let mut cargo = Command::new(tree.join("tools/kernel-cargo"));
        cargo.args(["build", "--profile", "quick", "--example", "vs2mp_labs", "--target-dir"]);
        let built = cargo.arg(tree.join("target")).output()?;
        ensure!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        Ok(())
    };
    let check = |script: &Path| {
        let options = ["--strict", "--timeout", "20", "--kernel", &kernel.to_string_lossy()];
        run_script(&options, fs::read(script)?)
    };

    build()?;
    for (script, _) in labs()? {
        check(&script)?.is(1, &["SYSTEM READY", "VMP052I"])?;
    }
    for (script, answer) in labs()? {
        apply(tree, &[], &answer)?;
        build()?;
        check(&script)?.is(0, &[])?;
        apply(tree, &["--reverse"], &answer)?;
    }
    Ok(())
}
