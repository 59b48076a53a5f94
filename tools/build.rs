//! Builds the kernel and the programs that the command carries, and writes them out as the statics
//! that `src/formats/carried.rs` declares.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

/// Each static's name, and the example in `kernel/` that it holds.
const PROGRAMS: &[(&str, &str)] = &[
    ("SHIPPED_ELF", "vs2mp"),
    ("CORE_ELF", "vs2mp_core"),
    ("FLOOR", "floor"),
    ("SELFTEST", "selftest"),
    ("BENCH_JOB", "bench_job"),
    ("LIMITS_JOB", "limits_job"),
    ("LINUX_INIT", "linux_init"),
    ("BALLAST", "ballast"),
    ("CHAIN", "chain"),
    ("CONTEND", "contend"),
    ("EXERCISE", "exercise"),
    ("JOURNAL", "journal"),
    ("LINUX_CALLS", "linux_calls"),
    ("LINUX_CHAIN", "linux_chain"),
    ("LINUX_COPY", "linux_copy"),
    ("LINUX_ERRORS", "linux_errors"),
    ("LINUX_FILES", "linux_files"),
    ("LINUX_PROCESS", "linux_process"),
    ("MENDED", "mended"),
    ("MISUSE", "misuse"),
    ("NAP", "nap"),
    ("ORACLE", "oracle"),
    ("RALLY", "rally"),
    ("RETRY", "retry"),
    ("TRIAL", "trial"),
];

/// The only one that a demo needs beside the kernel. The demos of a complex submit it.
const FOR_THE_DEMOS: &str = "nap";

/// The folders in `kernel/` whose source is not the kernel's.
const NOT_THE_KERNEL: &[&str] = &["bench", "images", "target", "user"];

/// Whether the example is built. If it is not, its static is empty.
fn is_carried(example: &str) -> bool {
    if cfg!(clippy) {
        return false;
    }
    cfg!(feature = "whole") || example == FOR_THE_DEMOS
}

fn main() -> io::Result<()> {
    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. A folder in TARGET serves
    // every profile, so the kernel is compiled once.
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let target = out.ancestors().nth(4).unwrap_or(&out).join("kernel");
    build_programs(&target)?;

    let mut statics = String::new();
    for (name, example) in PROGRAMS {
        // A copy, as cargo would take a file that is built again later for an edit.
        let copy = out.join(example);
        if is_carried(example) {
            fs::copy(
                target.join("s390x-unknown-none-softfloat/release/examples").join(example),
                &copy,
            )?;
        } else {
            fs::write(&copy, "")?;
        }
        statics += &define(name, "&[u8]", &format!("include_bytes!({copy:?})"));
    }
    statics += &define("KERNEL_SOURCE", "&[(&str, &str)]", &table_of_sources()?);
    fs::write(out.join("carried.rs"), statics)?;

    println!("cargo::rustc-env=KERNEL_TARGET_DIR={}", target.display());
    watch_sources()
}

fn build_programs(target: &Path) -> io::Result<()> {
    let examples = PROGRAMS.iter().map(|&(_, example)| example);
    let examples: Vec<_> = examples.filter(|example| is_carried(example)).collect();
    if examples.is_empty() {
        return Ok(());
    }
    let status = Command::new(Path::new("kernel-cargo").canonicalize()?)
        .args(["build", "--quiet", "--release", "--target-dir"])
        .arg(target)
        .args(examples.iter().flat_map(|example| ["--example", example]))
        .status()?;
    if !status.success() {
        println!("cargo::error=the kernel did not build; the reason is below");
        std::process::exit(1);
    }
    Ok(())
}

/// A static that the linker can find by its plain name.
fn define(name: &str, of_type: &str, value: &str) -> String {
    format!("#[used] #[unsafe(no_mangle)] static {name}: {of_type} = {value};\n")
}

/// The kernel's source files, for the stepper to show lines from.
fn table_of_sources() -> io::Result<String> {
    let kernel = Path::new("../kernel").canonicalize()?;
    let mut paths = entries(&kernel)?;
    paths.retain(|path| !NOT_THE_KERNEL.iter().any(|name| path.ends_with(name)));
    let mut rows = Vec::new();
    while let Some(path) = paths.pop() {
        let name = path.strip_prefix(&kernel).unwrap_or(&path);
        let is_in_src = name.iter().any(|part| part == "src");
        if path.is_dir() {
            paths.extend(entries(&path)?);
        } else if is_in_src && path.extension().is_some_and(|extension| extension == "rs") {
            rows.push(format!("({name:?}, include_str!({path:?})),\n"));
        }
    }
    rows.sort();
    Ok(format!("&[{}]", rows.concat()))
}

/// Tells cargo when to run this again. It comes last, to stay out of the report of a failure.
fn watch_sources() -> io::Result<()> {
    for path in entries(Path::new("../kernel"))? {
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

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}
