//! rust-lld links on rustup's route, and GNU ld on Debian's. The other topics test what this
//! system's route has linked; this one links the same code with the other linker.

use crate::support::{
    Outcome, built, find_rust_lld, kernel_cargo, launcher, linked_by_lld, shows_a_dump,
    skippable_test,
};
use anyhow::{Result, ensure};
use libtest_mimic::{Completion, Trial};
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use vs2mp::SHIPPED_ELF;

const TARGET: &str = "s390x-unknown-none-softfloat";
const GNU_LD: &str = "s390x-linux-gnu-ld";

pub fn tests() -> Vec<Trial> {
    vec![skippable_test("linkers::the_other_one_serves_too", the_other_linker)]
}

fn the_other_linker() -> Result<Completion> {
    let folder = tempfile::tempdir()?;
    let options = if linked_by_lld(SHIPPED_ELF) {
        vec![format!("-Clinker={GNU_LD}"), "-Clinker-flavor=ld".to_owned()]
    } else if let Some(lld) = find_rust_lld()? {
        vec![format!("--sysroot={}", sysroot_with(&lld, folder.path())?.display())]
    } else {
        return Ok(Completion::ignored_with("no Rust toolchain here has rust-lld"));
    };

    // In a copy of the finished build, only the last step is done again.
    built("sum")?;
    fs::create_dir(folder.path().join(TARGET))?;
    for part in ["release", &format!("{TARGET}/release")] {
        let mut copy = Command::new("cp");
        copy.arg("-a").arg(Path::new(env!("KERNEL_TARGET_DIR")).join(part));
        copy.arg(folder.path().join(part));
        Outcome::of(copy)?.is(0, &[])?;
    }
    let link = |package: &str, name: &str| {
        let mut arguments = vec!["--release", "-p", package, "--example", name, "--"];
        arguments.extend(options.iter().map(String::as_str));
        kernel_cargo("rustc", folder.path(), &arguments)?;
        let file = folder.path().join(TARGET).join("release/examples").join(name);
        let is_others = linked_by_lld(&fs::read(&file)?) != linked_by_lld(SHIPPED_ELF);
        ensure!(is_others, "{name} was linked by the usual linker");
        Ok(file.to_string_lossy().into_owned())
    };
    let kernel = link("vs2mp-images", "vs2mp")?;
    let job = link("vs2mp-user", "pipeline")?;

    // Between them these need the layout, the symbols, the lines, the types and the frames.
    let run =
        |arguments: &[&str]| Outcome::of(launcher(&[arguments, &["--kernel", &kernel]].concat()));
    run(&["demo"])?.is(0, &["DEMO LOCKS PASSED", "DEMO FAILOVER PASSED"])?;
    run(&["submit", &job])?.is(0, &["RC=0"])?;
    run(&["submit", &job, "--real"])?.is(0, &["RC=0"])?;
    run(&["step"])?.is(0, &["SPX", "current = MASTER", "SYSTEM READY"])?;
    run(&["sweep", "--workload", "ledger", "--seed", "1974", "--sample", "4"])?
        .is(0, &["TOTAL"])?;
    shows_a_dump(&kernel)?;
    Ok(Completion::Completed)
}

/// No option overrides kernel-cargo's choice of GNU ld. But rustc looks for the linker in its
/// sysroot first, so this makes one in which `lld` has that name.
fn sysroot_with(lld: &Path, folder: &Path) -> Result<PathBuf> {
    let own_sysroot = lld.ancestors().nth(5).expect("it is SYSROOT/lib/rustlib/HOST/bin/rust-lld");
    let sysroot = folder.join("sysroot");
    let link = sysroot.join(lld.strip_prefix(own_sysroot)?).with_file_name(GNU_LD);
    fs::create_dir_all(link.with_file_name(""))?;
    symlink(lld, link)?;
    Ok(sysroot)
}
