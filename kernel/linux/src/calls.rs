//! The table of calls.
//!
//! The number is in the SVC instruction, or if that has zero, in register 1. The arguments are in
//! registers 2 to 7, and the result goes in register 2.

use crate::errno::{
    Answer, ENOSYS, EOPNOTSUPP, Failure, NO_STORAGE, NO_SUCH_CALL, NOT_SERVED, TRY_AGAIN,
};
use crate::files::path::Path;
use crate::files::status::{self, Subject};
use crate::files::{folders, opening, pipe};
use crate::numbers::*;
use crate::parts::Parts;
use crate::{descriptors, futex, poll, process, random, robust, signals, storage};
use crate::{system, threads, time, tracing, transfer, unserved};
use jobs::{Stop, UserTask};
use supervisor::dispatch;
use zarch::interruption::Context;

pub fn serve(task: &UserTask, number: u8, context: &mut Context) -> Result<(), Stop> {
    let number = if number == 0 { context.registers[1] } else { number.into() };
    tracing::call(number);
    let negated = |error: u8| u64::from(error).wrapping_neg();
    context.registers[2] = match carry_out(task, number, context) {
        Ok(result) => result,
        Err(Failure::Error(error)) => negated(error),
        Err(Failure::NotServed) => {
            unserved::name_once(task, number)?;
            negated(NO_SUCH_CALL)
        }
        Err(Failure::NoFolder(error)) => {
            unserved::ask_for_folder(task)?;
            negated(error)
        }
        Err(Failure::MustWait) => negated(TRY_AGAIN),
        Err(Failure::Stop(stop)) => return Err(stop),
    };
    Ok(())
}

/// Makes a `call` that may get or free storage, and sees that checkpoints do not hold that back.
fn with_storage(task: &UserTask, call: &dyn Fn() -> Answer) -> Answer {
    let is_refused =
        |answer: &Answer| matches!(answer, Err(Failure::Error(NO_STORAGE | TRY_AGAIN)));
    let answer = task.try_twice(call, is_refused)?;
    task.note_freed_pages();
    answer
}

fn carry_out(task: &UserTask, number: u64, context: &Context) -> Answer {
    let [_, _, a, b, c, d, e, f, ..] = context.registers;
    let path = |from, address| Path { from, address };
    match number {
        // Threads.
        CLONE => with_storage(task, &|| threads::clone(task, context)),
        EXIT => threads::exit(task, a),
        EXIT_GROUP => threads::exit_group(task, a),
        SET_TID_ADDRESS => Ok(threads::set_tid_address(task, a)),
        GETTID => Ok(threads::tid(task)),
        PRCTL => threads::prctl(task, a, b),
        FUTEX => futex::futex(task, [a, b, c, d, e, f]),
        SET_ROBUST_LIST => robust::set_list(task, a, b),
        GET_ROBUST_LIST => robust::get_list(task, a, b, c),

        // CPUs.
        SCHED_YIELD => {
            dispatch::yield_now();
            Ok(0)
        }
        SCHED_SETAFFINITY => threads::set_affinity(task, a, b, c),
        SCHED_GETAFFINITY => threads::get_affinity(task, a, b, c),
        GETCPU => system::getcpu(task, a, b),

        // Storage.
        BRK => with_storage(task, &|| Ok(storage::brk(task, a))),
        MMAP => with_storage(task, &|| storage::mmap(task, a)),
        MUNMAP => with_storage(task, &|| storage::munmap(task, a, b)),
        MPROTECT => with_storage(task, &|| storage::mprotect(task, a, b, c)),
        MREMAP => with_storage(task, &|| storage::mremap(task, a, b, c, d)),
        MADVISE => storage::madvise(task, a, b, c),

        // Reading and writing.
        READ => transfer::read(task, a, Parts::One(b, c), None),
        READV => transfer::read(task, a, Parts::Table(b, c), None),
        PREAD64 => transfer::read(task, a, Parts::One(b, c), Some(d)),
        PREADV => transfer::read(task, a, Parts::Table(b, c), Some(d)),
        WRITE => transfer::write(task, a, Parts::One(b, c), None),
        WRITEV => transfer::write(task, a, Parts::Table(b, c), None),
        PWRITE64 => transfer::write(task, a, Parts::One(b, c), Some(d)),
        PWRITEV => transfer::write(task, a, Parts::Table(b, c), Some(d)),
        POLL => poll::poll(task, a, b, c),
        PPOLL => poll::ppoll(task, a, b, c, d),
        SELECT => poll::select(task, a, [b, c, d], e, time::Unit::Microseconds),
        PSELECT6 => poll::pselect(task, a, [b, c, d], e, f),

        // Descriptors.
        CLOSE => descriptors::close(task, a),
        DUP => descriptors::duplicate(task, a, 0, false),
        DUP2 => descriptors::dup2(task, a, b),
        DUP3 => descriptors::dup3(task, a, b, c),
        FCNTL => descriptors::fcntl(task, a, b, c),
        IOCTL => descriptors::ioctl(task, a, b, c),
        PIPE => pipe::pipe(task, a, 0),
        PIPE2 => pipe::pipe(task, a, b),

        // Open files.
        OPEN => opening::open(task, Path::at(a), b, c),
        OPENAT => opening::open(task, path(a, b), c, d),
        CREAT => opening::open(task, Path::at(a), opening::FLAGS_OF_CREAT, b),
        LSEEK => opening::lseek(task, a, b, c),
        FLOCK => opening::flock(task, a, b),
        FSYNC | FDATASYNC => status::fsync(task, a),
        SYNC | MSYNC => Ok(0),
        SYNCFS | FADVISE64 => descriptors::target(task, a).and(Ok(0)),
        FALLOCATE => descriptors::target(task, a).and(Err(EOPNOTSUPP)),

        // Folders.
        MKDIR => folders::mkdir(task, Path::at(a), b),
        MKDIRAT => folders::mkdir(task, path(a, b), c),
        RMDIR => folders::unlink(task, Path::at(a), folders::REMOVE_FOLDER),
        UNLINK => folders::unlink(task, Path::at(a), 0),
        UNLINKAT => folders::unlink(task, path(a, b), c),
        RENAME => folders::rename(task, Path::at(a), Path::at(b), 0),
        RENAMEAT => folders::rename(task, path(a, b), path(c, d), 0),
        RENAMEAT2 => folders::rename(task, path(a, b), path(c, d), e),
        GETDENTS64 => folders::getdents(task, a, b, c),
        CHDIR => folders::chdir(task, Path::at(a)),
        FCHDIR => folders::fchdir(task, a),
        GETCWD => folders::getcwd(task, a, b),

        // A file's status.
        STAT | LSTAT => status::stat(task, Subject::at(a), b),
        FSTAT => status::stat(task, Subject::Descriptor(a), b),
        NEWFSTATAT => status::stat(task, Subject::with_flags(task, a, b, d)?, c),
        STATFS => status::statfs(task, Subject::at(a), b),
        FSTATFS => status::statfs(task, Subject::Descriptor(a), b),
        STATFS64 => status::statfs(task, Subject::at(a), c),
        FSTATFS64 => status::statfs(task, Subject::Descriptor(a), c),
        ACCESS => status::access(task, Path::at(a), b),
        FACCESSAT => status::access(task, path(a, b), c),
        READLINK => status::readlink(task, Path::at(a)),
        READLINKAT => status::readlink(task, path(a, b)),
        TRUNCATE => status::truncate(task, Subject::at(a), b),
        FTRUNCATE => status::truncate(task, Subject::Descriptor(a), b),
        CHMOD => status::chmod(task, Subject::at(a), b),
        FCHMOD => status::chmod(task, Subject::Descriptor(a), b),
        FCHMODAT => status::chmod(task, Subject::Path(path(a, b)), c),
        CHOWN | LCHOWN => status::chown(task, Subject::at(a), b, c),
        FCHOWN => status::chown(task, Subject::Descriptor(a), b, c),
        FCHOWNAT => status::chown(task, Subject::with_flags(task, a, b, e)?, c, d),
        UTIMENSAT => status::utimensat(task, a, b, c),

        // Time.
        CLOCK_GETTIME => time::clock_gettime(task, a, b),
        CLOCK_GETRES => time::clock_getres(task, a, b),
        GETTIMEOFDAY => time::gettimeofday(task, a, b),
        CLOCK_NANOSLEEP => time::clock_nanosleep(task, a, b, c),
        NANOSLEEP => time::clock_nanosleep(task, time::MONOTONIC, 0, a),
        TIMES => time::times(task, a),
        GETRUSAGE => time::getrusage(task, a, b),

        // Signals. One can end the program, but no handler is ever called.
        RT_SIGACTION => signals::sigaction(task, a, b, c),
        RT_SIGPROCMASK => signals::sigprocmask(task, a, b, c),
        RT_SIGPENDING => signals::sigpending(task, a),
        SIGALTSTACK => signals::sigaltstack(task, a, b),
        KILL => signals::kill(task, a, b),
        TKILL => signals::tgkill(task, process::ID.into(), a, b),
        TGKILL => signals::tgkill(task, a, b, c),
        ALARM => Ok(signals::alarm(task, a)),
        SETITIMER => signals::setitimer(task, a, b, c),
        PAUSE => loop {
            task.wait(None)?;
        },

        // The process, and the system that it is on.
        GETPID | GETPGRP => Ok(process::ID.into()),
        GETPPID => Ok(0),
        GETUID | GETEUID | GETGID | GETEGID => Ok(process::USER),
        SETUID | SETGID => process::set_identity(a),
        UMASK => Ok(process::umask(task, a)),
        PRLIMIT64 => process::prlimit(task, b, c, d),
        GETRLIMIT => process::prlimit(task, a, 0, b),
        SETRLIMIT => process::prlimit(task, a, b, 0),
        GETRANDOM => random::getrandom(task, a, b, c),
        SYSINFO => system::sysinfo(task, a),
        UNAME => system::uname(task, a),

        // A library tries these by itself, and has another way if they fail.
        CLONE3 | RSEQ | MEMBARRIER | STATX | FACCESSAT2 => Err(ENOSYS),
        SENDFILE | SPLICE | COPY_FILE_RANGE | PREADV2 | PWRITEV2 | FCHMODAT2 => Err(ENOSYS),
        _ => Err(NOT_SERVED),
    }
}
