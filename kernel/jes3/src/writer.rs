//! The global's writer: prints each job's output from the spool, as a listing.
//!
//! The JES3 task loads one listing at a time from the disk, and the writer's own task prints it.
//! So a slow printer does not hold up the rounds.
//!
//! A job leaves the spool only when its listing is printed to the end. If the global
//! dies first, the next one prints it again, so the operator keeps one listing for each job.

use crate::buffer::Buffer;
use crate::disk::{Disk, Part, Trouble};
use crate::requests;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::time::Duration;
use jobs::JobId;
use logic::line::Line;
use logic::name::Name;
use supervisor::dispatch::{self, Ecb};
use supervisor::wto;
use upper_logic::disk::BLOCK;
use upper_logic::io::{Operation, PRINT_LINE};
use upper_logic::spool::{Index, RECORD, State};

/// The name of the writer's task.
pub const NAME: Name = Name::new("WRITER");
const PRINTER: u16 = 0x00E;

/// A job's output, with a line to go before it and another to go after it.
struct Listing {
    first: Line,
    last: Line,
    /// How many bytes of `lines` are in use.
    length: usize,
    lines: [u8; RECORD],
}

/// While [`LOADED`] and [`PRINTED`] differ, only the writer uses this. While they are the same,
/// only the JES3 task does.
static LISTING: spin::Once<Buffer<Listing>> = spin::Once::new();
/// The numbers of the jobs that were last loaded and last printed.
static LOADED: AtomicU32 = AtomicU32::new(0);
static PRINTED: AtomicU32 = AtomicU32::new(0);
/// Posted when a listing has been loaded.
static CALLED: Ecb = Ecb::new();

/// Sets aside the buffer. For IPL.
pub fn open() {
    // SAFETY: a `Listing` has only bytes and lengths, and with zeros it is empty.
    LISTING.call_once(|| unsafe { Buffer::zeroed() });
}

/// For the global's round: frees the slot of the job that was last printed, if it still has one.
pub fn purge(index: &mut Index) {
    let printed = index
        .jobs
        .iter_mut()
        .find(|job| job.state == State::Ended && job.number == PRINTED.load(Acquire));
    if let Some(job) = printed {
        job.purge();
    }
}

/// After a round: if this system, `me`, is the global, gives the writer the listing of the oldest
/// job that has ended. It does so only once the last job to be printed has left the spool.
pub fn follow(index: &Index, me: usize, disk: &mut Disk) -> Result<(), Trouble> {
    let ended = || index.in_use().filter(|(_, job)| job.state == State::Ended);
    let printed = PRINTED.load(Acquire);
    let is_free = LOADED.load(Acquire) == printed && ended().all(|(_, job)| job.number != printed);
    if !is_free || index.global() != Some(me) {
        return Ok(());
    }
    let oldest = ended().min_by_key(|(_, job)| job.number);
    let (Some((slot, job)), Some(listing)) = (oldest, LISTING.get()) else { return Ok(()) };
    // SAFETY: `LOADED` equals `PRINTED`, as just seen, and only this task can make them differ.
    let Listing { first, last, length, lines } = unsafe { listing.get() };
    let output = disk.read(slot, Part::Output, job.output, lines)?;
    let id = JobId(job.number);
    let name = job.name;
    let system = index.members[usize::from(job.system)].name;
    *length = output.map_or(0, <[u8]>::len);
    *first = Line::format(format_args!("* START {id} {name}"));
    *last = match (output, job.ending) {
        (Some(_), Some(ending)) if job.runs == 0 => {
            Line::format(format_args!("* END {id} {name} in the queue: {ending}"))
        }
        (Some(_), Some(ending)) => {
            Line::format(format_args!("* END {id} {name} on {system}, run {}: {ending}", job.runs))
        }
        _ => Line::format(format_args!(
            "* END {id} {name} on {system}: its output in the spool is damaged"
        )),
    };
    LOADED.store(job.number, Release);
    dispatch::post(&CALLED, 0);
    Ok(())
}

/// The whole of the writer's task. If its CPU dies, it prints the listing again from the top.
pub fn serve() {
    let mut has_complained = false;
    loop {
        CALLED.clear();
        let loaded = LOADED.load(Acquire);
        let listing = LISTING.get().expect("IPL has opened it");
        if loaded == PRINTED.load(Acquire) {
            dispatch::wait_once(&CALLED, None);
            continue;
        }
        // SAFETY: `LOADED` and `PRINTED` differ, and only this task can make them the same.
        let is_printed = print(unsafe { listing.get() });
        if is_printed {
            has_complained = false;
            PRINTED.store(loaded, Release);
            requests::ask_for_round();
        } else {
            if !has_complained {
                has_complained = true;
                wto!(Mount, "output waits in the spool for a printer at {PRINTER:04X}");
            }
            dispatch::sleep(Duration::from_secs(1));
        }
    }
}

/// Prints a listing. Returns false if there is no printer to be had, or it fails part way.
fn print(listing: &Listing) -> bool {
    let Ok(printer) = ios::allocate(PRINTER) else { return false };
    let mut data = [0; BLOCK];
    let body = listing.lines[..listing.length]
        .split(|&byte| byte == b'\n')
        .filter(|line| !line.is_empty());
    let lines = [listing.first.as_bytes()].into_iter().chain(body).chain([listing.last.as_bytes()]);
    for line in lines {
        let length = line.len().min(PRINT_LINE);
        for (place, &byte) in data.iter_mut().zip(line) {
            *place = logic::ebcdic::from_ascii(byte);
        }
        if printer.perform(Operation::Print { length }, &mut data).is_err() {
            return false;
        }
    }
    true
}
