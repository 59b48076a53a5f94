//! A made-up system in a temporary folder, whose programs are played by the script `stand-in`.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};
use tempfile::TempDir;

/// The only real programs on its PATH. Every Unix has them.
const REAL: &[&str] = &[
    "awk", "basename", "cat", "cksum", "cp", "dirname", "env", "find", "grep", "ln", "ls", "mkdir",
    "mv", "rm", "sed", "sh",
];

/// The folder of rustup's default toolchain.
pub const STABLE: &str = "home/.rustup/toolchains/stable-host";

pub struct System(TempDir);

pub struct Outcome {
    pub succeeded: bool,
    pub output: String,
}

fn tools() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn stand_in() -> PathBuf {
    tools().join("tests/setup/stand-in")
}

fn real(program: &str) -> PathBuf {
    let folders = env::var_os("PATH").unwrap();
    let mut paths = env::split_paths(&folders).map(|folder| folder.join(program));
    paths.find(|path| path.is_file()).unwrap_or_else(|| panic!("there is no {program}"))
}

impl System {
    /// A system with these programs and no Rust. Its user is not root.
    pub fn with(programs: &[&str]) -> Self {
        // The space checks the scripts' quoting.
        let system = Self(TempDir::with_prefix("a system").unwrap());
        system.programs("usr/bin", programs).programs("usr/bin", &["id"]);
        system.file("log").file("certificates");
        for program in REAL {
            symlink(real(program), system.path("usr/bin").join(program)).unwrap();
        }
        system
    }

    /// Adds rustup as its installer leaves it: with a default toolchain, but no `rust-src`.
    pub fn rustup(&self) -> &Self {
        self.programs("home/.cargo/bin", &["rustup", "rustc", "cargo"])
            .programs(&format!("{STABLE}/bin"), &["rustc", "cargo"])
            .programs(&format!("{STABLE}/lib/rustlib/host/bin"), &["rust-lld"])
    }

    pub fn programs(&self, folder: &str, programs: &[&str]) -> &Self {
        fs::create_dir_all(self.path(folder)).unwrap();
        for program in programs {
            symlink(stand_in(), self.path(folder).join(program)).unwrap();
        }
        self
    }

    pub fn fact(&self, name: &str) -> &Self {
        self.file(&format!("facts/{name}"))
    }

    pub fn file(&self, name: &str) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), "").unwrap();
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a line of shell in `tools/`. `$VS2MP` is the host command.
    pub fn run(&self, line: &str) -> Outcome {
        let path = env::join_paths(["home/.cargo/bin", "usr/bin"].map(|name| self.path(name)));
        let output = Command::new(real("sh"))
            .args(["-c", &format!("exec 2>&1; {line}")])
            .current_dir(tools())
            .env_clear()
            .env("PATH", path.unwrap())
            .env("ROOT", self.0.path())
            .env("HOME", self.path("home"))
            .env("SSL_CERT_FILE", self.path("certificates"))
            .env("STAND_IN", stand_in())
            .env("VS2MP", env!("CARGO_BIN_EXE_vs2mp"))
            .output()
            .unwrap();
        let succeeded = output.status.success();
        Outcome { succeeded, output: String::from_utf8(output.stdout).unwrap() }
    }

    #[track_caller]
    pub fn succeeds(&self, line: &str) -> String {
        let Outcome { succeeded, output } = self.run(line);
        assert!(succeeded, "'{line}' failed:\n{output}");
        output
    }

    /// Requires `line` to fail, and to say each of `texts`.
    #[track_caller]
    pub fn fails(&self, line: &str, texts: &[&str]) -> String {
        let Outcome { succeeded, output } = self.run(line);
        assert!(!succeeded, "'{line}' did not fail:\n{output}");
        for text in texts {
            assert!(output.contains(text), "'{line}' did not say '{text}':\n{output}");
        }
        output
    }

    /// Each call of rustup so far, and each package manager with what it has installed.
    pub fn log(&self) -> Vec<String> {
        fs::read_to_string(self.path("log")).unwrap().lines().map(str::to_owned).collect()
    }
}
