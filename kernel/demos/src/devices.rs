//! DEMO CLEARIO, PATHS and SWAP: I/O goes on while devices fail and change.

use crate::kit::{LIMIT, Options, Report, Shared, judge, outcome, start, task, told};
use crate::{check, part, say};
use core::time::Duration;
use logic::command::Vary;
use logic::cpus::CpuSet;
use nucleus::dispatch::{self, Task};
use nucleus::io::{self, Allocation, fault};
use nucleus::operator::Outcome;
use nucleus::{clock, cpu};
use upper_logic::disk::BLOCK;
use upper_logic::io::{Operation, Trouble};

// The device numbers of the launcher's scratch volumes:
const DISK: u16 = 0x130;
const SECOND_PATH: u16 = 0x230;
const SPARE_DRIVE: u16 = 0x131;
const OTHER_DISK: u16 = 0x132;

/// How many blocks a writer uses, round and round.
const RING: u32 = 16;
/// Longer than the missing-interruption handler needs.
const STALL: Duration = Duration::from_secs(5);

/// A task that writes numbered blocks, and reads an earlier one back after each.
struct Writer {
    written: Shared,
    wrong: Shared,
    is_to_stop: Shared,
}

static WRITERS: [Writer; 2] =
    [const { Writer { written: Shared::new(), wrong: Shared::new(), is_to_stop: Shared::new() } };
        _];

impl Writer {
    fn start(&'static self, disk: Allocation) -> Task {
        self.written.set(0);
        self.wrong.set(0);
        self.is_to_stop.set(0);
        let run = clock::hardware();
        start(task("WRITER").restartable(), move || {
            while self.is_to_stop.get() == 0 {
                let is_right = self.write_and_check(disk, run) == Ok(true);
                self.wrong.add(u64::from(!is_right));
                dispatch::sleep(Duration::from_micros(200));
            }
        })
    }

    /// Writes the next block, reads the oldest back, and tells whether that is right. `run` makes
    /// the blocks differ from those of any earlier demo.
    fn write_and_check(&self, disk: Allocation, run: u64) -> Result<bool, Trouble> {
        let contents = |number: u64| [(run + number).to_be_bytes(); BLOCK / 8];
        let number = self.written.get();
        let mut data = [0; BLOCK];
        data.copy_from_slice(contents(number).as_flattened());
        disk.perform(Operation::Write { block: number as u32 % RING }, &mut data)?;
        self.written.set(number + 1);
        let earlier = number.saturating_sub(u64::from(RING) - 1);
        disk.perform(Operation::Read { block: earlier as u32 % RING }, &mut data)?;
        Ok(data == contents(earlier).as_flattened())
    }

    /// Waits until it has been twice round its blocks. Returns false if one takes longer than
    /// `pause`.
    fn goes_on(&self, pause: Duration) -> bool {
        (0..2 * RING).all(|_| {
            let before = self.written.get();
            dispatch::wait_until(pause, || self.written.get() > before)
        })
    }

    /// Stops the writer's task, and checks that all its blocks were right.
    fn finish(&self, report: &mut Report, task: Task, disk: u16) {
        self.is_to_stop.set(1);
        let ended = outcome(task).is_ok();
        let (written, wrong) = (self.written.get(), self.wrong.get());
        check!(
            report,
            ended && wrong == 0,
            "on {disk:04X}, {written} blocks were written; {wrong} failed or read back wrong"
        );
    }
}

/// Allocates a disk, but only if it has a scratch volume, so that no user's data is written over.
fn scratch(number: u16) -> Option<Allocation> {
    let is_scratch = |disk: &Allocation| {
        disk.label().is_some_and(|label| label.name.as_str().starts_with("SCRATCH"))
    };
    io::allocate(number).ok().filter(is_scratch)
}

const NO_SCRATCH: Outcome =
    Outcome::Skipped("it needs the launcher's scratch volumes, online and free");

/// Runs `parts` while a task writes to the first disk, which it leaves as it found it.
fn with_writer(title: &str, parts: impl FnOnce(&mut Report, &Writer)) -> Outcome {
    let Some(disk) = scratch(DISK) else { return NO_SCRATCH };
    judge(|report| {
        part!("{title}");
        say!(
            "Each device has a number. A task writes numbered blocks to disk {DISK:04X}, and reads an earlier one back after each."
        );
        let writer = &WRITERS[0];
        let task = writer.start(disk);
        writer.goes_on(LIMIT);
        parts(report, writer);
        writer.finish(report, task, DISK);
    })
}

/// How long to wait for the writer: briefly if it is expected to stall.
fn patience(options: Options, short: Duration) -> Duration {
    if options.broken { short } else { LIMIT }
}

/// DEMO CLEARIO. A disk hangs. The kernel clears it, and starts the same I/O again.
pub fn clear_io(options: Options) -> Outcome {
    let Some(other_disk) = scratch(OTHER_DISK) else { return NO_SCRATCH };
    with_writer("A disk that hangs", |report, writer| {
        let other = &WRITERS[1];
        let other_task = other.start(other_disk);
        let was_on = io::mih_is_on();
        // The kernel's watch is held off at first. On a slow machine it would otherwise end the
        // hang before the demo had seen it.
        io::set_mih(false);
        say!(
            "A device is driven through its subchannel, by a list of commands called a channel program. An interruption says when that has ended."
        );
        say!(
            "The next program is replaced by an endless one (modelled), so the subchannel really hangs."
        );
        fault::hang(DISK);
        let is_stalled = || {
            let before = writer.written.get();
            other.goes_on(LIMIT) && writer.written.get() == before
        };
        let stalled = (0..10).any(|_| is_stalled());
        check!(
            report,
            stalled,
            "the task is stalled at block {}, while another goes on with {OTHER_DISK:04X}",
            writer.written.get()
        );
        if options.broken {
            say!("OFF: the kernel does not watch for interruptions that are missing.");
        } else {
            say!(
                "The kernel's watch for missing interruptions is now switched on. It must notice the silence."
            );
            io::set_mih(true);
        }
        let resumed = writer.goes_on(patience(options, STALL));
        let clear = if io::clear_is_modelled() { "(modelled)" } else { "by the instruction CSCH" };
        check!(
            report,
            resumed,
            "the subchannel is to be cleared {clear} and started again; the task is now at block {}",
            writer.written.get()
        );
        io::set_mih(true);
        writer.goes_on(LIMIT);
        io::set_mih(was_on);
        other.finish(report, other_task, OTHER_DISK);
    })
}

/// DEMO PATHS. A disk loses one of its two paths, and its I/O goes on down the other.
pub fn paths(options: Options) -> Outcome {
    if !io::is_good(DISK) || !io::is_good(SECOND_PATH) {
        return NO_SCRATCH;
    }
    with_writer("A disk that loses a path", |report, writer| {
        say!(
            "A path is a route to a device. This one has two, {DISK:04X} and {SECOND_PATH:04X} (modelled by two device numbers)."
        );
        if options.broken {
            say!("OFF: the second is varied offline.");
            let _ = io::vary_path(SECOND_PATH, None, false);
        }
        say!("The first path is now cut, by switching off its subchannel.");
        let goes_on = fault::cut(DISK) && writer.goes_on(patience(options, Duration::from_secs(1)));
        check!(
            report,
            goes_on && !io::is_good(DISK),
            "without that path, the task is at block {}",
            writer.written.get()
        );
        if !options.broken {
            let refusal = io::vary_path(SECOND_PATH, None, false);
            check!(
                report,
                refusal == Err(io::Refused::LastPath),
                "varying the other offline: {}",
                told(&refusal)
            );
        }
        let back = io::vary_path(DISK, None, true).and(io::vary_path(SECOND_PATH, None, true));
        check!(
            report,
            back.is_ok() && writer.goes_on(LIMIT),
            "the path is varied online, brought up to date (modelled) and used again: {}",
            told(&back)
        );
        if cpu::online().len() > 1 {
            asymmetric(report, writer);
        }
    })
}

/// Leaves a path to one CPU alone, and checks that only that CPU starts I/O on it.
fn asymmetric(report: &mut Report, writer: &Writer) {
    part!("A path that only one CPU has");
    say!(
        "Now only one CPU reaches that path (modelled). The disk's task moves there to start each operation, and is then free again."
    );
    for only in cpu::online().iter().take(2) {
        let others = || CpuSet::ALL.without(only).iter();
        let varied = others().all(|cpu| io::vary_path(DISK, Some(cpu), false).is_ok());
        let goes_on = writer.goes_on(LIMIT);
        let found = io::started_from(DISK);
        check!(
            report,
            varied && goes_on && found == CpuSet::only(only),
            "with a path from {only} alone, I/O was started on {}",
            found.in_words()
        );
        for cpu in others() {
            let _ = io::vary_path(DISK, Some(cpu), true);
        }
    }
}

/// DEMO SWAP. A volume that is in use moves to another drive, and the old drive then fails.
pub fn swap(options: Options) -> Outcome {
    let fail_drive = || {
        let is_cut = fault::cut(DISK);
        fault::cut(SECOND_PATH);
        is_cut
    };
    with_writer("A disk that moves to another drive", |report, writer| {
        say!(
            "A volume is the removable disk in a drive. It is attached at {SPARE_DRIVE:04X} too, which models an operator who carries it there at once."
        );
        if options.broken {
            say!("OFF: there is no SWAP.");
        } else {
            let swapped = io::swap(DISK, SPARE_DRIVE);
            check!(
                report,
                swapped == Ok(true),
                "the command SWAP holds the requests, checks that it is the same volume, and exchanges the drives: {}",
                told(&swapped)
            );
        }
        say!("The old drive now fails, on both its paths.");
        let goes_on = fail_drive() && writer.goes_on(patience(options, Duration::from_secs(1)));
        check!(
            report,
            goes_on && io::is_good(SPARE_DRIVE),
            "on the new drive, the task is at block {}",
            writer.written.get()
        );
        let back = if options.broken {
            io::vary_device(DISK, Vary::Online)
        } else {
            io::swap(SPARE_DRIVE, DISK).map(drop)
        };
        check!(
            report,
            back.is_ok() && writer.goes_on(LIMIT) && io::is_good(DISK),
            "the old drive is mended, and has the volume again: {}",
            told(&back)
        );
    })
}
