//! Lists the instructions of a static ELF file that a machine with every fault would have mended.
//!
//! `tools/host-cargo run -p vs2mp-mending --example find FILE`

#[path = "../tests/loaded/mod.rs"]
mod loaded;

use std::{env, fs};
use vs2mp_mending::search::Finding;

fn main() -> Result<(), String> {
    let path = env::args().nth(1).ok_or("name an ELF file")?;
    let file = fs::read(&path).map_err(|error| format!("{path}: {error}"))?;
    let mut loaded = loaded::Loaded::new(&file).map_err(|why| format!("{path}: {why}"))?;
    for (address, finding) in loaded.search() {
        match finding {
            Finding::Instruction(code) => println!("{address:x} {:02x}{:02x}", code[0], code[1]),
            Finding::InDoubt => println!("{address:x} in doubt"),
        }
    }
    eprintln!("{} fetches, {} lines of notes", loaded.fetches, loaded.notes.len());
    Ok(())
}
