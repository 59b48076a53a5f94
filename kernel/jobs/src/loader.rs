//! Turning a deck into a job: what `exec` does in Unix, in a new address space.

use crate::copy::{self, KeptDeck};
use crate::deck::{Cards, Refused, check_length};
use crate::personality::{self, Start};
use crate::table::Job;
use crate::{JobId, mended, task};
use core::ops::Range;
use logic::abend::Abend;
use logic::dispatch::Refusal;
use logic::job::{Abi, COMMON, Deck, JobCard, MAX_ARGUMENT_BYTES};
use logic::name::Name;
use logic::svc::Routine;
use paging::{AddressSpace, Unfit};
use supervisor::dispatch;
use supervisor::recovery::{self, Verdict};
use zarch::dat::PAGE;

/// The size of the first task's stack, unless the JOB card gives one.
const STACK_BYTES: usize = 256 << 10;
/// The same for a V=R (virtual equals real) job. That is not paged, so its storage is dearer.
const REAL_STACK_BYTES: usize = 64 << 10;
/// The same for a Linux program, whose C library gives each thread as much.
const LINUX_STACK_BYTES: usize = 1 << 20;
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
    let body = || start_from_cards(id, &deck, &mut cards);
    let started = recovery::estae(const { Name::new("SUBMIT") }, body, clean_up);
    started.unwrap_or(Err(Refused::Task(Refusal::Cancelled)))
}

/// Starts job `id`. `deck` is what the first piece of `cards` says, and that piece is still in hand.
/// If the job is refused, some cards may be left unread.
pub(crate) fn start_from_cards(
    id: JobId,
    deck: &Deck,
    cards: &mut dyn Cards,
) -> Result<(), Refused> {
    let job = Job::claim(id).ok_or(Refused::TooManyJobs)?;
    let started = load_and_run(job, id, deck, cards);
    if started.is_err() {
        abandon(id);
    }
    started
}

fn load_and_run(
    job: &'static Job,
    id: JobId,
    deck: &Deck,
    cards: &mut dyn Cards,
) -> Result<(), Refused> {
    let layout = Layout::of(deck)?;
    let space = job.space();
    space.create(deck.card.real.then_some(layout.program.start..layout.stack.end))?;
    if !layout.copy.is_empty() {
        space.give(layout.copy.clone(), false)?;
    }
    // SAFETY: the job has just been given the pages for the copy.
    let main = unsafe { load(space, deck, cards, &layout, layout.copy.clone())? };
    job.fill_in(id, deck, layout.copy);
    task::create_first(job, &deck.card, main).map_err(Refused::Task)?;
    job.announce_start();
    Ok(())
}

/// Clears up after a start of job `id` that was refused or cut short.
///
/// Returns true if the job never got a task, and nothing of it is left. If it did get one, it is
/// too late to undo: the job is allowed to run, and the result is false.
pub fn abandon(id: JobId) -> bool {
    // The task is looked for first. It records the job's ending before it goes, so in this order
    // a job that ends just now is seen by one test or the other.
    let has_had_a_task = dispatch::is_active(id.name()) || id.ending().is_some();
    if has_had_a_task {
        if let Some(job) = id.job()
            && !job.has_started()
            && job.id() == id
        {
            job.announce_start();
        }
        return false;
    }
    if let Some(job) = id.job() {
        job.space().destroy();
        job.vacate();
    }
    true
}

/// Makes the address space of `job` as it was before its program first ran, and returns its JOB
/// card. The job has one task left, which is the caller. It can be cut short and called again.
#[inline(never)] // so that its buffer is on the stack only while it is needed
pub(crate) fn reload(job: &Job) -> Result<JobCard, Refused> {
    let space = job.space();
    space.empty_except(job.copy());
    let mut cards = KeptDeck::open(space, job.copy());
    cards.advance();
    let deck = Deck::parse(cards.piece()).map_err(Refused::Deck)?;
    // SAFETY: no copy is to be made this time.
    unsafe { load(space, &deck, &mut cards, &Layout::of(&deck)?, 0..0)? };
    Ok(deck.card)
}

/// Where the parts of a job's address space are, from the lowest up. Each is whole pages.
struct Layout {
    program: Range<usize>,
    /// For GETMAIN.
    heap: Range<usize>,
    /// Empty unless the job asks for restart.
    copy: Range<usize>,
    stack: Range<usize>,
}

impl Layout {
    fn of(deck: &Deck) -> Result<Self, Unfit> {
        let Deck { card, extras, program, .. } = deck;
        let addresses = program.addresses();
        let program = addresses.start & !(PAGE - 1)..addresses.end.next_multiple_of(PAGE);
        let stack_bytes = match extras.stack {
            Some(kilobytes) => (kilobytes << 10).next_multiple_of(PAGE),
            None if card.real => REAL_STACK_BYTES,
            None if deck.abi() == Abi::Linux => LINUX_STACK_BYTES,
            None => STACK_BYTES,
        };
        let top = if card.real {
            // It gets an eighth of the V=R area after its program, for GETMAIN and then its stack.
            program.end + stack_bytes.max(paging::real_area().len() / 8)
        } else {
            // An unmapped page lies between the stack and the area that all jobs have in common.
            COMMON - PAGE
        };
        let stack = top - stack_bytes..top;

        let mut copy = stack.start..stack.start;
        if extras.restart {
            // Another lies under the stack, so that an overflow is known for one.
            let end = stack.start - PAGE;
            let start = end.checked_sub(copy::size_of(deck)).filter(|&start| start >= program.end);
            copy = start.ok_or(Unfit::Full)?..end;
        }
        Ok(Self { heap: program.end..copy.start, program, copy, stack })
    }
}

/// Gives an empty address space its pages, and reads the program into it. The deck also goes to
/// `copy`, as far as it fits. Returns how to call the program.
///
/// # Safety
/// The job must have been given the addresses `copy`.
unsafe fn load(
    space: AddressSpace,
    deck: &Deck,
    cards: &mut dyn Cards,
    layout: &Layout,
    copy: Range<usize>,
) -> Result<Routine, Refused> {
    let Layout { heap, stack, .. } = layout;
    for segment in deck.program.segments() {
        space.give(segment.addresses(), segment.writable)?;
    }
    space.give(stack.clone(), true)?;
    space.set_heap(heap.clone());

    // SAFETY: the job has just been given its stack.
    let main = unsafe { load_arguments(space, deck, cards.piece(), stack.end)? };
    // SAFETY: it has been given each segment too, and the caller vouches for `copy`.
    let length = unsafe { load_program(space, deck, cards, copy)? };
    check_length(deck, length)?;
    // SAFETY: it has each segment, and its stack, of which nothing below `main.stack` is in use.
    unsafe { mended::mend(space, &deck.program, heap.clone(), stack.start..main.stack as usize)? };
    if deck.abi() == Abi::Vs2 {
        return Ok(main);
    }
    let program = &deck.program;
    let start = Start { space, program, main, stack_bytes: stack.len(), heap: heap.clone() };
    personality::linux().prepare(start).map_err(|fault| match fault.code {
        Abend::PAGING_FAILED => Unfit::VolumeFailed.into(),
        _ => Refused::StackTooSmall,
    })
}

/// Puts C's `argv` at the top of the stack: the arguments' text, and below it a pointer to each.
/// The pages start as zeros, which supply the end of each text and the last, null pointer.
/// Returns the call of the program, with the count as its parameter and its stack below `argv`.
///
/// # Safety
/// The job must have been given a stack that ends at `top`.
unsafe fn load_arguments(
    space: AddressSpace,
    deck: &Deck,
    head: &[u8],
    top: usize,
) -> Result<Routine, Unfit> {
    let job_name = deck.card.name.as_str().as_bytes();
    let arguments = [job_name].into_iter().chain(deck.arguments(head));
    let count = arguments.clone().count();
    let mut text = top - 2 * MAX_ARGUMENT_BYTES;
    let pointers = (text - POINTER_BYTES * (count + 1)) & !(POINTER_BYTES - 1);
    for (n, argument) in arguments.enumerate() {
        // SAFETY: both are in the caller's stack. `Deck::parse` allows only `MAX_ARGUMENT_BYTES`
        // of arguments, and those and their pointers are far less than the smallest stack.
        unsafe {
            copy_in(space, pointers + POINTER_BYTES * n, &text.to_be_bytes())?;
            copy_in(space, text, argument)?;
        }
        text += argument.len() + 1;
    }
    let entry = deck.program.entry as u64;
    Ok(Routine { entry, parameter: count as u64, stack: pointers as u64 })
}

/// Reads the rest of the deck, and copies each part of the ELF file to where its segment belongs.
/// Returns how many bytes of the file there were. The whole deck also goes to `copy`, as far as it fits.
///
/// # Safety
/// The job must have been given all the segments of `deck.program`, and the addresses `copy`.
unsafe fn load_program(
    space: AddressSpace,
    deck: &Deck,
    cards: &mut dyn Cards,
    mut copy: Range<usize>,
) -> Result<usize, Unfit> {
    // In the first piece, the JOB card and the arguments come before the file.
    let mut skip = deck.file_start;
    let mut offset = 0;
    loop {
        let to_copy = &cards.piece()[..cards.piece().len().min(copy.len())];
        // SAFETY: it is cut to fit what is left of `copy`.
        unsafe { copy_in(space, copy.start, to_copy)? };
        copy.start += to_copy.len();

        let piece = &cards.piece()[skip..];
        for (address, bytes) in deck.program.place(offset, piece) {
            // SAFETY: `place` gives only addresses in the segments, which the caller has given.
            unsafe { copy_in(space, address, bytes)? };
        }
        skip = 0;
        offset += piece.len();
        if !cards.advance() {
            return Ok(offset);
        }
    }
}

/// Copies `bytes` into the job's storage, even where the job itself may only read.
///
/// # Safety
/// The addresses must have been given to the job.
unsafe fn copy_in(space: AddressSpace, address: usize, bytes: &[u8]) -> Result<(), Unfit> {
    // SAFETY: `load` asks just what the caller has promised.
    unsafe { space.load(address, bytes) }.or(Err(Unfit::VolumeFailed))
}
