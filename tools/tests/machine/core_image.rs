//! The core: the supervisor boots alone, and does all that multiprocessing needs.

use crate::step::facts;
use crate::support::{Outcome, config, expect, launcher, run_script, test, verify, with_machine};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::command::HELP;
use logic::message::{Id, ReturnCode};
use std::fs;
use vs2mp::debugger::step::WALKS;
use vs2mp::{CORE_ELF, Config, Console, Image, Machine, Program, SHIPPED_ELF};

const DEMOS: [&str; 6] = ["PREFIX", "SIGP", "LOCKS", "DISPATCH", "TOD", "FAILOVER"];

pub fn tests() -> Vec<Trial> {
    let on_core = |name: &str, config: Config, body: fn(&mut Machine) -> Result<()>| {
        test(format!("core::{name}"), move || with_machine(&config, &Image::core(), body))
    };
    let sclp = Config { console: Console::Sclp, storage: 4, ipl_cpu: 2, ..config(3) };
    let mut tests = vec![
        test("core::has_no_code_of_the_upper_layers", has_no_upper_layers),
        test("core::passes_its_six_demos_in_2_mb", || {
            let passed = DEMOS.map(|name| format!("DEMO {name} PASSED"));
            let outcome = Outcome::of(launcher(&["demo", "all", "--core", "--storage", "2"]))?;
            outcome.is(0, &passed.each_ref().map(String::as_str))?;
            outcome.is(0, &["6 of 6 passed"])
        }),
        test("core::fails_them_when_off", || {
            Outcome::of(launcher(&["demo", "all", "--core", "--off"]))?.is(1, &["0 of 6 passed"])
        }),
        on_core("outlives_its_ipl_cpu", sclp, outlives_its_ipl_cpu),
        on_core("outlives_its_console", config(2), outlives_its_console),
        on_core("help_lists_just_what_it_has", config(2), help_lists_just_what_it_has),
        test("core::is_traced", is_traced),
        test("core::refuses_what_needs_the_upper_layers", refusals),
    ];
    for walk in WALKS {
        tests.push(test(format!("core::step::{}", walk.name), move || {
            let outcome = Outcome::of(launcher(&["step", walk.name, "--core"]))?;
            outcome.is(0, &walk.shown().map(|milestone| milestone.title).collect::<Vec<_>>())?;
            outcome.is(0, &facts(walk.name, 0, 1).split('|').collect::<Vec<_>>())
        }));
    }
    tests
}

fn has_no_upper_layers() -> Result<()> {
    let (core, whole) = (Program::from_elf(CORE_ELF)?, Program::from_elf(SHIPPED_ELF)?);
    for layer in ["ios::", "paging::", "jobs::", "jes3::", "nucleus::", "demos::"] {
        let has_it =
            |kernel: &Program| kernel.functions.iter().any(|it| it.name.starts_with(layer));
        ensure!(has_it(&whole), "the whole kernel has no function of {layer}");
        ensure!(!has_it(&core), "the core has a function of {layer}");
    }
    Ok(())
}

fn outlives_its_ipl_cpu(machine: &mut Machine) -> Result<()> {
    expect(machine, "S LEDGER", ReturnCode::Ok, "LEDGER is started")?;
    machine.hercules("cpu 2")?;
    machine.hercules("stop")?;
    machine.wait_for(Id::Recovered.as_str())?;
    expect(machine, "D M", ReturnCode::Ok, "CPU 2 offline: it is stopped")?;
    expect(machine, "V CPU(2),ONLINE", ReturnCode::Ok, "CPU 2 is online")?;
    verify(machine)?;
    expect(machine, "C LEDGER", ReturnCode::Ok, "LEDGER has ended").map(drop)
}

fn outlives_its_console(machine: &mut Machine) -> Result<()> {
    expect(machine, "D M", ReturnCode::Ok, "0009 3215 console, online")?;
    machine.hercules("detach 0009")?;
    machine.wait_for("messages now go to the service processor's console")?;
    verify(machine)
}

/// Each command that only the whole kernel lists is refused, with the reason.
fn help_lists_just_what_it_has(machine: &mut Machine) -> Result<()> {
    let of_upper_layers = [
        ("D SYSTEMS, D Q, DRAIN", "D Q"),
        ("D SYSTEMS, D Q, DRAIN", "DRAIN EAST"),
        ("V dev|PATH|STOR, SWAP", "V 0130,OFFLINE"),
        ("V dev|PATH|STOR, SWAP", "V 0130-0131,OFFLINE"),
        ("V dev|PATH|STOR, SWAP", "V PATH(0130),OFFLINE"),
        ("V dev|PATH|STOR, SWAP", "V STOR(10M,12M),ONLINE"),
        ("V dev|PATH|STOR, SWAP", "SWAP 0130,0131"),
        ("R n,text, D R", "R 1,YES"),
        ("R n,text, D R", "D R"),
    ];
    let help = machine.command("HELP")?;
    for (syntax, _) in HELP {
        let is_basic = of_upper_layers.iter().all(|(upper, _)| upper != syntax);
        let is_listed = help.texts(Id::Help).any(|line| line.starts_with(syntax));
        ensure!(is_listed == is_basic, "HELP is wrong about {syntax}");
    }
    for (_, command) in of_upper_layers {
        expect(machine, command, ReturnCode::Invalid, "needs the whole kernel")?;
    }
    for command in
        ["D M", "D A", "D T", "D LOCKS", "D ERRORS", "D TRACE", "D U", "HELP 0F3", "SET ACR=ON"]
    {
        let answer = machine.command(command)?;
        ensure!(answer.code == ReturnCode::Ok, "{command} is refused");
    }
    Ok(())
}

fn is_traced() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let page = folder.path().join("core.html");
    let path = page.to_str().context("it is text")?;
    Outcome::of(launcher(&["trace", "--core", "-o", path]))?.is(0, &["FAILOVER PASSED"])?;
    ensure!(fs::read_to_string(page)?.contains("DOOMED"), "the page lacks the victim's task");
    Ok(())
}

fn refusals() -> Result<()> {
    for (line, why) in [
        ("submit --core sum", "vs2mp submit needs the whole kernel"),
        ("--core sweep", "vs2mp sweep needs the whole kernel"),
        ("trace --core ./sum", "a job needs the whole kernel"),
        ("demo complex --core", "COMPLEX needs the whole kernel"),
        ("run --core --tn3270 3270", "--tn3270 needs the whole kernel"),
        ("--kernel my.elf run --core", "give only one"),
    ] {
        Outcome::of(launcher(&line.split(' ').collect::<Vec<_>>()))?.is(2, &[why])?;
    }
    Outcome::of(launcher(&["demo", "paging", "--core"]))?.is(1, &["no demo 'paging'"])?;
    run_script(&["--core"], "submit sum\nD T\n")?.is(1, &["submit needs the whole kernel", "UTC"])
}
