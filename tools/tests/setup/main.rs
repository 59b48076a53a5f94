//! Each route of `tools/setup`, with stand-ins for rustup and the package managers.
//! Nothing is really installed or compiled.

mod system;

use system::{STABLE, System};

/// All that building needs, but for Rust.
const BASICS: &[&str] = &["hercules", "cc", "gcc", "make", "sudo"];

const ADD_SOURCE: &str = "rustup component add rust-src --toolchain stable-host";
const ADD_TOOLCHAIN: &str =
    "rustup toolchain install 1.96.0 --profile minimal --component rust-src --no-self-update";
const ADD_BINUTILS: &str = "apt-get binutils-s390x-linux-gnu";
const ADD_DEBIANS: &str = "apt-get rustc-web cargo-web rust-web-src rust-web-clippy rustfmt-web";

// What the stand-in for cargo says that it builds with.
const BY_STABLE: &str = "home/.rustup/toolchains/stable-host, core from source, rust-lld";
const BY_ADDED: &str = "home/.rustup/toolchains/1.96.0-host, core from source, rust-lld";
const BY_DEBIANS: &str = "usr, core from source, s390x-linux-gnu-ld";

/// Set-up must do just `steps`, in few words, and nothing the second time.
/// The kernel and a new program must then be built by `route`.
#[track_caller]
fn sets_up(system: &System, steps: &[&str], route: &str) {
    let output = system.succeeds("./setup");
    assert_eq!(system.log(), steps);
    assert!(output.lines().all(|line| line.starts_with("setup: ")), "it is noisy:\n{output}");
    assert_eq!(system.succeeds("./setup"), "");
    assert_eq!(system.log(), steps);
    builds(system, route);
}

#[track_caller]
fn builds(system: &System, route: &str) {
    assert_eq!(system.succeeds("./kernel-cargo build").trim(), route);
    let output = system.succeeds(r#"cd "$ROOT" && "$VS2MP" new hello"#);
    assert!(output.lines().any(|line| line == route), "{output}");
    let cores = std::fs::read_to_string(system.path("cores")).unwrap_or_default();
    let times = usize::from(route.contains("core from source"));
    assert_eq!(cores.lines().count(), times, "one compilation of core serves both");
}

/// The indented line of a message, which is the command that it advises.
fn advice(output: &str) -> &str {
    output.lines().find_map(|line| line.strip_prefix("    ")).expect("it advises a command")
}

fn debian() -> System {
    let system = System::with(&["apt-get", "dpkg-deb"]);
    system.programs("usr/bin", BASICS).fact("apt-has-rustc-web");
    system
}

#[test]
fn rustup_comes_before_debians_rust() {
    sets_up(debian().rustup(), &[ADD_SOURCE], BY_STABLE);
}

#[test]
fn an_old_toolchain_gets_a_new_one_beside_it() {
    let system = System::with(BASICS);
    sets_up(system.rustup().file(&format!("{STABLE}/old")), &[ADD_TOOLCHAIN], BY_ADDED);
}

#[test]
fn a_recent_rust_that_is_not_rustups_gets_one_beside_it() {
    let system = System::with(BASICS);
    sets_up(system.programs("usr/bin", &["rustup", "rustc", "cargo"]), &[ADD_TOOLCHAIN], BY_ADDED);
}

#[test]
fn a_toolchain_with_the_target_needs_no_source() {
    let system = System::with(BASICS);
    let core = format!("{STABLE}/lib/rustlib/s390x-unknown-none-softfloat/lib/libcore-0.rlib");
    sets_up(system.rustup().file(&core), &[], &BY_STABLE.replace("source", "binary"));
}

#[test]
fn a_bare_debian() {
    let system = System::with(&["apt-get", "sudo"]);
    system.fact("apt-has-rustc-web");
    std::fs::remove_file(system.path("certificates")).unwrap();
    system.succeeds("./setup");
    let basics = "apt-get hercules gcc libc6-dev make ca-certificates";
    assert_eq!(system.log(), [basics, ADD_BINUTILS, ADD_DEBIANS]);
    builds(&system, BY_DEBIANS);
}

#[test]
fn debians_rust_serves_when_rustup_cannot_download() {
    let steps = [ADD_SOURCE, ADD_BINUTILS, ADD_DEBIANS];
    sets_up(debian().rustup().fact("rustup-is-offline"), &steps, BY_DEBIANS);
}

#[test]
fn debians_older_rust_is_left_alone() {
    let system = debian();
    system.programs("usr/bin", &["rustc", "cargo"]).file("usr/old").fact("has-distributions-rust");
    sets_up(&system, &[ADD_BINUTILS], &format!("home/.cache/vs2mp/{BY_DEBIANS}"));
}

#[test]
fn apt_with_rustup_but_no_recent_rust() {
    let system = System::with(BASICS);
    system.programs("usr/bin", &["apt-get"]).fact("apt-has-rustup");
    sets_up(&system, &["apt-get rustup", ADD_TOOLCHAIN], BY_ADDED);
}

#[test]
fn a_bare_fedora() {
    let steps = ["dnf sdl-hercules gcc make", "dnf rustup", ADD_TOOLCHAIN];
    sets_up(&System::with(&["dnf", "sudo"]), &steps, BY_ADDED);
}

#[test]
fn a_mac_with_homebrew() {
    let steps = ["brew hercules", "brew rustup", ADD_TOOLCHAIN];
    sets_up(&System::with(&["brew", "cc", "make", "sudo"]), &steps, BY_ADDED);
}

#[test]
fn a_bare_arch_gets_all_but_hercules() {
    let system = System::with(&["pacman", "sudo"]);
    system.fails("./setup", &["Hercules", "AUR"]);
    let steps = ["pacman gcc make", "pacman rustup", ADD_TOOLCHAIN];
    assert_eq!(system.log(), steps);
    system.succeeds("VS2MP_HERCULES=/opt/hercules ./setup");
    sets_up(system.programs("usr/bin", &["hercules"]), &steps, BY_ADDED);
}

#[test]
fn archs_own_rust_is_not_replaced() {
    let system = System::with(BASICS);
    system.programs("usr/bin", &["pacman", "rustc", "cargo"]).fact("has-distributions-rust");
    system.fails("./setup", &["would replace your package 'rust'"]);
    assert_eq!(system.log(), [""; 0]);
}

#[test]
fn each_manager_has_the_linters_and_qemu() {
    for manager in ["apt-get", "dnf", "pacman", "brew"] {
        let system = System::with(BASICS);
        system.rustup().programs("usr/bin", &[manager]);
        system.succeeds("./setup lint && ./setup qemu");
        system.succeeds("npx && shellcheck && qemu-system-s390x");
        system.succeeds("./host-cargo clippy && ./kernel-cargo fmt");
    }
}

#[test]
fn the_linters_go_to_the_toolchain_that_is_used() {
    let system = System::with(BASICS);
    system.rustup().file(&format!("{STABLE}/old")).programs("usr/bin", &["npx", "shellcheck"]);
    system.succeeds("./setup lint && ./host-cargo fmt && ./kernel-cargo clippy");
}

#[test]
fn what_the_tests_need_is_installed_or_listed() {
    let binutils = "GNU binutils for s390x-linux-gnu";
    for (manager, lacking) in [
        ("apt-get", &[][..]),
        ("dnf", &[]),
        ("pacman", &[binutils, "s3270"]),
        ("brew", &[binutils, "unshare", "Chromium", "ChromeDriver"]),
    ] {
        let system = System::with(BASICS);
        let outcome = system.rustup().programs("usr/bin", &[manager]).run("./setup test");
        let listed = outcome.output.lines().filter_map(|line| line.strip_prefix("  - "));
        let names: Vec<_> = listed.filter_map(|line| line.split(',').next()).collect();
        assert_eq!(names, lacking, "{manager}");
        assert_eq!(outcome.succeeded, lacking.is_empty(), "{}", outcome.output);
    }
}

/// Debian's sources have packages for s390x, and Ubuntu's usual ones do not.
#[test]
fn the_tests_get_musl_where_apt_has_it() {
    let system = debian();
    let library = system.path("home/.cache/vs2mp/usr/lib/s390x-linux-musl/libc.a");
    let output = system.rustup().succeeds("./setup test");
    assert!(output.contains("its tests will be skipped") && !library.exists(), "{output}");

    let output = system.fact("apt-has-s390x").succeeds("./setup test");
    assert!(!output.contains("skipped") && library.exists(), "{output}");
    assert_eq!(system.succeeds("./setup test"), "");
}

#[test]
fn a_failure_of_rustup_is_shown_and_not_advised() {
    let system = System::with(BASICS);
    let output = system.rustup().fact("rustup-is-offline").fails("./setup", &["found no Rust"]);
    let (_, ending) = output.split_once("error: rustup: could not download").expect(&output);
    assert!(!ending.contains("rustup component") && !ending.contains("rustup target"), "{output}");
}

#[test]
fn other_failures_name_their_cause() {
    System::with(&["dnf"]).fails("./setup", &["there is no sudo", "sdl-hercules"]);
    System::with(&["dnf", "sudo"]).fact("mirror-is-down").fails("./setup", &["mirror is down"]);
    System::with(BASICS).fails("./setup", &["https://rustup.rs"]);
    System::with(BASICS).fails("./setup tests", &["'tests' is nothing to set up for"]);
    System::with(&[]).rustup().fails("./setup", &["Hercules", "C compiler", "dnf, pacman or brew"]);
}

#[test]
fn root_needs_no_sudo() {
    let system = System::with(&["dnf", "cc", "make"]);
    system.rustup().succeeds("USER_ID=0 ./setup && hercules");
}

/// `cargo install` runs kernel-cargo with no set-up before it.
#[test]
fn the_command_that_a_build_advises_mends_it() {
    for (is_old, route) in [(false, BY_STABLE), (true, BY_ADDED)] {
        let system = System::with(BASICS);
        system.rustup();
        if is_old {
            system.file(&format!("{STABLE}/old"));
        }
        system.succeeds(advice(&system.fails("./kernel-cargo build", &["with its source"])));
        builds(&system, route);
    }
}

#[test]
fn the_commands_that_new_advises_mend_it() {
    let system = System::with(BASICS);
    let new = r#"cd "$ROOT" && "$VS2MP" new "my work/first""#;
    let output = system.rustup().fails(new, &["the program is written"]);
    system.succeeds(advice(&output));
    let (_, build) = output.trim().rsplit_once("build it with: ").expect(&output);
    assert_eq!(system.succeeds(&format!(r#"cd "$ROOT" && {build}"#)).trim(), BY_STABLE);
}
