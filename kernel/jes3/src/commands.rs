//! The operator's commands for the complex. Any of its systems takes them.

use crate::{SELF, adapters, call, known, refresh};
use core::fmt::{self, Write};
use jobs::JobId;
use logic::line::Line;
use logic::message::ReturnCode;
use logic::name::Name;
use logic::spool::{Entry, Index, MAX_SLOTS, MAX_SYSTEMS, State};
use supervisor::answer;
use supervisor::lock::{Level, SpinLock};
use supervisor::operator::command::Decision;
use supervisor::signal::ANSWER_TIME;
use supervisor::{dispatch, wto};

#[derive(Clone, Copy)]
enum Order {
    Drain(usize, bool),
    /// Each job of that name or number, up to the last that there was.
    Cancel(Name, u32),
}

/// It stands until the index is seen to show it.
static ORDER: SpinLock<Option<Order>> =
    SpinLock::repaired_by(Level::TpAcbDeb, None, |order| *order = None);

fn is_to_cancel(job: &Entry, name: Name, last: u32) -> bool {
    let is_live = matches!(job.state, State::Queued | State::Running) && !job.is_cancelled;
    is_live && job.number <= last && (job.name == name || JobId(job.number).name() == name)
}

pub fn apply(index: &mut Index) {
    let order = *ORDER.obtain();
    match order {
        Some(Order::Drain(system, on)) => index.members[system].is_drained = on,
        Some(Order::Cancel(name, last)) => index
            .jobs
            .iter_mut()
            .filter(|job| is_to_cancel(job, name, last))
            .for_each(|job| job.is_cancelled = true),
        None => {}
    }
}

fn give(order: Order, done: fmt::Arguments<'_>) -> ReturnCode {
    // The repair of its lock forgets the order, so it is given again whenever it is missing.
    let keep_standing = || {
        if ORDER.obtain().replace(order).is_none() {
            call();
        }
    };
    *ORDER.obtain() = None;
    let is_shown = |index: &mut Index| match order {
        Order::Drain(system, on) => index.members[system].is_drained == on,
        Order::Cancel(name, last) => !index.jobs.iter().any(|job| is_to_cancel(job, name, last)),
    };
    let is_done = dispatch::wait_until(ANSWER_TIME, || {
        keep_standing();
        known(is_shown) == Some(true)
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

fn alone() -> ReturnCode {
    refuse(format_args!("this system is not one of a complex"))
}

pub fn drain(name: Name, on: bool) -> ReturnCode {
    refresh();
    match known(|index| index.members.iter().position(|member| member.name == name)) {
        None => alone(),
        Some(None) => refuse(format_args!("there is no system {name}; D SYSTEMS lists them")),
        Some(Some(system)) if on => give(
            Order::Drain(system, on),
            format_args!("{name} is drained: it ends its jobs and gets no more"),
        ),
        Some(Some(system)) => give(Order::Drain(system, on), format_args!("{name} takes jobs")),
    }
}

/// Gives `None` if the spool has no such job.
pub fn cancel(name: Name) -> Option<ReturnCode> {
    // A job of that name which is spooled later is not the one that the operator meant.
    static NEWEST: Decision = Decision::new();
    let newest_in = |index: &mut Index| {
        let named = index.jobs.iter().filter(|job| is_to_cancel(job, name, u32::MAX));
        named.map(|job| job.number).max()
    };
    refresh();
    let newest = NEWEST.make(|| known(newest_in).flatten().unwrap_or(0).into()) as u32;
    (newest != 0).then(|| give(Order::Cancel(name, newest), format_args!("{name} is cancelled")))
}

/// Makes a line under the lock, and prints it afterwards, when it can wait for room.
fn line(make: impl FnOnce(&Index, &mut Line) -> fmt::Result) -> Option<Line> {
    let mut line = Line::EMPTY;
    known(|index| make(index, &mut line));
    Some(line).filter(|line| !line.as_bytes().is_empty())
}

pub fn display_systems() -> ReturnCode {
    refresh();
    let Some(me) = SELF.get() else { return alone() };
    let describe = |system: usize, index: &Index, line: &mut Line| {
        let (member, [sent, received]) = (&index.members[system], adapters::traffic(system));
        let role = match member.is_active {
            _ if member.life == 0 => return Ok(()),
            false => return write!(line, "{:8} failed", member.name),
            true if index.global == system => "global",
            true => "local",
        };
        let (jobs, room) = (index.running_on(system).count(), member.offer.room);
        write!(
            line,
            "{:8} {role:6} CPUs {}; jobs: {jobs} of {room}",
            member.name, member.offer.cpus
        )?;
        line.write_str(if member.is_drained { "; drained" } else { "" })?;
        if system == me.place {
            Ok(())
        } else {
            write!(line, "; adapter messages: {sent} to it, {received} from it")
        }
    };
    let lines =
        (0..MAX_SYSTEMS).filter_map(|system| line(|index, line| describe(system, index, line)));
    lines.for_each(|line| wto!(Systems, "{line}"));
    ReturnCode::Ok
}

pub fn display_queue() -> ReturnCode {
    refresh();
    let Some((used, slots)) = known(|index| (index.in_use().count(), index.slots)) else {
        return alone();
    };
    let describe = |job: &Entry, index: &Index, line: &mut Line| {
        if job.state != State::Free {
            write!(line, "{} {:8} priority {}, ", JobId(job.number), job.name, job.priority)?;
        }
        match job.state {
            State::Free => Ok(()),
            State::Queued => {
                let mut fit =
                    index.members.iter().filter(|member| member.meets_needs_of(job)).peekable();
                line.write_str(match fit.peek().is_some() {
                    false => "queued: no system has the CPUs or the V=R area that it needs",
                    true if fit.all(|member| member.is_drained) => {
                        "queued: each system that could run it is drained"
                    }
                    true => "queued, until there is room",
                })
            }
            State::Running => write!(
                line,
                "running on {}, run {}",
                index.members[usize::from(job.system)].name,
                job.runs
            ),
            State::Ended => line.write_str("awaiting the printer"),
        }
    };
    let lines = (0..MAX_SLOTS)
        .filter_map(|slot| line(|index, line| describe(&index.jobs[slot], index, line)));
    lines.for_each(|line| wto!(Queue, "{line}"));
    wto!(Queue, "jobs in the spool: {used} of {slots}");
    ReturnCode::Ok
}
