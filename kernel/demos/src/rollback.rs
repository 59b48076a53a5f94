//! DEMO ROLLBACK: a job with no recovery code outlives the check-stop of its CPU.

use crate::kit::{LIMIT, Options, Report, go_anywhere, go_to, judge_with_two, told, with_recovery};
use crate::subject::{Command, ORIGIN, SPARE, Subject, outcome};
use crate::{check, part, say};
use core::time::Duration;
use logic::cpus::Cpu;
use supervisor::cpu::{self, fault};
use supervisor::operator::Outcome;
use supervisor::{dispatch, signal, vary_cpu};

/// Long enough for a checkpoint, and for some work after it.
const HEAD_START: Duration = Duration::from_millis(120);

pub fn run(options: Options) -> Outcome {
    judge_with_two(options, |report, victim, watcher| {
        part!("{victim} dies under a job");
        say!(
            "A job counts, in a register and in storage, until a CPU has gone. It has no recovery code."
        );
        if options.broken {
            say!("OFF: the job takes no checkpoints, as under VS2.");
        } else {
            say!(
                "The kernel takes checkpoints of it, and goes back to the last if a register is lost."
            );
        }
        go_to(watcher);
        with_recovery(true, || kill_under_a_job(report, victim, options.broken));
        go_anywhere();
    })
}

fn kill_under_a_job(report: &mut Report, victim: Cpu, broken: bool) {
    let subject = Subject { prefers: Some(victim), no_rollback: broken, ..Subject::VIRTUAL };
    let job = subject.start("COUNTER", Command::Count, ORIGIN + SPARE, cpu::online().0.into());
    dispatch::sleep(HEAD_START);
    // The signal may find the CPU at other work, and is then sent again.
    let has_died =
        dispatch::wait_until(LIMIT, || signal::serial(victim, die_under_a_program, 0).is_err());
    dispatch::wait_until(LIMIT, || !cpu::online().contains(victim) && cpu::orphans().is_empty());
    check!(report, has_died, "{victim} has check-stopped, with the job's registers in it");

    let found = outcome(job);
    check!(report, found.returned(0), "the job returns the difference of its two counts: {found}");
    let back = vary_cpu::online(victim);
    check!(report, back.is_ok(), "{victim} is put back in use: {}", told(&back));
}

fn die_under_a_program(_: u64) -> u64 {
    if dispatch::runs_a_program() {
        fault::check_stop();
    }
    0
}
