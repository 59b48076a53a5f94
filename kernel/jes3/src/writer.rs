//! The global's writer: prints each job's output from the spool, as a listing.
//!
//! A job leaves the spool only when its listing is printed to the end. If the global
//! dies first, the next one prints it again, so a listing counts once by its job's number.

use crate::disk::{Disk, Part, Trouble};
use crate::{Buffer, call};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::time::Duration;
use jobs::JobId;
use logic::disk::BLOCK;
use logic::io::{Operation, PRINT_LINE};
use logic::line::Line;
use logic::name::Name;
use logic::spool::{Index, RECORD, State};
use supervisor::dispatch::{self, Ecb};
use supervisor::wto;

pub const NAME: Name = Name::new("WRITER");
const PRINTER: u16 = 0x00E;

struct Listing {
    first: Line,
    last: Line,
    length: usize,
    lines: [u8; RECORD],
}

static LISTING: spin::Once<Buffer<Listing>> = spin::Once::new();
/// The numbers of the jobs that were last loaded and last printed. While they differ, the listing is the writer's.
static LOADED: AtomicU32 = AtomicU32::new(0);
static PRINTED: AtomicU32 = AtomicU32::new(0);
static CALLED: Ecb = Ecb::new();

pub fn open() {
    // SAFETY: zeros are empty lines.
    LISTING.call_once(|| unsafe { Buffer::zeroed() });
}

pub fn purge(index: &mut Index) {
    let printed = index
        .jobs
        .iter_mut()
        .find(|job| job.state == State::Ended && job.number == PRINTED.load(Acquire));
    printed.into_iter().for_each(|job| job.purge());
}

/// Gives the writer its next listing, once its last has left the spool.
pub fn follow(index: &Index, me: usize, disk: &mut Disk) -> Result<(), Trouble> {
    let (ended, printed) =
        (|| index.in_use().filter(|(_, job)| job.state == State::Ended), PRINTED.load(Acquire));
    let is_free = LOADED.load(Acquire) == printed && ended().all(|(_, job)| job.number != printed);
    let next =
        ended().min_by_key(|(_, job)| job.number).filter(|_| is_free && index.global() == Some(me));
    let (Some((slot, job)), Some(listing)) = (next, LISTING.get()) else { return Ok(()) };
    // SAFETY: the writer has finished with it.
    let Listing { first, last, length, lines } = unsafe { listing.get() };
    let output = disk.read(slot, Part::Output, job.output, lines)?;
    let (id, name, system) =
        (JobId(job.number), job.name, index.members[usize::from(job.system)].name);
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

pub fn serve() {
    let mut has_complained = false;
    loop {
        CALLED.clear();
        let (loaded, listing) = (LOADED.load(Acquire), LISTING.get().expect("IPL has opened it"));
        // SAFETY: it is the writer's while the two differ.
        match (loaded != PRINTED.load(Acquire)).then(|| print(unsafe { listing.get() })) {
            None => dispatch::wait_once(&CALLED, None),
            Some(true) => {
                has_complained = false;
                PRINTED.store(loaded, Release);
                call();
            }
            Some(false) => {
                if !core::mem::replace(&mut has_complained, true) {
                    wto!(Mount, "output waits in the spool for a printer at {PRINTER:04X}");
                }
                dispatch::sleep(Duration::from_secs(1));
            }
        }
    }
}

fn print(listing: &Listing) -> bool {
    let (Ok(printer), mut data) = (ios::allocate(PRINTER), [0; BLOCK]) else { return false };
    let body = listing.lines[..listing.length]
        .split(|&byte| byte == b'\n')
        .filter(|line| !line.is_empty());
    [listing.first.as_bytes()].into_iter().chain(body).chain([listing.last.as_bytes()]).all(
        |line| {
            let length = line.len().min(PRINT_LINE);
            data.iter_mut()
                .zip(line)
                .for_each(|(place, &byte)| *place = zarch::ebcdic::from_ascii(byte));
            printer.perform(Operation::Print { length }, &mut data).is_ok()
        },
    )
}
