//! The operator's console: a 3215 typewriter, or else the service processor's line-mode console.
//!
//! Any code may write a message, with [`wto!`](crate::wto): a handler, the holder of any lock, or
//! the monitor. So writing must never wait for a lock. Lines go into a queue that needs none, and
//! commands come back in another.
//!
//! The devices themselves are under a lock, for which only a task ever spins. Any other code that
//! finds it held leaves a note, and the holder does that work too.

pub mod copies;
mod line_mode;
mod transfer;
mod typewriter;

use crate::dispatch::{self, Ecb};
use crate::io::TYPEWRITER;
use crate::lock::{Held, Level, Mode, SpinLock};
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

/// Messages that have yet to be printed.
static OUTPUT: LineQueue<OUTPUT_LINES> = LineQueue::new();
/// Commands that have been typed and have yet to end.
pub(crate) static INPUT: LineQueue<INPUT_LINES> = LineQueue::new();
/// Posted when there is a command, to wake the master task.
pub(crate) static INPUT_READY: Ecb = Ecb::new();
/// How many messages have found the queue full, and have not yet been owned up to.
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

/// There is nothing to repair: each console's [`transfer`] shows how far it has got.
static DEVICES: SpinLock<Devices> = SpinLock::repaired_by(
    Level::IosUcb,
    Devices { typewriter: Typewriter::new(), line_mode: LineMode::absent() },
    |_| {},
);

/// Write to operator (WTO), which is VS2's `printf`: `wto!(Online, "{cpu} is online")`. The first
/// argument names the message's [`Id`](crate::console::Id). Any code may use it.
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

/// Queues a message. This is what [`wto!`](crate::wto) calls.
pub fn write(id: Id, text: fmt::Arguments<'_>) {
    queue_message(id, text, None);
}

/// Writes a message once, however often the caller starts again: queueing it is what does `step`.
/// It is once too if several tasks have the same news, and share the step.
pub fn write_once(step: Step<'_>, id: Id, text: fmt::Arguments<'_>) {
    if !step.is_done() {
        queue_message(id, text, Some(step));
    }
}

fn queue_message(id: Id, text: fmt::Arguments<'_>, step: Option<Step<'_>>) {
    // A task waits for room, so that the rest is left for code that cannot wait.
    if dispatch::may_wait() {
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
    // This CPU signals itself, and so starts the output as soon as it is enabled.
    signal::pendable(cpu::physical(), Pendable::START_IO);
}

/// Adds a line to `queue` and does `step`, both at once. Returns false if the queue is full.
#[inline(always)] // so that a test can tell a message from a command
fn push_as<const CELLS: usize>(step: Step<'_>, queue: &LineQueue<CELLS>, line: &Line) -> bool {
    queue.push_by(cpu::id(), line, |state, full| {
        // Another task may have done the step since the caller looked.
        step.store_once(state, full)
    })
}

/// Waits, for at most ten seconds, until the queue is mostly empty. A job's output does so, to
/// leave room for the system's messages.
pub fn await_room() {
    dispatch::wait_until(ANSWER_TIME, || OUTPUT.in_use() < OUTPUT_LINES / 4);
}

/// Opens the service processor's console, and returns what the service processor says of the
/// machine.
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

/// Whether the machine has the service processor's console.
pub fn has_line_mode() -> bool {
    let is_present = DEVICES.obtain().line_mode.is_present();
    // Another CPU may have found the lock held just now, and left its work to this one.
    disabled(poll);
    is_present
}

/// Moves lines to and from the devices, and wakes whoever waits for one. It is called after an
/// interruption from a console, and after a message has been queued.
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

/// Serves the console on each tick of one CPU, in case an interruption has died with the CPU that
/// took it.
pub(crate) fn tick() {
    if cpu::online().first() == Some(cpu::id()) {
        HAS_TICKED.store(true, Relaxed);
        service();
    }
}

/// Advances both devices, or leaves that to the CPU that holds their lock.
fn poll() {
    LOOK_AGAIN.swap(true, AcqRel);
    // A CPU may hold only one lock of a class, and a disk's queue is of this class too.
    while !psa().held().contains(Held::IOSUCB)
        && LOOK_AGAIN.load(Relaxed)
        && let Ok(mut devices) = DEVICES.setlock(Mode::Conditional)
    {
        LOOK_AGAIN.swap(false, AcqRel);
        devices.advance();
    }
}

/// Serves the devices from a CPU that takes no interruptions, because it is spinning.
pub(crate) fn poll_disabled() {
    take_service_signal();
    poll();
}

/// Opens a window for the service processor's interruption alone.
fn take_service_signal() {
    // SAFETY: the callers are disabled.
    if let Some(signal) = unsafe { interruption::window(Cr0::SERVICE_SIGNAL) } {
        note_service_signal(signal);
    }
}

/// Waits, for at most ten seconds, until all lines so far are printed.
pub(crate) fn flush() {
    dispatch::wait_until(ANSWER_TIME, || OUTPUT.in_use() == 0);
}

/// Prints what is queued, without the lock and without interruptions.
///
/// # Safety
/// This must be the only CPU running, and be disabled.
pub(crate) unsafe fn drain() {
    // SAFETY: no other CPU is running, so nobody else can use the data, whoever holds the lock.
    let devices = unsafe { &mut *DEVICES.data() };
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

/// After an error on `cpu`: frees the cells of the queues that it was filling, and looks again for
/// input that it may have been told of.
pub(crate) fn recover(cpu: Cpu) {
    OUTPUT.reclaim(cpu);
    copies::COPIES.reclaim(cpu);
    INPUT.reclaim(cpu);
    line_mode::note_possible_input();
}

/// Checks that no cell belongs to a CPU that has retired.
pub(crate) fn verify() -> Result<(), &'static str> {
    let is_leaked = |cpu| !cpu::online().contains(cpu) && cpu::has_retired(cpu);
    let mut fillers = OUTPUT.fillers().chain(copies::COPIES.fillers()).chain(INPUT.fillers());
    if fillers.any(is_leaked) {
        return Err("a console line belongs to a CPU that has retired");
    }
    Ok(())
}

/// Takes a line, in EBCDIC, from any console, unless `step` shows that it has been taken.
/// The caller holds the consoles' lock, so commands appear in the order of their serials.
fn accept(text: &[u8], step: Step<'_>) {
    if step.is_done() {
        return;
    }
    let line: Line = text.iter().copied().map(zarch::ebcdic::to_ascii).collect();
    // FORCE is begun at once, as the task that runs commands may be stuck behind the very CPU that is named.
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
    /// Does all that can be done without waiting.
    fn advance(&mut self) {
        if HAS_TICKED.load(Relaxed) {
            HAS_TICKED.store(false, Relaxed);
            self.typewriter.tick();
        }
        let is_online = TYPEWRITER.is_online();
        let was_online = self.typewriter.was_online.replace(is_online);
        match (was_online, is_online) {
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
}
