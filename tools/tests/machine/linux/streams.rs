//! A Linux program's three streams: exact bytes under `submit`, and whole lines on a console.

use crate::jobs::has_ended;
use crate::support::{
    Outcome, Running, compiled, config, eventually, in_terminal, launcher, linux_test, run_script,
    with_machine,
};
use anyhow::{Context, Result, anyhow, ensure};
use libtest_mimic::Trial;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::thread;
use std::time::Duration;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Image, Machine};

pub const FILTER: &str = "tools/tests/machine/linux/filter.c";

pub fn tests() -> Vec<Trial> {
    vec![
        linux_test("linux::streams::give_any_bytes_back", || {
            let typed = "\ncafé\n$(CC) ${X} $$\n/*\na\tb  \r\n\0no newline".as_bytes();
            copies(&[], &[typed, &[b'7'; 130]].concat())?;
            copies(&[], b"")?;
            // This is more than the machine has, so no side can be keeping it all.
            copies(&["--storage", "5", "--paging", "0", "--stack", "64K"], &random_bytes(6 << 20))?;
            copies(&["--cpus", "1", "--no-rollback"], &random_bytes(200_000))
        }),
        linux_test("linux::streams::keep_errors_apart_and_in_order", || {
            let Output { stdout, stderr, .. } = run(filter(&[], &["both"])?, b"")?;
            ensure!(stdout.into_iter().eq((0..=255).step_by(2)), "its output has changed");
            let errors: Vec<u8> = (1..=255).step_by(2).collect();
            let end = b"\nVMP085I J0000001 FILTER has ended: RC=0\n";
            ensure!(stderr == [&errors[..], end].concat(), "{}", stderr.escape_ascii());

            let mut both = Running::start(filter(&[], &["both"])?)?;
            both.expect("RC=0")?;
            ensure!(both.bytes().into_iter().take(256).eq(0..=255), "they are out of order");
            Ok(())
        }),
        linux_test("linux::streams::a_write_is_whole", || {
            ensure!(run(filter(&[], &["whole"])?, b"")?.stdout == [b'x'; 100_000]);
            let output = run(filter(&[], &["threads"])?, b"")?.stdout;
            four_kinds_of_line(&String::from_utf8(output)?)?;
            four_kinds_of_line(&on_the_console("threads", "RC=0")?)
        }),
        linux_test("linux::streams::only_the_console_has_a_limit_and_it_counts_lines", || {
            ensure!(run(filter(&[], &["lines", "30000"])?, b"")?.stdout.len() == 60_000);
            ensure!(on_the_console("letters 12000", "RC=0")?.lines().count() == 200);
            ensure!(on_the_console("lines 30000", "ABEND=722")?.lines().count() == 10_000);
            Ok(())
        }),
        linux_test("linux::streams::a_prompt_comes_before_its_input", || {
            let mut running = Running::start(filter(&["--timeout", "2"], &["prompt"])?)?;
            running.expect("ready 0; name? ")?;
            // The job now waits for longer than the launcher's time-out, and is not stuck.
            thread::sleep(Duration::from_millis(2500));
            running.send("\n")?;
            running.finish()?.is(0, &["<\n>\x1B[2Jé\n"])
        }),
        linux_test("linux::streams::a_file_is_ready_at_once", || {
            let output = run(filter(&[], &["ready"])?, b"abc")?.stdout;
            ensure!(output == b"ready 1, with 3\n", "{}", output.escape_ascii());
            Ok(())
        }),
        linux_test("linux::streams::a_job_that_has_ended_takes_no_input", || {
            let folder = tempfile::tempdir()?;
            let (first, second) = (folder.path().join("first"), compiled(FILTER)?);
            std::fs::copy(&second, &first)?;
            let first = first.to_string_lossy();
            let command = launcher(&["submit", &first, &second, "--", "second-copies"]);
            let mut running = Running::start(command)?;
            running.expect("FIRST has ended")?;
            running.send("hello\n")?;
            running.finish()?.is(0, &["J0000002| hello"])
        }),
        linux_test("linux::streams::are_made_safe_for_a_terminal", || {
            in_terminal(filter(&[], &["prompt"])?, [24, 80], |terminal| {
                terminal.expect("J0000001| ready 0; name? ")?;
                terminal.send("you\n")?;
                terminal.expect("J0000001| <you\r\nJ0000001| >\\u{1b}[2Jé\r\n")
            })
        }),
        linux_test("linux::streams::a_slow_reader_holds_the_job_and_a_closed_pipe_ends_it", slow),
        linux_test("linux::streams::several_jobs_have_their_own_lines", || {
            let program = compiled(FILTER)?;
            let outcome =
                Outcome::of(launcher(&["submit", &program, &program, "--", "lines", "99"]))?;
            outcome.is(0, &[&"J0000001| y\n".repeat(99)])?;
            outcome.is(0, &[&"J0000002| y\n".repeat(99)])
        }),
        linux_test("linux::streams::input_that_cannot_be_read_is_not_taken_for_its_end", || {
            let Output { status, stderr, .. } =
                filter(&[], &["copy"])?.stdin(File::open("/")?).output()?;
            let stderr = String::from_utf8(stderr)?;
            ensure!(status.code() == Some(3) && stderr.contains("cannot read standard input"));
            Ok(())
        }),
        linux_test(
            "linux::streams::a_script_stops_at_a_line_that_the_console_cannot_carry",
            || {
                let long = format!("a{}b", " ".repeat(120));
                for line in ["café", "$(CC)", &long] {
                    let script = format!(
                        "submit '{}' -- copy\nwait\nR 0,one\nwait\nR 0,{line}\nwait\nR 0,two\nwait\nR 0,/*\n",
                        compiled(FILTER)?
                    );
                    let outcome = run_script(&[], script)?;
                    outcome.is(3, &["FILTER: one", "VMP010E", "would go on without that line"])?;
                    outcome.has(0, "FILTER: two")?;
                }
                Ok(())
            },
        ),
    ]
}

fn filter(options: &[&str], arguments: &[&str]) -> Result<Command> {
    Ok(launcher(&[&["submit", &compiled(FILTER)?], options, &["--"], arguments].concat()))
}

fn random_bytes(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    fastrand::Rng::with_seed(1974).fill(&mut bytes);
    bytes
}

/// Runs a launcher that must end well, with its two streams kept apart.
fn run(mut command: Command, input: &[u8]) -> Result<Output> {
    let mut file = tempfile::tempfile()?;
    file.write_all(input)?;
    file.rewind()?;
    let output = command.stdin(file).output()?;
    ensure!(output.status.success(), "{}", output.stderr.escape_ascii());
    Ok(output)
}

fn copies(options: &[&str], input: &[u8]) -> Result<()> {
    let output = run(filter(options, &["copy"])?, input)?.stdout;
    ensure!(output == input, "{} bytes have come back as {} others", input.len(), output.len());
    Ok(())
}

/// What the filter writes on a machine with no link.
fn on_the_console(line: &str, ending: &str) -> Result<String> {
    with_machine(&config(2), &Image::shipped(), |machine| {
        let messages = machine.subscribe();
        let job = start(machine, line)?;
        has_ended(machine, &job, ending)?;
        let text = messages.try_iter().filter_map(|message| {
            match vs2mp::formats::job::News::of(&message)? {
                (_, vs2mp::formats::job::News::Output(bytes)) => Some(bytes),
                _ => None,
            }
        });
        Ok(String::from_utf8(text.flatten().collect())?)
    })
}

pub fn start(machine: &mut Machine, line: &str) -> Result<String> {
    let arguments = line.split(' ').map(str::to_owned).collect();
    let options = JobOptions { arguments, time: 0, ..JobOptions::default() };
    let deck = options.deck_from(Path::new(&compiled(FILTER)?))?;
    machine.submit(&deck)?.map_err(|why| anyhow!("{why}"))
}

fn four_kinds_of_line(text: &str) -> Result<()> {
    for letter in ["a", "b", "c", "d"] {
        let whole = text.lines().filter(|line| *line == letter.repeat(5000)).count();
        ensure!(whole == 20, "only {whole} lines of {letter} are whole");
    }
    Ok(())
}

/// Nobody reads the output, so the job must soon stop taking input. That goes on for longer than
/// the launcher's time-out.
fn slow() -> Result<()> {
    let mut input = tempfile::tempfile()?;
    input.set_len(1 << 30)?;
    let mut command = filter(&["--timeout", "2"], &["copy"])?;
    command.stdin(input.try_clone()?).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn()?;
    let mut output = child.stdout.take().context("it is piped")?;
    output.read_exact(&mut [0; 1])?;
    thread::sleep(Duration::from_millis(2500));
    let taken = input.stream_position()?;
    let read = io::copy(&mut output.by_ref().take(2 << 20), &mut io::sink())?;
    drop(output);
    eventually("the launcher's end", config(2).patience(), || {
        !matches!(child.try_wait(), Ok(None))
    })?;
    ensure!(taken < 1 << 20, "the job has taken {taken} bytes that it could not write");
    ensure!(read == 2 << 20, "the job has not gone on");
    ensure!(child.wait()?.code() == Some(141), "the closed pipe has not ended it");
    Ok(())
}
