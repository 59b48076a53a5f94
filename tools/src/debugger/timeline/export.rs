//! A timeline as a web page, and as Chrome trace JSON.

use super::{Arrow, FORMAT_VERSION, Handover, Kind, Span, Time, Timeline};
use serde_json::{Value, json};
use std::collections::{BTreeSet, HashMap};

const FORMAT: &str = "vs2mp-trace";

impl Timeline {
    fn cpus(&self) -> BTreeSet<u16> {
        let ends = self.arrows.iter().flat_map(|arrow| [arrow.from, arrow.to]);
        self.spans.iter().map(|span| span.cpu).chain(ends).collect()
    }

    /// One file that needs no network. `page.js` describes the data.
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
            let Span { kind, cpu, depth, start, end, label, detail } = span;
            json!([kind, cpu, depth, start, end - start, text(label), text(detail)])
        };
        let spans: Vec<_> = self.spans.iter().map(&mut span).collect();
        let arrows =
            self.arrows.iter().map(|a| json!([a.from, a.to, a.sent, a.taken, text(&a.label)]));
        let arrows: Vec<_> = arrows.collect();
        let data = json!({
            "format": FORMAT, "version": FORMAT_VERSION, "title": title,
            "events": self.events, "overwritten": self.overwritten, "end": self.end,
            "cpus": self.cpus(), "detailed": self.detailed, "locks": self.locks,
            "texts": texts, "spans": spans, "arrows": arrows,
            "handovers": self.handovers, "highlights": self.highlights, "rollbacks": self.rollbacks,
        });
        // With no '<' in it, no text can end the element that holds it.
        let data = data.to_string().replace('<', "\\u003c");
        include_str!("page.html")
            .replace("/*SCRIPT*/", include_str!("page.js"))
            .replace("/*DATA*/", &data)
    }

    /// For Perfetto: a process for each CPU, with a thread for each kind of thing.
    pub fn chrome_json(&self, title: &str) -> String {
        const THREADS: [&str; 6] =
            ["work", "recovery", "events", "signals", "locks", "thrown away"];
        let micro = |time: Time| time as f64 / 1000.0;
        let mut events = Vec::new();
        for pid in self.cpus() {
            let name = |what, tid: usize, name: &str| json!({"ph": "M", "name": what, "pid": pid, "tid": tid, "args": {"name": name}});
            events.push(name("process_name", 0, &format!("CPU {pid}")));
            events.extend(THREADS.iter().enumerate().map(|(tid, it)| name("thread_name", tid, it)));
        }
        for (id, span) in self.spans.iter().enumerate() {
            let Span { kind, cpu, start, end, label, detail, .. } = span;
            let mut push = |ph: &str, tid: u8, time: Time, (key, value): (&str, Value)| {
                let name = if label.is_empty() { detail } else { label };
                events.push(json!({
                    "ph": ph, "name": name, "cat": kind, "pid": cpu, "tid": tid,
                    "ts": micro(time), key: value, "args": {"detail": detail},
                }));
            };
            let duration = ("dur", json!(micro(end - start)));
            match kind {
                Kind::Run | Kind::Idle => push("X", 0, *start, duration),
                Kind::Adoption | Kind::Phase | Kind::Dead => push("X", 1, *start, duration),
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
        let mut flow = |name: &str, category: &str, tid: u8, from: (u16, Time), to: (u16, Time)| {
            flows += 1;
            for ((cpu, time), end) in [(from, "flow_out"), (to, "flow_in")] {
                events.push(json!({
                    "ph": "X", "name": name, "cat": category, "pid": cpu, "tid": tid,
                    "ts": micro(time), "dur": 0, "bind_id": flows, end: true,
                }));
            }
        };
        for Arrow { from, to, sent, taken, label } in &self.arrows {
            flow(label, "signal", 3, (*from, *sent), (*to, *taken));
        }
        for Handover { from, to, time, label, .. } in &self.handovers {
            flow(label, "handover", 4, (*from, *time), (*to, *time));
        }
        let metadata = json!({
            "format": FORMAT, "version": FORMAT_VERSION, "title": title, "overwritten": self.overwritten,
        });
        json!({"traceEvents": events, "displayTimeUnit": "ns", "metadata": metadata}).to_string()
    }
}
