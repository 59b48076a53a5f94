//! Input as people save and paste it, and input that is too large.

use crate::support::{Outcome, Running, built, launcher, run_script, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

const PANEL: &str = include_str!("../../../examples/mp.toml");

pub fn tests() -> Vec<Trial> {
    vec![
        test("typing::a_script_from_any_editor", || from_any_editor(&["run"])),
        test("typing::a_complexs_script_from_any_editor", || {
            from_any_editor(&[
                "complex",
                concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/mp.toml"),
            ])
        }),
        test("typing::a_comment_is_not_part_of_a_files_name", comment_after_a_name),
        test("typing::a_stray_byte_is_named_unless_in_a_comment", stray_byte),
        test("typing::a_reply_is_left_as_typed", reply),
        test("typing::panels", panels),
        test("typing::a_huge_line_is_refused_at_once", huge_line),
        test("typing::huge_files", huge_files),
        test("typing::decks_and_job_cards", decks),
    ]
}

fn from_any_editor(arguments: &[&str]) -> Result<()> {
    let nap = built("nap")?;
    let text = format!(
        "# lab 1, by Zoë\n> V\u{A0}CPU(1),OFFLINE   # take it out\n> herc\u{A0}cpu 0 # choose\n\
         submit “{}” –– 1 “hi there”\nwait # for it\nFROB\nexpect “not\u{A0}a command”\nD T  THIS IS AN MVS COMMENT\nquit # bye\nD M\n",
        nap.display()
    );
    let from_windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    for script in [
        text.replace('\n', "\r").into_bytes(),
        from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        from_windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        from_windows.clone().into_bytes(),
        [b"# Zo\xEB\n", text.as_bytes()].concat(),
    ] {
        let mut running = Running::start(launcher(&[arguments, &["--strict"]].concat()))?;
        running.send(script)?;
        let outcome = running.finish()?;
        outcome.is(0, &["CPU 1 is offline", "NAP: hi there", "RC=0", "IEE136I"])?;
        outcome.has(0, "IEE070I")?;
    }
    Ok(())
}

fn comment_after_a_name() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut command = launcher(&["run", "--storage", "8"]);
    command.current_dir(folder.path());
    let mut running = Running::start(command)?;
    running.send("dump x.dump # save\n")?;
    running.finish()?.is(0, &[])?;
    let names: Vec<_> = fs::read_dir(folder.path())?.flatten().map(|it| it.file_name()).collect();
    ensure!(names == ["x.dump"], "it made {names:?}");
    Ok(())
}

/// The script is in Windows-1252.
fn stray_byte() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut command = launcher(&["run", "--storage", "8", "--strict"]);
    command.current_dir(folder.path());
    let mut running = Running::start(command)?;
    running.send(b"dump caf\xE9.dump\nD T # Zo\xEB\n")?;
    running.finish()?.is(1, &["column 9 has a byte that is not UTF-8", "IEE136I"])?;
    ensure!(fs::read_dir(folder.path())?.next().is_none(), "a dump has been given a wrong name");
    Ok(())
}

fn reply() -> Result<()> {
    let script =
        format!("submit {} -- ask\nwait\nR 0,‘a’\nR 0,'a'  # b\nwait\n", built("trial")?.display());
    run_script(&[], script)?.is(0, &["a curly quotation mark (U+2018)", "TRIAL: <'a'  # b>"])
}

fn panels() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("panel.toml");
    let check = |bytes: &[u8]| {
        fs::write(&path, bytes)?;
        Outcome::of(launcher(&["complex", "--check", &path.to_string_lossy()]))
    };
    let smart = PANEL.replace("\"SY1\"", "“SY1”").replace("cpus = 2", "cpus =\u{A0}2");
    check(smart.as_bytes())?.is(0, &["SY1     MP"])?;
    check(&[b"# Zo\xEB\r", PANEL.as_bytes()].concat())?.is(0, &["SY1     MP"])?;
    check(&[b"# a panel\nprinter = 'caf\xE9'\n", PANEL.as_bytes()].concat())?
        .is(3, &["line 2 has a byte that is not UTF-8"])?;
    check(PANEL.replace("cpus = 2", "cpus \u{FF1D} 2").as_bytes())?.is(3, &["line 2 has", "U+FF1D"])
}

/// The refusal comes while the line is still being sent.
fn huge_line() -> Result<()> {
    let mut running = Running::start(launcher(&["run"]))?;
    running.send(vec![b'D'; 1 << 20])?;
    running.expect("a line has at most 65536 bytes")?;
    running.send("quit\nD T\n")?;
    running.finish()?.is(0, &["IEE136I"])
}

/// The launcher, with less memory than the files that it is given.
fn cramped(arguments: &[&Path]) -> Result<Outcome> {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -v 2000000 && exec "$0" "$@""#, env!("CARGO_BIN_EXE_vs2mp")]);
    shell.args(arguments);
    Outcome::of(shell)
}

fn huge_files() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let [huge, deck] = ["huge", "deck"].map(|name| folder.path().join(name));
    let make = |start: &[u8]| {
        fs::write(&huge, start)?;
        File::options().write(true).open(&huge)?.set_len(3 << 30)
    };
    let word = Path::new;
    make(b"//BIG JOB")?;
    cramped(&[word("submit"), &huge])?.is(126, &["the limit of 256 MB"])?;
    cramped(&[word("run"), word("--kernel"), &huge])?.is(3, &["the limit of 256 MB"])?;
    make(b"")?;
    cramped(&[word("submit"), &huge])?.is(126, &["ELF"])?;
    // What follows a program's code and data is not read.
    make(&fs::read(built("nap")?)?)?;
    cramped(&[word("deck"), &huge, &deck])?.is(0, &[])
}

fn decks() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("deck").to_string_lossy().into_owned();
    let nap = built("nap")?.to_string_lossy().into_owned();
    Outcome::of(launcher(&["deck", &nap, &path, "--", "1", "hi"]))?.is(0, &[])?;
    let submit = |options: &[&str]| Outcome::of(launcher(&[&["submit", &path], options].concat()));
    submit(&[])?.is(0, &["hi", "NAP has ended"])?;
    submit(&["--", "2"])?.is(126, &["has its own options"])?;

    let deck = fs::read(&path)?;
    let with_card = |card: &str| {
        fs::write(&path, [format!("{card:72}00000010").as_bytes(), &deck[80..]].concat())
    };
    with_card("//HERC01A  JOB (ACCT,1),'J SMITH',CLASS=A,MSGCLASS=X,ARGS=5  my job")?;
    submit(&[])?.is(0, &["hi", "HERC01A has ended"])?;
    with_card("//NAP JOB ARGS=5,PRIO=3")?;
    submit(&[])?.is(126, &["'PRIO' is not an option"])?;
    fs::write(&path, &deck[..deck.len() / 2])?;
    submit(&[])?.is(126, &["refused"])?;
    fs::write(&path, "//HERC01A  JOB (ACCT),CLASS=A\n//STEP1    EXEC PGM=IEFBR14\n//\n")?;
    submit(&[])?.is(126, &["it is JCL, and there is none here"])
}
