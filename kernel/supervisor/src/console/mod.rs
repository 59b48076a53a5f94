//! The operator's console: a 3215 typewriter, or else the service processor's line-mode console.
//!
//! This moves lines between those devices and the [`message_queue`](crate::message_queue).
//!
//! The devices are under a lock, for which only a task ever spins. Any other code that
//! finds it held leaves a note, and the holder does that work too.

mod line_mode;
mod transfer;
mod typewriter;

use crate::dispatch::{self, Ecb};
use crate::io::{self, TYPEWRITER};
use crate::lock::{Held, Level, Mode, SpinLock};
use crate::message::push_as;
use crate::message_queue::{COPIES, INPUT, INPUT_LINES, LINES_LOST, OUTPUT};
use crate::psa::psa;
use crate::recovery::Step;
use crate::signal::ANSWER_TIME;
use crate::{clock, cpu, disabled, wto, wto_once};
use core::sync::atomic::{AtomicBool, Ordering::AcqRel, Ordering::Relaxed};
pub(crate) use line_mode::note_service_signal;
use line_mode::{Installation, LineMode};
use logic::command::{self, Command, Vary};
use logic::line::Line;
use logic::tod::Patience;
use logic::wait::WaitCode;
use typewriter::Typewriter;
use zarch::control::Cr0;
use zarch::interruption;

/// Posted when there is a command, to wake the master task.
pub(crate) static INPUT_READY: Ecb = Ecb::new();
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
    if COPIES.in_use() > 0
        && let Some(display) = io::display()
    {
        display.wake_driver();
    }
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

/// Checks that no cell belongs to a CPU that has retired.
pub(crate) fn verify() -> Result<(), &'static str> {
    let is_leaked = |cpu| !cpu::online().contains(cpu) && cpu::has_retired(cpu);
    let mut fillers = OUTPUT.fillers().chain(COPIES.fillers()).chain(INPUT.fillers());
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
    let line: Line = text.iter().copied().map(logic::ebcdic::to_ascii).collect();
    // FORCE is begun at once. The task that runs commands may be stuck behind the CPU that it names.
    if let Ok(Command::Vary(cpu, Vary::Force)) = command::parse(line.as_bytes()) {
        cpu::fence::order_removal(cpu);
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
    line.as_bytes().iter().copied().map(logic::ebcdic::from_ascii).collect()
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
