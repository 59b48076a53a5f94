//! In each of these crates of the kernel, a module uses only those below it.
//!
//! The compiler holds the order of the crates. This holds the order inside them.

use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// The order of one crate's modules.
struct Order {
    /// The crate's folder in `kernel/`.
    folder: &'static str,
    /// Every module, lowest first. Those that share a string are a cycle, and use each other.
    layers: &'static [&'static str],
    /// The macros and functions at the crate's root, each with the module that defines it.
    short_names: &'static [(&'static str, &'static str)],
    /// The calls that go upward: a file, and the one thing above it that it may name.
    calls_up: &'static [(&'static str, &'static str)],
}

const ORDERS: &[Order] = &[
    Order {
        folder: "supervisor",
        layers: &[
            "error",
            "extras",
            "clock",
            "message_queue",
            "psa",
            "storage",
            "trace",
            "cpu lock signal dispatch recovery message system",
            "sqa",
            "time_of_day",
            "vary_cpu",
            "io",
            "console",
            "operator",
            "layers",
            "interrupt",
            "ipl",
        ],
        short_names: &[
            ("disabled", "psa"),
            ("wto", "message"),
            ("wto_once", "message"),
            ("answer", "operator"),
        ],
        // A CPU that takes no interruptions must still serve the operator.
        calls_up: &[("lock/window.rs", "console::poll_disabled"), ("system.rs", "console::drain")],
    },
    Order {
        folder: "jobs",
        layers: &[
            "alert",
            "id",
            "host",
            "kept",
            "deck",
            "spool",
            "orders",
            "phase",
            "buffers",
            "file_store",
            "claim",
            "table",
            "requests",
            "link",
            "report",
            "snapshot",
            "record",
            "task",
            "access",
            "create",
            "personality",
            "rollback",
            "output",
            "question",
            "streams",
            "resources",
            "devices",
            "subtask",
            "services",
            "swapping",
            "mended",
            "type1",
            "run",
            "loader",
            "reader",
            "cancel",
            "status",
        ],
        short_names: &[],
        calls_up: &[],
    },
    Order {
        folder: "jes3",
        layers: &[
            "buffer",
            "this_system",
            "requests",
            "known",
            "disk",
            "adapters",
            "intake",
            "initiator",
            "writer",
            "commands",
            "round",
            "member",
        ],
        short_names: &[],
        calls_up: &[],
    },
];

#[test]
fn no_module_uses_a_higher_one() -> Result<()> {
    let mut faults = Vec::new();
    for order in ORDERS {
        for file in order.files()? {
            let own_rank = order.rank(&file.module)?;
            for module in &file.uses {
                let rank = order.rank(module).with_context(|| format!("in {}", file.path))?;
                if rank > own_rank && !order.allows(&file, module) {
                    faults.push(format!("{}/src/{} uses {module}", order.folder, file.path));
                }
            }
        }
    }
    ensure!(faults.is_empty(), "these reach upward:\n{}", faults.join("\n"));
    Ok(())
}

/// So that the table claims no larger a cycle than there is.
#[test]
fn each_module_of_a_cycle_reaches_all_the_others() -> Result<()> {
    for order in ORDERS {
        let files = order.files()?;
        for layer in order.layers {
            let members: BTreeSet<&str> = layer.split(' ').collect();
            for &start in &members {
                let mut reached = BTreeSet::from([start]);
                // No path among the members is longer than their number.
                for _ in &members {
                    for file in &files {
                        if reached.contains(file.module.as_str()) {
                            reached.extend(members.iter().filter(|&&it| file.uses.contains(it)));
                        }
                    }
                }
                ensure!(reached == members, "of '{layer}', {start} reaches only {reached:?}");
            }
        }
    }
    Ok(())
}

#[test]
fn each_call_up_is_still_made() -> Result<()> {
    for order in ORDERS {
        let files = order.files()?;
        for &(path, call) in order.calls_up {
            let is_made = files.iter().any(|file| file.path == path && file.code.contains(call));
            ensure!(is_made, "{path} no longer names {call}, so take it out of the table");
        }
    }
    Ok(())
}

#[test]
fn every_form_of_path_is_seen() {
    let code =
        "use crate::{a, b::{self, c}, d::E};\nuse crate::f::{G, h};\n$crate::i!(crate::j());";
    assert_eq!(names_after("crate::", code), ["a", "b", "d", "f", "i", "j"]);
}

/// One source file.
struct File {
    /// From the crate's `src/`.
    path: String,
    /// The top-level module that it is a part of.
    module: String,
    /// Its text, without comments.
    code: String,
    /// The top-level modules that it names.
    uses: BTreeSet<String>,
}

impl Order {
    fn rank(&self, module: &str) -> Result<usize> {
        let rank = self.layers.iter().position(|layer| layer.split(' ').any(|it| it == module));
        rank.with_context(|| format!("the table for {} does not have '{module}'", self.folder))
    }

    /// Whether all that `file` names in the higher `module` is among the calls that go up.
    fn allows(&self, file: &File, module: &str) -> bool {
        let names = names_after(&format!("{module}::"), &file.code);
        let is_listed = |name| self.calls_up.contains(&(&file.path, &format!("{module}::{name}")));
        !names.is_empty() && names.into_iter().all(is_listed)
    }

    /// The crate's files, apart from its root, which may name any module.
    fn files(&self) -> Result<Vec<File>> {
        let kernel = Path::new(env!("CARGO_MANIFEST_DIR")).join("../kernel");
        let source = kernel.join(self.folder).join("src");
        let mut files = Vec::new();
        let mut pending: Vec<PathBuf> = vec![source.clone()];
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                for entry in fs::read_dir(&path)? {
                    pending.push(entry?.path());
                }
            } else if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("lib.rs") {
                let short_path = path.strip_prefix(&source)?.to_string_lossy().into_owned();
                files.push(self.read(short_path, &fs::read_to_string(&path)?));
            }
        }
        Ok(files)
    }

    fn read(&self, path: String, text: &str) -> File {
        let lines = text.lines().map(|line| line.split_once("//").map_or(line, |(code, _)| code));
        let code = lines.collect::<Vec<_>>().join("\n");
        let module_path = path.trim_end_matches("/mod.rs").trim_end_matches(".rs");
        let nesting: Vec<&str> = module_path.split('/').collect();

        // The root is also reached by one `super` for each level of nesting.
        let mut names = names_after("crate::", &code);
        names.extend(names_after(&"super::".repeat(nesting.len()), &code));
        let module_of = |name| match self.short_names.iter().find(|(short, _)| *short == name) {
            Some((_, module)) => module.to_string(),
            None => String::from(name),
        };
        let uses = names.into_iter().map(module_of).collect();
        File { module: nesting[0].to_owned(), path, code, uses }
    }
}

/// The name that follows each `prefix` in `code`. If a list in braces follows, the name that begins
/// each of its items.
fn names_after<'a>(prefix: &str, code: &'a str) -> Vec<&'a str> {
    let first_name = |text: &'a str| {
        text.trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap_or("")
    };
    let mut names = Vec::new();
    for (start, _) in code.match_indices(prefix) {
        let rest = &code[start + prefix.len()..];
        names.push(first_name(rest));
        let mut depth = 0;
        for (at, character) in rest.char_indices() {
            match character {
                '{' => depth += 1,
                '}' => depth -= 1,
                _ => {}
            }
            if depth == 0 {
                break;
            }
            if depth == 1 && matches!(character, '{' | ',') {
                names.push(first_name(&rest[at + 1..]));
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}
