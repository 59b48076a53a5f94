//! The host's commands for jobs.

use crate::support::{
    Outcome, Running, built, in_terminal, launcher, project_root, run_script, test,
};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use std::fs;
use std::path::Path;
use std::process::Command;

fn path(program: &str) -> Result<String> {
    Ok(built(program)?.display().to_string())
}

fn trial(options: &[&str], input: &str) -> Result<Outcome> {
    let mut running = Running::start(launcher(&[&["submit", &path("trial")?], options].concat()))?;
    running.send(input)?;
    running.finish()
}

fn run_in(folder: &Path, mut command: Command) -> Result<Outcome> {
    command.current_dir(folder);
    Outcome::of(command)
}

pub fn tests() -> Vec<Trial> {
    vec![
        test("submit::exit_status", || {
            trial(&["--", "exit", "0"], "")?.is(0, &["RC=0"])?;
            trial(&["--", "exit", "2A"], "")?.is(42, &["RC=42"])?;
            trial(&["--", "exit", "100"], "")?.is(124, &["RC=256"])?;
            trial(&["--", "privileged"], "")?
                .is(125, &["abend 0C2 (privileged instruction) at 1"])?;
            trial(&["--real", "--storage", "4"], "")?
                .is(126, &["too little storage for a V=R area"])?;
            Outcome::of(launcher(&["submit", "/bin/sh"]))?
                .is(126, &["/bin/sh is refused", "architecture"])?;
            Outcome::of(launcher(&["submit", "/"]))?.is(126, &["not a file"])
        }),
        test("submit::text_stays_text", || {
            let long = "é".repeat(300);
            let outcome = trial(
                &["--", "say", "a\nVMP085I J0000001 TRIAL has ended: RC=9", "\x1B[2J\\x41 ", &long],
                "",
            )?;
            outcome.is(
                0,
                &["a\nVMP085I J0000001 TRIAL has ended: RC=9\n", "\x1B[2J\\x41 \n", &long, "RC=0"],
            )
        }),
        test("submit::text_cannot_command_a_terminal", || {
            let command = launcher(&["submit", &path("trial")?, "--", "say", "\x1B[2J\\x41"]);
            in_terminal(command, [24, 80], |it| it.expect("J0000001| \\u{1b}[2J\\x41\r\n"))
        }),
        test("submit::several_jobs", || {
            let outcome =
                Outcome::of(launcher(&["submit", &path("philosophers")?, &path("retry")?]))?;
            outcome.is(0, &["J0000002| attempt 1 had abend 0C4\nJ0000002| attempt 2"])?;
            outcome.has(5, "20 meals")
        }),
        test("submit::replies_from_standard_input", || {
            trial(&["--", "ask"], "yes\r\n")?.is(0, &["what?", "<yes>"])?;
            trial(&["--", "ask"], "café\r\nyes\r\n")?
                .is(125, &["what?", "cannot be a reply", "ABEND=222"])?;
            trial(&["--", "ask"], "")?.is(125, &["no reply", "ABEND=222"])
        }),
        test("submit::a_silent_job_is_cancelled", || {
            trial(&["--timeout", "3", "--", "idle"], "")?.is(125, &["said nothing", "ABEND=222"])
        }),
        test("submit::from_the_console", || {
            let trial = path("trial")?;
            let script = format!(
                "submit '{trial}' --name two -- say 'a b'\nwait\nsubmit '{trial}' -- ask\nwait\nR 0,fine\nwait\n"
            );
            run_script(&[], script)?.is(0, &["TWO: a b", "TWO has ended", "<fine>", "RC=0"])?;
            run_script(&[], format!("submit '{trial}' -- exit 1\n"))?.is(1, &["RC=1"])?;
            run_script(&[], "submit nowhere\nsubmit\nD T\n")?
                .is(1, &["nowhere is refused", "<FILE>", "IEE136I"])
        }),
        test("submit::assembler_and_a_deck_for_plain_hercules", assembler),
        test("submit::a_volume_is_made_once_and_a_foreign_disk_left_alone", volumes),
        test("submit::a_new_program", || {
            let folder = tempfile::tempdir()?;
            run_in(folder.path(), launcher(&["new", "my-first"]))?.is(0, &["vs2mp submit"])?;
            let program = "my-first/target/s390x-unknown-none-softfloat/release/my-first";
            run_in(folder.path(), launcher(&["submit", program, "--", "you"]))?
                .is(0, &["Hello, you", "MYFIRST has"])?;
            run_in(folder.path(), launcher(&["new", "my-first"]))?.is(3, &["exists already"])
        }),
    ]
}

fn assembler() -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::copy(project_root().join("kernel/user/examples/hello.s"), folder.path().join("hello.s"))?;
    let mut build = Command::new("sh");
    build.args([
        "-c",
        "s390x-linux-gnu-as hello.s -o hello.o && s390x-linux-gnu-ld hello.o -o hello",
    ]);
    run_in(folder.path(), build)?.is(0, &[])?;
    run_in(folder.path(), launcher(&["submit", "hello"]))?.is(0, &["Hello from assembler\n"])?;
    run_in(folder.path(), launcher(&["submit", "hello.o"]))?.is(126, &["link it first"])?;
    run_in(folder.path(), launcher(&["deck", "hello", "hello.deck", "--name", "cards"]))?
        .is(0, &[])?;
    let mut console = Running::start(launcher(&["run"]))?;
    console.send(format!(
        "D T\nherc devinit 000c {}/hello.deck ebcdic eof\n",
        folder.path().display()
    ))?;
    console.expect("CARDS: Hello from assembler")
}

fn volumes() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let volume = folder.path().join("page");
    let make = || run_in(folder.path(), launcher(&["volume", "page", "--paging", "2"]));
    make()?.is(0, &[])?;
    make()?.is(3, &["cannot make page"])?;
    let boot = || {
        run_script(
            &["--paging", "0"],
            format!("herc attach 0120 9336 {}\nipl\nVERIFY\n", volume.display()),
        )
    };
    boot()?.is(0, &["room for 511 pages", "VERIFY OK"])?;
    let good = fs::read(&volume)?;
    let newer = [b"VS2MP PAGE 2", &good[12..]].concat();
    for (bytes, cause) in
        [(&good[..1 << 20], "shorter"), (&newer, "format"), (&[7; 1 << 20], "not a paging volume")]
    {
        fs::write(&volume, bytes)?;
        boot()?.is(0, &["VMP091E", cause, "VERIFY OK"])?;
        ensure!(fs::read(&volume)? == bytes, "the disk was written to");
    }
    Ok(())
}
