//! Each layer of the library names only itself and the layers below it.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

/// Lowest first, as in the library's header.
const LAYERS: [&str; 6] = ["host", "formats", "emulators", "machine", "debugger", "features"];

fn rust_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(rust_files(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(files)
}

/// A short path such as `crate::Machine` is refused too, as it hides which layer it is from.
#[test]
fn no_layer_names_a_higher_one() -> io::Result<()> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for (rank, layer) in LAYERS.iter().enumerate() {
        for file in rust_files(&source.join(layer))? {
            for line in fs::read_to_string(&file)?.lines() {
                let is_allowed = |path: &str| {
                    LAYERS[..=rank].iter().any(|lower| path.starts_with(&format!("{lower}::")))
                };
                if !line.split("crate::").skip(1).all(is_allowed) {
                    faults.push(format!("{}: {line}", file.display()));
                }
            }
        }
    }
    assert!(faults.is_empty(), "these lines reach upward:\n{}", faults.join("\n"));
    Ok(())
}
