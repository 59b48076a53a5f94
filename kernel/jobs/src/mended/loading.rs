//! Putting traps in a program that has just been loaded, and telling the user of it.

use super::machine;
use super::scratch::{Room, Scratch, unfit};
use crate::UserTask;
use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};
use logic::elf::Program;
use logic::job::MAX_JOBS;
use logic::message::Id;
use mending::search::{Finding, search};
use mending::trap;
use paging::{AddressSpace, Unfit};
use supervisor::recovery::Progress;
use supervisor::{console, wto_once};

/// What has been done to a job's program. Its first task announces that.
struct Tally {
    mended: AtomicU32,
    /// How many places look like a faulty instruction, but could not be shown to be code.
    in_doubt: AtomicU32,
    /// Has the one step of announcing those.
    told: Progress,
    /// The user has been told that new code is not mended.
    has_made_code: AtomicBool,
}

/// There is one for each address space.
static TALLIES: [Tally; MAX_JOBS] = [const {
    Tally {
        mended: AtomicU32::new(0),
        in_doubt: AtomicU32::new(0),
        told: Progress::new(),
        has_made_code: AtomicBool::new(false),
    }
}; _];

/// Puts a trap in place of each instruction of `program` that this machine would get wrong.
/// Meanwhile it borrows some of the `heap`, or failing that of the `stack`, which must be all zeros.
#[inline(never)] // so that the search is on the stack only while it is needed
pub fn mend(
    space: AddressSpace,
    program: &Program,
    heap: Range<usize>,
    stack: Range<usize>,
) -> Result<(), Unfit> {
    let faults = machine::probe();
    let (mut mended, mut in_doubt) = (0, 0);
    let failure = Cell::new(None);
    let mut report = |address, finding| match finding {
        Finding::Instruction(code) => {
            mended += 1;
            if let Err(fault) = space.store_as_kernel(address, &trap::in_place_of(code)) {
                failure.set(Some(unfit(fault)));
            }
        }
        Finding::InDoubt => in_doubt += 1,
    };
    if !faults.is_empty() {
        // A V=R job may have no heap to speak of, and a full machine no page to lend.
        for room in [Room::Heap(heap), Room::Stack(stack)] {
            failure.set(None);
            let mut scratch = Scratch::new(space, program.addresses(), room, &failure);
            search(program, faults, &mut scratch, &mut report);
            scratch.clear();
            if failure.get() != Some(Unfit::Full) {
                break;
            }
        }
    }
    let tally = &TALLIES[space.0];
    tally.mended.store(mended, Release);
    tally.in_doubt.store(in_doubt, Release);
    tally.told.reset();
    tally.has_made_code.store(false, Release);
    failure.get().map_or(Ok(()), Err)
}

/// Says what has been done to the program of `task`, unless that has been said.
pub fn announce(task: &UserTask) {
    let Tally { mended, in_doubt, told, .. } = &TALLIES[task.space().0];
    let (mended, in_doubt) = (mended.load(Acquire), in_doubt.load(Acquire));
    // A job that is run again is mended again, in just the same way.
    if mended + in_doubt == 0 || task.job.restarts.load(Acquire) > 0 {
        return;
    }
    let (job, step) = (task.job, told.step(1));
    let text =
        format_args!("the kernel carries out {mended} instructions that this emulator gets wrong");
    console::await_room();
    match in_doubt {
        0 => wto_once!(step, Mended, "{job}: {text}"),
        _ => wto_once!(step, Mended, "{job}: {text}; {in_doubt} more may be data"),
    }
}

impl UserTask {
    /// Tells the user, once, that code which the program makes for itself is not mended. For a
    /// layer that sees it ask for storage to execute. On a sound machine it does nothing.
    pub fn note_new_code(&self) {
        let tally = &TALLIES[self.space().0];
        if !machine::faults().is_empty() && !tally.has_made_code.swap(true, AcqRel) {
            let text =
                "code that it makes as it runs is not mended, and this emulator may get it wrong";
            self.note(Id::Mended, format_args!("{text}"));
        }
    }
}
