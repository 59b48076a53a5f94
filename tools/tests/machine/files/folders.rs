//! A program for Linux that uses files through Rust's standard library.

use std::fs;

fn main() -> std::io::Result<()> {
    fs::create_dir_all("a/b/c")?;
    fs::write("a/b/c/upper", fs::read_to_string("in.txt")?.to_uppercase())?;
    fs::copy("a/b/c/upper", "a/out.txt")?;
    fs::remove_dir_all("a/b")?;
    let entries = fs::read_dir(fs::canonicalize(".")?)?;
    let mut names: Vec<_> = entries.flatten().map(|entry| entry.file_name()).collect();
    names.sort();
    println!("{names:?}");
    Ok(())
}
