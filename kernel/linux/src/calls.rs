//! The table of calls, with their numbers on s390x.
//!
//! The number is in the SVC instruction, or if that has zero, in register 1. The arguments are in
//! registers 2 to 7, and the result goes in register 2.

use crate::errno::{Answer, EBADF, ENOSYS, ENOTTY, ESPIPE, Failure, NO_SUCH_CALL};
use crate::process::{self, Process};
use crate::{futex, storage, streams, threads, time, user};
use core::sync::atomic::Ordering::AcqRel;
use jobs::{Stop, UserTask};
use logic::message::Id;
use supervisor::{cpu, dispatch};
use zarch::interruption::Context;

pub fn serve(task: &UserTask, number: u8, context: &mut Context) -> Result<(), Stop> {
    let number = if number == 0 { context.registers[1] } else { number.into() };
    let negated = |error: u8| u64::from(error).wrapping_neg();
    context.registers[2] = match carry_out(task, number, context) {
        Ok(result) => result,
        Err(Failure::Error(error)) => negated(error),
        Err(Failure::NotServed) => {
            name_if_first(task, number);
            negated(NO_SUCH_CALL)
        }
        Err(Failure::Stop(stop)) => return Err(stop),
    };
    Ok(())
}

fn carry_out(task: &UserTask, number: u64, context: &Context) -> Answer {
    let [_, _, a, b, c, d, _, f, ..] = context.registers;
    let space = task.space();
    let if_stream = |answer| if streams::is_standard(a) { answer } else { Err(EBADF) };
    match number {
        // Threads.
        120 => threads::clone(task, context),
        1 => threads::exit(task, a),
        248 => Err(Failure::Stop(task.end_all(a as u8 as u32))), // exit_group
        252 => Ok(threads::set_tid_address(task, a)),
        20 => Ok(process::ID.into()),  // getpid
        236 => Ok(threads::tid(task)), // gettid
        238 => futex::futex(task, a, b, c as u32, d, f as u32),
        158 => {
            dispatch::yield_now(); // sched_yield
            Ok(0)
        }
        239 => threads::set_affinity(task, a, b, c),
        240 => threads::get_affinity(task, a, b, c),
        311 => {
            // getcpu, which gives a CPU and a node of storage
            for (address, value) in [(a, cpu::id().address().into()), (b, 0u32)] {
                if address != 0 {
                    user::store_bytes(space, address, &value.to_be_bytes())?;
                }
            }
            Ok(0)
        }

        // Storage.
        45 => Ok(storage::brk(task, a)),
        90 => storage::mmap(task, a),
        91 => storage::munmap(task, a, b),
        125 => Ok(0), // mprotect, which changes nothing

        // The standard streams.
        3 => streams::read(task, a, b, c),
        4 => streams::write(task, a, b, c),
        146 => streams::writev(task, a, b, c),
        293 => streams::fstatat(task, a, b, c),
        6 => if_stream(Ok(0)),        // close
        19 => if_stream(Err(ESPIPE)), // lseek
        54 => if_stream(Err(ENOTTY)), // ioctl

        // Time.
        260 => time::clock_gettime(task, a, b),
        261 => time::clock_getres(task, a, b),
        78 => time::gettimeofday(task, a),
        262 => time::clock_nanosleep(task, a, b, c),
        162 => time::clock_nanosleep(task, time::MONOTONIC, 0, a), // nanosleep

        // The process. It has no signals, but for the one with which `abort` ends it.
        334 => process::prlimit(task, b, c, d),
        349 => process::getrandom(task, a, b),
        174 => process::sigaction(task, a, b, c),
        175 => Ok(user::store_if_wanted(space, c, [0]).map(|()| 0)?), // rt_sigprocmask
        241 => process::tgkill(c),

        // The C library tries these by itself, and does without them: readlink, mremap, madvise,
        // readlinkat, set_robust_list, rseq and clone3.
        85 | 163 | 219 | 298 | 304 | 383 | 435 => Err(ENOSYS),
        _ => Err(Failure::NotServed),
    }
}

/// Tells the user of the first call that is not served. It is often why a program goes wrong.
fn name_if_first(task: &UserTask, number: u64) {
    if Process::of(task).has_missed_a_call.swap(true, AcqRel) {
        return;
    }
    let name = match number {
        5 | 288 => " (open)",
        10 => " (unlink)",
        11 => " (execve)",
        27 | 104 => " (alarm)",
        37 | 241 => " (kill)",
        90 => " (mmap of a file, or at a fixed place)",
        102 | 359 => " (socket)",
        120 => " (fork)",
        154..=157 | 159 | 160 => " (scheduling policy)",
        174 => " (a signal handler)",
        238 => " (that futex operation)",
        325 => " (pipe)",
        _ => "",
    };
    let text = format_args!(
        "Linux call {number}{name} is not served, and gets ENOSYS; no other will be named"
    );
    task.note(Id::CallNotServed, text);
}
