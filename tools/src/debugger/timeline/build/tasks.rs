//! Each task's own row: when it ran, what it waited for, and who woke it.

use super::Builder;
use crate::debugger::timeline::{Futex, Kind, Time, Wake};
use logic::cpus::Cpu;
use logic::dispatch::Awaits;
use logic::trace::{Entry, UnitKey};
use std::cmp::Reverse;

/// With more tasks than this, the page would be too long to read.
const MOST_ROWS: usize = 48;

/// Where a task has got to.
#[derive(Default)]
pub struct TaskState {
    /// Its open span: a turn on a CPU, or a wait.
    span: Option<usize>,
    /// Since when it has wanted a CPU, and on which CPU that began.
    ready: Option<(Time, Cpu)>,
    /// The name of the system call that it is in, if that is known.
    pub call: Option<String>,
    futex: Option<FutexWait>,
}

struct FutexWait {
    word: u64,
    since: Time,
    /// The thread whose end it waits for, if it is not for a lock or the like.
    joined: Option<UnitKey>,
}

impl Builder<'_> {
    pub(super) fn label(&self, task: usize) -> String {
        self.timeline.tasks[task].label.clone()
    }

    /// Opens a span in the row of `task`.
    pub(super) fn open_for(
        &mut self,
        task: usize,
        kind: Kind,
        cpu: Cpu,
        label: &str,
        detail: String,
    ) -> usize {
        let span = self.open(kind, cpu, label, detail);
        self.timeline.spans[span].task = Some(task);
        span
    }

    pub(super) fn begin_turn(&mut self, task: usize, cpu: Cpu) {
        let before = self.states[task].span.take();
        self.close(before);
        if let Some(wait) = before.filter(|&span| self.timeline.spans[span].kind == Kind::Wait) {
            self.timeline.spans[wait].detail += ", until a repair of the queues wakes every task";
        }
        self.end_readiness(task);
        let label = self.label(task);
        let detail = format!("{label} runs on {cpu}");
        self.states[task].span =
            Some(self.open_for(task, Kind::Turn, cpu, &cpu.to_string(), detail));
    }

    fn end_readiness(&mut self, task: usize) {
        let ready = self.states[task].ready.take();
        let Some((since, cpu)) = ready.filter(|&(since, _)| since < self.now) else { return };
        let detail = format!("{} is ready, and waits for a CPU", self.label(task));
        let span = self.open_for(task, Kind::Ready, cpu, "ready", detail);
        self.timeline.spans[span].start = since;
        self.close(Some(span));
    }

    pub(super) fn end_task(&mut self, cpu: Cpu, key: UnitKey) {
        if let Some(&task) = self.numbers.get(&key) {
            self.end_turn(task, cpu);
        }
    }

    /// Ends the turn of `task` on `cpu`, and tells whether it had one. By now it may be waiting,
    /// or even running on another CPU.
    pub(super) fn end_turn(&mut self, task: usize, cpu: Cpu) -> bool {
        let spans = &self.timeline.spans;
        let is_here =
            |span: &mut usize| spans[*span].kind == Kind::Turn && spans[*span].cpu == cpu.address();
        let turn = self.states[task].span.take_if(is_here);
        self.close(turn);
        turn.is_some()
    }

    /// `task` has left `cpu` for other work. Unless it waits or has ended, it is still ready.
    pub(super) fn make_way(&mut self, task: usize, cpu: Cpu) {
        if self.end_turn(task, cpu) {
            self.states[task].ready = Some((self.now, cpu));
        }
    }

    pub(super) fn wait(&mut self, cpu: Cpu, key: UnitKey, awaits: Awaits) {
        let Some(&task) = self.numbers.get(&key) else { return };
        let subject = self.subject_of_wait(task, awaits);
        let state = &self.states[task];
        let call = state.call.clone().filter(|_| state.futex.is_none());
        let mut detail = format!("{} waits", self.label(task));
        if let Some(subject) = &subject {
            detail += &format!(" for {subject}");
        }
        if let Some(call) = &call {
            detail += &format!(" in {call}");
        }
        let label = match (subject, call) {
            (Some(subject), _) => format!("for {subject}"),
            (None, Some(call)) => format!("in {call}"),
            (None, None) => String::new(),
        };
        let span = self.open_for(task, Kind::Wait, cpu, &label, detail);
        let turn = self.states[task].span.replace(span);
        self.close(turn);
    }

    fn subject_of_wait(&self, task: usize, awaits: Awaits) -> Option<String> {
        match (awaits, &self.states[task].futex) {
            (Awaits::Notification, Some(FutexWait { joined: Some(key), .. })) => {
                let joined = self.numbers.get(key).map(|&joined| self.label(joined));
                Some(format!("the end of {}", joined.as_deref().unwrap_or("a thread")))
            }
            (Awaits::Notification, Some(wait)) => Some(self.futexes[&wait.word].futex.clone()),
            (Awaits::Notification, None) => None,
            (Awaits::End(_), _) => Some("the end of a subtask".into()),
            (Awaits::Lock(word), _) => Some(self.locks.get(&(word as u64))?.lock.clone()),
            (Awaits::Time | Awaits::Ecb(_), _) => Some(awaits.to_string()),
        }
    }

    pub(super) fn wake(&mut self, entry: &Entry, key: UnitKey, is_by_handler: bool) {
        let Some(&task) = self.numbers.get(&key) else { return };
        // The handler of a system call works for the task that made it.
        let cause = self.causes[entry.logical.index()].clone().filter(|_| is_by_handler);
        let from = self.units[entry.logical.index()].filter(|_| cause.is_none());
        let waker = cause.or(from.map(|from| self.label(from)));
        let waker = waker.unwrap_or(entry.physical.to_string());

        if let Some(wait) = self.states[task].span.take() {
            self.close(Some(wait));
            self.timeline.spans[wait].detail += &format!(", until {waker} wakes it");
        }
        self.states[task].ready = Some((self.now, entry.physical));
        if let Some(from) = from {
            let label = format!("{waker} wakes {}", self.label(task));
            self.timeline.wakes.push(Wake { from, to: task, time: self.now, label });
        }
    }

    /// The thread that will next clear `word`, by its end.
    fn thread_ending_at(&self, word: u64) -> Option<UnitKey> {
        let notes = self.end_words.get(&word)?;
        let next = notes.partition_point(|&(number, _)| number < self.position);
        notes.get(next).or(notes.last()).map(|&(_, key)| key)
    }

    pub(super) fn begin_futex_wait(&mut self, task: usize, word: u64) {
        self.end_futex_wait(task);
        let joined = self.thread_ending_at(word);
        if joined.is_none() {
            self.futexes.entry(word).or_insert_with(|| {
                let name = self.symbols.as_ref().and_then(|symbols| symbols.variable(word));
                Futex {
                    futex: name.unwrap_or(format!("the futex at {word:X}")),
                    ..Futex::default()
                }
            });
        }
        self.states[task].futex = Some(FutexWait { word, since: self.now, joined });
    }

    pub(super) fn end_futex_wait(&mut self, task: usize) {
        if let Some(FutexWait { word, since, joined: None }) = self.states[task].futex.take() {
            let futex = self.futexes.get_mut(&word).expect("the wait's beginning has entered it");
            futex.waiting.add(since, self.now, self.is_cutting);
        }
    }

    /// Ends all that is open in the tasks' rows.
    pub(super) fn end_tasks(&mut self) {
        for task in 0..self.states.len() {
            self.end_futex_wait(task);
            self.end_readiness(task);
            let state = std::mem::take(&mut self.states[task]);
            self.close(state.span);
        }
    }

    /// Gives the rows to a program's threads first, and then to the tasks that ran longest.
    pub(super) fn choose_rows(&mut self) {
        let tasks = &mut self.timeline.tasks;
        let mut times = vec![0; tasks.len()];
        for span in &self.timeline.spans {
            if let (Kind::Turn, Some(task)) = (span.kind, span.task) {
                times[task] += span.end - span.start;
            }
        }
        let mut order: Vec<_> = (0..tasks.len()).collect();
        order.sort_by_key(|&task| (tasks[task].thread.is_none(), Reverse(times[task])));
        for task in order.into_iter().take(MOST_ROWS) {
            tasks[task].has_row = true;
        }
    }
}
