//! The trace tells one task from another, and shows what each waits for.

use super::{entry, expect_drawn, hover, key, open, timeline, trace};
use crate::support::{Browser, built, compiled, linux_test, test};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::dispatch::{Awaits, UnitId};
use logic::lock::Level;
use logic::name::Name;
use logic::trace::{Entry, Event, UnitKey};
use serde_json::json;
use std::fs;
use vs2mp::debugger::timeline::Kind;

pub fn tests() -> Vec<Trial> {
    vec![
        linux_test("trace::tasks::a_programs_threads", threads),
        test("trace::tasks::a_native_jobs_waits", native_job),
        test("trace::tasks::namesakes_wait_apart", namesakes),
        test("trace::tasks::an_id_that_is_used_again_is_another_task", reused_id),
        test("trace::tasks::one_that_has_ended_is_not_ready", ready_to_the_end),
        test("trace::tasks::a_waker_is_a_task_or_an_interruption", wakers),
        test("trace::tasks::what_recording_cuts_off_is_shown_so", cut_off),
        test("trace::tasks::no_bar_hides_another", bars),
        test("trace::tasks::colours_differ", colours),
    ]
}

const CMS: u64 = 0xC0;

/// The dispatch of one of several tasks that have the same name.
pub fn teller(number: u32) -> Event {
    Event::Dispatch { unit: Name::new("TELLER"), key: key(number) }
}

fn expect_texts(page: &mut Browser, wanted: &[&str]) -> Result<()> {
    let texts: Vec<String> = serde_json::from_value(page.evaluate("data.texts")?)?;
    for wanted in wanted {
        ensure!(texts.iter().any(|text| text.contains(wanted)), "'{wanted}' is not in {texts:#?}");
    }
    Ok(())
}

fn threads() -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::copy(compiled("tools/tests/machine/trace/threads.c")?, folder.path().join("shop"))?;
    trace(folder.path(), &["shop", "--cpus", "1", "--json", "t.json"])?.is(0, &["RC=0"])?;
    let mut page = Browser::open(&folder.path().join("trace.html"))?;
    let labels = page.evaluate("data.tasks.filter(task => task.thread).map(task => task.label)")?;
    let expected = json!(["shop #1", "<b>Zoë & co", "a name of 15 ch", "shop #4"]);
    ensure!(labels == expected, "the threads are {labels}");
    expect_texts(
        &mut page,
        &[
            "<b>Zoë & co waits for till_lock",
            "shop #1 wakes a name of 15 ch",
            "shop #1 waits for the end of shop #4",
            "shop #4 calls clock_nanosleep",
            ", until the timer wakes it",
        ],
    )?;
    let tip = hover(
        &mut page,
        "s => s.kind == 'wait' && s.detail.startsWith('<b>Zoë & co waits for till')",
    )?;
    ensure!(tip.starts_with("<b>Zoë & co waits for till_lock"), "the tip is '{tip}'");
    ensure!(page.evaluate("document.querySelector('b')")?.is_null(), "a name has become markup");

    // A wait for a thread's end is not contention.
    let futexes = page.evaluate("data.futexes.map(it => [it.futex, it.waits])")?;
    ensure!(futexes == json!([["till_lock", 2]]), "the futexes are {futexes}");
    ensure!(page.text("#locks tbody tr")?.starts_with("till_lock"));
    let chrome = fs::read_to_string(folder.path().join("t.json"))?;
    ensure!(chrome.contains(r#"{"name":"a name of 15 ch"}"#), "the JSON does not name the thread");
    page.close()
}

/// With one CPU, tasks that post each other would be partners, of which the queues hear nothing.
fn native_job() -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::copy(built("pipeline")?, folder.path().join("pipe"))?;
    trace(folder.path(), &["pipe", "--cpus", "1"])?.is(0, &["RC=0"])?;
    let mut page = Browser::open(&folder.path().join("trace.html"))?;
    expect_texts(&mut page, &["calls POST", "waits in WAIT, until PIPE #"])?;
    let unexplained = "data.texts.filter(text => /SVC \\d/.test(text))";
    ensure!(page.evaluate(unexplained)? == json!([]), "a call has no name");
    page.close()
}

/// Tasks 2 and 3 wait for CMS at once, for 40 and 50 microseconds.
fn queue_for_cms() -> Vec<Entry> {
    let (level, lockword) = (Level::Cms, CMS);
    vec![
        entry(0, 0, teller(1)),
        entry(0, 0, Event::Obtain { level, lockword }),
        entry(0, 1, teller(2)),
        entry(10, 1, Event::Contend { level, lockword }),
        entry(15, 1, teller(3)),
        entry(20, 1, Event::Contend { level, lockword }),
        entry(25, 1, Event::Idle {}),
        entry(40, 0, Event::Release { level, lockword }),
        entry(45, 1, teller(2)),
        entry(50, 1, Event::Obtain { level, lockword }),
        entry(60, 1, Event::Release { level, lockword }),
        entry(65, 1, teller(3)),
        entry(70, 1, Event::Obtain { level, lockword }),
        entry(80, 1, Event::Release { level, lockword }),
    ]
}

fn namesakes() -> Result<()> {
    let timeline = timeline(queue_for_cms());
    let labels: Vec<_> = timeline.tasks.iter().map(|task| &task.label).collect();
    ensure!(labels == ["TELLER #1", "TELLER #2", "TELLER #3"], "they are {labels:?}");
    let waiting = &timeline.locks[0].waiting;
    let totals = (waiting.waits, waiting.waited, waiting.longest_wait, waiting.is_wait_cut);
    ensure!(totals == (2, 90_000, 50_000, false), "{waiting:?}");
    Ok(())
}

fn reused_id() -> Result<()> {
    let unit = Name::new("HOG");
    let dispatch =
        |generation| Event::Dispatch { unit, key: UnitKey::new(UnitId::from_bits(7), generation) };
    let tasks = timeline(vec![entry(0, 0, dispatch(1)), entry(5, 0, dispatch(2))]).tasks;
    ensure!(tasks.len() == 2, "they are {tasks:?}");
    Ok(())
}

/// The first is preempted, and the second ends.
fn ready_to_the_end() -> Result<()> {
    let events =
        [teller(1), teller(2), Event::End { key: key(2) }, teller(3), Event::DetailEnds {}];
    let spans = timeline((0..).zip(events).map(|(time, it)| entry(time, 0, it)).collect()).spans;
    let ready = spans.iter().filter(|span| span.kind == Kind::Ready);
    let ready: Vec<_> = ready.map(|span| (span.task, span.start, span.end, span.is_cut)).collect();
    ensure!(ready == [(Some(0), 1000, 4000, true)], "{ready:?}");
    Ok(())
}

fn wakers() -> Result<()> {
    let wait = Event::Wait { key: key(1), awaits: Awaits::Ecb(0xE0) };
    let wake = |is_by_handler| Event::Wake { key: key(1), is_by_handler };
    let timer = Event::External { code: 0x1004, source: 0 };
    let post = Event::ServiceCall { number: 2 };
    for (interruption, is_by_handler, waker) in [
        (timer, false, "TELLER #2"),
        (timer, true, "the timer"),
        (Event::Io {}, true, "an I/O interruption"),
        (post, true, "TELLER #2"),
    ] {
        let events = [teller(1), wait, teller(2), interruption, wake(is_by_handler), teller(1)];
        let timeline = timeline((0..).zip(events).map(|(time, it)| entry(time, 0, it)).collect());
        let own = timeline.spans.iter().filter(|it| it.task == Some(0) && it.kind != Kind::Run);
        let row: Vec<_> = own.map(|span| (span.kind, span.start / 1000)).collect();
        ensure!(
            row == [(Kind::Turn, 0), (Kind::Wait, 1), (Kind::Ready, 4), (Kind::Turn, 5)],
            "{row:?}"
        );
        let wait = timeline.spans.iter().find(|span| span.kind == Kind::Wait).context("no wait")?;
        let expected = format!("TELLER #1 waits for the ECB at E0, until {waker} wakes it");
        ensure!(wait.detail == expected, "{wait:?}");
    }
    Ok(())
}

fn cut_off() -> Result<()> {
    let mut entries = queue_for_cms();
    entries.truncate(7);
    entries.push(entry(30, 0, Event::DetailEnds {}));
    let (mut page, _file) = open(entries)?;
    let tip = hover(&mut page, "s => s.kind == 'suspension'")?;
    ensure!(tip.ends_with("still so when recording ended, 20.0 µs later"), "the tip is '{tip}'");
    let tip = hover(&mut page, "s => s.kind == 'run' && s.label == 'TELLER #2'")?;
    ensure!(tip.ends_with(", for 15.0 µs"), "the tip is '{tip}'");
    let row = page.text("#locks tbody tr")?;
    ensure!(row == "CMS at C012≥ 30.0 µs≥ 20.0 µs≥ 30.0 µs≥ 30.0 µs", "the row is '{row}'");
    page.close()
}

fn bars() -> Result<()> {
    let mut entries = queue_for_cms();
    entries.insert(1, entry(0, 0, Event::Obtain { level: Level::Local, lockword: 0xA0 }));
    // Three spin locks, of which the first is released before a fourth is obtained.
    let levels = [Level::TpNcb, Level::TpDncb, Level::IosLch, Level::Disp];
    for (time, level) in [1, 2, 3, 5].into_iter().zip(levels) {
        entries.push(entry(time, 0, Event::Obtain { level, lockword: time }));
    }
    entries.push(entry(4, 0, Event::Release { level: levels[0], lockword: 1 }));
    let (mut page, _file) = open(entries)?;
    let boxes = "window.boxes = tracks.flatMap(({top, height, spans}) => spans.map(s => ({...s, top, height})))
        .filter(s => ['hold', 'spin', 'own', 'suspension'].includes(s.kind)); boxes.length";
    ensure!(page.evaluate(boxes)? == 10, "a bar is missing");
    let hidden = page.evaluate(
        "boxes.filter(a => boxes.some(b => a != b && a.start < b.end && b.start < a.end
           && a.top < b.top + b.height && b.top < a.top + a.height)).map(s => s.detail)",
    )?;
    ensure!(hidden == json!([]), "these overlap: {hidden}");
    page.close()
}

/// By the pixels of each task's bar in the lane.
fn colours() -> Result<()> {
    const TASKS: u32 = 16;
    let mut entries: Vec<_> = (0..TASKS).map(|n| entry(n.into(), 0, teller(n))).collect();
    entries.push(entry(TASKS.into(), 0, Event::Idle {}));
    let (mut page, _file) = open(entries)?;
    expect_drawn(&mut page, &["CPU 0"])?;
    let pixels = page.evaluate(
        "data.tasks.map((_, n) => [...pen.getImageData(toX(n * 1000 + 500), laneTop(0) + 36, 1, 1).data])",
    )?;
    let pixels: Vec<[f64; 4]> = serde_json::from_value(pixels)?;
    ensure!(pixels.len() == TASKS as usize);
    for (n, one) in pixels.iter().enumerate() {
        for other in &pixels[..n] {
            let distance = one.iter().zip(other).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
            ensure!(distance >= 60.0, "{one:?} is too like {other:?}");
        }
    }
    page.close()
}
