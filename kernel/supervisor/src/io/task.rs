//! The task that notices devices being attached and detached while the system runs.
//!
//! The machine announces such a change with a *channel report*. This task then scans the
//! subchannels, and lets the upper layers act on what it has found.

use super::{Handshake, scan};
use crate::dispatch::{self, Ecb, Work, with_queues};
use crate::lock::{Level, SpinLock};
use crate::recovery::Step;
use crate::signal::ANSWER_TIME;
use crate::{cpu, wto, wto_once};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use logic::name::Name;
use zarch::channel;
use zarch::lowcore::Lowcore;

/// The name of this task, and of the job that it shares with the devices' tasks.
const NAME: Name = Name::new("IOS");
const PRIORITY: u8 = 13;
/// How many channel reports are shown to the operator at a time.
const REPORTS_SHOWN: usize = 8;

/// Posted when there may be something to find.
static CALLED: Ecb = Ecb::new();
/// Requests for a scan, from tasks that wait for it.
static SCANS: Handshake = Handshake::new();
/// The channel reports that have been taken and not yet shown. A free place holds zero.
static REPORTS: [AtomicU64; REPORTS_SHOWN] = [const { AtomicU64::new(0) }; _];
/// The CPUs that were online at the last scan.
static CPUS_SEEN: AtomicU8 = AtomicU8::new(0);
/// How many times a CPU had joined the dispatcher by then.
static ARRIVALS_SEEN: AtomicU32 = AtomicU32::new(0);
/// Held while a device's task is created, so that the device gets only one.
static CREATING: SpinLock<()> = SpinLock::repaired_by(Level::IosCat, (), |()| {});

/// Starts the task, unless it is running, and waits for its first scan.
/// The task calls `after_scan` each time that it has scanned.
pub fn start(after_scan: fn()) {
    if !dispatch::is_active(NAME) {
        let task = Work::task(NAME).job(NAME, PRIORITY).restartable();
        task.schedule(move || serve(after_scan)).expect("IPL leaves room for IOS");
    }
    look_for_changes();
}

/// Waits, for at most ten seconds, until the task has seen whatever has been attached or detached
/// so far.
pub fn look_for_changes() {
    let request = SCANS.ask();
    wake();
    SCANS.await_answer(request, ANSWER_TIME);
}

/// Has the task look at the devices again, and does not wait for it.
fn wake() {
    dispatch::post(&CALLED, 0);
}

/// Wakes the task if a channel report has come, or the set of CPUs has changed.
///
/// A report comes as a machine check, which can strike even disabled code, so its handler only
/// leaves a note in the PSA. A CPU that has failed may have taken such a note with it. And one
/// that has come or gone may have brought a device within reach, or put it out of reach.
pub(crate) fn tick() {
    let has_arrived = ARRIVALS_SEEN.load(Relaxed) != dispatch::arrivals();
    let have_cpus_changed = has_arrived || CPUS_SEEN.load(Relaxed) != cpu::online().0;
    if Lowcore::OWN.take_report_note() || have_cpus_changed {
        wake();
    }
}

#[inline(never)] // so that a sweep can name it
fn serve(after_scan: fn()) {
    loop {
        CALLED.clear();
        CPUS_SEEN.store(cpu::online().0, Relaxed);
        ARRIVALS_SEEN.store(dispatch::arrivals(), Relaxed);
        let asked = SCANS.asked();

        // The reports are shown only after the scan. A message waits for room on
        // the console, and the console may be the very device that has gone.
        take_reports();
        scan::scan();
        show_reports();

        after_scan();
        SCANS.answer(asked);
        dispatch::wait_once(&CALLED, None);
    }
}

/// Takes all the channel reports, and keeps those for which there is room.
fn take_reports() {
    // A task that has started again may have some left. A newer one must not get a place in front
    // of those, so it stays with the machine until the next round.
    if REPORTS.iter().any(|place| place.load(Relaxed) != 0) {
        wake();
        return;
    }
    for place in &REPORTS {
        channel::take_report_into(place);
    }
    // Those that find no room are dropped. The scan finds all that they tell of.
    let is_full = REPORTS.iter().all(|place| place.load(Relaxed) != 0);
    while is_full && channel::take_report().is_some() {}
}

/// Shows each report that has been kept. Its message frees its place.
fn show_reports() {
    for place in &REPORTS {
        let report = place.load(Relaxed);
        if report != 0 {
            wto_once!(Step::storing(place, 0), ChannelReport, "channel report {report:08X}");
        }
    }
}

/// Gives a device a task of that name, in this task's address space, unless it has one.
pub fn start_task(name: Name, body: impl Fn() + Copy + Send + 'static) {
    dispatch::stock_stacks(); // now, as the holder of a lock cannot wait for storage
    let _creating = CREATING.obtain();
    let space_if_needed = with_queues(|queues| {
        let tasks = || queues.units_of(NAME).map(|id| queues.unit(id));
        if tasks().any(|task| task.name == name) {
            return None;
        }
        tasks().next().map(|task| task.space)
    });
    let Some(space) = space_if_needed else { return };
    if let Err(why) = Work::task(name).in_space(space).restartable().schedule(body) {
        wto!(DeviceFailed, "{name} cannot be started: {why}");
    }
}
