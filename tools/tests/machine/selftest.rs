//! `vs2mp selftest`. Emulators fail some of its tests, so these check the report, that
//! what the kernel relies on passes, and that a machine which is made faulty does not.

use crate::support::{Outcome, Running, config, launcher, project_root, test};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use std::fs;
use std::process::Command;
use vs2mp::features::selftest::{self, Line};
use vs2mp::{Config, Image, Program};

/// The kernel could not run on an emulator that failed one of these.
const ESSENTIAL: [&str; 13] = [
    "SIGP external call, from another CPU",
    "SIGP emergency signal, from another CPU",
    "SIGP stop",
    "SIGP restart, of a stopped CPU",
    "SIGP store status at address",
    "SIGP CPU reset",
    "CS, on all CPUs at once",
    "CDS, on all CPUs at once",
    "clock comparator",
    "CPU timer",
    "prefixing, forward",
    "prefixing, reverse",
    STORE_ORDER,
];
const STORE_ORDER: &str = "store order, data and then a flag";

pub fn tests() -> Vec<Trial> {
    vec![
        test("selftest::on_hercules", || reports(&["--cpus", "3", "--ipl-cpu", "1"])),
        test("selftest::on_qemu", || reports(&["--qemu"])),
        test("selftest::without_the_launcher", without_the_launcher),
        test("selftest::finds_planted_faults", finds_planted_faults),
        test("selftest::finds_a_flag_that_passes_its_data", finds_a_flag_that_passes_its_data),
        test("selftest::does_not_pass_without_its_cpus", does_not_pass_without_its_cpus),
        test("selftest::bails_out", || {
            let outcome = Outcome::of(launcher(&["selftest", "--hercules", "false"]))?;
            outcome.is(3, &["Bail out! Hercules ended unexpectedly"])
        }),
    ]
}

struct Point<'a> {
    is_ok: bool,
    /// With any directive.
    name: &'a str,
    observed: &'a str,
}

/// Requires well-formed TAP, in which each test says what was required and what was observed.
fn parse(tap: &str) -> Result<Vec<Point<'_>>> {
    let mut lines = tap.lines();
    let mut after = |start: &str| {
        let rest = lines.next().and_then(|line| line.strip_prefix(start));
        rest.with_context(|| format!("a line should begin '{start}':\n{tap}"))
    };
    after("TAP version 13")?;
    let planned: usize = after("1..")?.parse()?;
    after("# CPUs found: ")?;
    let mut points = Vec::new();
    for number in 1..=planned {
        let (verdict, name) = after("")?.split_once(" - ").context("a test has no name")?;
        let is_ok = verdict == format!("ok {number}");
        ensure!(is_ok || verdict == format!("not ok {number}"), "test {number} is '{verdict}'");
        after("#   required: ")?;
        points.push(Point { is_ok, name, observed: after("#   observed: ")? });
    }
    let failed = points.iter().filter(|point| !point.is_ok).count();
    ensure!(
        after("# in all: ")?.contains(&format!(" {failed} failed")),
        "the sum is wrong:\n{tap}"
    );
    ensure!(lines.next().is_none(), "something follows the sum:\n{tap}");
    Ok(points)
}

fn reports(options: &[&str]) -> Result<()> {
    let outcome = Outcome::of(launcher(&[&["selftest"], options].concat()))?;
    let points = parse(&outcome.output)?;
    outcome.is(points.iter().any(|point| !point.is_ok).into(), &[])?;
    for name in ESSENTIAL {
        // On a host with one core free, a race may show nothing.
        let is_it =
            |point: &Point| point.name.trim_end_matches(" # SKIP the CPUs never met") == name;
        let has_passed = points.iter().any(|point| is_it(point) && point.is_ok);
        ensure!(has_passed, "'{name}' did not pass:\n{}", outcome.output);
    }
    Ok(())
}

fn without_the_launcher() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut images = launcher(&["images", "build"]);
    images.current_dir(&folder);
    Outcome::of(images)?.is(0, &[])?;
    let flat = fs::read(folder.path().join("build/selftest.img"))?;
    ensure!(flat == selftest::image().flat(), "selftest.img is not the self-test");
    fs::copy(project_root().join("hercules.cnf"), folder.path().join("hercules.cnf"))?;
    let commands = "devinit 000c build/selftest.deck ebcdic eof\nipl 000c\n";
    fs::write(folder.path().join("hercules.rc"), commands)?;

    let mut command = Command::new(config(2).hercules);
    command.args(["-f", "hercules.cnf", "-d"]).current_dir(&folder).env_remove("HERCULES_RC");
    let mut hercules = Running::start(command)?;
    ["TAP: 1..", "TAP: # CPUs found: 2", "TAP: ok 1 - "]
        .iter()
        .try_for_each(|text| hercules.expect(text))
}

/// The self-test as a faulty machine would execute it. `fault` may change the
/// first two bytes of each instruction, after those that switch the mode.
fn with_fault(fault: impl Fn([u8; 2]) -> [u8; 2]) -> Result<Image> {
    let program = Program::from_elf(vs2mp::formats::carried::SELFTEST)?;
    let mut flat = program.image.flat().to_vec();
    for function in program.functions.iter().filter(|function| function.name != "zarch_ipl") {
        for at in program.instructions(function).map(|at| at as usize) {
            let changed = fault([flat[at], flat[at + 1]]);
            flat[at..at + 2].copy_from_slice(&changed);
        }
    }
    Image::from_flat(flat)
}

fn run(config: &Config, image: &Image) -> (Result<bool>, String) {
    let mut tap = String::new();
    let passed = selftest::run(config, image, |line| {
        if let Line::Tap(line) = line {
            tap += &format!("{line}\n");
        }
    });
    (passed, tap)
}

fn finds_planted_faults() -> Result<()> {
    let image = with_fault(|instruction| match instruction {
        [0x93, _] => [0x95, 0],    // TS only compares
        [0xB2, 0x05] => [0x91, 0], // STCK stores nothing
        [0xBB, _] => [0xB2, 0xFE], // CDS does not exist
        [0x83, _] => [0xB2, 0xFE], // nor does DIAG
        other => other,
    })?;
    let (passed, tap) = run(&config(1), &image);
    ensure!(!passed.with_context(|| tap.clone())?, "the faulty machine passed:\n{tap}");
    let points = parse(&tap)?;
    for (name, is_ok, observed) in [
        ("TS, on one CPU", false, "and 7F"),
        ("STCK", false, "waited in vain for the clock to run"),
        ("CDS, on one CPU", false, "program check 0001"),
        ("CS, on one CPU", true, "5, then 7"),
        ("SIGP stop # SKIP not on this machine", true, "a second CPU"),
        ("prefixing, forward", true, "AAAA"),
    ] {
        let fits = |p: &Point| p.name == name && p.is_ok == is_ok && p.observed.contains(observed);
        ensure!(points.iter().any(fits), "'{name}' should have observed '{observed}':\n{tap}");
    }
    Ok(())
}

/// The store of the data is held up for ever, so that the outcome is left to no race.
fn finds_a_flag_that_passes_its_data() -> Result<()> {
    const STORE: u8 = 0x50;
    const NO_OPERATION: [u8; 2] = [0x47, 0];
    let program = Program::from_elf(vs2mp::formats::carried::SELFTEST)?;
    let mut flat = program.image.flat().to_vec();
    let function = program.functions.iter().find(|it| it.name.ends_with("::store_both"));
    let mut instructions = program.instructions(function.context("there is no store_both")?);
    let store = instructions.find(|&at| flat[at as usize] == STORE).context("it has no ST")?;
    flat[store as usize..][..2].copy_from_slice(&NO_OPERATION);
    let (_, tap) = run(&config(2), &Image::from_flat(flat)?);
    let has_failed = parse(&tap)?.iter().any(|point| point.name == STORE_ORDER && !point.is_ok);
    ensure!(has_failed, "the fault was not found:\n{tap}");
    Ok(())
}

fn does_not_pass_without_its_cpus() -> Result<()> {
    // An emulator that makes one CPU, whatever it is asked for.
    let folder = tempfile::tempdir()?;
    let wrapper = folder.path().join("hercules");
    let hercules = config(2).hercules;
    let script = format!(
        "#!/bin/sh\nsed 's/^NUMCPU.*/NUMCPU 1/' \"$2\" >\"$0.cnf\"\nexec '{}' -f \"$0.cnf\" \"$3\"\n",
        hercules.display()
    );
    // A child writes it, as a file that this process has open could not be run by another thread's child.
    let mut write = Command::new("sh");
    write.args(["-c", "printf %s \"$1\" >\"$0\" && chmod +x \"$0\""]).arg(&wrapper).arg(script);
    Outcome::of(write)?.is(0, &[])?;
    let mut command = launcher(&["selftest", "--hercules"]);
    command.arg(&wrapper);
    Outcome::of(command)?.is(3, &["# CPUs found: 1", "Bail out! SIGP sense found 1 of the 2 CPUs"])
}
