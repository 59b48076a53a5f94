//! The trace table as the host reads it, and `vs2mp trace`, in a real browser.

mod controls;
mod tasks;

use crate::support::{Browser, Outcome, built, config, expect, launcher, machine_test, test};
use anyhow::{Context, Result, bail, ensure};
use libtest_mimic::Trial;
use logic::cpus::Cpu;
use logic::dispatch::UnitId;
use logic::message::ReturnCode;
use logic::name::Name;
use logic::trace::{Entry, Event, UnitKey};
use serde_json::{Value, json};
use std::fs;
use std::path::Path;
use vs2mp::debugger::timeline::{Table, Timeline};
use vs2mp::formats::job::ProgramFile;
use vs2mp::{Config, Machine, Program, SHIPPED_ELF};

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        machine_test(
            "trace::table_begins_at_ipl",
            Config { storage: 64, ..config(2) },
            begins_at_ipl,
        ),
        machine_test("trace::table_wraps", Config { storage: 4, ..config(2) }, wraps),
        test("trace::failover_page", failover_page),
        test("trace::failover_opens_on_the_hand_over::cpus_2", || hand_over("2")),
        test("trace::failover_opens_on_the_hand_over::cpus_4", || hand_over("4")),
        test("trace::locks_page_has_the_deadlock", deadlock),
        test("trace::locks_page_has_the_window", window),
        test("trace::job_with_markup_for_a_name", job_page),
        test("trace::a_job_that_is_rolled_back", rollback_page),
        test("trace::only_work_since_the_checkpoint_is_thrown_away", thrown_away),
        test("trace::markup_in_the_table", markup_in_the_table),
        test("trace::refusals", refusals),
        test("trace::the_browser_notices_a_page_that_misbehaves", misbehaving_pages),
    ];
    tests.extend(tasks::tests());
    tests.extend(controls::tests());
    tests
}

fn table(machine: &mut Machine) -> Result<Table> {
    machine.stop_all()?;
    Table::read(&Program::from_elf(SHIPPED_ELF)?, |range| machine.absolute_storage(range))
}

fn begins_at_ipl(machine: &mut Machine) -> Result<()> {
    let earlier = table(machine)?.entries;
    machine.ipl(1)?;
    let Table { entries, overwritten } = table(machine)?;
    ensure!(overwritten == 0, "{overwritten} entries were overwritten");
    let first = entries.first().map(|entry| (entry.physical.address(), entry.event));
    ensure!(matches!(first, Some((1, Event::SetPrefix { .. }))), "it begins with {first:?}");
    ensure!(!entries.iter().any(|entry| earlier.contains(entry)), "an earlier IPL's entry is left");
    expect_tasks(machine)
}

/// The table must not have taken the tasks' storage.
fn expect_tasks(machine: &mut Machine) -> Result<()> {
    machine.ipl(0)?;
    let answer = expect(machine, "VERIFY", ReturnCode::Ok, "VERIFY OK")?;
    let lines = answer.messages.iter().map(ToString::to_string);
    let counts =
        lines.filter_map(|line| Some(line.split_once("units: ")?.1.split_once(';')?.0.to_owned()));
    let units: u32 =
        counts.collect::<String>().split(' ').filter_map(|word| word.parse::<u32>().ok()).sum();
    ensure!(units == 1120, "there are {units} units");
    Ok(())
}

fn wraps(machine: &mut Machine) -> Result<()> {
    expect(machine, "SET TRACE=ON", ReturnCode::Ok, "")?;
    // Each command makes several entries: an interruption, a dispatch, and locks.
    for _ in 0..200 {
        machine.command("D T")?;
    }
    let Table { entries, overwritten } = table(machine)?;
    ensure!(overwritten > 0, "nothing was overwritten");
    // Each CPU may have been stopped half-way through an entry.
    ensure!((1022..=1024).contains(&entries.len()), "there are {} entries", entries.len());
    Ok(())
}

fn trace(folder: &Path, arguments: &[&str]) -> Result<Outcome> {
    let mut command = launcher(&[&["trace"], arguments].concat());
    command.current_dir(folder);
    Outcome::of(command)
}

/// Zooms to the first span that `filter` picks, moves the mouse to its middle, and returns what pops up.
fn hover(page: &mut Browser, filter: &str) -> Result<String> {
    let place = page.evaluate(&format!(
        "(() => {{ const track = tracks.find(t => t.spans.some({filter})), s = track.spans.find({filter});
           show(2 * s.start - s.end, 3 * (s.end - s.start)); draw();
           scrollTo(0, track.top - 200);
           const box = canvas.getBoundingClientRect();
           return [box.x + toX((s.start + s.end) / 2), box.y + track.top + 2]; }})()"
    ))?;
    page.point_at(serde_json::from_value(place)?)?;
    page.text("#tip")
}

fn failover_page() -> Result<()> {
    let folder = tempfile::tempdir()?;
    trace(folder.path(), &["--json", "t.json"])?
        .is(0, &["DEMO FAILOVER PASSED", "trace.html shows"])?;
    let mut page = Browser::open(&folder.path().join("trace.html"))?;
    let story = page.text("#story")?;
    for step in
        ["CPU 1 check-stops", "notices that CPU 1", "as CPU 1, enters recovery routine LEDGER"]
    {
        ensure!(story.contains(step), "'{step}' is not in: {story}");
    }
    let locks = page.text("#locks")?;
    ensure!(locks.contains("DISP at") && locks.contains("TPNCB at"), "the locks are: {locks}");
    let tip = hover(&mut page, "s => s.kind == 'adoption'")?;
    ensure!(tip.contains("CPU 0 acts as CPU 1"), "the tip is '{tip}'");
    let tellers = "new Set(data.tasks.filter(it => it.unit == 'TELLER').map(it => it.label)).size";
    ensure!(page.evaluate(tellers)? == 12, "the tellers are not told apart");
    // The ledger's lock passes from the dead CPU's lane to the survivor's.
    let inherited = "data.spans.some(s => s[0] == 'hold' && s[1] == 0 && data.texts[s[6]].startsWith('CPU 1 holds TPNCB'))";
    ensure!(page.evaluate(inherited)? == true, "the survivor does not hold the dead CPU's lock");

    let before = page.evaluate("view.length")?.as_f64().context("no view")?;
    page.turn_wheel([600.0, 220.0], -250)?;
    let after = page.evaluate("view.length")?.as_f64().context("no view")?;
    ensure!(after < before, "the wheel took the view from {before} to {after} ns");

    let chrome: Value = serde_json::from_slice(&fs::read(folder.path().join("t.json"))?)?;
    let events = chrome["traceEvents"].as_array().context("no events")?;
    let count = |key: &str, value: Value| events.iter().filter(|event| event[key] == value).count();
    ensure!(chrome["metadata"]["version"] == 2 && count("name", json!("recovery")) >= 1);
    ensure!(count("ph", json!("b")) > 0 && count("ph", json!("b")) == count("ph", json!("e")));
    ensure!(count("flow_out", json!(true)) > 0, "there are no signals");
    page.close()
}

/// Requires that the lanes, as they are now, have each of these texts in full view.
fn expect_drawn(page: &mut Browser, wanted: &[&str]) -> Result<()> {
    let drawn = page.evaluate(
        "(() => { const texts = [], write = pen.fillText;
           pen.fillText = (text, x, y) => {
             if (x >= GUTTER && x + pen.measureText(text).width <= width) texts.push(text);
             write.call(pen, text, x, y);
           };
           draw(); pen.fillText = write; return texts; })()",
    )?;
    let texts = drawn.as_array().context("nothing is drawn")?;
    for text in wanted {
        ensure!(texts.contains(&json!(text)), "'{text}' is not among {drawn}");
    }
    Ok(())
}

fn press(page: &mut Browser, label: &str) -> Result<()> {
    let buttons = "[...document.querySelectorAll('button')]";
    page.evaluate(&format!("{buttons}.find(button => button.textContent == '{label}').click()"))?;
    Ok(())
}

fn hand_over(cpus: &str) -> Result<()> {
    let folder = tempfile::tempdir()?;
    trace(folder.path(), &["--cpus", cpus, "--json", "t.json"])?.is(0, &["FAILOVER PASSED"])?;
    let mut page = Browser::open(&folder.path().join("trace.html"))?;
    expect_drawn(&mut page, &["CPU 1 check-stops", "holds TPNCB", "spins for TPNCB"])?;
    let spins_at_the_death = "window.death = data.spans.find(s => s[0] == 'death')[3];
        data.spans.some(s => s[0] == 'spin' && data.texts[s[5]] == 'TPNCB' && s[3] < death && s[3] + s[4] > death)";
    ensure!(page.evaluate(spins_at_the_death)? == true, "nobody spins as the victim dies");

    let alerts_are_the_victims =
        "data.arrows.every(a => !data.texts[a[4]].includes('alert') || a[0] == 1)";
    ensure!(page.evaluate(alerts_are_the_victims)? == true, "an alert comes from a live CPU");

    // In the Chrome trace, a flow leads from the end of one bar to the start of the other.
    let chrome: Value = serde_json::from_slice(&fs::read(folder.path().join("t.json"))?)?;
    let events = chrome["traceEvents"].as_array().context("no events")?;
    let ends: Vec<_> = events.iter().filter(|event| event["cat"] == "handover").collect();
    let [from, to, ..] = ends[..] else { bail!("no lock is handed over") };
    ensure!(from["flow_out"] == true && to["flow_in"] == true && from["bind_id"] == to["bind_id"]);
    ensure!(from["pid"] == 1 && to["pid"] != 1, "it passes from {from} to {to}");
    for (end, phase) in [(from, "e"), (to, "b")] {
        let is_there = |bar: &&Value| bar["pid"] == end["pid"] && bar["ts"] == end["ts"];
        let mut bars = events.iter().filter(is_there);
        ensure!(bars.any(|bar| bar["name"] == "TPNCB" && bar["ph"] == phase), "no bar at {end}");
    }
    expect_drawn(&mut page, &[&format!("TPNCB passes to CPU {}", to["pid"])])?;

    // Both bars now begin off the screen.
    page.evaluate("show(death + 100, 1000)")?;
    expect_drawn(&mut page, &["holds TPNCB", "spins for TPNCB"])?;
    page.close()
}

fn locks_page() -> Result<(Browser, tempfile::TempDir)> {
    let folder = tempfile::tempdir()?;
    trace(folder.path(), &["locks"])?.is(0, &["DEMO LOCKS PASSED"])?;
    Ok((Browser::open(&folder.path().join("trace.html"))?, folder))
}

fn deadlock() -> Result<()> {
    let (mut page, _folder) = locks_page()?;
    let overwritten = page.evaluate("data.overwritten")?;
    ensure!(overwritten == 0, "{overwritten} events were overwritten");
    let refusal = "CPU 0 holds IOSLCH, and is refused TPDNCB: abend 073";
    let scene = ["holds IOSLCH", "holds TPDNCB", "spins for IOSLCH", refusal];
    expect_drawn(&mut page, &scene)?;
    press(&mut page, "All")?;
    press(&mut page, "A deadlock is refused")?;
    expect_drawn(&mut page, &scene)?;
    let tip = page.evaluate("const [flag] = drawn.flags; describe(flag.left + 20, flag.y)")?;
    ensure!(tip.as_str().is_some_and(|tip| tip.contains(refusal)), "the flag's tip is {tip}");
    page.close()
}

fn window() -> Result<()> {
    let (mut page, _folder) = locks_page()?;
    press(&mut page, "A spin answers a signal")?;
    let answer = "CPU 1 answers CPU 0 from inside its spin";
    expect_drawn(&mut page, &["holds TPDNCB", "spins for TPDNCB", answer])?;
    let signal_is_in_view = "data.arrows.some(([from, to, sent, taken, label]) =>
        data.texts[label].includes('emergency') && toX(sent) > GUTTER && toX(sent) < width)";
    ensure!(page.evaluate(signal_is_in_view)? == true, "the signal is not shown");
    page.close()
}

fn job_page() -> Result<()> {
    const NAME: &str = "<img src=x onerror=hacked=1><!--<script>";
    let folder = tempfile::tempdir()?;
    fs::copy(built("sum")?, folder.path().join(NAME))?;
    trace(folder.path(), &[NAME, "--stop", "1", "--after", "0"])?
        .is(0, &["has ended: RC=0", "trace.html shows"])?;
    let mut page = Browser::open(&folder.path().join("trace.html"))?;
    ensure!(page.text("h1")? == format!("Job {NAME}"));
    ensure!(page.evaluate("document.images.length == 0 && !window.hacked")? == true);
    ensure!(page.text("#story")?.contains("CPU 1 is last heard from"));
    page.close()
}

fn rollback_page() -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::copy(built("bench_job")?, folder.path().join("work"))?;
    let options = ["--json", "t.json", "--fail", "remove", "--every", "0.2"];
    trace(folder.path(), &[&["work"][..], &options, &["--", "compute", "20000"]].concat())?
        .is(0, &["is rolled back by", "RC=0", "work lost:", "trace.html shows"])?;
    let mut page = Browser::open(&folder.path().join("trace.html"))?;
    ensure!(page.text("#story")?.contains("rolls WORK back by"));
    ensure!(page.text("#buttons")?.contains("WORK is rolled back by"));
    let tip = hover(&mut page, "s => s.kind == 'lost' && s.end - s.start > 1e5")?;
    ensure!(
        tip.contains("runs WORK") && tip.contains(", and a rollback throws"),
        "the tip is '{tip}'"
    );

    let chrome: Value = serde_json::from_slice(&fs::read(folder.path().join("t.json"))?)?;
    let events = chrome["traceEvents"].as_array().context("no events")?;
    for kind in ["checkpoint", "lost"] {
        ensure!(events.iter().any(|event| event["cat"] == kind), "the JSON has no '{kind}'");
    }
    page.close()
}

/// The job runs on both CPUs, and another has one of them for a while.
fn thrown_away() -> Result<()> {
    let job = Name::new("WORK");
    let entries = vec![
        entry(0, 0, Event::Dispatch { unit: job, key: key(1) }),
        entry(0, 1, Event::Dispatch { unit: job, key: key(2) }),
        entry(1000, 0, Event::Checkpoint { job, number: 2 }),
        entry(3000, 1, Event::Dispatch { unit: Name::new("OTHER"), key: key(3) }),
        entry(5000, 0, Event::Rollback { job, microseconds: 4000 }),
        entry(9000, 0, Event::Idle {}),
    ];
    let (mut page, _file) = open(entries)?;
    let lost =
        page.evaluate("data.spans.filter(s => s[0] == 'lost').map(s => [s[1], s[3], s[4]])")?;
    let expected = json!([[0, 1_000_000, 4_000_000], [1, 1_000_000, 2_000_000]]);
    ensure!(lost == expected, "these are the CPUs, starts and lengths: {lost}");
    expect_drawn(&mut page, &["checkpoint", "thrown away", "WORK is rolled back by 4 ms"])?;
    page.close()
}

fn timeline(entries: Vec<Entry>) -> Timeline {
    Timeline::new(&Table { entries, overwritten: 0 }, &ProgramFile::default())
}

fn open(entries: Vec<Entry>) -> Result<(Browser, tempfile::NamedTempFile)> {
    open_table(&Table { entries, overwritten: 0 })
}

fn open_table(table: &Table) -> Result<(Browser, tempfile::NamedTempFile)> {
    let file = tempfile::Builder::new().suffix(".html").tempfile()?;
    fs::write(&file, Timeline::new(table, &ProgramFile::default()).page("/*DATA*/"))?;
    Ok((Browser::open(file.path())?, file))
}

fn key(number: u32) -> UnitKey {
    UnitKey::new(UnitId::from_bits(number), 1)
}

fn entry(microsecond: u64, cpu: u64, event: Event) -> Entry {
    let cpu = Cpu::from_bits(cpu);
    Entry { time: microsecond << 12, logical: cpu, physical: cpu, event }
}

/// The kernel allows no such name, but a damaged table could have one.
fn markup_in_the_table() -> Result<()> {
    let unit = Name::from_bits(u64::from_be_bytes(*b"</script"));
    let entries =
        vec![entry(0, 0, Event::Dispatch { unit, key: key(1) }), entry(90, 0, Event::Idle {})];
    let (mut page, _file) = open(entries)?;
    let tip = hover(&mut page, "s => s.kind == 'run'")?;
    ensure!(tip == "CPU 0 runs </script\nat 0.000 ms, for 90.0 µs", "the tip is '{tip}'");
    ensure!(page.evaluate("element('overwritten').hidden")? == true);
    page.close()
}

fn misbehaving_pages() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("page.html");
    fs::write(folder.path().join("other.js"), "")?;
    for (text, complaint) in [
        ("<script>nonesuch()</script>", "nonesuch is not defined"),
        ("<script src=other.js></script>", "other.js"),
    ] {
        fs::write(&file, text)?;
        let error = Browser::open(&file)?.close().err().context("nothing was noticed")?;
        ensure!(error.to_string().contains(complaint), error);
    }
    Ok(())
}

fn refusals() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let trace = |arguments: &[&str]| trace(folder.path(), arguments);
    fs::write(folder.path().join("mine.html"), "<p>mine")?;
    trace(&["-o", "mine.html"])?.is(3, &["mine.html exists, and is not from vs2mp trace"])?;
    trace(&["nonesuch"])?.is(3, &["neither a file nor a demo", "FAILOVER"])?;
    trace(&["mine.html"])?.is(3, &["mine.html is refused"])?;
    trace(&["locks", "--stop", "1"])?.is(2, &["--stop is for a job"])?;
    trace(&["locks", "--fail", "stop"])?.is(2, &["--fail is for a job"])?;
    trace(&["mine.html", "--fail", "stop", "--cpus", "1"])?.is(2, &["needs a second CPU"])?;
    trace(&["mine.html", "--fail", "stop", "--stop", "1"])?.is(2, &["cannot be used with"])?;
    ensure!(fs::read_to_string(folder.path().join("mine.html"))? == "<p>mine");
    trace(&["prefix"])?.is(0, &["trace.html shows"])?;
    trace(&["prefix"])?.is(0, &["trace.html shows"])
}
