//! Looking into a user's job: `vs2mp gdb --job`, and what is said of one that fails or is stuck.

use crate::support::{
    Outcome, Running, built, compiled_rust, compiled_with, launcher, linux_test, rust_test, test,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

pub fn tests() -> Vec<Trial> {
    let of_linux =
        |name: &str, body: fn() -> Result<()>| linux_test(&format!("debugging::{name}"), body);
    vec![
        of_linux("steps_and_variables", || steps_and_variables(&[])),
        of_linux("steps_with_no_rollback", || {
            steps_and_variables(&["--no-rollback", "--cpus", "1"])
        }),
        of_linux("a_race_is_played_by_hand", race),
        of_linux("each_breakpoint_is_met_once_while_cpus_fail", while_cpus_fail),
        of_linux("a_change_to_an_untouched_page_is_kept", untouched),
        of_linux("no_thread_outruns_a_crash", || {
            let commands = "continue; queue-signal 0; set var is_stopped = 1; thread 2; set scheduler-locking on; continue";
            gdb(&program()?, &[], "late", commands)?.is(0, &["the task ends", "ABEND=0C4"])
        }),
        of_linux("pages_that_are_out", paged_out),
        of_linux("a_fault_is_a_signal", faults),
        of_linux("ctrl_c_stops_the_job", ctrl_c),
        of_linux("input_and_files", input_and_files),
        of_linux("in_cpp", cpp),
        rust_test("debugging::in_rust", rust),
        test("debugging::a_job_of_vs2", vs2),
        test("debugging::refusals", refusals),
        of_linux("an_abend_has_its_backtrace", abends),
        of_linux("a_stuck_job_says_what_it_waits_for", stuck),
        of_linux("a_dump_has_the_threads", dump),
        of_linux("too_few_cores_are_named", too_few_cores),
    ]
}

fn program() -> Result<String> {
    compiled_with("tools/tests/machine/debugging/debugged.c", &["-O0"])
}

/// gdb is given these commands, which are parted by semicolons.
fn gdb(program: &str, options: &[&str], argument: &str, commands: &str) -> Result<Outcome> {
    let mut command = launcher(&["gdb", "--job", program]);
    for line in commands.split(';') {
        command.args(["--ex", line.trim()]);
    }
    command.args(options).args(["--", argument, "--", "-nx", "-batch"]);
    Outcome::of(command)
}

fn submit(options: &[&str], argument: &str) -> Result<Outcome> {
    Outcome::of(launcher(&[&["submit", &program()?], options, &["--", argument]].concat()))
}

fn steps_and_variables(options: &[&str]) -> Result<()> {
    let commands = "break main; continue; next; print name; break square thread 1; print square(5); bt; next;
        print result; set var result = 49; finish; print half(5); delete; break half; continue; set var x = 9; continue";
    let outcome = gdb(&program()?, options, "none", commands)?;
    outcome.is(0, &["half of 3 is 4.5", "exited with code 03"])?;
    let said = [
        "in _start",
        "main (argc=2",
        "\"none\"",
        "square (n=5)",
        "called from gdb",
        "= 25",
        "is $",
        "= 49",
        "= 2.5",
        "half (x=3)",
    ];
    outcome.is(0, &said)
}

/// Both threads are made to read the total before either stores it.
fn race() -> Result<()> {
    let commands = "break square; continue; set $other = 5 - $_thread; set scheduler-locking on; thread $other;
        continue; thread apply all bt; delete; set scheduler-locking off; continue";
    let outcome = gdb(&program()?, &[], "add", commands)?;
    outcome.is(0, &["the total is 9,"])?;
    // The `thread` command prints such a frame too, if the other thread was at the breakpoint already.
    outcome.has(1, "(first)):\n#0  square (n=3)")?;
    outcome.has(1, "(second)):\n#0  square (n=3)")
}

/// A rollback must neither repeat a hit, nor take back a change, nor bring back a breakpoint.
fn while_cpus_fail() -> Result<()> {
    let commands = "break square; ignore 1 29; monitor remove 0; continue; set var extra = 1000000; monitor stop 1;
        info breakpoints; ignore 1 4; continue; delete; monitor remove 1; continue";
    let outcome = gdb(&program()?, &["--fail", "remove", "--every", "0.02"], "count", commands)?;
    outcome.is(
        0,
        &[
            "already hit 30 times",
            "CPU 1 was stopped",
            "the total is 1005740,",
            "exited with code 03",
        ],
    )?;
    outcome.has(0, "SIGTRAP")?;

    let counted = gdb(
        &program()?,
        &["--fail", "remove", "--every", "0.02"],
        "count",
        "break square; ignore 1 99; break done; continue; info breakpoints; set var total += 1000000; continue",
    )?;
    counted.is(0, &["already hit 40 times", "the total is 1005740,"])
}

/// The job runs on CPU 1, which is removed as it goes on, and so before any other checkpoint.
fn untouched() -> Result<()> {
    let commands = "break filled; continue; set var large[9999] = 77; monitor remove 1; continue";
    gdb(&program()?, &["--affinity", "1", "--restart"], "untouched", commands)?
        .is(0, &["the total is 77,"])
}

fn paged_out() -> Result<()> {
    let commands = "break filled; continue; monitor D M; print large[1024]; set var large[512] = 7; break square; continue; continue";
    gdb(&program()?, &["--storage", "4"], "large", commands)?
        .is(0, &["$1 = 1024", "square (n=7)", "the total is 49,"])
}

fn faults() -> Result<()> {
    let outcome = gdb(&program()?, &[], "crash", "continue; bt; print place; continue")?;
    outcome.is(0, &["abend 0C4"])?;
    outcome.is(
        0,
        &[
            "received signal SIGSEGV",
            "in label (",
            "in crash (",
            "$1 = 0x8",
            "terminated with signal SIGSEGV",
        ],
    )?;
    gdb(&program()?, &[], "abort", "continue; bt")?
        .is(0, &["received signal SIGABRT", "in abort ()", "in main ("])
}

fn ctrl_c() -> Result<()> {
    let mut command =
        launcher(&["gdb", "--job", &program()?, "--time", "0", "--", "spin", "--", "-nx"]);
    // A terminal signals the whole group.
    command.process_group(0);
    let mut running = Running::start(command)?;
    running.send("continue\n")?;
    running.expect("spinning")?;
    killpg(Pid::from_raw(running.pid() as i32), Signal::SIGINT)?;
    running.expect("received signal SIGINT")?;
    running.send("set var is_stopped = 1\ncontinue\n")?;
    running.expect("exited with code 03")?;
    running.send("quit 7\n")?;
    running.finish()?.is(7, &["the total is 0"])
}

/// gdb ends with the job stopped, and the job's files are saved all the same.
fn input_and_files() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let input = folder.path().join("input");
    fs::write(&input, "a line\n")?;
    let options = ["--dir", &folder.path().to_string_lossy(), "--input", &input.to_string_lossy()];
    gdb(&program()?, &options, "copy", "break done; continue")?.is(0, &["ABEND=222"])?;
    ensure!(fs::read(folder.path().join("copy"))? == b"a line\n", "the copy differs");
    Ok(())
}

fn cpp() -> Result<()> {
    let program = compiled_with("tools/tests/machine/debugging/shapes.cpp", &["-O0"])?;
    let commands =
        "break shapes::Square::area; continue; print *this; finish; delete; continue; bt";
    let outcome = gdb(&program, &[], "", commands)?;
    outcome.is(0, &["{side = 3}", "= 9", "SIGABRT", "__cxa_throw", "shapes::Square::area"])?;
    Outcome::of(launcher(&["submit", &program]))?
        .is(125, &["abend EC6", "shapes::Square::area() const, at "])
}

fn rust() -> Result<()> {
    let program = compiled_rust("tools/tests/machine/debugging/doubling.rs")?;
    let commands =
        "break doubling::doubled; continue; next; print result; info threads; finish; continue";
    let outcome = gdb(&program, &[], "", commands)?;
    outcome.is(0, &["it is 41", "exited normally"])?;
    outcome.is(0, &["doubled (number=20)", "$1 = 40", "(doubler)", "$2 = 41"])
}

fn vs2() -> Result<()> {
    let program = built("sum")?;
    let outcome =
        gdb(&program.to_string_lossy(), &[], "10", "info threads; stepi 20; bt; continue")?;
    outcome.is(0, &["sum::_start", "is 55", "exited normally"])
}

fn refusals() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let deck = folder.path().join("sum.deck").to_string_lossy().into_owned();
    let run = |arguments: &[&str]| Outcome::of(launcher(arguments));
    run(&["deck", &built("sum")?.to_string_lossy(), &deck])?.is(0, &[])?;
    run(&["gdb", "--job", &deck])?.is(3, &["gdb needs the program's ELF file"])?;
    run(&["gdb", "--job", "/nowhere"])?.is(3, &["/nowhere is refused"])?;
    run(&["gdb", "--no-rollback"])?.is(3, &["need --job"])
}

fn abends() -> Result<()> {
    for options in [&[][..], &["--no-rollback"]] {
        let outcome = submit(options, "crash")?;
        outcome.is(
            125,
            &[
                "near 8;",
                r"thread 2 (a\u{1b}[2Jb) has failed",
                "label, at ",
                "crash, at ",
                "has ended",
            ],
        )?;
    }
    submit(&[], "nowhere")?.is(125, &["thread 1 (debugged) has failed", "10  ?", "main, at "])
}

const DEADLOCK: [&str; 7] = [
    "thread 1 (debugged) waits for thread 2 to end",
    "main, at ",
    "thread 2 (debugged) waits for right, which thread 3 holds",
    "left_first, at ",
    "thread 3 (debugged) waits for left, which thread 2 holds",
    "take, at ",
    "right_first, at ",
];

fn stuck() -> Result<()> {
    let outcome = submit(&["--timeout", "6"], "deadlock")?;
    outcome.is(125, &["ABEND=222"])?;
    outcome.is(125, &DEADLOCK)
}

fn dump() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut command = launcher(&["run"]);
    command.current_dir(&folder);
    let mut console = Running::start(command)?;
    console.send(format!("submit '{}' --no-rollback -- deadlock\n", program()?))?;
    console.expect("locking")?;
    // Nothing tells when the threads have come to their last waits, but a dump does.
    for number in 1..=100 {
        console.send(format!("dump {number}.dump\n"))?;
        console.expect("the dump is in")?;
        let mut reader = launcher(&["dump", &format!("{number}.dump")]);
        reader.current_dir(&folder);
        let report = Outcome::of(reader)?;
        if report.output.matches("pthread_mutex_lock").count() == 2
            && report.output.contains("to end")
        {
            return report.is(0, &DEADLOCK);
        }
    }
    anyhow::bail!("no dump shows the deadlock")
}

fn too_few_cores() -> Result<()> {
    let cores = nix::sched::sched_getaffinity(Pid::from_raw(0))?;
    let core = (0..nix::sched::CpuSet::count()).find(|&core| cores.is_set(core) == Ok(true));
    let on_one_core = |cpus| {
        let vs2mp = launcher(&["submit", &program()?, "--time", "1", "--cpus", cpus, "--", "spin"]);
        let mut command = Command::new("taskset");
        command.args(["-c", &core.context("there is no core")?.to_string()]);
        command.arg(vs2mp.get_program()).args(vs2mp.get_args());
        command.envs(vs2mp.get_envs().filter_map(|(name, value)| Some((name, value?))));
        Outcome::of(command)
    };
    on_one_core("2")?
        .is(125, &["abend 322", "spin, at ", "2 CPUs were busy, and the host has cores for 1"])?;
    on_one_core("1")?.has(0, "CPUs were busy")
}
