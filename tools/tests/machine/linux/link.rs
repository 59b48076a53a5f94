//! The link's task loses its CPU after each instruction that stores or does I/O, under a job that
//! copies its input. This test is the launcher's end, and checks every byte that is punched.

use super::streams;
use crate::jobs::{has_ended, nothing_is_left};
use crate::support::{code_within, config, linux_test, with_harness};
use anyhow::{Context, Result, anyhow, bail, ensure};
use libtest_mimic::Trial;
use logic::cpus::CpuSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;
use upper_logic::link::{Carries, Header, Kind, Stream};
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::emulators::LinkPipes;
use vs2mp::features::stress::sweep::stores::is_store;
use vs2mp::features::stress::{Fate, Harness};
use vs2mp::{Config, SHIPPED_ELF};

/// How many bytes of input each piece has. It is no divisor of the buffers, so they wrap in mid-piece.
const PIECE: u64 = 1000;

pub fn tests() -> Vec<Trial> {
    vec![linux_test("linux::link::outlives_its_cpu_after_each_store", || {
        with_harness(&Config { link: Carries::Everything, ..config(2) }, remove_after_each_store)
    })]
}

#[derive(Default)]
struct Progress {
    /// How many bytes have come back.
    copied: AtomicU64,
    is_time_to_end: AtomicBool,
}

fn byte_at(offset: u64) -> u8 {
    (offset % 251) as u8
}

/// Gives the job input, and checks its output, until it ends. Any piece may come more than once.
fn be_the_launcher(mut pipes: LinkPipes, progress: &Progress) -> Result<()> {
    let mut given = 0;
    loop {
        let (header, bytes) = pipes.from_punch.next_piece()?.context("the emulator has ended")?;
        let copied = progress.copied.load(SeqCst);
        match header.kind {
            Kind::Request if header.offset < given => {}
            Kind::Request => {
                let length = if progress.is_time_to_end.load(SeqCst) { 0 } else { PIECE };
                let kind = Kind::Bytes(Stream::Input);
                let answer: Vec<_> = (given..given + length).map(byte_at).collect();
                pipes.to_reader.send(Header { kind, length: answer.len(), ..header }, &answer);
                given += length;
            }
            Kind::Bytes(_) => {
                let offsets = header.offset..header.offset + header.length as u64;
                let bytes = bytes.iter().copied();
                ensure!(offsets.start <= copied, "the bytes from {copied} on are lost");
                ensure!(
                    bytes.eq(offsets.clone().map(byte_at)),
                    "the bytes at {offsets:?} are wrong"
                );
                progress.copied.fetch_max(offsets.end, SeqCst);
            }
            Kind::End => {
                ensure!(copied == given, "{copied} bytes have come back, of {given}");
                return Ok(());
            }
            other => bail!("a job with no folder has sent {other:?}"),
        }
    }
}

fn remove_after_each_store(harness: &mut Harness) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let flat = info.program.image.flat();
    // A store into the task's own stack is lost with it, and so changes nothing.
    let is_shared = |code: &[u8]| code[2] >> 4 != 15;
    let has_shared_effect =
        |&at: &u64| is_store(&info.program, at) && is_shared(&flat[at as usize..]);
    let addresses: Vec<_> =
        code_within(&info, &["link::serve"]).filter(has_shared_effect).collect();

    let pipes = harness.machine.take_link().context("the machine has no link")?;
    let progress: &'static Progress = Box::leak(Box::default());
    let launcher = thread::spawn(move || be_the_launcher(pipes, progress));
    let job = streams::start(&mut harness.machine, "copy")?;
    // The job has moved on when it has made use of more than one piece.
    let await_progress = |harness: &mut Harness, what: &str| {
        let goal = progress.copied.load(SeqCst) + 3 * PIECE;
        let has_come = || progress.copied.load(SeqCst) >= goal || launcher.is_finished();
        let deadline = harness.machine.deadline();
        while !harness.watch(Duration::from_millis(1), |it| has_come() || it.is_at_breakpoint())? {
            ensure!(!deadline.has_run_out(), harness.machine.timeout(what));
        }
        anyhow::Ok(())
    };

    let mut removals = 0;
    for address in addresses {
        harness.recover_only(CpuSet::NONE)?;
        harness.forget();
        harness.set_breakpoint(address, 0)?;
        await_progress(harness, "the breakpoint")?;
        let Some(victim) = harness.remove_breakpoint()? else { continue };
        harness.fail_at_breakpoint(victim, Fate::Gone)?;
        harness.recover_only(CpuSet::ALL)?;
        harness.expect("the recovery", |harness| harness.has_recovered(victim))?;
        harness.victim = None;
        harness.replace_cpus()?;
        harness.bring_online(victim)?;
        harness.forget();
        await_progress(harness, &format!("bytes to move again, after a loss at {address:X}"))?;
        removals += 1;
    }

    progress.is_time_to_end.store(true, SeqCst);
    if !launcher.is_finished() {
        has_ended(&mut harness.machine, &job, "RC=0")?;
    }
    launcher.join().map_err(|_| anyhow!("the launcher's end has panicked"))??;
    ensure!(removals >= 15, "only {removals} trials have come to the link's task");
    nothing_is_left(&mut harness.machine)
}
