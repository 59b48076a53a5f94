//! Turning a deck into a job: what `exec` does in Unix, in a new address space.
//!
//! Cards cannot be read twice. So if the loader's CPU dies, it goes on from the piece that is in hand,
//! and all that it does before and after the reading can be repeated.

use crate::deck::{Cards, Refused, check_length};
use crate::id::JobId;
use crate::personality::{self, Start};
use crate::table::{JOBS, Job};
use crate::{buffers, create, link, mended, run};
use core::ops::Range;
use logic::abend::Abend;
use logic::dispatch::Refusal;
use logic::name::Name;
use paging::{AddressSpace, Permission, Unfit};
use supervisor::dispatch;
use supervisor::recovery::{self, Verdict};
use upper_logic::job::{Abi, COMMON, Deck, ENTRY_BYTES, MAX_ARGUMENT_BYTES, STACK_SIZES};
use upper_logic::svc::Routine;
use zarch::dat::PAGE;

/// The size of the first task's stack, unless the JOB card gives one.
const STACK_BYTES: usize = 256 << 10;
/// The same for a V=R (virtual equals real) job. That is not paged, so its storage is dearer.
const REAL_STACK_BYTES: usize = 64 << 10;
/// The same for a Linux program, whose C library gives each thread as much.
const LINUX_STACK_BYTES: usize = 1 << 20;
/// A Linux program's first stack may grow to this, as on Linux, while there is storage for it.
const LINUX_STACK_LIMIT: usize = 8 << 20;
/// No stack is smaller. This much is given before it is known whose calls the program makes.
const SMALLEST_STACK: usize = *STACK_SIZES.start() << 10;
const POINTER_BYTES: usize = 8;

/// Starts a job from a deck in storage, and returns its number. VS2 calls this the internal reader.
pub fn submit(cards: &[u8]) -> Result<JobId, Refused> {
    let id = JobId::next();
    start(id, cards)?;
    Ok(id)
}

/// As [`submit`], for a caller that has taken the number itself.
pub fn start(id: JobId, mut cards: &[u8]) -> Result<(), Refused> {
    let deck = Deck::parse(cards).map_err(Refused::Deck)?;
    // If the caller abends while it is loading, no half-made job must be left in the table.
    let clean_up = |_: &_| {
        abandon(id);
        Verdict::Percolate
    };
    let body = || {
        let job = Job::claim(id).ok_or(Refused::TooManyJobs)?;
        load_job(job, id, &deck, &mut cards).inspect_err(|_| _ = abandon(id))?;
        job.announce_start();
        Ok(())
    };
    let started = recovery::estae(const { Name::new("SUBMIT") }, body, clean_up);
    started.unwrap_or(Err(Refused::Task(Refusal::Cancelled)))
}

/// Loads job `id` from the card reader, or goes on with a load that was cut short. `deck` is what the
/// first piece of `cards` says. The caller must then [`let_run`] the job, or if it is refused [`abandon`] it.
pub(crate) fn start_from_cards(
    id: JobId,
    deck: &Deck,
    cards: &mut dyn Cards,
) -> Result<(), Refused> {
    // A task that has been created waits to be let run, so it is still there.
    let claimed = id.job();
    if claimed.is_some() && dispatch::is_active(id.name()) {
        return Ok(());
    }
    // While the first piece is in hand, nothing is lost by beginning afresh.
    if claimed.is_some() && cards.offset() == 0 {
        abandon(id);
    }
    let job = id.job().or_else(|| Job::claim(id)).ok_or(Refused::TooManyJobs)?;
    load_job(job, id, deck, cards)
}

/// Gives `job` its address space, its program and its first task.
fn load_job(
    job: &'static Job,
    id: JobId,
    deck: &Deck,
    cards: &mut dyn Cards,
) -> Result<(), Refused> {
    if deck.extras.folder_blocks > 0 {
        link::start_for_folder()?;
    }
    let layout = Layout::of(deck)?;
    let space = job.space();
    if cards.offset() == 0 {
        let region = deck.card.real.then_some(layout.program.start..layout.top);
        space.create(region, deck.has_checkpoints())?;
    }
    let (main, abi) = load(space, deck, cards, &layout)?;
    job.fill_in(id, deck, abi);
    create::create_first(job, &deck.card, run::main, main).map_err(Refused::Task)?;
    Ok(())
}

/// Clears up after a start of job `id` that was refused or cut short.
///
/// Returns true if the job never got a task, and nothing of it is left. If it did get one, it is
/// too late to undo: the job is allowed to run, and the result is false.
pub fn abandon(id: JobId) -> bool {
    // The task is looked for first. It records the job's ending before it goes, so in this order
    // a job that ends just now is seen by one test or the other.
    if dispatch::is_active(id.name()) || id.ending().is_some() {
        let_run(id);
        return false;
    }
    if let Some(job) = id.job() {
        job.space().destroy();
        job.vacate();
    }
    true
}

/// Announces the start of job `id`, which has had a task, unless that has been done.
pub(crate) fn let_run(id: JobId) {
    if let Some(job) = id.job()
        && !job.has_started()
        && job.id() == id
    {
        job.announce_start();
    }
}

/// Where the parts of a job's address space are, from the lowest up. Each is whole pages. Between
/// the program and the stack lies the heap, for GETMAIN.
struct Layout {
    program: Range<usize>,
    /// Where the stack ends.
    top: usize,
}

impl Layout {
    fn of(deck: &Deck) -> Result<Self, Unfit> {
        let addresses = deck.program.addresses();
        let program = addresses.start & !(PAGE - 1)..addresses.end.next_multiple_of(PAGE);
        let top = if deck.card.real {
            // It gets an eighth of the V=R area after its program, for GETMAIN and then its stack.
            program.end + stack_bytes(deck, Abi::Vs2).max(paging::real_area().len() / 8)
        } else {
            // An unmapped page lies between the stack and the area that all jobs have in common.
            COMMON - PAGE
        };
        let largest_stack = stack_bytes(deck, Abi::Linux).max(LINUX_STACK_LIMIT);
        if !deck.card.real && program.end > top - largest_stack {
            return Err(Unfit::Full);
        }
        Ok(Self { program, top })
    }
}

/// How large the first task's stack is when the job starts.
fn stack_bytes(deck: &Deck, abi: Abi) -> usize {
    match deck.extras.stack {
        Some(kilobytes) => (kilobytes << 10).next_multiple_of(PAGE),
        None if deck.card.real => REAL_STACK_BYTES,
        None if abi == Abi::Linux => LINUX_STACK_BYTES,
        None => STACK_BYTES,
    }
}

/// Gives an address space its pages, and reads the program into it. Returns how to call the program, and whose calls it makes.
fn load(
    space: AddressSpace,
    deck: &Deck,
    cards: &mut dyn Cards,
    layout: &Layout,
) -> Result<(Routine, Abi), Refused> {
    let program = &deck.program;
    let top = layout.top;
    // The writable segments go first, so that a page which two share is writable if either is.
    for (writable, permission) in [(true, Permission::Write), (false, Permission::Read)] {
        for segment in program.segments().iter().filter(|it| it.writable == writable) {
            space.give(segment.addresses(), permission)?;
        }
    }
    space.give(top - SMALLEST_STACK..top, Permission::Write)?;
    let main = call_of_program(deck, top);
    if cards.offset() == 0 {
        mended::forget(space);
        load_arguments(space, deck, cards.piece(), main.stack as usize)?;
    }
    if !mended::has_begun_to_plant(space) {
        let length = load_program(space, deck, cards)?;
        check_length(deck, length)?;
    }

    let abi = abi_of(space, deck)?;
    let stack_bytes = stack_bytes(deck, abi);
    space.give(top - stack_bytes..top - SMALLEST_STACK, Permission::Write)?;
    let may_grow = abi == Abi::Linux && deck.extras.stack.is_none();
    let stack_limit = top - if may_grow { LINUX_STACK_LIMIT } else { stack_bytes };
    space.set_stack_room(stack_limit..top - stack_bytes);
    let folder_bytes = deck.extras.folder_blocks * PAGE;
    let heap = JOBS[space.0].files.open(space, folder_bytes, layout.program.end..stack_limit)?;
    space.set_heap(heap.clone());
    mended::mend(space, program, heap.clone(), top - stack_bytes..main.stack as usize)?;
    if abi == Abi::Vs2 {
        return Ok((main, abi));
    }

    buffers::give_pages(space)?;
    match personality::linux().prepare(Start { space, program, main, stack_bytes, heap }) {
        Ok(main) => Ok((main, abi)),
        Err(fault) if fault.code == Abend::PAGING_FAILED => Err(Unfit::VolumeFailed.into()),
        Err(_) => Err(Refused::StackTooSmall),
    }
}

/// Whose calls a program makes, which has been loaded.
fn abi_of(space: AddressSpace, deck: &Deck) -> Result<Abi, Refused> {
    // A program may be shorter than this. What cannot be fetched is left as zeros.
    let mut entry = [0; ENTRY_BYTES];
    let _ = space.fetch(deck.program.entry, &mut entry);
    deck.abi(&entry).map_err(Refused::Deck)
}

/// How the program is called: with the count of C's `argv` as its parameter, and with its stack just
/// below that. `argv` is at the `top` of the stack: a pointer to each argument, and then their text.
fn call_of_program(deck: &Deck, top: usize) -> Routine {
    // The program's own name comes first, and a null pointer last.
    let count = 1 + deck.argument_count;
    // `Deck::parse` allows only so much text. That and its pointers fit in the smallest stack.
    let argv = top - 2 * MAX_ARGUMENT_BYTES - POINTER_BYTES * (count + 1);
    Routine { entry: deck.program.entry as u64, parameter: count as u64, stack: argv as u64 }
}

/// Fills in `argv`. The pages start as zeros, which supply the null pointer and the end of each text.
fn load_arguments(space: AddressSpace, deck: &Deck, head: &[u8], argv: usize) -> Result<(), Unfit> {
    let own_name = deck.file_name(head).unwrap_or(deck.card.name.as_str().as_bytes());
    let mut text = argv + POINTER_BYTES * (deck.argument_count + 2);
    for (n, argument) in [own_name].into_iter().chain(deck.arguments(head)).enumerate() {
        copy_in(space, argv + POINTER_BYTES * n, &text.to_be_bytes())?;
        copy_in(space, text, argument)?;
        text += argument.len() + 1;
    }
    Ok(())
}

/// Reads the rest of the deck, and copies each part of the ELF file to where its segment belongs.
/// Returns how many bytes of the file there were.
fn load_program(space: AddressSpace, deck: &Deck, cards: &mut dyn Cards) -> Result<usize, Unfit> {
    loop {
        let (piece, offset) = (cards.piece(), cards.offset());
        // In the first piece, the JOB card and the arguments come before the file.
        let of_file = &piece[deck.file_start.saturating_sub(offset)..];
        let in_file = offset.saturating_sub(deck.file_start);
        for (address, bytes) in deck.program.place(in_file, of_file) {
            copy_in(space, address, bytes)?;
        }
        let length = in_file + of_file.len();
        if !cards.advance() {
            return Ok(length);
        }
    }
}

/// Copies `bytes` into pages that the job has been given, even where it may only read.
fn copy_in(space: AddressSpace, address: usize, bytes: &[u8]) -> Result<(), Unfit> {
    space.store_as_kernel(address, bytes).or(Err(Unfit::VolumeFailed))
}
