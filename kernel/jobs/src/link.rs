//! The task that carries the jobs' [streams](crate::streams) and [folders](crate::file_store) to and from the
//! launcher, as pieces on cards. [`upper_logic::link`] has their format. The operator sees the task as LINK.
//!
//! A read waits at the reader, and ends when the launcher sends input. A write to the
//! punch lasts as long as the launcher takes to pass on the last one. So either device may be busy
//! for any length of time, and neither is ever cleared.
//!
//! If its CPU dies, the task starts again and knows nothing. It then delivers the piece in its
//! buffer again, and sends again whatever it has not noted as sent. The offsets make both harmless.

use crate::alert::alert_job;
use crate::buffers::Streams;
use crate::deck::Refused;
use crate::host::{has_stream_link, link_carries, stops};
use crate::id::JobId;
use crate::orders::{self, OrderBox};
use crate::phase::Phase;
use crate::table::{self, JOBS, Job};
use core::convert::Infallible;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};
use core::time::Duration;
use ios::{Device, Fault, LINK_PUNCH, LINK_READER};
use logic::abend::Abend;
use logic::dispatch::Refusal;
use logic::name::Name;
use logic::tod::MICROSECOND;
use supervisor::dispatch::{self, Work};
use supervisor::io::Activity;
use supervisor::{clock, storage, wto};
use upper_logic::debug::{Order, Stops};
use upper_logic::job::{CARD, Ending, MAX_JOBS};
use upper_logic::link::{Carries, Header, Kind, Left, MOST_BYTES, MOST_CARDS, Stream};
use zarch::channel::Ccw;
use zarch::dat::PAGE;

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
    let has_orders = stops() != Stops::Never;
    if link_carries() == Carries::Nothing {
        return;
    }
    let both = storage::reserve(2, || Cards { ccws: [Ccw::NONE; _], cards: [[0; _]; _] });
    for (Cards { ccws, cards }, command) in both.iter_mut().zip([READ, PUNCH]) {
        for (n, card) in cards.iter().enumerate() {
            ccws[n] = Ccw::new(command, card).chained(n + 1 < MOST_CARDS);
        }
    }
    if has_orders {
        orders::open();
    }
    CARDS.store(both.as_mut_ptr().cast(), Release);
}

/// Starts the link's task, if the link carries streams.
pub fn start_link() {
    if has_stream_link() {
        start().expect("IPL leaves room for the link");
    }
}

/// Where the link carries only folders, its task starts with the first job that has one.
pub(crate) fn start_for_folder() -> Result<(), Refused> {
    if link_carries() == Carries::Nothing {
        return Err(Refused::NoLink);
    }
    start().map_err(Refused::Task)
}

fn start() -> Result<(), Refusal> {
    if !dispatch::is_active(NAME) {
        Work::task(NAME).job(NAME, PRIORITY).restartable().schedule(serve)?;
    }
    Ok(())
}

/// Tells the task that `job` has output to send, if it has.
pub(crate) fn wake_if_due(job: &Job) {
    let has_output = sendable(job, Stream::Output) + sendable(job, Stream::Error) > 0;
    // A swap that changes nothing, so that the task either sees the output, or is seen not to look.
    if has_output && WILL_LOOK.compare_exchange(true, true, AcqRel, Acquire).is_err() {
        LINK_PUNCH.wake_driver();
    }
}

/// How many bytes of an output `stream` may go out: those that no rollback can take back.
fn sendable(job: &Job, stream: Stream) -> usize {
    let streams = &job.streams;
    let is_final = !job.checkpoints.is_on() || streams.is_closing.load(Acquire);
    if is_final { streams.length(stream) } else { streams.released(stream) }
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
    // No program may go on without its streams or its folder, nor one that starts later.
    loop {
        for job in table::running().filter(|job| job.uses_link() || job.stop.is_stopped()) {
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
            reading = read_on(reading)?;
        }
        let mut until = None;
        if LINK_PUNCH.look()? == Activity::Idle {
            until = punch.go_on()?;
        }
        if reading.is_none() && is_input_due() && LINK_READER.look()? == Activity::Idle {
            continue;
        }
        // Each device interrupts when it is idle again, also if it has not taken its program.
        dispatch::await_notification(until);
    }
}

/// Whether a read is to be waiting. At the console the operator may reset the machine, which must not
/// have to wait for one. So there it is started only for a piece that has been asked for.
fn is_input_due() -> bool {
    has_stream_link() || JOBS.iter().any(|job| job.files.folder.awaits_piece())
}

/// For a reader that is idle: delivers what the `last` read has brought, and starts another if one is due.
fn read_on(last: Option<Started>) -> Result<Option<Started>, Fault> {
    if let Some(last) = last {
        last.has_run(&LINK_READER)?;
    }
    // SAFETY: the link is on, only this task uses the cards, and the reader is idle.
    let incoming = unsafe { &(*CARDS.load(Acquire))[0] };
    deliver(incoming.cards.as_flattened());
    is_input_due().then(|| Started::on(&LINK_READER, incoming)).transpose()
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
            let header = fill(outgoing, job, header);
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
    let bytes = &piece[Header::BYTES..][..header.length];
    if header.kind == Kind::Folder {
        return load_folder(job, header.offset as u32, bytes);
    }
    if header.kind == Kind::Order {
        return pass_on_order(job, header.offset, bytes);
    }
    let streams = &job.streams;
    let is_wanted = streams.wanted.load(Acquire) == header.offset + 1
        && streams.waiting(Stream::Input).end == header.offset;
    if is_wanted {
        if bytes.is_empty() {
            streams.has_input_ended.store(true, Release);
        } else if let Err(fault) = streams.put(job.space(), Stream::Input, bytes) {
            job.end(job.id(), Ending::Abended(fault.code));
        }
    }
    streams.wake(Stream::Input);
}

/// The same for a piece of a folder. The launcher sends an empty one if it has no folder for the job.
fn load_folder(job: &Job, offset: u32, bytes: &[u8]) {
    let files = &job.files;
    if !files.folder.is_loading() || offset != files.folder.loaded.load(Acquire) {
        return;
    }
    let mut pages = bytes.chunks(PAGE).zip((offset..).step_by(PAGE));
    let is_stored = pages.all(|(page, offset)| {
        files.address_of(offset).is_some_and(|to| job.space().store_aside(to, page).is_ok())
    });
    if is_stored && !bytes.is_empty() {
        files.folder.loaded.store(offset + bytes.len() as u32, Release);
    } else {
        job.end(job.id(), Ending::Abended(Abend::STREAM_FAILED));
    }
}

/// Carries out the launcher's order with this `number`, or has the job do so. It is harmless to repeat.
fn pass_on_order(job: &Job, number: u64, bytes: &[u8]) {
    let (Some(order), Some(orders)) = (Order::parse(bytes), OrderBox::get()) else { return };
    match order {
        Order::Stop if job.stop.is_stopped() => return,
        Order::Stop => job.want_stop(),
        Order::GoOn { stop, alone } => job.stop.go_on(stop, alone),
        _ => {
            orders.put(job.id(), number, bytes);
            if let Phase::Committing(leader) = job.checkpoints.phase() {
                dispatch::notify(leader);
            }
            return;
        }
    }
    if job.ending().is_none() {
        alert_job(job.id().name(), job.claim.priority());
    }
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
    let piece = |kind, offset, length| Some(Header { kind, job: job.id().0, offset, length });
    for stream in [Stream::Output, Stream::Error] {
        let length = sendable(job, stream).min(MOST_BYTES);
        if length > 0 {
            return piece(Kind::Bytes(stream), streams.waiting(stream).start, length);
        }
    }
    let stop = job.stop.begun.load(Acquire);
    if stop > job.stop.told.load(Acquire) {
        return piece(Kind::Stopped, stop, 0);
    }
    if let Some((number, answer)) = OrderBox::get().and_then(|orders| orders.answer(job.id())) {
        return piece(Kind::Order, number, answer.len());
    }
    let folder = &job.files.folder;
    if is_closing && folder.is_open.load(Acquire) {
        let left = if job.files.is_whole() { Left::Whole } else { Left::MidCall };
        match job.files.next_change() {
            Some(change) => piece(Kind::Folder, change.start.into(), change.len()),
            None => piece(Kind::FolderEnd(left), 0, 0),
        }
    } else if is_closing {
        piece(Kind::End, 0, 0)
    } else if folder.is_loading() && !folder.awaits_piece() {
        piece(Kind::FolderRequest, folder.loaded.load(Acquire).into(), 0)
    } else if wanted > streams.requested.load(Acquire) {
        piece(Kind::Request, wanted - 1, 0)
    } else {
        None
    }
}

/// Puts the piece that is `asked` for on the cards, and makes their program end with its last.
/// Returns what is to be noted as sent: the same, or the folder's end if its pages cannot be read.
fn fill(Cards { ccws, cards }: &mut Cards, job: &Job, asked: Header) -> Header {
    let mut header = asked;
    let (start, rest) = cards.as_flattened_mut().split_at_mut(Header::BYTES);
    if let Kind::Bytes(stream) = header.kind
        && let Err(fault) = job.streams.peek(job.space(), stream, &mut rest[..header.length])
    {
        // The bytes have gone with the paging volume. The job's abend tells of that.
        job.end(job.id(), Ending::Abended(fault.code));
        header.length = 0;
    }
    if header.kind == Kind::Folder {
        let offsets = (header.offset as u32..).step_by(PAGE);
        let is_fetched =
            rest[..header.length].chunks_mut(PAGE).zip(offsets).all(|(page, offset)| {
                let from = job.files.address_of(offset);
                from.is_some_and(|from| job.space().fetch_as_kernel(from, page).is_ok())
            });
        if !is_fetched {
            header = Header { kind: Kind::FolderEnd(Left::Unreadable), length: 0, ..header };
        }
    }
    if header.kind == Kind::Order
        && let Some((_, answer)) = OrderBox::get().and_then(|orders| orders.answer(job.id()))
    {
        rest[..answer.len()].copy_from_slice(answer);
    }
    start.copy_from_slice(&header.to_bytes());

    // The CCWs are chained but for one, wherever the last piece has ended.
    let last = header.cards() - 1;
    for ccw in &mut ccws[..last] {
        *ccw = ccw.chained(true);
    }
    ccws[last] = ccws[last].chained(false);
    if header.kind == asked.kind { asked } else { header }
}

/// Notes that the piece with `header` is with the launcher. A job that has streams cannot have gone,
/// as it waits for its last piece.
fn note_as_sent(header: Header) {
    let Some(job) = JobId(header.job).job() else { return };
    let streams = &job.streams;
    match header.kind {
        Kind::Bytes(stream) => {
            streams.take_up_to(stream, header.offset + header.length as u64);
            streams.wake(stream);
        }
        Kind::Request => streams.requested.store(header.offset + 1, Release),
        Kind::FolderRequest => job.files.folder.requested.store(header.offset as u32 + 1, Release),
        Kind::Folder => {
            job.files.folder.saved.store(header.offset as u32 + header.length as u32, Release)
        }
        Kind::FolderEnd(_) => job.files.folder.is_open.store(false, Release),
        Kind::Stopped => job.stop.told.store(header.offset, Release),
        Kind::Order => {
            OrderBox::get().into_iter().for_each(|it| it.sent.store(header.offset, Release))
        }
        Kind::End => {
            streams.reset();
            streams.is_closing.store(false, Release);
        }
    }
}
