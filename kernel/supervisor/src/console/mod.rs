//! The operator's console.
//!
//! Lines wait in two queues that need no lock. Whichever CPU gets the console's
//! lock moves them to and from the devices; no CPU ever spins for it.

pub mod copies;
mod line_mode;
mod transfer;
mod typewriter;

use crate::dispatch::{self, Ecb};
use crate::io::TYPEWRITER;
use crate::lock::{self, Held, Level, Mode, SpinLock};
use crate::psa::{self, psa};
use crate::recovery::Step;
use crate::signal::{self, ANSWER_TIME, Pendable};
use crate::{clock, cpu, disabled};
use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::AcqRel, Ordering::Relaxed};
pub(crate) use line_mode::note_service_signal;
use line_mode::{Installation, LineMode};
use logic::command::{self, Command, Vary};
use logic::cpus::Cpu;
use logic::line::Line;
use logic::line_queue::LineQueue;
pub use logic::message::Id;
use logic::tod::Patience;
use logic::wait::WaitCode;
use typewriter::Typewriter;
use zarch::control::Cr0;
use zarch::interruption;

const OUTPUT_LINES: usize = 128;
const INPUT_LINES: usize = 16;

static OUTPUT: LineQueue<OUTPUT_LINES> = LineQueue::new();
pub(crate) static INPUT: LineQueue<INPUT_LINES> = LineQueue::new();
pub(crate) static INPUT_READY: Ecb = Ecb::new();
static LINES_LOST: AtomicU32 = AtomicU32::new(0);
/// Someone found the lock held, and leaves its work to the holder.
static LOOK_AGAIN: AtomicBool = AtomicBool::new(false);

/// A tick has passed that the holder of the lock has yet to count.
static HAS_TICKED: AtomicBool = AtomicBool::new(false);

/// Output goes to the 3215 while it is online, and otherwise to line mode. Input is taken from both.
struct Devices {
    typewriter: Typewriter,
    line_mode: LineMode,
}

static DEVICES: SpinLock<Devices> = SpinLock::repaired_by(
    Level::IosUcb,
    Devices { typewriter: Typewriter::new(), line_mode: LineMode::absent() },
    Devices::repair,
);

/// Write to operator: `wto!(Online, "{cpu} is online")`. Any code may use it.
#[macro_export]
macro_rules! wto {
    ($id:ident, $($text:tt)*) => {
        $crate::console::write($crate::console::Id::$id, format_args!($($text)*))
    };
}

/// As [`wto!`], unless the step is done already: `wto_once!(step, Online, "{cpu} is online")`.
#[macro_export]
macro_rules! wto_once {
    ($step:expr, $id:ident, $($text:tt)*) => {
        $crate::console::write_once($step, $crate::console::Id::$id, format_args!($($text)*))
    };
}

pub fn write(id: Id, text: fmt::Arguments<'_>) {
    queue_message(id, text, None);
}

/// Writes a message once, however often the caller starts again: queueing it is what does `step`.
pub fn write_once(step: Step<'_>, id: Id, text: fmt::Arguments<'_>) {
    if !step.is_done() {
        queue_message(id, text, Some(step));
    }
}

fn queue_message(id: Id, text: fmt::Arguments<'_>, step: Option<Step<'_>>) {
    // A task waits for room, so that the rest is left for code that cannot wait.
    if psa::is_enabled()
        && psa().current().is_some_and(|tcb| tcb.is_task())
        && lock::held().is_empty()
    {
        dispatch::wait_until(ANSWER_TIME, || OUTPUT.in_use() < OUTPUT_LINES / 2);
    }
    let line = Line::format(format_args!("{} {text}", id.as_str()));
    let push = || {
        copies::offer(&line);
        match step {
            Some(step) => push_as(step, &OUTPUT, &line),
            None => OUTPUT.push(cpu::id(), &line),
        }
    };
    // The monitor writes too, and must not change the PSA of a logical CPU that is parked.
    let is_queued = if psa::is_enabled() { disabled(push) } else { push() };
    if !is_queued {
        LINES_LOST.fetch_add(1, Relaxed);
        if let Some(step) = step {
            step.mark_done();
        }
    }
    signal::pendable(cpu::physical(), Pendable::START_IO);
}

/// Adds a line to `queue` and does `step`, both at once. Returns false if the queue is full.
fn push_as<const CELLS: usize>(step: Step<'_>, queue: &LineQueue<CELLS>, line: &Line) -> bool {
    queue.push_by(cpu::id(), line, |state, filling, full| {
        step.swap(state, filling, full);
    })
}

/// For jobs, which leave most of the queue to the system.
pub fn await_room() {
    dispatch::wait_until(ANSWER_TIME, || OUTPUT.in_use() < OUTPUT_LINES / 4);
}

/// Opens the service processor's console. It tells of the machine on the way.
pub(crate) fn open_line_mode() -> Installation {
    DEVICES.obtain().line_mode.open()
}

/// Chooses the console, once the devices have been found.
pub(crate) fn open() {
    let mut devices = DEVICES.obtain();
    devices.typewriter.was_online = Some(TYPEWRITER.is_online());
    if !TYPEWRITER.is_present() && !devices.line_mode.is_present() {
        zarch::psw::halt(WaitCode::NoConsole as u16);
    }
}

pub fn has_line_mode() -> bool {
    // Whoever finds the lock held leaves its work to the holder.
    let is_present = DEVICES.obtain().line_mode.is_present();
    disabled(poll);
    is_present
}

/// After an interruption from either device, or a request to start output.
pub(crate) fn service() {
    poll();
    if INPUT.in_use() > 0 {
        dispatch::post(&INPUT_READY, 0);
    }
    copies::wake_driver();
    let lost = LINES_LOST.load(Relaxed);
    if lost > 0
        && OUTPUT.in_use() == 0
        && LINES_LOST.compare_exchange(lost, 0, AcqRel, Relaxed).is_ok()
    {
        wto!(MessagesLost, "{lost} messages were lost, because the console could not keep up");
    }
}

/// One CPU looks on each tick, in case an interruption died with the CPU that took it.
pub(crate) fn tick() {
    if cpu::online().first() == Some(cpu::id()) {
        HAS_TICKED.store(true, Relaxed);
        service();
    }
}

fn poll() {
    LOOK_AGAIN.swap(true, AcqRel);
    while !psa().held().contains(Held::IOSUCB)
        && LOOK_AGAIN.load(Relaxed)
        && let Ok(mut devices) = DEVICES.setlock(Mode::Conditional)
    {
        LOOK_AGAIN.swap(false, AcqRel);
        devices.advance();
    }
}

/// Works the console for a CPU that may stay disabled for a long time.
pub(crate) fn poll_disabled() {
    take_service_signal();
    poll();
}

fn take_service_signal() {
    // SAFETY: the callers are disabled.
    if let Some(signal) = unsafe { interruption::window(Cr0::SERVICE_SIGNAL) } {
        note_service_signal(signal);
    }
}

/// Waits until all lines so far are printed.
pub(crate) fn flush() {
    dispatch::wait_until(ANSWER_TIME, || OUTPUT.in_use() == 0);
}

/// Prints what is queued, without the lock and without interruptions.
///
/// # Safety
/// This must be the only CPU running, and be disabled.
pub(crate) unsafe fn drain() {
    // SAFETY: the caller's promise.
    let devices = unsafe { &mut *DEVICES.data() };
    devices.repair();
    let mut patience = Patience::new(ANSWER_TIME);
    while OUTPUT.oldest().is_some() && !patience.has_run_out(clock::hardware()) {
        // The fault may lie in external interruptions, so none is taken without need.
        if !TYPEWRITER.is_online() || devices.line_mode.is_writing() {
            take_service_signal();
        }
        devices.advance();
        zarch::diagnose::yield_host();
    }
}

/// Makes good what the abandoned work of `cpu` may have left undone outside the lock.
pub(crate) fn recover(cpu: Cpu) {
    OUTPUT.reclaim(cpu);
    copies::COPIES.reclaim(cpu);
    INPUT.reclaim(cpu);
    line_mode::note_possible_input();
}

/// Checks that no cell belongs to a CPU that has retired, and counts those in use.
pub(crate) fn verify() -> Result<usize, &'static str> {
    let is_leaked = |cpu| !cpu::online().contains(cpu) && cpu::has_retired(cpu);
    match OUTPUT.fillers().chain(copies::COPIES.fillers()).chain(INPUT.fillers()).any(is_leaked) {
        true => Err("a console line belongs to a CPU that has retired"),
        false => Ok(OUTPUT.in_use()),
    }
}

/// Takes a line, in EBCDIC, from any console, unless `step` shows that it has been taken.
/// The caller holds the consoles' lock, so commands appear in the order of their serials.
fn accept(text: &[u8], step: Step<'_>) {
    if step.is_done() {
        return;
    }
    let line: Line = text.iter().copied().map(zarch::ebcdic::to_ascii).collect();
    // The task that runs commands may be stuck behind the very CPU that is named.
    if let Ok(Command::Vary(cpu, Vary::Force)) = command::parse(line.as_bytes()) {
        cpu::order_removal(cpu);
    }
    if !push_as(step, &INPUT, &line) {
        wto_once!(
            step,
            CommandFailed,
            "{INPUT_LINES} commands are waiting, so this one is refused; enter it again later"
        );
    }
}

/// As [`accept`], for a console that has a task of its own.
pub fn accept_from_task(text: &[u8], step: Step<'_>) {
    let devices = DEVICES.obtain();
    accept(text, step);
    drop(devices);
    disabled(service);
}

fn to_ebcdic(line: &Line) -> Line {
    line.as_bytes().iter().copied().map(zarch::ebcdic::from_ascii).collect()
}

impl Devices {
    fn advance(&mut self) {
        if HAS_TICKED.load(Relaxed) {
            HAS_TICKED.store(false, Relaxed);
            self.typewriter.tick();
        }
        let is_online = TYPEWRITER.is_online();
        match (self.typewriter.was_online.replace(is_online), is_online) {
            (Some(false), true) => {
                wto!(ConsoleSwitched, "messages now go to the 3215 at {TYPEWRITER}")
            }
            (Some(true), false) => {
                wto!(ConsoleSwitched, "messages now go to the service processor's console")
            }
            _ => {}
        }
        // A line stays in the queue until it is printed, and only one console has it in hand.
        self.typewriter.advance(!self.line_mode.is_writing());
        self.line_mode.advance(!is_online && !self.typewriter.is_writing());
    }

    fn repair(&mut self) {
        self.line_mode.assume_not_started();
    }
}
