//! Unchanged static Linux programs, as jobs.

mod link;
mod streams;

use crate::jobs::{has_ended, nothing_is_left};
use crate::support::{
    Outcome, Running, built, compiled, compiled_rust, compiled_with_musl, config, expect, launcher,
    linux_test, musl_test, project_root, run_script, rust_test, test, with_machine,
};
use anyhow::{Result, anyhow, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Image, Machine};

pub const CASES: &str = "tools/tests/machine/linux/cases.c";
const CALLS: &str = "tools/tests/machine/linux/calls.c";

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        linux_test("linux::the_example", || {
            let outcome = submit("examples/primes.c", &["--", "10000"], "")?;
            outcome.is(0, &["1229 primes below 10000\n"])?;
            outcome.has(0, "VMP095I")
        }),
        linux_test("linux::threads", || {
            let said =
                ["constructed 1\n", "turns 1800, guarded 18000, counted 18000, own 7 and 57\n"];
            for machine in [["--cpus", "1"], ["--cpus", "4"], ["--storage", "6"]] {
                submit(CASES, &[&machine[..], &["--", "threads"]].concat(), "")?.is(0, &said)?;
            }
            submit(CASES, &["--cpus", "3", "--time", "10", "--", "moved"], "")?.is(0, &[])?;
            case(&["leave"])?.is(0, &["the last thread", "RC=0"])
        }),
        linux_test("linux::threads_and_exceptions_in_cpp", || {
            submit("tools/tests/machine/linux/threads.cpp", &[], "")?
                .is(0, &["42, caught from a thread"])
        }),
        linux_test("linux::a_waking_is_not_stolen", || case(&["wakings"])?.is(0, &["RC=0"])),
        linux_test("linux::clocks_and_time_outs", clocks),
        linux_test("linux::no_clock_goes_back_with_the_machines", || {
            with_machine(&config(2), &crate::checks::image()?, |machine| {
                machine.command("S SETBACK")?;
                let job = start(machine, "forward", JobOptions::default())?;
                has_ended(machine, &job, "RC=0")
            })
        }),
        linux_test("linux::storage", || case(&["storage"])?.is(0, &["fine"])),
        test("linux::calls::have_these_answers_on_the_host", calls_on_the_host),
        linux_test("linux::calls::with_glibc", || {
            passes_the_calls(launcher(&["submit", &compiled(CALLS)?]))?;
            passes_the_calls(launcher(&["submit", &compiled(CALLS)?, "--storage", "4"]))
        }),
        musl_test("linux::calls::with_musl", musl),
        rust_test("linux::calls::with_the_standard_library_of_rust", || {
            let program = compiled_rust("tools/tests/machine/compilers/threads.rs")?;
            let outcome = Outcome::of(launcher(&["submit", &program]))?;
            outcome.is(0, &["14 true\n"])?;
            outcome.has(0, "VMP095I")
        }),
        linux_test("linux::each_call_that_is_not_served_is_named_once", || {
            let outcome = case(&["unserved"])?;
            outcome.is(0, &["9 (link) is not served", "(clone)", "83 (symlink) is not served"])?;
            outcome.has(3, "-1 -1 -1")?;
            outcome.has(3, "VMP095I")
        }),
        linux_test("linux::random_bytes_are_seeded_by_the_host", seeded),
        linux_test("linux::a_signal_that_would_be_acted_on_ends_the_job", || {
            case(&["raise", "10"])?.is(125, &["handlers are not served", "ABEND=EC7"])?;
            case(&["raise", "15"])?.is(125, &["signal 15", "ABEND=EC7"])?;
            case(&["unmask", "0"])?.is(125, &["signal 12", "ABEND=EC7"])?;
            case(&["unmask", "1"])?.is(125, &["signal 12", "ABEND=EC7"])?;
            case(&["orphaned-alarm"])?.is(125, &["ABEND=EC8"])?;
            case(&["alarm", "0"])?.is(125, &["ABEND=EC8"])?;
            case(&["alarm", "1"])?.is(125, &["ABEND=EC8"])
        }),
        linux_test("linux::a_deadlock_is_found_after_main_has_left", || {
            submit(CASES, &["--timeout", "2", "--", "stuck"], "")?.is(125, &["ABEND=222"])
        }),
        linux_test("linux::pages_are_protected", || {
            case(&["constant"])?.is(125, &["abend 0C4", "is in store_through"])?;
            case(&["guard", "1500000"])?.is(125, &["abend 0FE", "is in overrun"])?;
            case(&["jump", "1500000"])?.is(125, &["abend 0FE", "is in overrun"])
        }),
        linux_test("linux::the_stack", || {
            let overflows = ["abend 0FE (stack overflow)", "is in recurse"];
            case(&["deep", "6000"])?.is(0, &["6000\n"])?;
            case(&["deep", "9000"])?.is(125, &overflows)?;
            submit(CASES, &["--stack", "12M", "--", "deep", "9000"], "")?.is(0, &["9000\n"])?;
            // It grows only while there is storage for it.
            let small = ["--storage", "6", "--paging", "0", "--", "deep"];
            submit(CASES, &[&small[..], &["100"]].concat(), "")?.is(0, &["100\n"])?;
            submit(CASES, &[&small[..], &["6000"]].concat(), "")?.is(125, &overflows)
        }),
        linux_test("linux::the_abi_can_be_chosen", || {
            submit(CASES, &["--abi", "vs2"], "")?.is(125, &[])?;
            submit(CASES, &["--real"], "")?.is(126, &["cannot be REAL"])?;
            // VS2's WTO is not one of Linux's calls.
            let nap = built("nap")?.to_string_lossy().into_owned();
            Outcome::of(launcher(&["submit", &nap, "--abi", "linux", "--time", "1"]))?.is(125, &[])
        }),
        linux_test("linux::abends_say_where_and_why", abends),
        linux_test("linux::harms_only_itself", || on_two_cpus(harms_only_itself)),
        linux_test("linux::outlives_stopped_cpus", || on_two_cpus(outlives_stops)),
    ];
    tests.extend(streams::tests());
    tests.extend(link::tests());
    tests
}

/// Runs the checks of calls.c, which must all pass with no call named as not served.
fn passes_the_calls(command: Command) -> Result<()> {
    let outcome = Outcome::of(command)?;
    outcome.is(0, &["big_frame\n", "the_system\n"])?;
    outcome.has(0, "VMP095I")
}

fn calls_on_the_host() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let program = folder.path().join("calls");
    let mut compiler = Command::new("cc");
    compiler.args(["-O1", "-w"]).arg(project_root().join(CALLS)).args(["-lm", "-o"]).arg(&program);
    Outcome::of(compiler)?.is(0, &[])?;
    passes_the_calls(Command::new(program))
}

/// Its file has no note, and in plain Hercules there is no JOB card to say what it is.
fn musl() -> Result<()> {
    let program = compiled_with_musl(CALLS)?;
    passes_the_calls(launcher(&["submit", &program]))?;
    Outcome::of(launcher(&["submit", &program, "--real"]))?.is(126, &["cannot be REAL"])?;
    let file = fs::read(compiled_with_musl("examples/primes.c")?)?;
    on_two_cpus(move |machine| {
        let job = machine.submit(&file)?.map_err(|why| anyhow!("{why}"))?;
        machine.wait_for("78498 primes below")?;
        has_ended(machine, &job, "RC=0")
    })
}

/// Each machine has a seed of its own, and each job other bytes from that.
fn seeded() -> Result<()> {
    let mut notes = Vec::new();
    let image = Image::shipped();
    let blank = upper_logic::link::HostNote::BLANK;
    let at = image.flat().windows(blank.len()).position(|it| it == blank).unwrap_or(0) as u64;
    for _ in 0..2 {
        let mut machine = Machine::boot(&config(1), &image)?;
        machine.order(0, "stop")?;
        machine.await_stop(0)?;
        notes.push(machine.absolute_storage(at..at + 32)?);
    }
    ensure!(notes[0] != notes[1] && notes[0] != blank[..32], "the kernel has been given no seed");
    let script =
        format!("submit '{0}' -- random\nwait\nsubmit '{0}' -- random\n", compiled(CASES)?);
    let output = run_script(&[], script)?.output;
    let numbers: Vec<_> = output.lines().filter_map(|line| line.split_once('<')).collect();
    ensure!(numbers.len() == 2 && numbers[0].1 != numbers[1].1, "{output}");
    Ok(())
}

fn submit(source: &'static str, options: &[&str], input: &str) -> Result<Outcome> {
    let command = launcher(&[&["submit", &compiled(source)?], options].concat());
    let mut running = Running::start(command)?;
    running.send(input)?;
    running.finish()
}

fn case(arguments: &[&str]) -> Result<Outcome> {
    submit(CASES, &[&["--"], arguments].concat(), "")
}

fn on_two_cpus(body: impl FnOnce(&mut Machine) -> Result<()>) -> Result<()> {
    with_machine(&Config { storage: 16, ..config(2) }, &Image::shipped(), body)
}

/// Starts one of the cases, and returns the job's number.
pub fn start(machine: &mut Machine, line: &str, options: JobOptions) -> Result<String> {
    let arguments = line.split(' ').map(str::to_owned).collect();
    let deck = JobOptions { arguments, ..options }.deck_from(Path::new(&compiled(CASES)?))?;
    machine.submit(&deck)?.map_err(|why| anyhow!("{why}"))
}

fn clocks() -> Result<()> {
    let day = |ahead| {
        let time = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        format!("day {}\n", (time + Duration::from_secs(ahead)).as_secs() / 86_400)
    };
    let before = day(0);
    let outcome = case(&["times"])?;
    // Midnight may have passed, and IPL sets the clock a little ahead.
    outcome.is(0, &[&before]).or(outcome.is(0, &[&day(5)]))
}

fn abends() -> Result<()> {
    let source = include_str!("cases.c");
    let line = source.lines().position(|line| line.contains("the wild store")).unwrap_or(0) + 1;
    let place = format!("cases.c:{line}\n");
    // Nothing is mapped at the first address, and the second is the program's own code.
    for (pointer, address) in [("0x500", "near 518;"), ("0x1000000", "near 1000018;")] {
        let said = ["abend 0C4", address, "is in store_through, at ", &place, "ABEND=0C4"];
        case(&["wild", pointer])?.is(125, &said)?;
    }
    case(&["trap", "0"])?
        .is(125, &["abend 0C7", "floating-point division by zero", "is in main"])?;
    case(&["abort", "1"])?.is(125, &["Assertion `number == 0' failed", "ABEND=EC6"])?;
    let trial = built("trial")?.to_string_lossy().into_owned();
    Outcome::of(launcher(&["submit", &trial, "--", "dispatcher"]))?.is(125, &["F00", "SVC 255;"])
}

fn harms_only_itself(machine: &mut Machine) -> Result<()> {
    let bystander = start(machine, "echo", JobOptions::default())?;
    for (line, ending) in [("pointers", "RC=0"), ("endless", "RC=0"), ("wild 0", "ABEND=0C4")] {
        let job = start(machine, line, JobOptions::default())?;
        has_ended(machine, &job, ending)?;
    }
    let was_told =
        machine.transcript().any(|line| line.contains("unavailable after more than 20: 1"));
    ensure!(was_told, "pthread_create has not failed with EAGAIN");
    machine.command("R 0,/*")?;
    has_ended(machine, &bystander, "RC=3")?;
    nothing_is_left(machine)
}

fn outlives_stops(machine: &mut Machine) -> Result<()> {
    // As on Linux, a thread that is bound to a CPU goes on without it.
    for way in ["stop", "vary"] {
        let job = start(machine, "bound", JobOptions::default())?;
        machine.wait_for("on CPU 1")?;
        match way {
            "stop" => _ = machine.order(1, "stop")?,
            _ => _ = expect(machine, "V CPU(1),OFFLINE", ReturnCode::Ok, "")?,
        }
        has_ended(machine, &job, "RC=0")?;
        expect(machine, "V CPU(1),ONLINE", ReturnCode::Ok, "")?;
    }

    let messages = machine.subscribe();
    let job = start(machine, "threads 1000", JobOptions { time: 0, ..JobOptions::default() })?;
    let mut said = String::new();
    let mut stops = 0;
    while !said.contains("has ended") {
        let cpu = stops % 2;
        machine.order(cpu, "stop")?;
        machine.wait_for("IEA858I")?;
        expect(machine, &format!("V CPU({cpu}),ONLINE"), ReturnCode::Ok, "")?;
        stops += 1;
        said.extend(messages.try_iter().map(|it| it.text).filter(|it| it.starts_with(&job)));
    }
    ensure!(
        said.contains("turns 6000, guarded 60000, counted 60000") && said.contains("RC=0"),
        "{said}"
    );
    nothing_is_left(machine)
}
