//! Pairs the table's entries into spans and arrows.

use super::{Arrow, Contention, Handover, Highlight, Kind, Rollback, Span, Table, Time, Timeline};
use logic::abend::Abend;
use logic::cpus::{Cpu, CpuSet, MAX_CPUS};
use logic::lock::{self, Level};
use logic::name::Name;
use logic::tod::MICROSECOND;
use logic::trace::{Entry, Event};
use std::cmp::Reverse;
use std::collections::BTreeMap;

const MALFUNCTION_ALERT: u64 = 0x1200;
const EMERGENCY_SIGNAL: u64 = 0x1201;
const EXTERNAL_CALL: u64 = 0x1202;
const SENSE: u64 = 1;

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

struct Hold {
    span: usize,
    since: Time,
    /// A suspend lock belongs to no CPU.
    holder: Option<Cpu>,
    /// The highlights that end when the lock is released.
    highlights: Vec<usize>,
}

struct Wait {
    /// There is none while the spinner is parked, and its CPU is acting as another.
    span: Option<usize>,
    /// Its first span, of which any later ones are copies.
    first_span: usize,
    /// Nobody spins for a suspend lock.
    spinner: Option<Cpu>,
}

#[derive(Default)]
struct Builder {
    timeline: Timeline,
    now: Time,
    lanes: [Lane; MAX_CPUS],
    /// What each logical CPU last dispatched.
    units: [Option<String>; MAX_CPUS],
    holds: BTreeMap<u64, Hold>,
    /// By lockword and waiter.
    waits: BTreeMap<(u64, String), Wait>,
    locks: BTreeMap<u64, Contention>,
    detailed_since: Option<Time>,
    has_ended: bool,
}

impl Timeline {
    pub fn new(table: &Table) -> Self {
        let mut entries = table.entries.clone();
        // By the distance from any one of them, since the clock may wrap.
        let any = entries.first().map_or(0, |entry| entry.time);
        entries.sort_by_key(|entry| entry.time.wrapping_sub(any) as i64);
        let origin = entries.first().map_or(0, |entry| entry.time);
        let mut builder = Builder::default();
        for entry in &entries {
            builder.now = (u128::from(entry.time.wrapping_sub(origin)) * 1000
                / u128::from(MICROSECOND)) as u64;
            builder.take(entry);
        }
        builder.end_detail();
        for lane in 0..MAX_CPUS {
            let Lane { adoption, phase, .. } = builder.lanes[lane];
            builder.close(adoption);
            builder.close(phase);
        }
        let Builder { mut timeline, locks, now, .. } = builder;
        timeline.spans.sort_by_key(|span| span.start);
        timeline.locks = locks.into_values().collect();
        timeline.locks.sort_by_key(|lock| Reverse((lock.waited, lock.obtains)));
        Self { events: entries.len(), overwritten: table.overwritten, end: now, ..timeline }
    }
}

impl Builder {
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
        match event {
            Event::Dispatch { unit } => self.dispatch(entry, Some(unit.to_string())),
            Event::Idle {} => self.dispatch(entry, None),
            Event::Contend { level, lockword } => self.contend(entry, level, lockword),
            Event::Obtain { level, lockword } => self.obtain(entry, level, lockword),
            Event::Release { lockword, .. } => self.release(lockword),
            Event::Signal { target, order } => self.signal(cpu, target, order),
            Event::External { code, source } => self.external(entry, code, source),
            Event::Io {} | Event::ServiceCall { .. } | Event::ProgramCheck { .. } => {
                self.open(Kind::Interruption, cpu, "", entry.to_string());
            }
            Event::Answer { sender } => self.answer(entry, sender),
            Event::Abend { code: Abend::LOCK_ORDER, .. } => self.refusal(entry),
            Event::Checkpoint { .. } => {
                self.open(Kind::Checkpoint, cpu, "checkpoint", entry.to_string());
            }
            Event::Rollback { job, microseconds } => self.rollback(entry, job, microseconds),
            Event::DetailBegins {} => {}
            Event::DetailEnds {} => self.end_detail(),
            _ => self.milestone(entry),
        }
        self.lanes[cpu.index()].last_seen = self.now;
    }

    fn open(&mut self, kind: Kind, cpu: Cpu, label: &str, detail: String) -> usize {
        let start = self.now;
        let label = label.to_owned();
        let cpu = cpu.address();
        self.timeline.spans.push(Span { kind, cpu, depth: 0, start, end: start, label, detail });
        self.timeline.spans.len() - 1
    }

    fn close(&mut self, span: Option<usize>) {
        if let Some(span) = span {
            self.timeline.spans[span].end = self.now;
        }
    }

    /// Nothing is known of what comes after, so all that is open ends here.
    fn end_detail(&mut self) {
        let Some(since) = self.detailed_since.take() else { return };
        self.timeline.detailed.push([since, self.now]);
        while let Some(&lockword) = self.holds.keys().next() {
            self.release(lockword);
        }
        while let Some(((lockword, _), wait)) = self.waits.pop_first() {
            self.end_wait(lockword, wait);
        }
        for lane in 0..MAX_CPUS {
            let running = self.lanes[lane].running.take();
            self.close(running);
            self.lanes[lane].signals.clear();
        }
        self.units = Default::default();
    }

    fn dispatch(&mut self, entry: &Entry, unit: Option<String>) {
        self.run(entry.physical, unit.as_deref());
        self.units[entry.logical.index()] = unit;
    }

    fn run(&mut self, cpu: Cpu, unit: Option<&str>) {
        let span = match unit {
            Some(unit) => self.open(Kind::Run, cpu, unit, format!("{cpu} runs {unit}")),
            None => self.open(Kind::Idle, cpu, "idle", format!("{cpu} waits for work")),
        };
        let before = self.lanes[cpu.index()].running.replace(span);
        self.close(before);
    }

    /// A CPU that takes on another identity takes its unit, its spin locks and its spin too.
    fn follow_identity(&mut self, cpu: Cpu, logical: Cpu) {
        let previous = self.lanes[cpu.index()].logical.replace(logical).unwrap_or(cpu);
        if previous == logical {
            return;
        }
        let detail = format!("{cpu} acts as {logical}, with its prefix area, stack and locks");
        let adoption = (logical != cpu)
            .then(|| self.open(Kind::Adoption, cpu, &format!("as {logical}"), detail));
        let before = std::mem::replace(&mut self.lanes[cpu.index()].adoption, adoption);
        self.close(before);
        if self.detailed_since.is_some() {
            self.run(cpu, self.units[logical.index()].clone().as_deref());
        }
        self.move_holds(cpu, logical);
        self.move_spins(cpu, previous, logical);
    }

    /// Continues the bars of the locks that `logical` holds in the lane of `cpu`.
    fn move_holds(&mut self, cpu: Cpu, logical: Cpu) {
        let Timeline { spans, handovers, .. } = &mut self.timeline;
        let to = cpu.address();
        for hold in self.holds.values_mut().filter(|hold| hold.holder == Some(logical)) {
            let bar = spans[hold.span].clone();
            if bar.cpu == to {
                continue;
            }
            let label = format!("{} passes to {cpu}", bar.label);
            handovers.push(Handover { from: bar.cpu, to, depth: bar.depth, time: self.now, label });
            spans[hold.span].end = self.now;
            hold.span = spans.len();
            spans.push(Span { cpu: to, start: self.now, ..bar });
        }
    }

    /// Breaks off the spin of `parked`, and continues that of `resumed` in the lane of `cpu`.
    fn move_spins(&mut self, cpu: Cpu, parked: Cpu, resumed: Cpu) {
        let spans = &mut self.timeline.spans;
        let cpu = cpu.address();
        for wait in self.waits.values_mut() {
            let is_resumed = wait.spinner == Some(resumed);
            // Another survivor may have taken up the parked one already.
            let is_here = wait.span.is_some_and(|span| spans[span].cpu == cpu);
            let is_parked = wait.spinner == Some(parked) && is_here;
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

    /// Who asks for a lock: a unit for a suspend lock, a logical CPU for a spin lock.
    fn requester(&self, entry: &Entry, level: Level) -> String {
        let unit = self.units[entry.logical.index()].clone();
        unit.filter(|_| level.kind() == lock::Kind::Suspend).unwrap_or(entry.logical.to_string())
    }

    /// `kinds` are those for a spin lock and for a suspend lock.
    fn lock_span(
        &mut self,
        kinds: [Kind; 2],
        entry: &Entry,
        level: Level,
        detail: String,
    ) -> usize {
        if level.kind() == lock::Kind::Suspend {
            return self.open(kinds[1], entry.physical, level.name(), detail);
        }
        let kind = kinds[0];
        let is_here = |hold: &&Hold| hold.holder == Some(entry.logical);
        let depth = self.holds.values().filter(is_here).count();
        let span = self.open(kind, entry.physical, level.name(), detail);
        self.timeline.spans[span].depth = depth;
        span
    }

    fn lock(&mut self, level: Level, lockword: u64) -> &mut Contention {
        let lock = format!("{} at {lockword:X}", level.name());
        self.locks.entry(lockword).or_insert(Contention { lock, ..Contention::default() })
    }

    fn contend(&mut self, entry: &Entry, level: Level, lockword: u64) {
        let key = (lockword, self.requester(entry, level));
        if !self.waits.contains_key(&key) {
            let how = if level.kind() == lock::Kind::Suspend { "is suspended" } else { "spins" };
            let detail = format!("{} {how} for {}", key.1, self.lock(level, lockword).lock);
            let span = self.lock_span([Kind::Spin, Kind::Suspension], entry, level, detail);
            let spinner = (level.kind() != lock::Kind::Suspend).then_some(entry.logical);
            self.waits.insert(key, Wait { span: Some(span), first_span: span, spinner });
        }
    }

    fn end_wait(&mut self, lockword: u64, wait: Wait) {
        self.close(wait.span);
        let time = self.now - self.timeline.spans[wait.first_span].start;
        let lock = self.locks.entry(lockword).or_default();
        lock.waits += 1;
        lock.waited += time;
        lock.longest_wait = lock.longest_wait.max(time);
    }

    fn obtain(&mut self, entry: &Entry, level: Level, lockword: u64) {
        // Recovery frees some locks without a word.
        self.release(lockword);
        let requester = self.requester(entry, level);
        let lock = self.lock(level, lockword);
        lock.obtains += 1;
        let detail = format!("{requester} holds {}", lock.lock);
        if let Some(wait) = self.waits.remove(&(lockword, requester)) {
            self.end_wait(lockword, wait);
        }
        let span = self.lock_span([Kind::Hold, Kind::Own], entry, level, detail);
        let holder = (level.kind() != lock::Kind::Suspend).then_some(entry.logical);
        self.holds.insert(lockword, Hold { span, since: self.now, holder, highlights: Vec::new() });
    }

    fn release(&mut self, lockword: u64) {
        let Some(Hold { span, since, highlights, .. }) = self.holds.remove(&lockword) else {
            return;
        };
        self.close(Some(span));
        for highlight in highlights {
            self.timeline.highlights[highlight].end = self.now;
        }
        let lock = self.locks.entry(lockword).or_default();
        lock.held += self.now - since;
        lock.longest_hold = lock.longest_hold.max(self.now - since);
    }

    fn signal(&mut self, from: Cpu, to: Cpu, order: u64) {
        let label = format!("SIGP {} from {from} to {to}", order_name(order));
        if order == SENSE || from == to {
            // There are many of these, and as arrows they would hide the others.
            self.open(Kind::Interruption, from, "", label);
            return;
        }
        let code = [(2, EXTERNAL_CALL), (3, EMERGENCY_SIGNAL)].into_iter().find(|c| c.0 == order);
        let arrow = self.timeline.arrows.len();
        self.lanes[to.index()].signals.extend(code.map(|(_, code)| (code, arrow)));
        let from = from.address();
        let to = to.address();
        let sent = self.now;
        self.timeline.arrows.push(Arrow { from, to, sent, taken: sent, label });
    }

    fn external(&mut self, entry: &Entry, code: u64, source: u64) {
        let cpu = entry.physical;
        let detail = format!("{cpu} takes an external interruption: {}", external_name(code));
        self.open(Kind::Interruption, cpu, "", detail);
        self.end_arrows(cpu, code, source);
        if code == MALFUNCTION_ALERT {
            self.alert(cpu);
        }
    }

    /// Hercules does not say whose malfunction alert it is, so the arrow is from the latest death.
    fn alert(&mut self, cpu: Cpu) {
        let death_of = |peer: Cpu| Some((self.lanes[peer.index()].died?, peer));
        let deaths = CpuSet::ALL.without(cpu).iter().filter_map(death_of);
        let Some((sent, dead)) = deaths.max_by_key(|&(time, _)| time) else { return };
        let label = format!("Malfunction alert from {dead} to {cpu}");
        let arrow = Arrow { from: dead.address(), to: cpu.address(), sent, taken: self.now, label };
        self.timeline.arrows.push(arrow);
    }

    /// Ends the arrows that were waiting for `cpu` to take this interruption.
    fn end_arrows(&mut self, cpu: Cpu, code: u64, source: u64) {
        let now = self.now;
        let arrows = &mut self.timeline.arrows;
        self.lanes[cpu.index()].signals.retain(|&(awaited, arrow)| {
            // A CPU has room for one external call, and for an emergency signal from each peer.
            let is_it = awaited == code
                && (code == EXTERNAL_CALL || u64::from(arrows[arrow].from) == source);
            if is_it {
                arrows[arrow].taken = now;
            }
            !is_it
        });
    }

    /// A CPU runs the routine of an immediate signal. If it is spinning, its window let that in.
    fn answer(&mut self, entry: &Entry, sender: Cpu) {
        self.open(Kind::Interruption, entry.physical, "", entry.to_string());
        // A spinner may find the request in storage before the interruption reaches it.
        self.end_arrows(entry.physical, EMERGENCY_SIGNAL, sender.address().into());
        let own_spin = self.waits.iter().find(|(_, wait)| wait.spinner == Some(entry.logical));
        if let Some((&(lockword, _), wait)) = own_spin {
            let note = format!("{} answers {sender} from inside its spin", entry.logical);
            self.highlight("A spin answers a signal", note, entry, lockword, wait.first_span);
        }
    }

    /// A request for a lock is out of order. If another CPU is spinning for a lock that the
    /// requester holds, waiting could have been a deadlock.
    fn refusal(&mut self, entry: &Entry) {
        self.milestone(entry);
        let holder_of = |lockword| self.holds.get(lockword).and_then(|hold| hold.holder);
        let blocked =
            self.waits.iter().find(|((word, _), _)| holder_of(word) == Some(entry.logical));
        if let Some((&(lockword, _), wait)) = blocked {
            let code = Abend::LOCK_ORDER;
            let note = format!("{} asks for a lock out of order: abend {code}", entry.logical);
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

    /// Marks all that the tasks of `job` have done in the last so many `microseconds` as lost.
    fn rollback(&mut self, entry: &Entry, job: Name, microseconds: u64) {
        self.milestone(entry);
        let time = self.now;
        let back_to = time.saturating_sub(microseconds.saturating_mul(1000));
        let Timeline { spans, rollbacks, .. } = &mut self.timeline;
        let mut lost = Vec::new();
        for (index, span) in spans.iter().enumerate() {
            let is_open = self.lanes.iter().any(|lane| lane.running == Some(index));
            let end = if is_open { time } else { span.end };
            if span.kind == Kind::Run && end > back_to && span.label == job.as_str() {
                lost.push(Span {
                    kind: Kind::Lost,
                    start: span.start.max(back_to),
                    end,
                    label: "thrown away".into(),
                    detail: format!("{}, and a rollback throws that work away", span.detail),
                    ..*span
                });
            }
        }
        spans.append(&mut lost);
        let label = format!("{job} is rolled back by {} ms", microseconds.div_ceil(1000));
        rollbacks.push(Rollback { cpu: entry.physical.address(), time, back_to, label });
    }

    fn milestone(&mut self, entry: &Entry) {
        let cpu = entry.physical;
        let logical = entry.logical;
        let label = match entry.event {
            Event::Damage {} => return self.die(cpu, "check-stops"),
            Event::Notice { victim } => {
                if self.lanes[victim.index()].died.is_none() {
                    let now = self.now;
                    self.now = self.lanes[victim.index()].last_seen;
                    self.die(victim, "is last heard from");
                    self.now = now;
                }
                self.phase(
                    victim,
                    "reset",
                    "is being stopped and reset, so that it touches nothing more",
                );
                "notices"
            }
            Event::Fence { victim } => {
                self.phase(victim, "orphaned", "is dead, and its work awaits a survivor");
                "declares dead"
            }
            Event::Adopt { orphan } => {
                self.phase(orphan, "recovery", &format!("has its work finished by {cpu}"));
                "adopts"
            }
            Event::Retire {} => {
                self.phase(logical, "offline", "is offline");
                "retires"
            }
            Event::SetPrefix { .. } => {
                let phase = self.lanes[cpu.index()].phase.take();
                self.close(phase);
                self.lanes[cpu.index()].died = None;
                "SPX"
            }
            Event::Invite { .. } => "invites",
            Event::Online {} => "online",
            Event::SetClock { .. } => "SCK",
            Event::Abend { .. } => "abend",
            Event::Repair { .. } => "repair",
            Event::Recover { .. } => "FRR",
            Event::Retry { .. } => "retry",
            Event::Percolate { .. } => "percolate",
            Event::Rollback { .. } => "rollback",
            _ => "",
        };
        self.open(Kind::Milestone, cpu, label, entry.to_string());
    }

    fn die(&mut self, cpu: Cpu, how: &str) {
        self.lanes[cpu.index()].died = Some(self.now);
        self.open(Kind::Death, cpu, &format!("{cpu} {how}"), format!("{cpu} {how}"));
        self.phase(cpu, "unnoticed", "has failed, and no other CPU knows yet");
    }

    fn phase(&mut self, cpu: Cpu, label: &str, detail: &str) {
        let kind = if label == "offline" { Kind::Dead } else { Kind::Phase };
        let span = self.open(kind, cpu, label, format!("{cpu} {detail}"));
        let lane = &mut self.lanes[cpu.index()];
        for before in [lane.phase.replace(span), lane.running.take()] {
            self.close(before);
        }
    }
}

fn order_name(order: u64) -> String {
    let name = match order {
        SENSE => "sense",
        2 => "external call",
        3 => "emergency signal",
        4 => "start",
        5 => "stop",
        6 => "restart",
        9 => "stop and store status",
        11 => "initial CPU reset",
        12 => "CPU reset",
        13 => "set prefix",
        14 => "store status at address",
        _ => return format!("order {order:02X}"),
    };
    name.to_owned()
}

fn external_name(code: u64) -> String {
    let name = match code {
        0x1004 => "clock comparator",
        0x1005 => "CPU timer",
        MALFUNCTION_ALERT => "malfunction alert",
        EMERGENCY_SIGNAL => "emergency signal",
        EXTERNAL_CALL => "external call",
        0x2401 => "service signal",
        _ => return format!("code {code:04X}"),
    };
    name.to_owned()
}
