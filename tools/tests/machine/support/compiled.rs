//! Ordinary Linux programs, compiled by Debian's cross compiler.

use super::project_root;
use anyhow::{Result, ensure};
use libtest_mimic::{Completion, Trial};
use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

const COMPILER: &str = "s390x-linux-gnu-g++";

/// The path of the program that is made from `source`, which is named from the project's root.
pub fn compiled(source: &'static str) -> Result<String> {
    static DONE: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let name = Path::new(source).file_stem().expect("it is a file's name");
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let mut done = DONE.lock().unwrap();
    if !done.contains(source) {
        let language = if source.ends_with(".c") { "c" } else { "c++" };
        let mut compiler = Command::new(COMPILER);
        compiler
            .current_dir(project_root())
            .args(["-O1", "-g", "-w", "-static", "-x", language, source, "-lm"]);
        let run = compiler.arg("-o").arg(&program).output()?;
        ensure!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
        done.insert(source);
    }
    Ok(program.to_string_lossy().into_owned())
}

/// A test that is skipped where there is no such compiler. Only Debian and its kin have one.
pub fn linux_test(name: &str, body: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    Trial::ignorable_test(name, move || {
        if Command::new(COMPILER).arg("--version").output().is_err() {
            return Ok(Completion::ignored_with(format!("there is no {COMPILER}")));
        }
        body().map(|()| Completion::Completed).map_err(|error| format!("{error:#}").into())
    })
}
