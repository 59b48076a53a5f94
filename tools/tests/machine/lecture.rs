//! The demos as a newcomer sees them: their words, and their look at a terminal.

use crate::support::{Outcome, in_terminal, launcher, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::MAX_LINE;

pub fn tests() -> Vec<Trial> {
    vec![
        test("lecture::the_demos_speak_plainly", plain_words),
        test("lecture::a_terminal_gets_whole_words_and_colour", at_a_terminal),
        test("lecture::pause", pause),
    ]
}

fn plain_words() -> Result<()> {
    let outcome = Outcome::of(launcher(&["demo", "all", "--storage", "24"]))?;
    outcome.is(0, &["16 of 16 passed"])?;
    for line in outcome.output.lines() {
        ensure!(line.len() < MAX_LINE, "this may have been cut short: {line}");
        let blemishes = ["Ok(", "Err(", "Some(", "Pendable(", "[", "CPUs 0 ", "CPUs 1 ", "\x1B"];
        ensure!(!blemishes.iter().any(|it| line.contains(it)), "this is not plain: {line}");
    }
    // Each of these is spelt out on the line where it first appears.
    for (term, meaning) in [
        ("PSW", "program status word"),
        ("SIGP (", "signal processor"),
        ("abend", "abnormal end"),
        ("TPDNCB", "lock is called"),
        ("SRB", "service request block"),
        ("FRR", "functional recovery routine"),
        ("V=R", "virtual equals real"),
    ] {
        let first = outcome.output.lines().find(|line| line.contains(term)).unwrap_or_default();
        ensure!(first.contains(meaning), "{term} first comes in: {first}");
    }
    let counts = outcome.output.lines().filter(|line| line.contains(" updates lost"));
    ensure!(counts.map(|line| line.contains("of 200000 ")).eq([true; 5]), "the races differ");
    Ok(())
}

/// All that `vs2mp demo prefix` writes to a terminal of 60 columns.
fn shown(no_color: &str) -> Result<String> {
    let mut command = launcher(&["demo", "prefix"]);
    command.env("NO_COLOR", no_color);
    let mut text = String::new();
    in_terminal(command, [24, 60], |terminal| {
        terminal.expect("1 of 1 passed")?;
        text = String::from_utf8(terminal.bytes())?;
        Ok(())
    })?;
    Ok(text)
}

fn at_a_terminal() -> Result<()> {
    let plain = shown("1")?;
    ensure!(!plain.contains('\x1B'), "NO_COLOR is ignored");
    ensure!(plain.lines().all(|row| row.len() <= 60), "a row is too long:\n{plain}");
    let joined = plain.replace("\r\n        ", " ");
    let piped = Outcome::of(launcher(&["demo", "prefix"]))?;
    for line in piped.output.lines().filter(|line| line.starts_with("VMP050I")) {
        ensure!(joined.contains(line), "the terminal does not have the words of: {line}");
    }

    let coloured = shown("")?;
    for start in ["\x1B[1mVMP053I", "\x1B[36mVMP050I", "\x1B[32mVMP051I ok"] {
        ensure!(coloured.contains(start), "there is no {start:?}");
    }
    in_terminal(launcher(&["run"]), [24, 80], |terminal| {
        terminal.expect("SYSTEM READY")?;
        terminal.send("DEMO PREFIX,OFF\r")?;
        terminal.expect("\x1B[1;31mVMP051I FAILED")?;
        terminal.expect("DEMO PREFIX FAILED")?;
        terminal.send("quit\r")
    })
}

fn pause() -> Result<()> {
    in_terminal(launcher(&["demo", "prefix", "--pause"]), [24, 200], |terminal| {
        for next_part in ["Reaching absolute zero", "Reading another CPU's registers"] {
            terminal.expect("Enter shows the next part")?;
            // What is typed is echoed at once, so it marks this moment in the output.
            terminal.send("typed")?;
            terminal.expect("typed")?;
            terminal.send("\r")?;
            terminal.expect(next_part)?;
        }
        terminal.expect("1 of 1 passed")
    })
}
