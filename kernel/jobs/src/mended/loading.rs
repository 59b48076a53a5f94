//! Putting traps in a program that has just been loaded, and telling the user of it.

use super::machine;
use super::scratch::{Room, Scratch, unfit};
use crate::task::UserTask;
use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use mending::search::{Finding, Found, report, search};
use mending::trap;
use paging::{AddressSpace, Unfit};
use supervisor::recovery::Progress;
use supervisor::{message, wto_once};
use upper_logic::elf::Program;
use upper_logic::job::MAX_JOBS;

/// How far the mending of a job's program has got, and what it has come to.
struct Tally {
    progress: Progress,
    /// The notes are in the job's stack, as its heap had no room.
    is_in_stack: AtomicBool,
    /// How much of that room they have used.
    used: AtomicUsize,
    /// The two parts of what the search has [`Found`].
    suspects: AtomicUsize,
    code_end: AtomicUsize,
    mended: AtomicU32,
    /// How many places look like a faulty instruction, but could not be shown to be code.
    in_doubt: AtomicU32,
}

// The steps of a `Tally`.
/// The notes say where the faulty instructions are. Until then the program is not changed.
const SEARCHED: u64 = 1;
/// Each has its trap, and they are counted.
const PLANTED: u64 = 2;
/// The job's first task has announced that.
const TOLD: u64 = 3;

/// There is one for each address space.
static TALLIES: [Tally; MAX_JOBS] = [const {
    Tally {
        progress: Progress::new(),
        is_in_stack: AtomicBool::new(false),
        used: AtomicUsize::new(0),
        suspects: AtomicUsize::new(0),
        code_end: AtomicUsize::new(0),
        mended: AtomicU32::new(0),
        in_doubt: AtomicU32::new(0),
    }
}; _];

/// Makes ready for a program that is about to be loaded into `space`.
pub fn forget(space: AddressSpace) {
    let tally = &TALLIES[space.0];
    tally.progress.reset();
    tally.is_in_stack.store(false, Release);
    tally.used.store(0, Release);
}

/// Whether the program in `space` may have traps in it. Nothing more of it is then to be loaded.
pub fn has_begun_to_plant(space: AddressSpace) -> bool {
    TALLIES[space.0].progress.step(SEARCHED).is_done()
}

/// Puts a trap in place of each instruction of `program` that this machine would get wrong.
/// Meanwhile it borrows some of the `heap`, or failing that of the `stack`, which must be all zeros.
/// It can be cut short and called again.
pub fn mend(
    space: AddressSpace,
    program: &Program,
    heap: Range<usize>,
    stack: Range<usize>,
) -> Result<(), Unfit> {
    let tally = &TALLIES[space.0];
    let faults = machine::probe();
    let failure = Cell::new(None);
    let check = || failure.take().map_or(Ok(()), Err);
    let scratch = || {
        let is_in_stack = tally.is_in_stack.load(Acquire);
        let room = if is_in_stack { Room::Stack(stack.clone()) } else { Room::Heap(heap.clone()) };
        Scratch::new(space, program.addresses(), room, &tally.used, &failure)
    };

    while !tally.progress.step(SEARCHED).is_done() {
        scratch().clear();
        let is_sound = faults.is_empty();
        let found =
            if is_sound { Found::default() } else { search(program, faults, &mut scratch()) };
        // A V=R job may have no heap to speak of, and a full machine no page to lend.
        if failure.get() == Some(Unfit::Full) && !tally.is_in_stack.load(Acquire) {
            failure.set(None);
            scratch().clear();
            tally.is_in_stack.store(true, Release);
            continue;
        }
        check()?;
        tally.suspects.store(found.suspects, Release);
        tally.code_end.store(found.code_end, Release);
        tally.progress.step(SEARCHED).mark_done();
    }
    if !tally.progress.step(PLANTED).is_done() {
        plant_traps(space, program, &mut scratch(), &failure);
        check()?;
        tally.progress.step(PLANTED).mark_done();
    }
    scratch().clear();
    check()
}

/// Acts on the notes of a search, and counts what they have.
fn plant_traps(
    space: AddressSpace,
    program: &Program,
    notes: &mut Scratch<'_>,
    failure: &Cell<Option<Unfit>>,
) {
    let tally = &TALLIES[space.0];
    let found =
        Found { suspects: tally.suspects.load(Acquire), code_end: tally.code_end.load(Acquire) };
    let (mut mended, mut in_doubt) = (0, 0);
    report(program, found, notes, &mut |address, finding| match finding {
        Finding::Instruction(code) => {
            mended += 1;
            // The second byte goes first, so that a trap which is half made can still be finished.
            let [first, second] = trap::in_place_of(code);
            let stored = space.store_as_kernel(address + 1, &[second]);
            if let Err(fault) = stored.and_then(|()| space.store_as_kernel(address, &[first])) {
                failure.set(Some(unfit(fault)));
            }
        }
        Finding::InDoubt => in_doubt += 1,
    });
    tally.mended.store(mended, Release);
    tally.in_doubt.store(in_doubt, Release);
}

/// Says what has been done to the program of `task`, unless that has been said.
pub fn announce(task: &UserTask) {
    let Tally { mended, in_doubt, progress, .. } = &TALLIES[task.space().0];
    let (mended, in_doubt) = (mended.load(Acquire), in_doubt.load(Acquire));
    if mended + in_doubt == 0 {
        return;
    }
    let (job, step) = (task.job, progress.step(TOLD));
    let text =
        format_args!("the kernel carries out {mended} instructions that this emulator gets wrong");
    message::await_room();
    match in_doubt {
        0 => wto_once!(step, Mended, "{job}: {text}"),
        _ => wto_once!(step, Mended, "{job}: {text}; {in_doubt} more may be data"),
    }
}
