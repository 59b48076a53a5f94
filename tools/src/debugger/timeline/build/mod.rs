//! Pairs the table's entries into spans and arrows. This file follows what each CPU runs, and
//! hands every other entry to the file for its kind.

mod calls;
mod locks;
mod names;
mod recovery;
mod signals;
mod tasks;

use super::{Contention, Futex, Kind, Span, Table, Time, Timeline};
use crate::formats::job::{ProgramFile, Symbols};
use locks::{Hold, Requester, Wait};
use logic::cpus::{Cpu, MAX_CPUS};
use logic::tod::MICROSECOND;
use logic::trace::{Entry, Event, UnitKey};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use tasks::TaskState;

/// The spans that are open on one physical CPU, as indexes.
#[derive(Default)]
struct Lane {
    logical: Option<Cpu>,
    last_seen: Time,
    running: Option<usize>,
    adoption: Option<usize>,
    /// While the CPU is dead.
    phase: Option<usize>,
    died: Option<Time>,
    /// Arrows that await their interruption, with its code.
    signals: Vec<(u64, usize)>,
}

struct Builder<'a> {
    /// For the names of the job's variables.
    symbols: Option<Symbols<'a>>,
    timeline: Timeline,
    /// The time and the number of the entry in hand.
    now: Time,
    position: usize,
    lanes: [Lane; MAX_CPUS],
    detailed_since: Option<Time>,
    has_ended: bool,
    /// Recording is over, so whatever is closed now had not finished.
    is_cutting: bool,

    /// The place of each task in the timeline's list, and in `states`.
    numbers: BTreeMap<UnitKey, usize>,
    states: Vec<TaskState>,
    /// The task that each logical CPU last dispatched.
    units: [Option<usize>; MAX_CPUS],
    /// What last interrupted each logical CPU, unless that was a system call.
    causes: [Option<String>; MAX_CPUS],
    /// The span of each task's last system call.
    last_calls: BTreeMap<usize, usize>,
    futexes: BTreeMap<u64, Futex>,
    end_words: BTreeMap<u64, Vec<(usize, UnitKey)>>,

    // These are by lockword.
    holds: BTreeMap<u64, Hold>,
    waits: BTreeMap<(u64, Requester), Wait>,
    locks: BTreeMap<u64, Contention>,
    /// For each hold that has passed to another lane, its spans before and after.
    moves: Vec<[usize; 2]>,
}

impl Timeline {
    /// `program` is the file of the job that was traced, or an empty one.
    pub fn new(table: &Table, program: &ProgramFile) -> Self {
        let mut entries = table.entries.clone();
        // By the distance from any one of them, since the clock may wrap.
        let any = entries.first().map_or(0, |entry| entry.time);
        entries.sort_by_key(|entry| entry.time.wrapping_sub(any) as i64);
        let origin = entries.first().map_or(0, |entry| entry.time);
        let mut builder = Builder::new(&entries, program);
        for entry in &entries {
            builder.now = (u128::from(entry.time.wrapping_sub(origin)) * 1000
                / u128::from(MICROSECOND)) as u64;
            builder.take(entry);
            builder.position += 1;
        }
        Self { events: entries.len(), overwritten: table.overwritten, ..builder.finish() }
    }
}

impl<'a> Builder<'a> {
    fn new(entries: &[Entry], program: &'a ProgramFile) -> Self {
        let (keys, tasks): (Vec<_>, Vec<_>) = names::tasks_in(entries).into_iter().unzip();
        Self {
            symbols: program.symbols(),
            states: tasks.iter().map(|_| TaskState::default()).collect(),
            numbers: keys.into_iter().zip(0..).collect(),
            timeline: Timeline { tasks, ..Timeline::default() },
            now: 0,
            position: 0,
            end_words: names::end_words(entries),
            lanes: Default::default(),
            detailed_since: None,
            has_ended: false,
            is_cutting: false,
            units: Default::default(),
            causes: Default::default(),
            last_calls: BTreeMap::new(),
            futexes: BTreeMap::new(),
            holds: BTreeMap::new(),
            waits: BTreeMap::new(),
            locks: BTreeMap::new(),
            moves: Vec::new(),
        }
    }

    fn finish(mut self) -> Timeline {
        self.end_detail();
        self.is_cutting = true;
        for lane in 0..MAX_CPUS {
            let Lane { adoption, phase, .. } = self.lanes[lane];
            self.close(adoption);
            self.close(phase);
        }
        self.stack_bars();
        self.choose_rows();

        let Self { mut timeline, locks, futexes, now, .. } = self;
        timeline.end = now;
        timeline.spans.sort_by_key(|span| span.start);
        timeline.locks = locks.into_values().collect();
        timeline.locks.sort_by_key(|lock| Reverse((lock.waiting.waited, lock.obtains)));
        timeline.futexes = futexes.into_values().collect();
        timeline.futexes.sort_by_key(|futex| Reverse(futex.waiting.waited));
        timeline
    }

    fn take(&mut self, entry: &Entry) {
        let &Entry { logical, physical: cpu, event, .. } = entry;
        if event.is_detail() {
            // Another CPU may have been about to make an entry when recording stopped.
            if self.has_ended && event != (Event::DetailBegins {}) {
                return;
            }
            self.has_ended = event == Event::DetailEnds {};
            self.detailed_since.get_or_insert(self.now);
        }
        self.follow_identity(cpu, logical);
        let task = self.units[logical.index()];
        match event {
            Event::Dispatch { key, .. } => self.dispatch(entry, Some(self.numbers[&key])),
            Event::Idle {} => self.dispatch(entry, None),
            Event::Wait { key, awaits } => self.wait(cpu, key, awaits),
            Event::End { key } => self.end_task(cpu, key),
            Event::Wake { key, is_by_handler } => self.wake(entry, key, is_by_handler),

            Event::Contend { level, lockword } => self.contend(entry, level, lockword),
            Event::Obtain { level, lockword } => self.obtain(entry, level, lockword),
            Event::Release { lockword, .. } => self.release(lockword),
            Event::Refuse { level, .. } => self.refusal(entry, level),

            Event::Signal { target, order } => self.signal(cpu, target, order),
            Event::External { code, source } => self.external(entry, code, source),
            Event::Answer { sender } => self.answer(entry, sender),
            Event::Io {} => {
                self.open(Kind::Interruption, cpu, "", entry.to_string());
                self.interrupt(entry, "an I/O interruption");
            }
            Event::ProgramCheck { .. } => {
                self.open(Kind::Interruption, cpu, "", entry.to_string());
                self.interrupt(entry, "a program interruption");
            }
            Event::ServiceCall { number } => self.service_call(entry, number as u8),

            Event::LinuxCall { number } if let Some(task) = task => self.linux_call(task, number),
            Event::FutexWait { word } if let Some(task) = task => self.begin_futex_wait(task, word),
            Event::FutexEnd {} if let Some(task) = task => self.end_futex_wait(task),

            Event::Checkpoint { .. } => {
                self.open(Kind::Checkpoint, cpu, "checkpoint", entry.to_string());
            }
            Event::Rollback { job, microseconds } => self.rollback(entry, job, microseconds),
            Event::Abend { .. } => {
                self.abandon_waits(logical);
                self.milestone(entry);
            }
            Event::DetailEnds {} => self.end_detail(),
            // The names have been read already, and the rest are of a task that is not known.
            _ if event.is_detail() => {}
            _ => self.milestone(entry),
        }
        self.lanes[cpu.index()].last_seen = self.now;
    }

    fn open(&mut self, kind: Kind, cpu: Cpu, label: &str, detail: String) -> usize {
        self.timeline.spans.push(Span {
            kind,
            cpu: cpu.address(),
            task: None,
            depth: 0,
            start: self.now,
            end: self.now,
            is_cut: false,
            label: label.to_owned(),
            detail,
        });
        self.timeline.spans.len() - 1
    }

    fn close(&mut self, span: Option<usize>) {
        if let Some(span) = span {
            self.timeline.spans[span].end = self.now;
            self.timeline.spans[span].is_cut = self.is_cutting;
        }
    }

    /// Nothing is known of what comes after, so all that is open is cut off here.
    fn end_detail(&mut self) {
        let Some(since) = self.detailed_since.take() else { return };
        self.timeline.detailed.push([since, self.now]);
        self.is_cutting = true;
        self.end_locks();
        self.end_tasks();
        for lane in 0..MAX_CPUS {
            let running = self.lanes[lane].running.take();
            self.close(running);
            self.lanes[lane].signals.clear();
        }
        self.is_cutting = false;
        self.units = Default::default();
        self.causes = Default::default();
        self.last_calls.clear();
    }

    fn dispatch(&mut self, entry: &Entry, task: Option<usize>) {
        if let Some(before) = std::mem::replace(&mut self.units[entry.logical.index()], task) {
            self.make_way(before, entry.physical);
        }
        self.run(entry.physical, task);
    }

    fn run(&mut self, cpu: Cpu, task: Option<usize>) {
        self.end_run(cpu);
        let span = match task {
            Some(task) => {
                self.begin_turn(task, cpu);
                let label = self.label(task);
                self.open_for(task, Kind::Run, cpu, &label, format!("{cpu} runs {label}"))
            }
            None => self.open(Kind::Idle, cpu, "idle", format!("{cpu} waits for work")),
        };
        self.lanes[cpu.index()].running = Some(span);
    }

    fn end_run(&mut self, cpu: Cpu) {
        let Some(span) = self.lanes[cpu.index()].running.take() else { return };
        self.close(Some(span));
        if let Some(task) = self.timeline.spans[span].task {
            self.end_turn(task, cpu);
        }
    }

    /// A CPU that takes on another identity takes its unit, its spin locks and its spin too.
    fn follow_identity(&mut self, cpu: Cpu, logical: Cpu) {
        let previous = self.lanes[cpu.index()].logical.replace(logical).unwrap_or(cpu);
        if previous == logical {
            return;
        }
        let detail = format!("{cpu} acts as {logical}, with its prefix area, stack and locks");
        let adoption = (logical != cpu)
            .then(|| self.open(Kind::Adoption, cpu, &format!("{cpu}, as {logical}"), detail));
        let before = std::mem::replace(&mut self.lanes[cpu.index()].adoption, adoption);
        self.close(before);
        if self.detailed_since.is_some() {
            self.run(cpu, self.units[logical.index()]);
        }
        self.move_holds(cpu, logical);
        self.move_spins(cpu, previous, logical);
    }
}
