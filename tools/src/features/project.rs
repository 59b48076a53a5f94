//! `vs2mp new`: starts a Rust program that needs nothing from a checkout.

use anyhow::{Context, Result, ensure};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const MAIN: &str = r#"#![no_std]
#![no_main]

use vs2mp_user::{attach, cpu, println};

vs2mp_user::main!(|mut arguments| {
    let name = arguments.nth(1).unwrap_or("world");
    let subtask = attach(move || {
        println!("Hello, {name}, from CPU {}", cpu());
        0
    });
    subtask.join().unwrap_or(1)
});
"#;

const MANIFEST: &str = r#"[package]
name = "NAME"
edition = "2024"

[dependencies]
vs2mp-user = { path = "sdk/user" }

[profile.release]
debug = true
lto = true

[workspace]
"#;

pub fn create(folder: &Path) -> Result<()> {
    let name = folder.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    ensure!(
        is_plain && name.starts_with(char::is_alphabetic),
        "'{name}' cannot name a program; use letters, digits, - and _"
    );
    ensure!(fs::symlink_metadata(folder).is_err(), "{} exists already", folder.display());
    let cargo = include_str!("../../kernel-cargo")
        .replace("/../kernel", "")
        .replace(" in kernel/", "")
        .replace("../tools/", "sdk/");
    for (path, text) in [
        ("Cargo.toml", &*MANIFEST.replace("NAME", name)),
        ("src/main.rs", MAIN),
        (".gitignore", "/target\n"),
        (".cargo/config.toml", include_str!("../../../kernel/.cargo/config.toml")),
        ("cargo", &cargo),
        ("sdk/toolchain.sh", include_str!("../../toolchain.sh")),
        ("sdk/user/Cargo.toml", include_str!("../../../kernel/user/Cargo.toml")),
        ("sdk/user/src/lib.rs", include_str!("../../../kernel/user/src/lib.rs")),
        ("sdk/user/src/device.rs", include_str!("../../../kernel/user/src/device.rs")),
        ("sdk/user/src/machine.rs", include_str!("../../../kernel/user/src/machine.rs")),
    ] {
        let path = folder.join(path);
        let write = || {
            path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&path, text))
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
    }
    let cargo = folder.join("cargo");
    fs::set_permissions(&cargo, fs::Permissions::from_mode(0o755))?;

    let build = format!("{} build --release", quoted(&cargo));
    let built = Command::new("sh").arg(&cargo).args(["build", "--release"]).status()?;
    ensure!(
        built.success(),
        "the program is written, but did not build. Mend the cause above, and build it with: {build}"
    );
    // This command may not be on PATH, so it is named as the user named it.
    let vs2mp = PathBuf::from(env::args_os().next().unwrap_or("vs2mp".into()));
    let program = folder.join("target/s390x-unknown-none-softfloat/release").join(name);
    println!("Edit   {}", quoted(&folder.join("src/main.rs")));
    println!("Build  {build}");
    println!("Run    {} submit {}", quoted(&vs2mp), quoted(&program));
    Ok(())
}

/// `path` as it must be typed to a shell.
fn quoted(path: &Path) -> String {
    shlex::try_quote(&path.to_string_lossy()).expect("a path has no zero byte").into_owned()
}
