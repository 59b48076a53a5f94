//! The operator's commands for the complex. Any of its systems takes them.
//!
//! Only the JES3 task writes the index. So a command that changes it leaves an [`Order`] for that
//! task, and waits until the index, as it is read back, shows the change.

use crate::adapters::{self, Traffic};
use crate::this_system::THIS_SYSTEM;
use crate::{known, requests};
use core::fmt::{self, Write};
use jobs::JobId;
use logic::line::Line;
use logic::message::ReturnCode;
use logic::name::Name;
use supervisor::answer;
use supervisor::lock::{Level, SpinLock};
use supervisor::operator::command::Decision;
use supervisor::signal::ANSWER_TIME;
use supervisor::{dispatch, wto};
use upper_logic::spool::{Entry, Index, MAX_SLOTS, MAX_SYSTEMS, State};

/// A change that the operator wants in the index.
#[derive(Clone, Copy)]
enum Order {
    /// Send the system in this place no more jobs; or, if `on` is false, do so again.
    Drain { system: usize, on: bool },
    /// Cancel each job of that name or number whose number is at most `newest`.
    Cancel { name: Name, newest: u32 },
}

/// The order in hand. Every round applies it, until the command sees it in the index.
static ORDER: SpinLock<Option<Order>> = SpinLock::repaired_by(Level::TpAcbDeb, None, forget_order);

/// The lock's repair routine. An order that is half written may still name the last one's system.
fn forget_order(order: &mut Option<Order>) {
    *order = None;
}

/// Whether an [`Order::Cancel`] has yet to be applied to `job`.
fn is_to_cancel(job: &Entry, name: Name, newest: u32) -> bool {
    let is_live = matches!(job.state, State::Queued | State::Running) && !job.is_cancelled;
    is_live && job.number <= newest && (job.name == name || JobId(job.number).name() == name)
}

/// For a round: makes the change that the operator has ordered, if any.
pub fn apply(index: &mut Index) {
    let order = *ORDER.obtain();
    match order {
        Some(Order::Drain { system, on }) => index.members[system].is_drained = on,
        Some(Order::Cancel { name, newest }) => {
            for job in &mut index.jobs {
                if is_to_cancel(job, name, newest) {
                    job.is_cancelled = true;
                }
            }
        }
        None => {}
    }
}

/// Gives `order` to the JES3 task, waits until the index shows it, and answers with `done`.
fn give(order: Order, done: fmt::Arguments<'_>) -> ReturnCode {
    // The repair of its lock forgets the order, so it is given again whenever it is missing.
    let keep_standing = || {
        let previous = ORDER.obtain().replace(order);
        if previous.is_none() {
            requests::ask_for_round();
        }
    };
    *ORDER.obtain() = None;
    let is_shown = |index: &mut Index| match order {
        Order::Drain { system, on } => index.members[system].is_drained == on,
        Order::Cancel { name, newest } => {
            !index.jobs.iter().any(|job| is_to_cancel(job, name, newest))
        }
    };
    let is_done = dispatch::wait_until(ANSWER_TIME, || {
        keep_standing();
        known::with_index(is_shown) == Some(true)
    });
    *ORDER.obtain() = None;
    if !is_done {
        return refuse(format_args!("the spool has not answered"));
    }
    answer!(Ok, SystemNews, "{done}")
}

fn refuse(why: fmt::Arguments<'_>) -> ReturnCode {
    answer!(Refused, ComplexRefused, "{why}")
}

fn refuse_as_alone() -> ReturnCode {
    refuse(format_args!("this system is not one of a complex"))
}

/// DRAIN: sends system `name` no more jobs; or, if `on` is false, does so again.
pub fn drain(name: Name, on: bool) -> ReturnCode {
    requests::await_round();
    let find = |index: &mut Index| index.members.iter().position(|member| member.name == name);
    let Some(found) = known::with_index(find) else { return refuse_as_alone() };
    let Some(system) = found else {
        return refuse(format_args!("there is no system {name}; D SYSTEMS lists them"));
    };
    let order = Order::Drain { system, on };
    if on {
        give(order, format_args!("{name} is drained: it ends its jobs and gets no more"))
    } else {
        give(order, format_args!("{name} takes jobs"))
    }
}

/// CANCEL, for the jobs of that name or number in the spool, wherever they are.
/// Gives `None`, and no answer to the operator, if the spool has no such job.
pub fn cancel(name: Name) -> Option<ReturnCode> {
    // A job of that name which is spooled later is not the one that the operator meant.
    static NEWEST: Decision = Decision::new();
    let newest_in = |index: &mut Index| {
        let named = index.jobs.iter().filter(|job| is_to_cancel(job, name, u32::MAX));
        named.map(|job| job.number).max()
    };
    requests::await_round();
    let newest = NEWEST.make(|| known::with_index(newest_in).flatten().unwrap_or(0).into()) as u32;
    if newest == 0 {
        return None;
    }
    Some(give(Order::Cancel { name, newest }, format_args!("{name} is cancelled")))
}

/// Has `describe` make a line from the index, and returns it unless it is empty. The caller prints
/// it, because a message may have to wait for room, and cannot do that under the index's lock.
fn line_from_index(describe: impl FnOnce(&Index, &mut Line) -> fmt::Result) -> Option<Line> {
    let mut line = Line::EMPTY;
    known::with_index(|index| describe(index, &mut line));
    if line.as_bytes().is_empty() { None } else { Some(line) }
}

/// D SYSTEMS: shows each system that has ever joined, with its role and its load.
pub fn display_systems() -> ReturnCode {
    requests::await_round();
    let Some(me) = THIS_SYSTEM.get() else { return refuse_as_alone() };
    for system in 0..MAX_SYSTEMS {
        let line = line_from_index(|index, line| describe_system(system, me.place, index, line));
        if let Some(line) = line {
            wto!(Systems, "{line}");
        }
    }
    ReturnCode::Ok
}

fn describe_system(system: usize, me: usize, index: &Index, line: &mut Line) -> fmt::Result {
    let member = &index.members[system];
    let Traffic { sent, received } = adapters::traffic(system);
    if member.life == 0 {
        return Ok(()); // No system has ever had this place.
    }
    if !member.is_active {
        return write!(line, "{:8} failed", member.name);
    }
    let role = match index.global() {
        Some(global) if global == system => "global",
        _ if member.offer.is_main => "main (modelled)",
        _ => "local",
    };
    let jobs = index.running_on(system).count();
    let room = member.offer.room;
    write!(line, "{:8} {role:6} CPUs {}; jobs: {jobs} of {room}", member.name, member.offer.cpus)?;
    if member.is_drained {
        line.write_str("; drained")?;
    }
    if system != me {
        write!(line, "; adapter messages: {sent} to it, {received} from it")?;
    }
    Ok(())
}

/// D Q: shows each job in the spool, and what it is doing or waiting for.
pub fn display_queue() -> ReturnCode {
    requests::await_round();
    let Some((used, slots)) = known::with_index(|index| (index.in_use().count(), index.slots))
    else {
        return refuse_as_alone();
    };
    for slot in 0..MAX_SLOTS {
        let line = line_from_index(|index, line| describe_job(&index.jobs[slot], index, line));
        if let Some(line) = line {
            wto!(Queue, "{line}");
        }
    }
    wto!(Queue, "jobs in the spool: {used} of {slots}");
    ReturnCode::Ok
}

fn describe_job(job: &Entry, index: &Index, line: &mut Line) -> fmt::Result {
    if job.state != State::Free {
        write!(line, "{} {:8} priority {}, ", JobId(job.number), job.name, job.priority)?;
    }
    match job.state {
        State::Free => Ok(()),
        State::Queued => line.write_str(why_queued(job, index)),
        State::Running => {
            let system = index.members[usize::from(job.system)].name;
            write!(line, "running on {system}, run {}", job.runs)
        }
        State::Ended => line.write_str("awaiting the printer"),
    }
}

fn why_queued(job: &Entry, index: &Index) -> &'static str {
    let mut suitable = index.members.iter().filter(|member| member.meets_needs_of(job)).peekable();
    if suitable.peek().is_none() {
        "queued: no system has the CPUs or the V=R area that it needs"
    } else if suitable.all(|member| member.is_drained) {
        "queued: each system that could run it is drained"
    } else {
        "queued, until there is room"
    }
}
