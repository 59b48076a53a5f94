//! The task that carries the jobs' [streams](crate::streams) to and from the launcher, as pieces on
//! cards. [`upper_logic::link`] has their format. The operator sees the task as LINK.
//!
//! A read is always waiting at the reader, and ends when the launcher sends input. A write to the
//! punch lasts as long as the launcher takes to pass on the last one. So either device may be busy
//! for any length of time, and neither is ever cleared.
//!
//! If its CPU dies, the task starts again and knows nothing. It then delivers the piece in its
//! buffer again, and sends again whatever it has not noted as sent. The offsets make both harmless.

use crate::host::host_note;
use crate::streams::Streams;
use crate::table::{JOBS, Job};
use crate::{JobId, table};
use core::convert::Infallible;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};
use core::time::Duration;
use ios::{Device, Fault, LINK_PUNCH, LINK_READER};
use logic::abend::Abend;
use logic::name::Name;
use logic::tod::MICROSECOND;
use supervisor::dispatch::{self, Work};
use supervisor::io::Activity;
use supervisor::{clock, storage, wto};
use upper_logic::job::{CARD, Ending, MAX_JOBS};
use upper_logic::link::{Header, Kind, MOST_BYTES, MOST_CARDS, Stream};
use zarch::channel::Ccw;

const NAME: Name = Name::new("LINK");
const PRIORITY: u8 = 12;
/// After a short piece, the punch rests for so long. A job that writes line after line then has many
/// sent at once, and a prompt that comes after a silence is still sent at once.
const REST: u64 = 2000 * MICROSECOND;
// The channel commands, each for one card.
const PUNCH: u8 = 0x01;
const READ: u8 = 0x02;

/// A channel program, with one CCW (channel command word) for each card, and room for the cards.
struct Cards {
    ccws: [Ccw; MOST_CARDS],
    cards: [[u8; CARD]; MOST_CARDS],
}

/// The cards of the reader and of the punch. It is null on a machine with no link.
static CARDS: AtomicPtr<[Cards; 2]> = AtomicPtr::new(core::ptr::null_mut());
/// The task will soon look for output by itself, so a job that only writes need not wake it.
static WILL_LOOK: AtomicBool = AtomicBool::new(false);
/// Some job waits for the task, which is therefore not to [rest](REST).
static IS_AWAITED: AtomicBool = AtomicBool::new(false);
/// One of the devices has failed, for good.
static HAS_FAILED: AtomicBool = AtomicBool::new(false);

/// Sets aside the cards, if the machine has the link. For IPL.
pub(crate) fn open() {
    if !host_note().has_link {
        return;
    }
    let both = storage::reserve(2, || Cards { ccws: [Ccw::NONE; _], cards: [[0; _]; _] });
    for (Cards { ccws, cards }, command) in both.iter_mut().zip([READ, PUNCH]) {
        for (n, card) in cards.iter().enumerate() {
            ccws[n] = Ccw::new(command, card).chained(n + 1 < MOST_CARDS);
        }
    }
    CARDS.store(both.as_mut_ptr().cast(), Release);
}

/// Whether the machine has the link.
pub(crate) fn is_on() -> bool {
    !CARDS.load(Acquire).is_null()
}

/// Starts the link's task, if there is a link, unless the task is running.
pub fn start_link() {
    if is_on() && !dispatch::is_active(NAME) {
        let task = Work::task(NAME).job(NAME, PRIORITY).restartable();
        task.schedule(serve).expect("IPL leaves room for the link");
    }
}

/// Tells the task that some job has output. The caller has just said so by a swap.
pub(crate) fn wake() {
    if !WILL_LOOK.load(Acquire) {
        LINK_PUNCH.wake_driver();
    }
}

/// Tells the task that some job cannot go on until what it has is sent.
pub(crate) fn hurry() {
    IS_AWAITED.store(true, Release);
    LINK_PUNCH.wake_driver();
}

/// Has the rest of a job's output sent, and then the news of its end. Waits until they have been.
pub(crate) fn close(streams: &Streams) {
    streams.is_closing.store(true, Release);
    hurry();
    // This lasts as long as the launcher's own reader takes. If the launcher ends, so does the machine.
    let is_closed = || !streams.is_closing.load(Acquire) || HAS_FAILED.load(Acquire);
    while !dispatch::wait_until(Duration::from_secs(1), is_closed) {}
}

/// The whole of the task. It starts again from here if its CPU dies.
fn serve() {
    LINK_READER.drive();
    LINK_PUNCH.drive();
    if !HAS_FAILED.load(Acquire) {
        let Err(why) = carry_pieces();
        wto!(DeviceFailed, "the link to the launcher has failed: {why}");
        HAS_FAILED.store(true, Release);
    }
    // No program may go on without its streams, nor one that starts later.
    loop {
        for job in table::running().filter(|job| job.is_linux()) {
            job.end(job.id(), Ending::Abended(Abend::STREAM_FAILED));
        }
        dispatch::sleep(Duration::from_millis(100));
    }
}

/// A channel program that the task has started.
#[derive(Clone, Copy)]
struct Started {
    token: u64,
}

impl Started {
    /// Starts the program of `cards` on `device`, which is idle.
    fn on(device: &Device, cards: &Cards) -> Result<Self, Fault> {
        let token = ios::token();
        // SAFETY: the cards are set aside for good, and are left alone while the device is busy.
        unsafe { device.start(cards.ccws.as_ptr(), 0, token)? };
        Ok(Self { token })
    }

    /// For a device that is idle again: whether the program has run. One that has met other status
    /// at its start has not.
    fn has_run(self, device: &Device) -> Result<bool, Fault> {
        match device.status_of(self.token) {
            Some(status) if !status.is_clean() => Err(Fault::PermanentError),
            status => Ok(status.is_some()),
        }
    }
}

/// Keeps both devices at work, until one fails.
fn carry_pieces() -> Result<Infallible, Fault> {
    let mut reading = None;
    let mut punch = Punch { busy_with: None, rests_until: 0, turn: 0 };
    loop {
        if LINK_READER.look()? == Activity::Idle {
            reading = Some(read_on(reading)?);
        }
        let mut until = None;
        if LINK_PUNCH.look()? == Activity::Idle {
            until = punch.go_on()?;
        }
        // Each device interrupts when it is idle again, also if it has not taken its program.
        dispatch::await_notification(until);
    }
}

/// For a reader that is idle: delivers what the `last` read has brought, and starts another.
fn read_on(last: Option<Started>) -> Result<Started, Fault> {
    if let Some(last) = last {
        last.has_run(&LINK_READER)?;
    }
    // SAFETY: the link is on, only this task uses the cards, and the reader is idle.
    let incoming = unsafe { &(*CARDS.load(Acquire))[0] };
    deliver(incoming.cards.as_flattened());
    Started::on(&LINK_READER, incoming)
}

/// What the task knows of the punch.
struct Punch {
    busy_with: Option<(Started, Header)>,
    rests_until: u64,
    /// The index of the job whose piece was the last.
    turn: usize,
}

impl Punch {
    /// For a punch that is idle: notes what it has sent, and starts the next piece if one is due.
    /// Returns when to call this again, if the punch is resting.
    fn go_on(&mut self) -> Result<Option<u64>, Fault> {
        if let Some((started, header)) = self.busy_with.take()
            && started.has_run(&LINK_PUNCH)?
        {
            note_as_sent(header);
            let is_short = (1..MOST_BYTES / 2).contains(&header.length);
            self.rests_until = if is_short { clock::steady() + REST } else { 0 };
        }
        let is_awaited = IS_AWAITED.swap(false, AcqRel);
        if !is_awaited && clock::steady() < self.rests_until {
            return Ok(Some(self.rests_until));
        }

        // A swap, so that a job either sees this, or has its bytes seen below.
        WILL_LOOK.swap(false, AcqRel);
        if let Some((job, header)) = next_piece(&mut self.turn) {
            // SAFETY: the link is on, only this task uses the cards, and the punch is idle.
            let outgoing = unsafe { &mut (*CARDS.load(Acquire))[1] };
            WILL_LOOK.store(true, Release);
            fill(outgoing, job, header);
            self.busy_with = Some((Started::on(&LINK_PUNCH, outgoing)?, header));
            // A job that asks for input or ends has its output sent first, and waits for the next piece.
            let Streams { wanted, requested, is_closing, .. } = &job.streams;
            if is_closing.load(Acquire) || wanted.load(Acquire) > requested.load(Acquire) {
                IS_AWAITED.store(true, Release);
            }
        }
        Ok(None)
    }
}

/// Gives a piece of input to its job, if that is still waiting for just this piece.
fn deliver(piece: &[u8]) {
    let Some(header) = Header::parse(piece) else { return };
    let Some(job) = JobId(header.job).job() else { return };
    let streams = &job.streams;
    let is_wanted = streams.wanted.load(Acquire) == header.offset + 1
        && streams.waiting(Stream::Input).end == header.offset
        && job.restarts.load(Acquire) == header.run.into();
    if is_wanted {
        let bytes = &piece[Header::BYTES..][..header.length];
        if bytes.is_empty() {
            streams.has_input_ended.store(true, Release);
        } else if let Err(fault) = streams.put(job.space(), Stream::Input, bytes) {
            job.end(job.id(), Ending::Abended(fault.code));
        }
    }
    streams.wake(Stream::Input);
}

/// Chooses what to send. The jobs have their `turn`s in a circle, so that none can keep out another.
fn next_piece(turn: &mut usize) -> Option<(&'static Job, Header)> {
    for _ in 0..MAX_JOBS {
        *turn = (*turn + 1) % MAX_JOBS;
        let job = &JOBS[*turn];
        if !job.is_free()
            && let Some(header) = piece_of(job)
        {
            return Some((job, header));
        }
    }
    None
}

/// What `job` has to send. Its output comes first, so that a prompt is seen before input is asked for.
fn piece_of(job: &Job) -> Option<Header> {
    let streams = &job.streams;
    // These are read first. All that the job wrote before it set them is then found below.
    let is_closing = streams.is_closing.load(Acquire);
    let wanted = streams.wanted.load(Acquire);
    let piece = |kind, offset, length| {
        let run = job.restarts.load(Acquire) as u8;
        Some(Header { kind, job: job.id().0, run, offset, length })
    };
    for stream in [Stream::Output, Stream::Error] {
        let length = streams.length(stream).min(MOST_BYTES);
        if length > 0 {
            return piece(Kind::Bytes(stream), streams.waiting(stream).start, length);
        }
    }
    if is_closing {
        piece(Kind::End, 0, 0)
    } else if wanted > streams.requested.load(Acquire) {
        piece(Kind::Request, wanted - 1, 0)
    } else {
        None
    }
}

/// Puts the piece that has `header` on the cards, and makes their program end with its last.
fn fill(Cards { ccws, cards }: &mut Cards, job: &Job, mut header: Header) {
    let (start, rest) = cards.as_flattened_mut().split_at_mut(Header::BYTES);
    if let Kind::Bytes(stream) = header.kind
        && let Err(fault) = job.streams.peek(job.space(), stream, &mut rest[..header.length])
    {
        // The bytes have gone with the paging volume. The job's abend tells of that.
        job.end(job.id(), Ending::Abended(fault.code));
        header.length = 0;
    }
    start.copy_from_slice(&header.to_bytes());

    // The CCWs are chained but for one, wherever the last piece has ended.
    let last = header.cards() - 1;
    for ccw in &mut ccws[..last] {
        *ccw = ccw.chained(true);
    }
    ccws[last] = ccws[last].chained(false);
}

/// Notes that the piece with `header` is with the launcher. Its job cannot have gone, as that waits
/// for the last piece.
fn note_as_sent(header: Header) {
    let Some(job) = JobId(header.job).job() else { return };
    let streams = &job.streams;
    match header.kind {
        Kind::Bytes(stream) => {
            streams.take_up_to(stream, header.offset + header.length as u64);
            streams.wake(stream);
        }
        Kind::Request => streams.requested.store(header.offset + 1, Release),
        Kind::End => {
            streams.reset();
            streams.is_closing.store(false, Release);
        }
    }
}
