//! The kernel's locks: who holds each and who waits for it, as bars and as totals.

use super::Builder;
use crate::debugger::timeline::{Contention, Handover, Highlight, Kind, Span, Time, Timeline};
use logic::abend::Abend;
use logic::cpus::{Cpu, MAX_CPUS};
use logic::lock::{self, Level};
use logic::trace::Entry;

/// Who asks for a lock: a logical CPU for a spin lock, and a task for a suspend lock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Requester {
    Cpu(u16),
    Task(usize),
}

pub struct Hold {
    span: Option<usize>,
    since: Time,
    /// It is not known which task a CPU was running when recording began.
    holder: Option<Requester>,
    /// The highlights that end when the lock is released.
    highlights: Vec<usize>,
}

pub struct Wait {
    /// There is none while the spinner is parked, and its CPU is acting as another.
    span: Option<usize>,
    /// Its first span, of which any later ones are copies.
    first_span: usize,
}

fn spinner(logical: Cpu) -> Requester {
    Requester::Cpu(logical.address())
}

impl Builder<'_> {
    /// Continues the bars of the locks that `logical` holds in the lane of `cpu`.
    pub(super) fn move_holds(&mut self, cpu: Cpu, logical: Cpu) {
        let spans = &mut self.timeline.spans;
        for hold in self.holds.values_mut().filter(|hold| hold.holder == Some(spinner(logical))) {
            let Some(old) = hold.span.filter(|&old| spans[old].cpu != cpu.address()) else {
                continue;
            };
            spans[old].end = self.now;
            hold.span = Some(spans.len());
            self.moves.push([old, spans.len()]);
            spans.push(Span { cpu: cpu.address(), start: self.now, ..spans[old].clone() });
        }
    }

    /// Breaks off the spin of `parked`, and continues that of `resumed` in the lane of `cpu`.
    pub(super) fn move_spins(&mut self, cpu: Cpu, parked: Cpu, resumed: Cpu) {
        let spans = &mut self.timeline.spans;
        let cpu = cpu.address();
        for (&(_, waiter), wait) in &mut self.waits {
            let is_resumed = waiter == spinner(resumed);
            // Another survivor may have taken up the parked one already.
            let is_here = wait.span.is_some_and(|span| spans[span].cpu == cpu);
            let is_parked = waiter == spinner(parked) && is_here;
            if (is_parked || is_resumed)
                && let Some(span) = wait.span.take()
            {
                spans[span].end = self.now;
            }
            if is_resumed {
                wait.span = Some(spans.len());
                spans.push(Span { cpu, start: self.now, ..spans[wait.first_span].clone() });
            }
        }
    }

    fn requester(&self, entry: &Entry, level: Level) -> Option<Requester> {
        if level.kind() == lock::Kind::Suspend {
            self.units[entry.logical.index()].map(Requester::Task)
        } else {
            Some(spinner(entry.logical))
        }
    }

    /// Opens the bar of a hold, or else of a wait.
    fn open_bar(
        &mut self,
        entry: &Entry,
        requester: Requester,
        level: Level,
        lockword: u64,
        is_hold: bool,
    ) -> usize {
        let lock = self.lock(level, lockword).lock.clone();
        let cpu = entry.physical;
        let Requester::Task(task) = requester else {
            let (kind, verb) =
                if is_hold { (Kind::Hold, "holds") } else { (Kind::Spin, "spins for") };
            return self.open(kind, cpu, level.name(), format!("{} {verb} {lock}", entry.logical));
        };
        let (kind, verb) =
            if is_hold { (Kind::Own, "holds") } else { (Kind::Suspension, "is suspended for") };
        let detail = format!("{} {verb} {lock}", self.label(task));
        let span = self.open_for(task, kind, cpu, level.name(), detail);
        // A task asks for CMS only while it holds LOCAL.
        self.timeline.spans[span].depth = usize::from(level == Level::Cms);
        span
    }

    fn lock(&mut self, level: Level, lockword: u64) -> &mut Contention {
        let lock = format!("{} at {lockword:X}", level.name());
        self.locks.entry(lockword).or_insert(Contention { lock, ..Contention::default() })
    }

    pub(super) fn contend(&mut self, entry: &Entry, level: Level, lockword: u64) {
        self.lock(level, lockword);
        let Some(requester) = self.requester(entry, level) else { return };
        if !self.waits.contains_key(&(lockword, requester)) {
            let span = self.open_bar(entry, requester, level, lockword, false);
            self.waits.insert((lockword, requester), Wait { span: Some(span), first_span: span });
        }
    }

    fn end_wait(&mut self, lockword: u64, requester: Requester) {
        let Some(wait) = self.waits.remove(&(lockword, requester)) else { return };
        self.close(wait.span);
        let since = self.timeline.spans[wait.first_span].start;
        self.locks.entry(lockword).or_default().waiting.add(since, self.now, self.is_cutting);
    }

    /// After an abend, the work no longer wants the lock that it was waiting for.
    pub(super) fn abandon_waits(&mut self, logical: Cpu) {
        let task = self.units[logical.index()].map(Requester::Task);
        let is_its =
            |&(_, waiter): &(u64, Requester)| waiter == spinner(logical) || Some(waiter) == task;
        while let Some((lockword, waiter)) = self.waits.keys().copied().find(is_its) {
            self.end_wait(lockword, waiter);
        }
    }

    pub(super) fn obtain(&mut self, entry: &Entry, level: Level, lockword: u64) {
        // Recovery frees some locks without a word.
        self.release(lockword);
        self.lock(level, lockword).obtains += 1;
        let holder = self.requester(entry, level);
        let span = holder.map(|holder| {
            self.end_wait(lockword, holder);
            self.open_bar(entry, holder, level, lockword, true)
        });
        self.holds.insert(lockword, Hold { span, since: self.now, holder, highlights: Vec::new() });
    }

    pub(super) fn release(&mut self, lockword: u64) {
        let Some(Hold { span, since, highlights, .. }) = self.holds.remove(&lockword) else {
            return;
        };
        self.close(span);
        for highlight in highlights {
            self.timeline.highlights[highlight].end = self.now;
        }
        let lock = self.locks.entry(lockword).or_default();
        lock.held += self.now - since;
        lock.longest_hold = lock.longest_hold.max(self.now - since);
        lock.is_hold_cut |= self.is_cutting;
    }

    /// Ends every hold and every wait.
    pub(super) fn end_locks(&mut self) {
        while let Some(&lockword) = self.holds.keys().next() {
            self.release(lockword);
        }
        while let Some(&(lockword, waiter)) = self.waits.keys().next() {
            self.end_wait(lockword, waiter);
        }
    }

    /// Puts each spin lock's bar in the first row of its lane that is free, so that none hides
    /// another. The hand-overs lead from row to row, and so are made here.
    pub(super) fn stack_bars(&mut self) {
        let Timeline { spans, handovers, .. } = &mut self.timeline;
        // For each CPU and row, when its last bar ends.
        let mut rows: [Vec<Time>; MAX_CPUS] = Default::default();
        for bar in spans.iter_mut().filter(|span| matches!(span.kind, Kind::Hold | Kind::Spin)) {
            let ends = &mut rows[usize::from(bar.cpu)];
            bar.depth = ends.iter().position(|&end| end <= bar.start).unwrap_or(ends.len());
            ends.resize(ends.len().max(bar.depth + 1), 0);
            ends[bar.depth] = bar.end;
        }
        for &[old, new] in &self.moves {
            let [old, new] = [&spans[old], &spans[new]];
            handovers.push(Handover {
                from: old.cpu,
                to: new.cpu,
                depth: old.depth,
                to_depth: new.depth,
                time: new.start,
                label: format!("{} passes to CPU {}", old.label, new.cpu),
                detail: format!(
                    "{}, and CPU {} now does that work in place of CPU {}",
                    old.detail, new.cpu, old.cpu
                ),
            });
        }
    }

    /// A CPU has answered a signal. If it is spinning, its window let that in.
    pub(super) fn highlight_answer(&mut self, entry: &Entry, sender: Cpu) {
        let own_spin = self.waits.iter().find(|((_, waiter), _)| *waiter == spinner(entry.logical));
        if let Some((&(lockword, _), wait)) = own_spin {
            let note = format!("{} answers {sender} from inside its spin", entry.logical);
            self.highlight("A spin answers a signal", note, entry, lockword, wait.first_span);
        }
    }

    /// A request for the lock at `level` is out of order. If another CPU is spinning for a lock
    /// that the requester holds, waiting could have been a deadlock.
    pub(super) fn refusal(&mut self, entry: &Entry, level: Level) {
        self.open(Kind::Milestone, entry.physical, "refused", entry.to_string());
        let is_own = |lockword| {
            self.holds.get(lockword).is_some_and(|hold| hold.holder == Some(spinner(entry.logical)))
        };
        if let Some((&(lockword, _), wait)) = self.waits.iter().find(|((word, _), _)| is_own(word))
        {
            let held = &self.timeline.spans[wait.first_span].label;
            let code = Abend::LOCK_ORDER;
            let note =
                format!("{} holds {held}, and is refused {level}: abend {code}", entry.logical);
            self.highlight("A deadlock is refused", note, entry, lockword, wait.first_span);
        }
    }

    /// Highlights `entry`, which came during the span `spin` for `lockword`, unless an earlier
    /// highlight has that title.
    fn highlight(
        &mut self,
        title: &'static str,
        note: String,
        entry: &Entry,
        lockword: u64,
        spin: usize,
    ) {
        let Timeline { highlights, spans, .. } = &mut self.timeline;
        let Some(hold) = self.holds.get_mut(&lockword) else { return };
        if highlights.iter().any(|earlier| earlier.title == title) {
            return;
        }
        let cpu = entry.physical.address();
        let time = self.now;
        hold.highlights.push(highlights.len());
        highlights.push(Highlight { title, note, cpu, time, start: spans[spin].start, end: time });
    }
}
