//! Ordinary Linux programs: C and C++ with glibc, C with musl, and Rust with its standard library.
//!
//! Each kind has a function that builds a program, and one that makes a test which is skipped,
//! with the reason, where that kind cannot be built or cannot run.

use super::{config, project_root, skippable_test, with_machine};
use anyhow::{Result, ensure};
use libtest_mimic::{Completion, Trial};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, OnceLock};
use std::{env, fs};
use vs2mp::Image;

const COMPILER: &str = "s390x-linux-gnu-g++";
const C_COMPILER: &str = "s390x-linux-gnu-gcc";

/// The newest machine whose instructions Hercules 3.13 has, as gcc numbers it in `__ARCH__`.
const Z196: u32 = 9;

/// The path of the program that is made from `source`, which is named from the project's root.
pub fn compiled(source: &'static str) -> Result<String> {
    compiled_with(source, &[])
}

/// As [`compiled`], with more options for the compiler.
pub fn compiled_with(source: &'static str, options: &[&str]) -> Result<String> {
    let language = if source.ends_with(".c") { "c" } else { "c++" };
    build_once(source, &format!("glibc{}", options.concat()), |program| {
        let mut compiler = Command::new(COMPILER);
        compiler.args(["-O1", "-g", "-w", "-static"]).args(options);
        run(compiler.args(["-x", language, source, "-lm", "-o"]).arg(program)).map(drop)
    })
}

/// As [`compiled`], for a C program that has musl as its library.
pub fn compiled_with_musl(source: &'static str) -> Result<String> {
    build_once(source, "musl", |program| {
        let mut compiler = Command::new(C_COMPILER);
        compiler.args(["-O1", "-g", "-w", "-static"]);
        // The headers are musl's, and then the compiler's own.
        compiler.args(["-nostdinc", "-isystem"]).arg(musl("include"));
        compiler.args(["-iwithprefix", "include"]);
        // So are the start-up files and the libraries.
        compiler.arg("-B").arg(musl("lib")).arg("-L").arg(musl("lib"));
        run(compiler.args([source, "-lm", "-o"]).arg(program)).map(drop)
    })
}

/// As [`compiled`], for a Rust program in one file.
pub fn compiled_rust(source: &'static str) -> Result<String> {
    build_once(source, "rust", |program| {
        // All are built in turn as one package, so the standard library is compiled only once.
        let package = Path::new(env!("CARGO_TARGET_TMPDIR")).join("rust/package");
        let manifest = package.join("Cargo.toml");
        let name = stem_of(source);
        fs::create_dir_all(&package)?;
        fs::write(&manifest, manifest_for(name, &project_root().join(source)))?;

        let mut cargo = Command::new(project_root().join("tools/linux-cargo"));
        cargo.args(["build", "--quiet", "--manifest-path"]).arg(&manifest);
        run(cargo.arg("--target-dir").arg(&package))?;
        fs::copy(package.join("s390x-unknown-linux-gnu/debug").join(name), program)?;
        Ok(())
    })
}

/// Nothing is optimized, as the standard library then compiles in half the time.
fn manifest_for(name: &str, source: &Path) -> String {
    format!(
        r#"
        [package]
        name = "program"
        edition = "2024"

        [[bin]]
        name = {name:?}
        path = {source:?}

        [profile.dev]
        incremental = false

        [workspace]
        "#
    )
}

/// Has `build` make the program, unless this run of the tests already has. Returns its path.
///
/// The program is named after its source, since that name is the job's. So each `kind`, and each source, has a folder.
fn build_once(source: &str, kind: &str, build: impl FnOnce(&Path) -> Result<()>) -> Result<String> {
    // Rust's library takes long to compile, so those who want C do not wait for it.
    static DONE_IN_RUST: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    static DONE_IN_C: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(kind).join(source);
    let program = folder.join(stem_of(source));
    let done = if kind == "rust" { &DONE_IN_RUST } else { &DONE_IN_C };
    let mut done = done.lock().unwrap();
    if !done.contains(&program) {
        fs::create_dir_all(&folder)?;
        build(&program)?;
        done.insert(program.clone());
    }
    Ok(program.to_string_lossy().into_owned())
}

fn stem_of(source: &str) -> &str {
    Path::new(source).file_stem().and_then(|stem| stem.to_str()).expect("it is a file's name")
}

/// Runs a compiler in the project's root, and returns what it has printed.
fn run(compiler: &mut Command) -> Result<String> {
    let outcome = compiler.current_dir(project_root()).output()?;
    ensure!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    Ok(String::from_utf8(outcome.stdout)?)
}

/// Where set-up has unpacked musl's `include` or `lib`.
fn musl(part: &str) -> PathBuf {
    let home = || PathBuf::from(env::var_os("HOME").unwrap_or_default()).join(".cache");
    let cache = env::var_os("XDG_CACHE_HOME").filter(|it| !it.is_empty());
    cache.map_or_else(home, PathBuf::from).join("vs2mp/usr").join(part).join("s390x-linux-musl")
}

/// A test of programs from [`compiled`].
pub fn linux_test(name: &str, body: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    test_unless(why_not_glibc, name, body)
}

/// A test of programs from [`compiled_with_musl`].
pub fn musl_test(name: &str, body: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    test_unless(why_not_musl, name, body)
}

/// A test of programs from [`compiled_rust`]. They need only glibc and the Rust that built the kernel.
pub fn rust_test(name: &str, body: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    test_unless(why_not_glibc, name, body)
}

/// A test of programs from [`compiled`] that need a machine with vector registers.
pub fn vector_test(name: &str, body: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    test_unless(why_not_vectors, name, body)
}

/// A test that is skipped if `why_not` gives a reason.
fn test_unless(
    why_not: fn() -> Result<Option<String>>,
    name: &str,
    body: impl FnOnce() -> Result<()> + Send + 'static,
) -> Trial {
    let attempt = move || match why_not()? {
        Some(reason) => Ok(Completion::ignored_with(reason)),
        None => body().map(|()| Completion::Completed),
    };
    skippable_test(name, attempt)
}

/// Only Debian and its kin have the compiler. Ubuntu's is for z13, and no option helps with that,
/// because its C library is for z13 too.
fn why_not_glibc() -> Result<Option<String>> {
    if Command::new(COMPILER).arg("--version").output().is_err() {
        return Ok(Some(format!("there is no {COMPILER}")));
    }
    if default_machine()? > Z196 && !is_hyperion()? {
        return Ok(Some(format!("{COMPILER} builds for a newer machine than Hercules 3.13")));
    }
    Ok(None)
}

fn why_not_musl() -> Result<Option<String>> {
    if !musl("lib").join("libc.a").exists() {
        return Ok(Some("there is no musl for s390x; `tools/setup test` gets Debian's".into()));
    }
    why_not_glibc()
}

fn why_not_vectors() -> Result<Option<String>> {
    if !is_hyperion()? {
        return Ok(Some("Hercules 3.13 has no vector registers".into()));
    }
    why_not_glibc()
}

/// The number of the machine that the compiler builds for, when it is not told.
fn default_machine() -> Result<u32> {
    let macros = run(Command::new(COMPILER).args(["-E", "-dM", "-x", "c", "/dev/null"]))?;
    let number = macros.lines().find_map(|line| line.strip_prefix("#define __ARCH__ "));
    Ok(number.unwrap_or_default().parse()?)
}

/// Whether the tests run on Hyperion. The first call boots a machine, to ask it.
pub fn is_hyperion() -> Result<bool> {
    static KNOWN: OnceLock<bool> = OnceLock::new();
    if let Some(&known) = KNOWN.get() {
        return Ok(known);
    }
    let version = with_machine(&config(1), &Image::shipped(), |it| it.hercules("version"))?;
    Ok(*KNOWN.get_or_init(|| version.iter().any(|line| line.contains("Hyperion"))))
}
