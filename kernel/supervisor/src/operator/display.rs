//! The DISPLAY command.

use crate::dispatch::{loan, with_queues};
use crate::lock::{self, Level};
use crate::{cpu, io, sqa, storage, time_of_day, trace, wto};
use core::fmt::Write;
use core::sync::atomic::Ordering;
use logic::cpus::{Cpu, CpuSet};
use logic::dispatch::{Awaits, Kind, SpaceId, State, UnitId};
use logic::line::Line;
use logic::lock::{self as rules, SuspendWord};
use logic::name::Name;
use logic::policy::Policy;
use logic::tod::{Date, TimeOfDay};
use zarch::sigp::Reply;

/// How many of the newest entries D TRACE shows.
const TRACE_ENTRIES: usize = 32;

/// D TRACE.
pub(super) fn trace() {
    let first = trace::position().saturating_sub(TRACE_ENTRIES as u64);
    for entry in trace::since(first).take(TRACE_ENTRIES) {
        wto!(Trace, "{} {entry}", TimeOfDay(entry.time));
    }
}

/// D M, in the core. The nucleus makes a longer one from the same parts.
pub(super) fn machine() {
    cpus();
    automatic_recovery();
    core_storage();
    core_devices();
}

/// D M=STOR, in the core.
pub(super) fn core_storage() {
    let mut unused = storage::unreserved();
    let _ = loan::change(&mut |_| {
        loan::for_each_unused(|place| unused += place.len());
        Ok(())
    });
    main_storage(storage::usable() - unused);
}

/// D M=DEV, in the core.
pub(super) fn core_devices() {
    if io::TYPEWRITER.is_present() {
        wto!(Devices, "{} {}, {}", io::TYPEWRITER, io::Kind::Typewriter, io::TYPEWRITER.state());
    }
}

/// A line for each CPU that the machine has, or had until it failed.
pub fn cpus() {
    for cpu in CpuSet::ALL.iter() {
        if cpu::online().contains(cpu) {
            let state = if cpu::has_halted(cpu) { " but not running" } else { "" };
            let ipl = if cpu == cpu::ipl_cpu() { ", IPL CPU" } else { "" };
            wto!(Machine, "{cpu} online{state}, prefix {:X}{ipl}", cpu::prefix_of(cpu));
        } else if let Some(failure) = cpu::failure(cpu) {
            wto!(Machine, "{cpu} offline: it {failure}");
        } else if cpu::sense(cpu) != Reply::NotOperational {
            wto!(Machine, "{cpu} offline");
        }
    }
}

/// The line on main storage, of which the kernel occupies `resident` bytes.
pub fn main_storage(resident: usize) {
    let sqa = sqa::usage();
    wto!(
        Machine,
        "storage {}K, kernel {}K, SQA {} of {} bytes in use",
        storage::installed() >> 10,
        resident >> 10,
        sqa.used,
        sqa.size
    );
}

/// The line that says how SET ACR stands.
pub fn automatic_recovery() {
    let setting = if cpu::recovery_is_automatic() { "on" } else { "off" };
    wto!(Machine, "automatic recovery is {setting}");
}

/// D A: each address space, with its units of work.
pub fn active() {
    for id in SpaceId::all() {
        let Some(space) = with_queues(|queues| queues.space(id)) else { continue };
        wto!(
            Active,
            "job {:8} address space {}, priority {}",
            space.job,
            id.index(),
            space.priority
        );
        for unit in with_queues(|queues| queues.ids()) {
            unit_in(id, unit);
        }
    }
}

/// What D A shows of a unit. It is copied under DISP, and printed when that has been released.
struct UnitFacts {
    state: State,
    name: Name,
    kind: Kind,
    awaits: Awaits,
    affinity: CpuSet,
    dispatches: u64,
    lent_priority: u8,
}

/// A line for the unit `id`, if it is in `space`.
fn unit_in(space: SpaceId, id: UnitId) {
    let facts = with_queues(|queues| {
        let unit = queues.unit(id);
        // The launcher takes a job that sleeps for healthy, and one that only waits for stuck.
        let is_asleep = unit.awaits == Awaits::Notification && unit.deadline.is_some();
        (unit.space == space).then(|| UnitFacts {
            state: unit.state(),
            name: unit.name,
            kind: unit.kind,
            awaits: if is_asleep { Awaits::Time } else { unit.awaits },
            affinity: unit.affinity,
            dispatches: unit.dispatches,
            lent_priority: unit.lent_priority,
        })
    });
    let Some(UnitFacts { state, name, kind, awaits, affinity, dispatches, lent_priority }) = facts
    else {
        return;
    };
    let doing = match (state, awaits) {
        (State::Free, _) => return,
        (State::Running(cpu), _) => Line::format(format_args!("running on {cpu}")),
        (State::Ready, _) => Line::format(format_args!("ready")),
        (State::Ended, _) => Line::format(format_args!("ended")),
        (State::Waiting, Awaits::Time) => Line::format(format_args!("in a timer wait")),
        (State::Waiting, Awaits::Ecb(ecb)) => Line::format(format_args!("waiting on ECB {ecb:X}")),
        (State::Waiting, Awaits::Notification) => {
            Line::format(format_args!("waiting in a service"))
        }
        (State::Waiting, Awaits::Lock(_)) => Line::format(format_args!("suspended on a lock")),
        (State::Waiting, Awaits::End(_)) => Line::format(format_args!("waiting for a subtask")),
    };
    let kind = match kind {
        Kind::Task => "task",
        Kind::LocalSrb => "local SRB",
        Kind::GlobalSrb => "global SRB",
    };
    let mut notes = Line::EMPTY;
    if affinity != CpuSet::ALL {
        let _ = write!(notes, ", bound to {affinity}");
    }
    if lent_priority != 0 {
        let _ = write!(notes, ", lent priority {lent_priority}");
    }
    wto!(Active, "    {name:8} {kind:10} {doing}, dispatches: {dispatches}{notes}");
}

/// D T.
pub(super) fn time() {
    let now = time_of_day::now();
    wto!(
        Time,
        "{} {} UTC, TOD {now:016X}; clocks in step (modelled): {}",
        Date(now),
        TimeOfDay(now),
        time_of_day::good()
    );
}

/// D LOCKS: each level of the hierarchy, highest first, with whoever holds a lock there.
pub(super) fn locks() {
    if lock::policy() != Policy::Vs2 {
        wto!(Locks, "over these lie the locks of the {}", lock::policy());
    }
    wto!(Locks, "lock     kind        waits  held by");
    for level in Level::ALL.into_iter().rev() {
        let mut holders = Line::EMPTY;
        let mut suspend_holder = |word: &SuspendWord| {
            if let Some(name) = with_queues(|queues| word.holder().map(|id| queues.unit(id).name)) {
                let _ = write!(holders, " {name}");
            }
        };
        match level {
            Level::Cms => suspend_holder(&lock::CMS),
            Level::Local => {
                for word in &lock::LOCAL {
                    suspend_holder(word);
                }
            }
            _ => {
                for cpu in CpuSet::ALL.iter() {
                    if let Some(address) = spin_lock_held(cpu, level) {
                        let _ = write!(holders, " {cpu} at {address:X}");
                    }
                }
            }
        }
        let kind = match level.kind() {
            rules::Kind::Suspend => "suspend",
            rules::Kind::Spin => "spin",
            rules::Kind::Class => "class",
        };
        let nobody = if holders.as_bytes().is_empty() { " nobody" } else { "" };
        wto!(
            Locks,
            "{level:8} {kind:7} {:9} {holders}{nobody} ({})",
            lock::contention(level),
            level.subject()
        );
    }
}

/// The lockword that `cpu` holds at `level`. The PSA only says which lock it last asked for there,
/// so the lockword is checked.
pub(super) fn spin_lock_held(cpu: Cpu, level: Level) -> Option<u64> {
    let last = cpu::inspect_psa(cpu, |psa| psa.locks[level as usize].load(Ordering::Acquire));
    // SAFETY: the PSA holds only the addresses of static lockwords.
    let lockword = unsafe { last.as_ref() }?;
    (lockword.holder() == Some(cpu)).then_some(last.addr() as u64)
}
