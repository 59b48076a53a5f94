//! What the Makefile builds and boots after an edit. Its tools are stand-ins that log their calls.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output};
use std::time::{Duration, SystemTime};
use tempfile::TempDir;

const HOST_CARGO: &str = r#"case $* in
*--no-default-features*) echo light >>log; name=light ;;
*) echo command >>log; name=vs2mp ;;
esac
mkdir -p target/debug
printf '#!/bin/sh\n[ "$1" = images ] || echo "%s $*" >>log\n' $name >target/debug/vs2mp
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
    /// A checkout in which nothing has been built.
    fn fresh() -> Self {
        let checkout = Self(TempDir::new().unwrap());
        checkout.write("Makefile", include_str!("../../Makefile"), 100);
        checkout.write("tools/build-on-first-use", include_str!("../build-on-first-use"), 100);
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
        checkout
    }

    /// A checkout in which `make build` ran a minute ago.
    fn new() -> Self {
        let checkout = Self::fresh();
        assert_eq!(checkout.make(&["build"]), ["command"]);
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
        self.date(name, seconds_ago);
    }

    fn date(&self, name: &str, seconds_ago: u64) {
        let time = SystemTime::now() - Duration::from_secs(seconds_ago);
        File::open(self.path(name)).unwrap().set_modified(time).unwrap();
    }

    fn edit(&self, name: &str, text: &str) {
        self.write(name, text, 10);
    }

    /// Also returns the calls that were logged.
    fn try_run(&self, program: &str, arguments: &[&str]) -> (Output, Vec<String>) {
        fs::write(self.path("log"), "").unwrap();
        let mut command = Command::new("env");
        for variable in ["MAKEFLAGS", "ARGS", "CARGO_TARGET_DIR"] {
            command.env_remove(variable);
        }
        let output = command.arg(program).args(arguments).current_dir(&self.0).output().unwrap();
        let log = fs::read_to_string(self.path("log")).unwrap();
        (output, log.lines().map(str::to_owned).collect())
    }

    fn make(&self, arguments: &[&str]) -> Vec<String> {
        let (output, calls) = self.try_run("make", arguments);
        assert!(output.status.success(), "{output:?}");
        calls
    }
}

#[test]
fn the_first_demo_builds_only_the_light_command_and_the_quick_kernel() {
    let checkout = Checkout::fresh();
    let demo = QUICK_DEMO.replacen("vs2mp", "light", 1);
    assert_eq!(checkout.make(&["demo"]), ["light", "quick", &demo]);

    checkout.date("target/vs2mp-light", 60);
    checkout.edit(KERNEL, "");
    assert_eq!(checkout.make(&["demo"]), ["quick", &demo]);
    checkout.edit(COMMAND, "");
    assert_eq!(checkout.make(&["demo"]), ["light", "quick", &demo]);
}

#[test]
fn after_the_first_demo_the_command_is_built_when_it_is_first_used() {
    let checkout = Checkout::fresh();
    checkout.make(&["demo"]);
    let step = || checkout.try_run("build/vs2mp", &["step", "race"]);
    let (output, calls) = step();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
    assert_eq!(calls, ["command", "vs2mp step race"]);
    assert_eq!(step().1, ["vs2mp step race"]);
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
        assert_eq!(checkout.make(&["demo"]), ["command", "quick", "vs2mp demo"]);
    }
}

#[test]
fn a_removed_command_is_built_again() {
    let checkout = Checkout::new();
    fs::remove_file(checkout.path("build/vs2mp")).unwrap();
    assert_eq!(checkout.make(&["demo"]), ["command", "quick", "vs2mp demo"]);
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
            let (output, calls) = checkout.try_run("make", &["demo"]);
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
