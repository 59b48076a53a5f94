//! What the Makefile builds and boots after an edit. Its tools are stand-ins that log their calls.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output};
use std::time::{Duration, SystemTime};
use tempfile::TempDir;

const HOST_CARGO: &str = r#"echo command >>log
mkdir -p target/release
printf '#!/bin/sh\n[ "$1" = images ] || echo "vs2mp $*" >>log\n' >target/release/vs2mp
! grep mistake tools/src/lib.rs >&2"#;

const KERNEL_CARGO: &str = r#"case $* in
*quick*) echo quick >>log; folder=quick; programs=vs2mp ;;
*) folder=release; programs='sum pipeline philosophers retry exercise journal nap oracle' ;;
esac
folder=target/kernel/s390x-unknown-none-softfloat/$folder/examples
mkdir -p $folder
(cd $folder && touch $programs)
! grep mistake kernel/nucleus/src/lib.rs >&2"#;

const KERNEL: &str = "kernel/nucleus/src/lib.rs";
const COMMAND: &str = "tools/src/lib.rs";
const QUICK_DEMO: &str =
    "vs2mp demo --kernel target/kernel/s390x-unknown-none-softfloat/quick/examples/vs2mp";

struct Checkout(TempDir);

impl Checkout {
    /// A checkout in which `make demo` ran for the first time a minute ago.
    fn new() -> Self {
        let checkout = Self(TempDir::new().unwrap());
        checkout.write("Makefile", include_str!("../../Makefile"), 100);
        for source in ["Cargo.toml", KERNEL, COMMAND] {
            checkout.write(source, "", 100);
        }
        for (tool, script) in [
            ("tools/setup", ""),
            ("tools/host-cargo", HOST_CARGO),
            ("tools/kernel-cargo", KERNEL_CARGO),
        ] {
            checkout.write(tool, &format!("#!/bin/sh\n{script}\n"), 100);
        }
        assert_eq!(checkout.make(&["demo"]), ["quick", "command", "vs2mp demo"]);
        checkout.write("build/.built", "", 60);
        checkout
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str, seconds_ago: u64) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        // A shell writes it. If this process did, another test's child could inherit the open
        // file, and it could not be run until that child had closed it.
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"printf %s "$1" >"$0""#]).arg(&path).arg(text);
        assert!(shell.status().unwrap().success());
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        let time = SystemTime::now() - Duration::from_secs(seconds_ago);
        File::open(path).unwrap().set_modified(time).unwrap();
    }

    fn edit(&self, name: &str, text: &str) {
        self.write(name, text, 10);
    }

    /// Also returns the calls that were logged.
    fn try_make(&self, arguments: &[&str]) -> (Output, Vec<String>) {
        fs::write(self.path("log"), "").unwrap();
        let mut make = Command::new("make");
        for variable in ["MAKEFLAGS", "ARGS", "CARGO_TARGET_DIR"] {
            make.env_remove(variable);
        }
        let output = make.args(arguments).current_dir(&self.0).output().unwrap();
        let log = fs::read_to_string(self.path("log")).unwrap();
        (output, log.lines().map(str::to_owned).collect())
    }

    fn make(&self, arguments: &[&str]) -> Vec<String> {
        let (output, calls) = self.try_make(arguments);
        assert!(output.status.success(), "{output:?}");
        calls
    }
}

#[test]
fn with_no_edit_the_shipped_kernel_runs() {
    assert_eq!(Checkout::new().make(&["run"]), ["quick", "vs2mp run"]);
}

#[test]
fn an_edit_to_the_kernel_leaves_the_command_alone_until_make_build() {
    for file in [KERNEL, "kernel/logic/src/lock.rs", "linker/kernel.ld"] {
        let checkout = Checkout::new();
        checkout.edit(file, "");
        assert_eq!(checkout.make(&["demo"]), ["quick", QUICK_DEMO]);
        assert_eq!(checkout.make(&["demo"]), ["quick", QUICK_DEMO]);
        assert_eq!(checkout.make(&["build"]), ["command"]);
        assert_eq!(checkout.make(&["demo"]), ["quick", "vs2mp demo"]);
    }
}

#[test]
fn an_edit_to_the_command_or_an_example_builds_all() {
    for file in [COMMAND, "hercules.cnf", "kernel/user/examples/sum.rs"] {
        let checkout = Checkout::new();
        checkout.edit(file, "");
        assert_eq!(checkout.make(&["demo"]), ["quick", "command", "vs2mp demo"]);
    }
}

#[test]
fn a_removed_command_is_built_again() {
    let checkout = Checkout::new();
    fs::remove_file(checkout.path("build/vs2mp")).unwrap();
    assert_eq!(checkout.make(&["demo"]), ["quick", "command", "vs2mp demo"]);
}

#[test]
fn stepping_and_measuring_never_use_the_quick_kernel() {
    for target in ["step", "sweep", "chaos", "bench-complex"] {
        let checkout = Checkout::new();
        checkout.edit(KERNEL, "");
        let calls = checkout.make(&[target]);
        assert!(calls[0] == "command" && !calls.concat().contains("quick"), "{calls:?}");
    }
}

#[test]
fn the_users_own_kernel_comes_first() {
    let checkout = Checkout::new();
    checkout.edit(KERNEL, "");
    let calls = checkout.make(&["demo", "ARGS=--kernel mine"]);
    assert_eq!(calls, ["quick", "vs2mp demo --kernel mine"]);
}

#[test]
fn a_compile_error_is_shown_each_time_and_nothing_boots() {
    for file in [KERNEL, COMMAND] {
        let checkout = Checkout::new();
        checkout.edit(file, "a mistake\nand the mistake's line\n");
        for _ in 0..2 {
            let (output, calls) = checkout.try_make(&["demo"]);
            assert!(!output.status.success() && !calls.concat().contains("vs2mp"), "{calls:?}");
            assert!(
                output.stderr.starts_with(b"a mistake\nand the mistake's line\n"),
                "{output:?}"
            );
        }
    }
}

#[test]
fn after_an_edit_the_core_is_a_quick_kernel_too() {
    let checkout = Checkout::new();
    assert_eq!(checkout.make(&["demo", "ARGS=--core tod"]), ["quick", "vs2mp demo --core tod"]);
    checkout.edit(KERNEL, "");
    let quick_core = format!("{QUICK_DEMO}_core tod");
    assert_eq!(checkout.make(&["demo", "ARGS=--core tod"]), ["quick", &quick_core]);
}
