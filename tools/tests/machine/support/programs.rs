//! What is built for s390x beside the shipped kernel.

use super::{Outcome, project_root};
use anyhow::{Error, Result, ensure};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use tempfile::TempDir;

/// The ELF file of the checks kernel or of a user's program. All are built at the first call.
pub fn built(name: &str) -> Result<PathBuf> {
    static BUILD: OnceLock<Result<(), String>> = OnceLock::new();
    let target = Path::new(env!("KERNEL_TARGET_DIR"));
    let build = || kernel_cargo("build", target, &["--release", "--examples"]);
    BUILD
        .get_or_init(|| build().map_err(|error: Error| format!("{error:#}")))
        .clone()
        .map_err(Error::msg)?;
    Ok(target.join("s390x-unknown-none-softfloat/release/examples").join(name))
}

/// Runs a command of `tools/kernel-cargo`, such as `build`, that works in the folder `target`.
pub fn kernel_cargo(command: &str, target: &Path, arguments: &[&str]) -> Result<()> {
    let mut cargo = Command::new(project_root().join("tools/kernel-cargo"));
    let run = cargo.args([command, "--target-dir"]).arg(target).args(arguments).output()?;
    ensure!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    Ok(())
}

/// The project's sources in a folder of their own, for a test to edit and build.
pub fn copy_of_project() -> Result<TempDir> {
    let copy = tempfile::tempdir()?;
    let script = r#"tar -c --exclude ./target --exclude ./kernel/target --exclude ./build --exclude .git . | tar -x -C "$0""#;
    let mut copy_tree = Command::new("sh");
    copy_tree.current_dir(project_root()).args(["-c", script]).arg(copy.path());
    Outcome::of(copy_tree)?.is(0, &[])?;
    Ok(copy)
}
