//! What the demos have in common: telling, checking and waiting.

use core::fmt;
use core::sync::atomic::{AtomicU64, Ordering};
use core::time::Duration;
pub use logic::command::DemoOptions as Options;
use logic::cpus::{Cpu, CpuSet};
use logic::name::Name;
use logic::tod::Patience;
use supervisor::dispatch::{self, Task, Work};
use supervisor::operator::Outcome;
use supervisor::recovery::{self, Abend};
pub use supervisor::wto;
use supervisor::{clock, cpu};

/// How long a demo waits for something that should happen at once.
pub const LIMIT: Duration = Duration::from_secs(20);

/// Begins a part of a demo, with its title.
#[macro_export]
macro_rules! part {
    ($($text:tt)*) => { $crate::kit::wto!(DemoPart, $($text)*) };
}

/// Tells the reader what is going on. A message has room for 140 characters.
#[macro_export]
macro_rules! say {
    ($($text:tt)*) => { $crate::kit::wto!(DemoText, $($text)*) };
}

/// Prints what was observed, marked `ok` or `FAILED`, and counts it in the demo's [`Report`]. It is
/// written `check!(report, holds, "what was observed")`, and gives back `holds`.
#[macro_export]
macro_rules! check {
    ($report:expr, $holds:expr, $($text:tt)*) => { $report.check($holds, format_args!($($text)*)) };
}

/// Shows how a request ended: as "done", or as "refused" with the reason.
pub fn told<T>(result: &Result<T, impl fmt::Display>) -> impl fmt::Display {
    fmt::from_fn(move |f| match result {
        Ok(_) => f.write_str("done"),
        Err(why) => write!(f, "refused, as {why}"),
    })
}

/// Whether all of a demo's checks have held.
pub struct Report {
    checks: u32,
    failures: u32,
}

impl Report {
    /// Prints and counts one check, and returns `holds`. [`check!`] is the short way to call it.
    pub fn check(&mut self, holds: bool, observed: fmt::Arguments<'_>) -> bool {
        wto!(DemoCheck, "{} {observed}", if holds { "ok" } else { "FAILED" });
        self.checks += 1;
        self.failures += u32::from(!holds);
        holds
    }
}

/// Runs a demo's parts, and judges it by their checks.
pub fn judge(parts: impl FnOnce(&mut Report)) -> Outcome {
    let mut report = Report { checks: 0, failures: 0 };
    parts(&mut report);
    if report.checks > 0 && report.failures == 0 { Outcome::Passed } else { Outcome::Failed }
}

/// Chooses the *subject*, the CPU that a demo experiments on, and another from which to watch, if
/// there is one. The subject is the CPU that the operator has named, or else by preference not the
/// IPL CPU. The error is the outcome for a demo that cannot run.
pub fn choose_cpus(options: Options) -> Result<(Cpu, Option<Cpu>), Outcome> {
    let online = cpu::online();
    let subject = options.cpu.or(online.without(cpu::ipl_cpu()).first()).unwrap_or(cpu::ipl_cpu());
    if !online.contains(subject) {
        return Err(Outcome::Skipped("that CPU is not online"));
    }
    Ok((subject, online.without(subject).first()))
}

/// As [`judge`], for a demo that is given the subject and the watcher, and needs both.
pub fn judge_with_two(options: Options, parts: impl FnOnce(&mut Report, Cpu, Cpu)) -> Outcome {
    match choose_cpus(options) {
        Ok((subject, Some(watcher))) => judge(|report| parts(report, subject, watcher)),
        Ok(_) => Outcome::Skipped("it needs two CPUs online"),
        Err(skipped) => skipped,
    }
}

/// Runs `body` with automatic recovery on or off, whatever the operator has set.
pub fn with_recovery<T>(on: bool, body: impl FnOnce() -> T) -> T {
    let before = cpu::recovery_is_automatic();
    cpu::set_automatic_recovery(on);
    let result = body();
    cpu::set_automatic_recovery(before);
    result
}

/// Fails the demo and ends it, when it has lost something that it needs, such as a CPU.
pub fn give_up(why: impl fmt::Display) -> ! {
    wto!(DemoCheck, "FAILED the demo cannot go on: {why}");
    recovery::abend(Abend::user(1))
}

/// Moves the caller to `cpu`, and keeps it there.
pub fn go_to(cpu: Cpu) {
    if dispatch::set_affinity(CpuSet::only(cpu)).is_err() {
        give_up(format_args!("{cpu} is not online"));
    }
}

/// Lets the caller run on any CPU again.
pub fn go_anywhere() {
    if dispatch::set_affinity(CpuSet::ALL).is_err() {
        give_up("no CPU is online");
    }
}

/// Describes a task of that name, for [`start`].
pub const fn task(name: &str) -> Work {
    Work::task(Name::new(name))
}

/// Describes a task that may run only on `cpu`.
pub const fn task_on(name: &str, cpu: Cpu) -> Work {
    task(name).on(CpuSet::only(cpu))
}

/// Starts `work`, to run `body`. The demo [gives up](give_up) if the dispatcher refuses.
pub fn start(work: Work, body: impl Fn() + Copy + Send + 'static) -> Task {
    work.attach(body).unwrap_or_else(|why| give_up(format_args!("a task cannot start: {why}")))
}

/// Waits for `task` to end, and returns its abend if it had one. The demo gives up after [`LIMIT`].
pub fn outcome(task: Task) -> Result<(), Abend> {
    task.join(LIMIT).unwrap_or_else(|| give_up("one of its tasks does not end"))
}

/// Waits for `task` to end. The demo gives up unless it ends normally.
pub fn finish(task: Task) {
    if let Err(code) = outcome(task) {
        give_up(format_args!("one of its tasks has had abend {code} ({})", code.meaning()));
    }
}

/// Waits without giving up the CPU, and tells whether `condition` came true within `limit`.
pub fn busy_wait(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let mut patience = Patience::new(limit);
    loop {
        for _ in 0..200 {
            if condition() {
                return true;
            }
            zarch::diagnose::yield_host();
        }
        if patience.has_run_out(clock::hardware()) {
            return false;
        }
    }
}

/// A number that tasks share.
#[derive(Default)]
pub struct Shared(AtomicU64);

impl Shared {
    /// A number that starts at zero.
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Reads the number.
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    /// Replaces the number.
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Release);
    }

    /// Adds to the number in one indivisible step, and returns the new value.
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Ordering::AcqRel) + amount
    }

    /// Appends a decimal digit, to record the order of events.
    pub fn note(&self, digit: u64) {
        let _ = self.0.fetch_update(Ordering::AcqRel, Ordering::Acquire, |n| Some(n * 10 + digit));
    }
}
