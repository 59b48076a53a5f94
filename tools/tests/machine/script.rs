//! `vs2mp run` with a piped script.

use crate::support::{CRASH, Outcome, Running, built, launcher, run_script, short_timeout, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use std::time::{Duration, Instant};

pub fn tests() -> Vec<Trial> {
    vec![
        test("script::empty", || run_script(&[], "")?.is(0, &["SYSTEM READY"])),
        test("script::long_and_under_load", long_and_under_load),
        test("script::from_windows", || {
            let outcome = run_script(&[], "\u{FEFF}D T\r\n# a comment\r\nVERIFY")?;
            outcome.is(0, &["IEE136I", "VERIFY OK"])?;
            outcome.has(0, "VMP010E")
        }),
        test("script::expects_no_second_return_code", || {
            let outcome = run_script(&[], "D T\nexpect DONE RC=12\nVERIFY\n")?;
            outcome.is(1, &["'DONE RC=12' in it, and the command has ended"])?;
            outcome.has(0, "VERIFY OK")
        }),
        test("script::bad_input", bad_input),
        test("script::hides_chatter_unless_verbose", hides_chatter_unless_verbose),
        test("script::passes_commands_to_hercules", || {
            run_script(&[], "herc devlist\nherc frob\nD T\n")?.is(0, &["3505", "HHC", "IEE136I"])
        }),
        test("script::pauses", pauses),
        test("script::shows_messages_while_the_pipe_is_silent", || {
            let mut running = Running::start(launcher(&["run"]))?;
            running.send("herc cpu 1\nherc stop\n")?;
            running.expect("IEA858I")?;
            running.finish()?.is(0, &[])
        }),
        test("script::quiesce_and_restart", || {
            let script =
                "S LEDGER\nQUIESCE\nherc restart\nQUIESCE\nherc cpu 1\nherc restart\nVERIFY";
            let said = ["VMP064A", "IEE752I", "VMP064A", "IEE752I", "VERIFY OK"];
            run_script(&["--cpus", "4"], script)?.is(0, &said)
        }),
        test("script::quiesce_with_a_cpu_offline", || {
            let script = "V CPU(1),OFFLINE\nQUIESCE\nherc restart\nVERIFY\n";
            run_script(&[], script)?.is(0, &["IEE505I", "VMP064A", "IEE752I", "VERIFY OK"])
        }),
        test("script::quiesce_without_restart", || {
            run_script(&[], "QUIESCE\n")?.is(0, &["VMP064A"])?;
            run_script(&[], "QUIESCE\nD T\n")?.is(3, &["needs 'herc restart'"])
        }),
        test("script::ipl", || {
            run_script(&[], "ipl 1\nVERIFY\n")?
                .is(0, &["SYSTEM READY", "SYSTEM READY", "VERIFY OK"])
        }),
        test("script::exits_3_if_the_system_dies", || {
            run_script(&[], format!("{CRASH}pause 60\nD T\n"))?.is(3, &["wait code 015", "a panic"])
        }),
        test("script::ends_at_end_of_day", || {
            let outcome = run_script(&[], "Z EOD\nD T\n")?;
            outcome.is(0, &["VMP003W"])?;
            outcome.has(0, "IEE136I")
        }),
        test("script::strict", strict),
        test("script::expect::waits_for_what_comes_later", expects),
        test("script::expect::fails_without_it", expects_in_vain),
        test("script::expect::forgives_only_what_it_names", forgives),
        test("script::goes_on_after_a_failed_demo_and_exits_1", || {
            run_script(&[], "DEMO PREFIX,OFF\nD T\n")?.is(1, &["DEMO PREFIX FAILED", "IEE136I"])
        }),
    ]
}

fn long_and_under_load() -> Result<()> {
    let outcome = run_script(&[], format!("S LEDGER\n{}VERIFY\n", "D T\nFROB\n".repeat(300)))?;
    outcome.is(0, &["VERIFY OK"])?;
    outcome.has(300, "FROB\nVMP010E")?;
    outcome.has(300, "D T\nIEE136I")
}

fn bad_input() -> Result<()> {
    let overlong = "D".repeat(100_000);
    let lines: [(&[u8], &str); 10] = [
        (b"", "the line is empty"),
        (b"FROB", "'FROB' is not a command"),
        ("D \u{E9}".as_bytes(), "column 3 is not printable ASCII"),
        (b"\xFF\x00", "column 1 is not printable ASCII"),
        (b"D T\x07", "a control character (U+0007)"),
        (overlong.as_bytes(), "at most 126 characters"),
        (b"S $(HOME)", "expected a name"),
        (b"D T now", "expected the end of the command"),
        (b"herc", "a Hercules command is"),
        (b"pause soon", "pause takes"),
    ];
    let script = [&lines.map(|(line, _)| line)[..], &[b"VERIFY"]].concat().join(&b'\n');
    let outcome = run_script(&[], script)?;
    outcome.is(0, &[&lines.map(|(_, answer)| answer)[..], &["VERIFY OK"]].concat())?;
    outcome.has(lines.len(), "VMP010E")
}

fn hides_chatter_unless_verbose() -> Result<()> {
    let quiet = run_script(&[], "D T\n")?;
    quiet.is(0, &["IEE136I"])?;
    quiet.has(0, "HHC")?;
    quiet.has(0, "VMP002I")?;
    run_script(&["--verbose"], "D T\n")?.is(0, &["HHC", "IEE136I", "VMP002I DONE RC=0"])
}

fn pauses() -> Result<()> {
    let mut running = Running::start(launcher(&["run"]))?;
    running.expect("SYSTEM READY")?;
    let start = Instant::now();
    running.send("pause 0.5\nD T\n")?;
    running.expect("IEE136I")?;
    ensure!(start.elapsed() >= Duration::from_millis(500), "it took only {:?}", start.elapsed());
    Ok(())
}

fn strict() -> Result<()> {
    // Refused by the launcher, by the kernel in two ways, and by Hercules.
    for line in ["VERFY", "DEMO NOSUCH", "P LEDGER", "herc frob"] {
        let script = format!("{line}\nD T\n");
        run_script(&[], &script)?.is(0, &["IEE136I"])?;
        run_script(&["--strict"], &script)?.is(1, &["IEE136I"])?;
    }
    run_script(&["--strict"], "\n# fine\nherc cpu 1\nD T\n")?.is(0, &["IEE136I"])
}

fn expects() -> Result<()> {
    let script = format!(
        "expect SYSTEM READY\nsubmit {} -- 300\nexpect has ended: RC=0\nexpect is started\n\
         herc cpu 1\nherc stop\nexpect recovery is complete\nD M=CPU\nexpect CPU 1 offline\n\
         herc devlist\nexpect 3505\nQUIESCE\nexpect VMP064A\nherc cpu 0\nherc restart\nexpect IEE752I\n",
        built("nap")?.display()
    );
    let order = ["has ended: RC=0\n> expect is started", "IEA858I", "> D M=CPU", "IEE752I the"];
    run_script(&["--strict"], script)?.is(0, &order)
}

fn with_short_timeout(script: &str) -> Result<Outcome> {
    let mut running = Running::start(short_timeout::launcher(&["run"])?)?;
    running.send(script)?;
    running.finish()
}

/// The text has been said, but before the last command; and it is in the line's own echo.
fn expects_in_vain() -> Result<()> {
    let outcome = with_short_timeout("D T\nD M\nexpect IEE136I\nVERIFY\n")?;
    outcome.is(1, &["no message has had 'IEE136I' in it"])?;
    outcome.has(0, "VERIFY")
}

fn forgives() -> Result<()> {
    let strict = |script| run_script(&["--strict"], script);
    strict("DEMO PREFIX,OFF\nexpect DONE RC=12\nVERFY\nexpect did you mean\n")?.is(0, &[])?;
    strict("DEMO PREFIX,OFF\nexpect DEMO PREFIX\nexpect DONE\nexpect RC=1\n")?.is(1, &[])?;
    let cancel = format!("submit {} -- 99000\nC NAP\n", built("nap")?.display());
    run_script(&[], &cancel)?.is(1, &[])?;
    run_script(&[], cancel + "expect ABEND=222\nsubmit nofile\nexpect is refused\n")?.is(0, &[])?;
    strict("Z EOD\nexpect never\n")?.is(1, &["'never' in it, and the system has stopped"])?;
    strict("P LEDGER\nP LEDGER\nexpect RC=4\n")?.is(1, &[])
}
