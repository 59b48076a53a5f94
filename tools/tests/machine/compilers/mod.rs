//! That the toolchains of docs/compilers.md build what the loader takes: a static program.

use crate::support::{compiled_rust, compiled_with_musl, musl_test, rust_test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use object::Object;
use std::fs;
use std::path::Path;
use vs2mp::formats::job::JobOptions;

pub fn tests() -> Vec<Trial> {
    vec![
        musl_test("compilers::c_with_musl", || {
            is_a_job_with(&compiled_with_musl("examples/primes.c")?, "__init_tp")
        }),
        rust_test("compilers::rust_with_its_standard_library", || {
            let program = compiled_rust("tools/tests/machine/compilers/threads.rs")?;
            is_a_job_with(&program, "__libc_setup_tls")
        }),
    ]
}

/// `function` is a private one of the C library that the program is to have inside it.
fn is_a_job_with(program: &str, function: &str) -> Result<()> {
    JobOptions::default().deck_from(Path::new(program))?;
    let bytes = fs::read(program)?;
    let file = object::read::elf::ElfFile64::<object::BigEndian>::parse(&*bytes)?;
    ensure!(file.symbol_by_name(function).is_some(), "{program} has no {function}");
    Ok(())
}
