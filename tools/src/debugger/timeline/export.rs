//! A timeline as a web page, and as Chrome trace JSON.

use super::{Arrow, FORMAT_VERSION, Handover, Kind, Span, Time, Timeline, Wake};
use serde_json::{Value, json};
use std::collections::{BTreeSet, HashMap};

const FORMAT: &str = "vs2mp-trace";
const SCRIPT: [&str; 3] =
    [include_str!("page/data.js"), include_str!("page/draw.js"), include_str!("page/controls.js")];
/// In a Chrome trace, the process that has the tasks' rows. The others have the CPUs' addresses.
const TASKS: u16 = 100;

/// A process, one of its threads, and a time.
type Place = (u16, usize, Time);

impl Timeline {
    fn cpus(&self) -> BTreeSet<u16> {
        let ends = self.arrows.iter().flat_map(|arrow| [arrow.from, arrow.to]);
        self.spans.iter().map(|span| span.cpu).chain(ends).collect()
    }

    /// One file that needs no network. `page/data.js` describes the data.
    pub fn page(&self, title: &str) -> String {
        let mut texts = Vec::new();
        let mut numbers = HashMap::new();
        let mut text = |text: &str| {
            *numbers.entry(text.to_owned()).or_insert_with(|| {
                texts.push(text.to_owned());
                texts.len() - 1
            })
        };
        let mut span = |span: &Span| {
            let Span { kind, cpu, depth, start, end, label, detail, task, is_cut } = span;
            let [label, detail] = [text(label), text(detail)];
            json!([kind, cpu, depth, start, end - start, label, detail, task, u8::from(*is_cut)])
        };
        let spans: Vec<_> = self.spans.iter().map(&mut span).collect();
        let arrows =
            self.arrows.iter().map(|a| json!([a.from, a.to, a.sent, a.taken, text(&a.label)]));
        let arrows: Vec<_> = arrows.collect();
        let wakes = self.wakes.iter().map(|it| json!([it.from, it.to, it.time, text(&it.label)]));
        let wakes: Vec<_> = wakes.collect();
        let data = json!({
            "format": FORMAT, "version": FORMAT_VERSION, "title": title,
            "events": self.events, "overwritten": self.overwritten, "end": self.end,
            "cpus": self.cpus(), "detailed": self.detailed, "locks": self.locks,
            "texts": texts, "spans": spans, "arrows": arrows,
            "tasks": self.tasks, "wakes": wakes, "futexes": self.futexes,
            "handovers": self.handovers, "highlights": self.highlights, "rollbacks": self.rollbacks,
        });
        // With no '<' in it, no text can end the element that holds it.
        let data = data.to_string().replace('<', "\\u003c");
        include_str!("page/page.html")
            .replace("/*SCRIPT*/", &SCRIPT.join("\n"))
            .replace("/*DATA*/", &data)
    }

    /// For Perfetto: a process for each CPU, with a thread for each kind of thing, and one with a
    /// thread for each task.
    pub fn chrome_json(&self, title: &str) -> String {
        const THREADS: [&str; 6] =
            ["work", "recovery", "events", "signals", "locks", "thrown away"];
        let micro = |time: Time| time as f64 / 1000.0;
        let mut events = Vec::new();
        for cpu in self.cpus() {
            events.extend(names(cpu, &format!("CPU {cpu}"), THREADS));
        }
        events.extend(names(TASKS, "Tasks", self.tasks.iter().map(|task| task.label.as_str())));
        for (id, span) in self.spans.iter().enumerate() {
            let Span { kind, cpu, start, end, label, detail, is_cut, .. } = span;
            let is_in_a_row = matches!(kind, Kind::Turn | Kind::Ready | Kind::Wait);
            let pid = if is_in_a_row { TASKS } else { *cpu };
            let mut push = |ph: &str, tid: usize, time: Time, (key, value): (&str, Value)| {
                let name = if label.is_empty() { detail } else { label };
                events.push(json!({
                    "ph": ph, "name": name, "cat": kind, "pid": pid, "tid": tid,
                    "ts": micro(time), key: value, "args": {"detail": detail, "is_cut": is_cut},
                }));
            };
            let duration = ("dur", json!(micro(end - start)));
            match kind {
                Kind::Run | Kind::Idle => push("X", 0, *start, duration),
                Kind::Adoption | Kind::Phase | Kind::Dead => push("X", 1, *start, duration),
                Kind::Turn | Kind::Ready | Kind::Wait => {
                    push("X", span.task.unwrap_or(0), *start, duration)
                }
                Kind::Lost => push("X", 5, *start, duration),
                Kind::Interruption | Kind::Milestone | Kind::Death | Kind::Checkpoint => {
                    push("i", 2, *start, ("s", json!("t")))
                }
                // Locks are released in any order, so their spans need not nest.
                Kind::Hold | Kind::Spin | Kind::Own | Kind::Suspension => {
                    push("b", 4, *start, ("id", json!(id)));
                    push("e", 4, *end, ("id", json!(id)));
                }
            }
        }
        // A flow has two ends, which share a number.
        let mut flows = 0;
        let mut flow = |name: &str, category: &str, from: Place, to: Place| {
            flows += 1;
            for ((pid, tid, time), end) in [(from, "flow_out"), (to, "flow_in")] {
                events.push(json!({
                    "ph": "X", "name": name, "cat": category, "pid": pid, "tid": tid,
                    "ts": micro(time), "dur": 0, "bind_id": flows, end: true,
                }));
            }
        };
        for Arrow { from, to, sent, taken, label } in &self.arrows {
            flow(label, "signal", (*from, 3, *sent), (*to, 3, *taken));
        }
        for Handover { from, to, time, label, .. } in &self.handovers {
            flow(label, "handover", (*from, 4, *time), (*to, 4, *time));
        }
        for Wake { from, to, time, label } in &self.wakes {
            flow(label, "wake", (TASKS, *from, *time), (TASKS, *to, *time));
        }
        let metadata = json!({
            "format": FORMAT, "version": FORMAT_VERSION, "title": title, "overwritten": self.overwritten,
        });
        json!({"traceEvents": events, "displayTimeUnit": "ns", "metadata": metadata}).to_string()
    }
}

/// The events that name a process and its threads.
fn names<'a>(pid: u16, process: &str, threads: impl IntoIterator<Item = &'a str>) -> Vec<Value> {
    let name = |what, tid: usize, name: &str| json!({"ph": "M", "name": what, "pid": pid, "tid": tid, "args": {"name": name}});
    let mut events = vec![name("process_name", 0, process)];
    events.extend(threads.into_iter().enumerate().map(|(tid, it)| name("thread_name", tid, it)));
    events
}
