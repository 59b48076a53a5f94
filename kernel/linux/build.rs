//! Writes out the numbers and names of Linux's calls on s390x, from the `syscalls` crate.
//!
//! That crate needs a nightly compiler when it is built for s390x itself. So it is used here, on the host.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs, io};
use syscalls::s390x::Sysno;

fn main() -> io::Result<()> {
    let mut source = String::new();
    for number in 0..=Sysno::last().id() as usize {
        if let Some(call) = Sysno::new(number) {
            let _ = writeln!(source, "pub const {}: u64 = {number};", call.name().to_uppercase());
        }
    }
    let name_of = |number| Sysno::new(number).map_or("", |call| call.name());
    let names: Vec<&str> = (0..=Sysno::last().id() as usize).map(name_of).collect();
    let _ = writeln!(source, "pub const NAMES: &str = {:?};", names.join(" "));

    let folder = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");
    println!("cargo::rerun-if-changed=build.rs");
    fs::write(Path::new(&folder).join("numbers.rs"), source)
}
