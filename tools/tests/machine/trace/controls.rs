//! The page's pointer, keys and tables.

use super::tasks::teller;
use super::{entry, expect_drawn, hover, key, open, open_table, press};
use crate::support::{Browser, Point, test};
use anyhow::{Context, Result, ensure};
use fantoccini::key::Key;
use libtest_mimic::Trial;
use logic::cpus::Cpu;
use logic::dispatch::Awaits;
use logic::lock::Level;
use logic::trace::{Entry, Event};
use serde_json::Value;
use vs2mp::debugger::timeline::Table;

pub fn tests() -> Vec<Trial> {
    vec![
        test("trace::controls::a_tip_follows_the_view", fresh_tip),
        test("trace::controls::a_tip_stays_in_the_window", tip_in_the_corner),
        test("trace::controls::only_a_drag_from_the_lanes_moves_them", drags),
        test("trace::controls::the_tables_by_keyboard", keyboard),
        test("trace::controls::a_hand_over_has_details", hand_over),
        test("trace::controls::a_full_table", full_table),
    ]
}

/// So many tasks have a turn of 10 microseconds each.
fn turns(count: u32) -> Vec<Entry> {
    let mut entries: Vec<_> = (0..count).map(|n| entry(10 * u64::from(n), 0, teller(n))).collect();
    entries.push(entry(10 * u64::from(count), 0, Event::Idle {}));
    entries
}

/// Where in the window a point of the canvas is. Its x and y are given as scripts.
fn place(page: &mut Browser, x: &str, y: &str) -> Result<Point> {
    let script = format!("const box = canvas.getBoundingClientRect(); [box.x + {x}, box.y + {y}]");
    Ok(serde_json::from_value(page.evaluate(&script)?)?)
}

fn view(page: &mut Browser) -> Result<Value> {
    page.evaluate("[view.start, view.length]")
}

fn fresh_tip() -> Result<()> {
    let (mut page, _file) = open(turns(10))?;
    ensure!(hover(&mut page, "s => s.label == 'TELLER #3'")?.starts_with("CPU 0 runs TELLER #3"));
    page.press(Key::Right)?;
    let tip = page.text("#tip")?;
    ensure!(tip.starts_with("CPU 0 runs TELLER #4"), "the tip is still '{tip}'");
    page.close()
}

fn tip_in_the_corner() -> Result<()> {
    // One task waits all along. Its row is brought to the foot of the window.
    let mut entries = turns(40);
    entries.insert(40, entry(391, 0, Event::Wait { key: key(39), awaits: Awaits::Time }));
    let (mut page, _file) = open(entries)?;
    let foot = "document.documentElement.clientHeight";
    page.evaluate(&format!("scrollTo(0, canvas.offsetTop + taskTop(39) + 15 - {foot})"))?;
    let corner = place(&mut page, "width - 3", "taskTop(39) + 8")?;
    page.point_at(corner)?;
    ensure!(page.text("#tip")?.starts_with("TELLER #40 waits for a time"));
    let is_inside = format!(
        "const {{left, top, right, bottom}} = element('tip').getBoundingClientRect();
         left >= 0 && top >= 0 && right <= document.documentElement.clientWidth && bottom <= {foot}"
    );
    ensure!(page.evaluate(&is_inside)? == true, "the tip is off the screen");
    page.close()
}

fn drags() -> Result<()> {
    let (mut page, _file) = open(turns(10))?;
    let opening = view(&mut page)?;
    press(&mut page, "Zoom in")?;
    let zoomed = view(&mut page)?;
    let end = place(&mut page, "500", "70")?;
    // From the text above the canvas, and from the lanes' names.
    for (x, y) in [("900", "-60"), ("20", "70")] {
        let start = place(&mut page, x, y)?;
        page.drag(start, end)?;
        ensure!(view(&mut page)? == zoomed, "a drag from {x}, {y} has moved the lanes");
    }
    let start = place(&mut page, "600", "70")?;
    page.drag(start, end)?;
    ensure!(view(&mut page)? != zoomed, "a drag in the lanes has not moved them");
    press(&mut page, "Opening view")?;
    ensure!(view(&mut page)? == opening, "the opening view has not come back");
    page.close()
}

/// CPU 1 dies with a lock that CPU 0 spins for.
fn failure() -> Vec<Entry> {
    let (level, lockword) = (Level::TpNcb, 0xB0);
    let victim = Cpu::from_bits(1);
    let as_victim = |time, event| Entry { logical: victim, ..entry(time, 0, event) };
    vec![
        entry(0, 0, teller(1)),
        entry(0, 1, teller(2)),
        entry(100, 1, Event::Obtain { level, lockword }),
        entry(200, 0, Event::Contend { level, lockword }),
        entry(3000, 1, Event::Damage {}),
        entry(4000, 0, Event::Adopt { orphan: victim }),
        as_victim(4100, Event::Io {}),
        as_victim(5000, Event::Release { level, lockword }),
        as_victim(6000, Event::Retire {}),
        entry(6100, 0, Event::Obtain { level, lockword }),
        entry(9000, 0, Event::Idle {}),
    ]
}

fn keyboard() -> Result<()> {
    let (mut page, _file) = open(failure())?;
    page.evaluate("canvas.focus()")?;
    for (row, flag) in [
        ("TPNCB at B0", "The longest wait for TPNCB at B0 begins"),
        ("3.000 ms", "CPU 1 check-stops"),
        ("4.000 ms", "CPU 0 takes on the identity of CPU 1"),
    ] {
        page.press(Key::Tab)?;
        page.press(Key::Enter)?;
        let chosen = page.text("[aria-current]")?;
        ensure!(chosen.starts_with(row), "'{chosen}' is marked, and not {row}");
        expect_drawn(&mut page, &[flag])?;
    }
    page.close()
}

fn hand_over() -> Result<()> {
    let (mut page, _file) = open(failure())?;
    expect_drawn(&mut page, &["CPU 0, as CPU 1", "TPNCB passes to CPU 0"])?;
    // On its arrow, and on its flag.
    for (x, y) in [("toX(4.1e6)", "laneTop(1)"), ("toX(4.1e6) + 40", "laneTop(1) + 77")] {
        let place = place(&mut page, x, y)?;
        page.point_at(place)?;
        let tip = page.text("#tip")?;
        let expected =
            "CPU 1 holds TPNCB at B0, and CPU 0 now does that work in place of CPU 1\nat 4.100 ms";
        ensure!(tip == expected, "the tip is '{tip}'");
    }
    page.close()
}

/// A frame's work depends on the size of the canvas, and not on the number of events.
fn full_table() -> Result<()> {
    const TASKS: u32 = 60;
    let (level, lockword) = (Level::Disp, 0xD0);
    let turn = |n: u32| {
        let events = [
            teller(n % TASKS),
            Event::ServiceCall { number: 2 },
            Event::Contend { level, lockword },
            Event::Obtain { level, lockword },
            Event::Wake { key: key((n + 2) % TASKS), is_by_handler: true },
            Event::Release { level, lockword },
            Event::Signal { target: Cpu::from_bits(u64::from(1 - n % 2)), order: 2 },
            Event::Wait { key: key(n % TASKS), awaits: Awaits::Notification },
        ];
        (8 * u64::from(n)..).zip(events).map(move |(time, it)| entry(time, (n % 2).into(), it))
    };
    let entries = (0..131_072 / 8).flat_map(turn).collect();
    let (mut page, _file) = open_table(&Table { entries, overwritten: 1234 })?;
    ensure!(page.text("#summary")?.starts_with("131,072 events"));
    ensure!(page.text("#overwritten")?.starts_with("1,234 earlier events were overwritten"));
    ensure!(page.text("#rowless")?.starts_with("12 more tasks"));
    ensure!(page.text("#locks tbody tr")?.starts_with("DISP at D016,38416,384"));

    let most = "const fill = pen.fillRect; let n = 0; pen.fillRect = (...a) => { n++; fill.apply(pen, a) };
        const counts = tracks.map(track => { n = 0; drawTrack(track); return n });
        pen.fillRect = fill; Math.max(...counts) / width";
    let per_pixel = page.evaluate(most)?.as_f64().context("no count")?;
    ensure!((0.4..1.5).contains(&per_pixel), "{per_pixel} rectangles for each pixel of a track");
    ensure!(page.evaluate("drawn.arrows.length < width")? == true, "there are too many arrows");

    // The very last turn can still be looked at.
    let tip = hover(&mut page, "s => s.kind == 'run' && s.start == 131064000")?;
    ensure!(tip.starts_with("CPU 1 runs TELLER #4\nat 131.064 ms"), "the tip is '{tip}'");
    page.close()
}
