//! Files that a release has made, from `tools/tests/formats/`. Every later version must take them.
//!
//! Never make these files again. When a format gets a new version, add a file beside the old one.
//! The trace page, the trace JSON and the bench JSON are only written, never read. So today's must
//! have every key and type that the kept ones have.

use crate::jobs::{ends, has_ended, has_paged, nothing_is_left, start};
use crate::rollback::remove_under_a_program;
use crate::support::{
    Browser, Outcome, Running, built, config, expect, launcher, machine_test, project_root, test,
    verify, with_machine,
};
use anyhow::{Context, Result, anyhow, ensure};
use flate2::read::GzDecoder;
use libtest_mimic::Trial;
use logic::message::ReturnCode::Ok as Done;
use serde_json::Value;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use vs2mp::{Config, Image, Machine};

const NEWEST_TRACE: u32 = 2;

/// The complex that made the kept spool.
pub const TWO_SYSTEMS: &str = r#"
cpus = 2
storage_units = 2
unit_megabytes = 16
spool_jobs = 4
system = [
    { name = "SY1", role = "global", mode = "UP", cpus = [0], storage = [0] },
    { name = "SY2", role = "local", mode = "UP", cpus = [1], storage = [1] },
]
"#;

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("formats::a_deck_runs", config(2), deck),
        machine_test("formats::a_deck_with_a_second_card_runs", config(2), second_card),
        machine_test("formats::a_deck_with_its_files_name_runs", config(2), file_name),
        machine_test("formats::a_deck_that_declines_rollback_runs", config(2), no_rollback),
        test("formats::a_paging_volume_takes_pages", paging_volume),
        test("formats::a_disks_journal_goes_on", disk_volume),
        test("formats::a_spools_jobs_are_delivered", spool),
        test("formats::a_dump_is_shown", dump),
        test("formats::a_trace_keeps_its_shape::version_1", || trace(1)),
        test("formats::a_trace_keeps_its_shape::version_2", || trace(NEWEST_TRACE)),
    ]
}

pub fn path_of(name: &str) -> PathBuf {
    project_root().join("tools/tests/formats").join(name)
}

/// The contents of a kept file that is compressed.
fn kept(name: &str) -> Result<Vec<u8>> {
    let file = File::open(path_of(&format!("{name}.gz")))?;
    let mut bytes = Vec::new();
    GzDecoder::new(file).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Puts a copy of a kept file in `folder`, under the same name.
fn unpack(name: &str, folder: &Path) -> Result<PathBuf> {
    let copy = folder.join(name);
    fs::write(&copy, kept(name)?)?;
    Ok(copy)
}

fn run_in(folder: &Path, arguments: &[&str]) -> Result<Outcome> {
    let mut command = launcher(arguments);
    command.current_dir(folder);
    Outcome::of(command)
}

/// From `vs2mp deck nap --name kept --priority 5 --affinity 1 --time 7 -- 1 'two words' café`.
fn deck(machine: &mut Machine) -> Result<()> {
    let deck = kept("version-1.deck")?;
    let job = machine.submit(&deck)?.map_err(|why| anyhow!("{why}"))?;
    machine.wait_for(&format!("{job} KEPT: two words"))?;
    machine.wait_for(&format!(r"{job} KEPT: caf\xC3\xA9"))?;
    has_ended(machine, &job, "RC=0")?;

    // Its JOB card asks for CPU 1.
    nothing_is_left(machine)?;
    expect(machine, "V CPU(1),OFFLINE", Done, "")?;
    let refusal = machine.submit(&deck)?.err().context("it has run without its CPU")?;
    ensure!(refusal.text.contains("no such CPU"), "{refusal}");
    Ok(())
}

/// From `vs2mp deck contend --name kept --stack 32K --restart --affinity 1 -- say up wait`.
fn second_card(machine: &mut Machine) -> Result<()> {
    let job = machine.submit(&kept("version-2.deck")?)?.map_err(|why| anyhow!("{why}"))?;
    machine.wait_for("KEPT: up")?;
    machine.order(1, "stop")?;
    machine.wait_for("IEA858I")?;
    expect(machine, &format!("C {job}"), Done, "ABEND=222").map(drop)
}

/// From `vs2mp deck own-name --name kept --abi linux`, where that is a program for Linux that writes its `argv[0]`.
fn file_name(machine: &mut Machine) -> Result<()> {
    let job = machine.submit(&kept("version-3.deck")?)?.map_err(|why| anyhow!("{why}"))?;
    machine.wait_for(&format!("{job} KEPT: own-name"))?;
    has_ended(machine, &job, "RC=0")
}

/// From `vs2mp deck contend --name kept --no-rollback -- say up compute`.
fn no_rollback(machine: &mut Machine) -> Result<()> {
    let job = machine.submit(&kept("version-4.deck")?)?.map_err(|why| anyhow!("{why}"))?;
    machine.wait_for("KEPT: up")?;
    let messages = machine.subscribe();
    let deadline = machine.deadline();
    while !messages.try_iter().any(|message| message.text.contains("abend 0F3")) {
        ensure!(!deadline.has_run_out(), "it has not lost its CPU");
        remove_under_a_program(machine)?;
    }
    ensure!(!machine.transcript().any(|line| line.contains(&format!("{job} KEPT is rolled back"))));
    Ok(())
}

/// From `vs2mp volume --paging 8`. Nothing on such a volume outlasts an IPL, so it has only its label.
fn paging_volume() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let volume = unpack("version-1.paging", folder.path())?;
    let mut machine = Machine::power_on(
        &Config { storage: 4, paging: 0, ..config(2) },
        &Image::shipped(),
        |_| (),
    )?;
    machine.hercules(&format!("attach 0120 9336 {}", volume.display()))?;
    machine.ipl(0)?;
    machine.wait_for("the paging volume at 0120 has room for 2047 pages")?;
    // This is more than real storage holds, and the job checks every page.
    ends(&mut machine, "exercise 1024", "RC=0")?;
    has_paged(&mut machine)?;
    verify(&mut machine)
}

/// From `vs2mp disk --size 1 --name kept`, and then `journal 100`.
fn disk_volume() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let volume = unpack("version-1.disk", folder.path())?;
    let config = Config { disks: vec![volume], ..config(1) };
    with_machine(&config, &Image::shipped(), |machine| {
        machine.wait_for("0130 has volume KEPT, of 256 blocks")?;
        // The journal is a ring of 32 blocks, so those hold its entries from 69 on.
        let job = start(machine, "trial read 20")?;
        for block in 0..32 {
            let entry = if block <= 4 { 96 + block } else { 64 + block };
            machine.wait_for(&format!("block {block} is full of {entry}."))?;
        }
        has_ended(machine, &job, "RC=0")?;
        let job = start(machine, "journal 5")?;
        machine.wait_for("the journal ends at entry 105")?;
        has_ended(machine, &job, "RC=0")
    })
}

/// Job 1 has been printed, job 2 awaits the printer, and jobs 3 and 4 are queued. Both systems are drained.
fn spool() -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("spool"), kept("version-1.spool")?)?;
    fs::write(folder.path().join("panel.toml"), TWO_SYSTEMS)?;
    fs::copy(built("nap")?, folder.path().join("nap"))?;
    let mut command = launcher(&["complex", "panel.toml", "--folder", "."]);
    command.current_dir(&folder);
    let mut console = Running::start(command)?;
    console.expect("printer J0000002 NAP on SY2, run 1: RC=0")?;
    console.send("D Q\ndrain sy1,off\nwait\nsubmit nap -- 0 text5\n")?;
    let outcome = console.finish()?;
    outcome
        .is(0, &["J0000003 NAP      priority 2, queued", "J0000004 NAP      priority 2, queued"])?;
    outcome.has(0, "J0000001")?;
    for n in 2..=5 {
        outcome.has(1, &format!("printer J{n:07}| text{n}\n"))?;
        let listing = fs::read_to_string(folder.path().join(format!("output/J{n:07}.txt")))?;
        ensure!(listing == format!("text{n}\n"), "job {n} has the listing {listing:?}");
    }
    Ok(())
}

/// It was saved after DEMO FAILOVER, and its storage has been cut down.
fn dump() -> Result<()> {
    let parts = [
        "CPU 0 was running, with prefix A0000",
        "CPU 1 was running, with prefix A2000",
        "== Queues",
        "2 JES      JES      Task        25 waiting on ECB 77180",
        "== Trace",
        "CPU 0 takes on the identity of CPU 1",
        "== Console",
        "VMP052I DEMO FAILOVER PASSED",
    ];
    let folder = path_of("");
    run_in(&folder, &["dump", "version-1.dump"])?.is(0, &parts)?;
    run_in(&folder, &["dump", "version-1.dump", "--at", "0"])?.is(0, &["0  00080000 80010000"])
}

/// From `vs2mp trace`. Today's files replace the kept ones, which must therefore be known as its own.
fn trace(version: u32) -> Result<()> {
    let page = &format!("version-{version}.trace.html");
    let json = &format!("version-{version}.trace.json");
    let folder = tempfile::tempdir()?;
    let new_page = unpack(page, folder.path())?;
    let new_json = unpack(json, folder.path())?;
    let mut browser = Browser::open(&new_page)?;
    ensure!(browser.text("#story")?.contains("CPU 1 check-stops"), "the kept page shows nothing");
    browser.close()?;

    run_in(folder.path(), &["trace", "--output", page, "--json", json])?.is(0, &[])?;
    let new_page = fs::read(new_page)?;
    let new_json = fs::read(new_json)?;
    ensure!(new_page != kept(page)? && new_json != kept(json)?, "they have not been replaced");

    // Each version has only added to the one before.
    let mut old_page = data_of(&kept(page)?)?;
    let mut old_json: Value = serde_json::from_slice(&kept(json)?)?;
    for number in [&mut old_page["version"], &mut old_json["metadata"]["version"]] {
        ensure!(*number == version, "the kept file is of version {number}");
        *number = NEWEST_TRACE.into();
    }
    keeps_shape(&old_page, &data_of(&new_page)?)?;
    keeps_shape(&old_json, &serde_json::from_slice(&new_json)?)
}

/// The JSON that a trace page carries.
fn data_of(page: &[u8]) -> Result<Value> {
    let start = r#"<script id="data" type="application/json">"#;
    let (_, rest) = str::from_utf8(page)?.split_once(start).context("the page has no data")?;
    let (data, _) = rest.split_once("</script>").context("the page's data has no end")?;
    Ok(serde_json::from_str(data)?)
}

/// From `vs2mp bench --quick`. That is slow, so the test of the benchmarks brings today's JSON here.
pub fn check_bench(today: &Value) -> Result<()> {
    let mut old: Value = serde_json::from_slice(&kept("version-1.bench.json")?)?;
    // Only an emulator that can check-stop a CPU gives a figure for that.
    let can_check_stop = with_machine(&config(2), &Image::shipped(), |machine| {
        machine.command("DEMO FAILOVER,CPU=1")?;
        Ok(machine.transcript().any(|line| line.contains("HHCCP018I")))
    })?;
    if !can_check_stop {
        let figures = old["figures"].as_object_mut().context("there are no figures")?;
        figures.remove("vs2mp.check_stop");
        old["others"]["check_stop_ms"] = Value::Null;
    }
    keeps_shape(&old, today)
}

/// Requires that a reader of `old` would find all that it knows in `today` too.
fn keeps_shape(old: &Value, today: &Value) -> Result<()> {
    let mut wanted = BTreeSet::new();
    let mut found = BTreeSet::new();
    describe(old, "", &mut wanted);
    describe(today, "", &mut found);
    let missing: Vec<_> = wanted.difference(&found).collect();
    ensure!(missing.is_empty(), "this is no longer so: {missing:#?}");
    Ok(())
}

/// Adds facts such as `.locks[].held is a number`, for `value` and all that is in it.
fn describe(value: &Value, path: &str, facts: &mut BTreeSet<String>) {
    facts.insert(format!("{path} is there"));
    match value {
        _ if path.ends_with(".format") || path.ends_with(".version") => {
            facts.insert(format!("{path} is {value}"));
        }
        Value::Null => {}
        Value::Bool(_) => _ = facts.insert(format!("{path} is true or false")),
        Value::Number(_) => _ = facts.insert(format!("{path} is a number")),
        Value::String(_) => _ = facts.insert(format!("{path} is text")),
        Value::Object(fields) => {
            for (key, field) in fields {
                describe(field, &format!("{path}.{key}"), facts);
            }
        }
        Value::Array(items) => {
            for item in items {
                describe_item(item, path, facts);
            }
        }
    }
}

fn describe_item(item: &Value, path: &str, facts: &mut BTreeSet<String>) {
    if let Value::Array(row) = item {
        // A list in a list is a row, in which each column has a meaning.
        for (column, cell) in row.iter().enumerate() {
            describe(cell, &format!("{path}[][{column}]"), facts);
        }
    } else {
        // The keys of a Chrome trace's event depend on its phase.
        let phase = item["ph"].as_str().unwrap_or("");
        describe(item, &format!("{path}[{phase}]"), facts);
    }
}
