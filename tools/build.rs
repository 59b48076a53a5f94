//! Builds the kernel, the self-test and the programs for the sweep and the benchmarks, which the host command carries inside it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

const PROGRAMS: &[&str] = &[
    "vs2mp",
    "vs2mp_core",
    "exercise",
    "rally",
    "journal",
    "ballast",
    "oracle",
    "nap",
    "contend",
    "linux_calls",
    "misuse",
    "retry",
    "trial",
    "bench_job",
    "limits_job",
    "linux_init",
    "floor",
    "selftest",
];

const KERNEL_CRATES: &[&str] = &[
    "zarch",
    "logic",
    "supervisor",
    "upper-logic",
    "ios",
    "paging",
    "mending",
    "jobs",
    "linux",
    "jes3",
    "nucleus",
    "core-demos",
    "demos",
];

fn main() -> io::Result<()> {
    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. A folder in TARGET serves
    // every profile and clippy too, so the kernel is compiled once.
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let target = out.ancestors().nth(4).unwrap_or(&out).join("kernel");
    let status = Command::new(Path::new("kernel-cargo").canonicalize()?)
        .args(["build", "--quiet", "--release", "--target-dir"])
        .arg(&target)
        .args(PROGRAMS.iter().flat_map(|name| ["--example", name]))
        .status()?;
    if !status.success() {
        println!("cargo::error=the kernel did not build; the reason is below");
        std::process::exit(1);
    }

    let images = target.join("s390x-unknown-none-softfloat/release/examples");
    for name in PROGRAMS {
        fs::copy(images.join(name), out.join(name).with_extension("elf"))?;
    }
    list_sources(&out.join("sources.rs"))?;
    println!("cargo::rustc-env=KERNEL_TARGET_DIR={}", target.display());
    watch_sources()
}

/// Tells cargo when to run this again. It comes last, to stay out of the report of a failure.
fn watch_sources() -> io::Result<()> {
    for entry in fs::read_dir("../kernel")? {
        let path = entry?.path();
        if !path.ends_with("target") {
            println!("cargo::rerun-if-changed={}", path.display());
        }
    }
    // The kernel carries these pages, for HELP.
    let manual = ["../docs/commands.md", "../docs/messages.md", "../docs/glossary.md"];
    for path in ["../linker", "kernel-cargo", "toolchain.sh"].iter().chain(&manual) {
        println!("cargo::rerun-if-changed={path}");
    }
    Ok(())
}

/// Writes a table of the kernel's source files, for the stepper to show lines from.
fn list_sources(table: &Path) -> io::Result<()> {
    let (kernel, mut rows) = (Path::new("../kernel").canonicalize()?, Vec::new());
    let mut paths: Vec<_> =
        KERNEL_CRATES.iter().map(|name| kernel.join(name).join("src")).collect();
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path)?.flatten().map(|entry| entry.path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(&kernel).unwrap_or(&path);
            rows.push(format!("({name:?}, include_str!({path:?})),\n"));
        }
    }
    rows.sort();
    fs::write(table, format!("&[{}]", rows.concat()))
}
