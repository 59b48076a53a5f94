//! Makes Linux's calls for files, folders and pipes, and checks the answers.
//!
//! It is given a folder with `old/in`, which holds "first", and leaves only `out`, with "firstsecond".
#![no_std]
#![no_main]

#[path = "linux/kit.rs"]
mod kit;

use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Release};
use kit::*;

const READ: usize = 3;
const WRITE: usize = 4;
const OPEN: usize = 5;
const CLOSE: usize = 6;
const LSEEK: usize = 19;
const FCNTL: usize = 55;
const FLOCK: usize = 143;
const HERE: usize = -100isize as usize;

// The flags of `open`.
const WRITE_ONLY: usize = 1;
const BOTH_WAYS: usize = 2;
const CREATE: usize = 0o100;
const TRUNCATE: usize = 0o1000;
const APPEND: usize = 0o2000;

/// A descriptor for the second thread.
static HANDED_OVER: AtomicUsize = AtomicUsize::new(0);

fn open(path: &CStr, flags: usize) -> usize {
    let file = linux(OPEN, &[text(path), flags, 0o666]);
    require(file > 0);
    file as usize
}

fn close(file: usize) {
    require(linux(CLOSE, &[file]) == 0);
}

fn write(file: usize, bytes: &[u8]) {
    require(linux(WRITE, &[file, bytes.as_ptr() as usize, bytes.len()]) == bytes.len() as isize);
}

/// Reads up to 16 bytes, and checks that they are the `expected` ones.
fn read(file: usize, expected: &[u8]) {
    let mut bytes = [0xFF; 16];
    let count = linux(READ, &[file, address(&mut bytes), bytes.len()]);
    require(bytes.get(..count as usize) == Some(expected));
}

fn contents() {
    require(linux(60, &[0o022]) >= 0); // umask
    let (old, new) = (open(c"old/in", 0), open(c"old/new", BOTH_WAYS | CREATE | APPEND));
    read(old, b"first");
    read(old, b"");
    write(new, b"first");
    let mut parts = [text(c"sec"), 3, text(c"ond"), 3];
    require(linux(146, &[new, address(&mut parts), 2]) == 6); // writev
    require(linux(LSEEK, &[new, -6isize as usize, 2]) == 5);
    read(new, b"second");
    require(linux(118, &[new]) == 0); // fsync
    let mapped = linux(90, &[address(&mut [0, PAGE, 1, 2, new, 0])]); // mmap
    // SAFETY: it is a page that can be read, if the call has worked.
    require(mapped > 0 && unsafe { *(mapped as *const [u8; 12]) } == *b"firstsecond\0");
    [old, new].into_iter().for_each(close);

    // A file with a hole, which is long enough to need tables of blocks.
    const FAR: usize = 5 << 20;
    let file = open(c"/tmp/sparse", BOTH_WAYS | CREATE | TRUNCATE);
    require(linux(181, &[file, text(c"far"), 3, FAR]) == 3); // pwrite64
    write(file, b"near");
    let mut bytes = [0xFFu8; 8];
    require(linux(180, &[file, address(&mut bytes), 8, FAR - 2]) == 5); // pread64
    require(bytes.starts_with(b"\0\0far"));
    require(linux(93, &[file, 2]) == 0 && linux(LSEEK, &[file]) == 0); // ftruncate
    read(file, b"ne");
    close(open(c"/tmp/sparse", WRITE_ONLY | TRUNCATE));
    require(linux(10, &[text(c"/tmp/sparse")]) == 0); // unlink
    close(file);
    close(open(c"/tmp", BOTH_WAYS | 0o20_200_000)); // one with no name
}

fn status() {
    let (path, file) = (text(c"old/in"), open(c"old/in", BOTH_WAYS));
    let mut status = [0usize; 18];
    require(linux(92, &[path, 3]) == 0 && linux(15, &[path, 0o200]) == 0); // truncate, chmod
    require(linux(315, &[HERE, path, address(&mut [1usize, 0, 2, 0])]) == 0); // utimensat
    require(linux(106, &[path, address(&mut status)]) == 0 && status[6] == 3 && status[9] == 2);
    require(linux(33, &[path, 4]) == EACCES && linux(OPEN, &[path]) == EACCES); // access
    require(linux(94, &[file, 0o644]) == 0); // fchmod
    require(linux(207, &[file, usize::MAX, usize::MAX]) == 0); // fchown
    require(linux(108, &[file, address(&mut status)]) == 0 && status[3] >> 32 == 0o100_644);
    require(linux(100, &[file, address(&mut status)]) == 0); // fstatfs
    require(linux(85, &[path, address(&mut status), 8]) == EINVAL); // readlink

    let mut count = 0u32;
    require(linux(54, &[file, 0x541B, address(&mut count)]) == 0 && count == 3); // ioctl
    require(linux(FCNTL, &[file, 4, APPEND]) == 0);
    require(linux(FCNTL, &[file, 3]) as usize & APPEND != 0);
    require(linux(FCNTL, &[file, 2, 1]) == 0 && linux(FCNTL, &[file, 1]) == 1);
    require(linux(FCNTL, &[file, 5, address(&mut [0usize; 4])]) == 0); // a test of a lock
    require(linux(FCNTL, &[file, 0, 9]) == 9 && linux(326, &[file, 9]) == 9); // dup3
    [file, 9].into_iter().for_each(close);
}

fn folders() {
    let mut bytes = [0u8; 256];
    require(linux(39, &[text(c"inner"), 0o755]) == 0); // mkdir
    require(linux(39, &[text(c"inner"), 0o755]) == EEXIST);
    require(linux(12, &[text(c"./inner/")]) == 0); // chdir
    let length = linux(183, &[address(&mut bytes), bytes.len()]) as usize; // getcwd
    require(bytes[..length].ends_with(b"/inner\0"));
    let top = open(c"..", 0);
    require(linux(133, &[top]) == 0); // fchdir

    // It lists itself, its parent, and two folders.
    require(linux(220, &[top, address(&mut bytes), 56]) == 48); // getdents64
    require(linux(220, &[top, address(&mut bytes), 256]) == 56);
    require(linux(220, &[top, address(&mut bytes), 256]) == 0);
    require(linux(READ, &[top, address(&mut bytes), 1]) == EISDIR);

    require(linux(40, &[text(c"old")]) == ENOTEMPTY); // rmdir
    require(linux(295, &[top, text(c"old/in"), top, text(c"out")]) == 0); // renameat
    require(linux(38, &[text(c"old/new"), text(c"out")]) == 0); // rename
    require(linux(38, &[text(c"inner"), text(c"old")]) == 0 && linux(40, &[text(c"old")]) == 0);
    require(linux(OPEN, &[text(c"out/x")]) == ENOTDIR && linux(OPEN, &[text(c"old/x")]) == ENOENT);
    close(top);
}

fn devices() {
    let [zero, full, random] = [c"/dev/zero", c"/dev/full", c"/dev/urandom"].map(|it| open(it, 2));
    read(zero, &[0; 16]);
    write(zero, b"gone");
    require(linux(WRITE, &[full, text(c"x"), 1]) == ENOSPC);
    require(linux(READ, &[random, address(&mut 0usize), 8]) == 8);
    let name = open(c"/proc/self/task/1/comm", BOTH_WAYS);
    write(name, b"swept");
    read(name, b"swept\n");
    [zero, full, random, name, open(c"/dev/stdout", WRITE_ONLY)].into_iter().for_each(close);
}

/// The second thread waits for a lock that the first has.
fn locks() {
    let [mine, other] = [open(c"out", 0), open(c"out", 0)];
    require(linux(FLOCK, &[mine, 2]) == 0 && linux(FLOCK, &[other, 1 | 4]) == EAGAIN);
    HANDED_OVER.store(other, Release);
    let lock = || require(linux(FLOCK, &[HANDED_OVER.load(Acquire), 1]) == 0);
    together(lock, |_| close(mine));
    close(other);
}

/// The second thread writes more than a pipe holds.
fn pipes() {
    const LENGTH: usize = 17 * PAGE;
    let mut ends = [0u32; 2];
    require(linux(42, &[address(&mut ends)]) == 0); // pipe
    let [reader, writer] = ends.map(|end| end as usize);
    HANDED_OVER.store(writer, Release);
    let fill = || {
        let bytes = zeros(LENGTH);
        bytes[LENGTH - 1] = 7;
        write(HANDED_OVER.load(Acquire), bytes);
    };
    together(fill, |_| {
        let mut entry = reader << 32 | 1 << 16;
        require(linux(168, &[address(&mut entry), 1, usize::MAX]) == 1); // poll
        let mut sets = [1usize << reader, 0];
        require(linux(142, &[8, address(&mut sets), 0, 0, address(&mut [9usize, 0])]) == 1); // select
        let (bytes, mut done) = (zeros(LENGTH), 0);
        while done < LENGTH {
            let count = linux(READ, &[reader, address(&mut bytes[done..]), LENGTH - done]);
            require(count > 0);
            done += count as usize;
        }
        require(bytes[LENGTH - 1] == 7);
    });
    require(linux(54, &[reader, 0x5421, address(&mut 1u32)]) == 0); // ioctl, so that it does not wait
    require(linux(READ, &[reader, address(&mut 0u8), 1]) == EAGAIN);
    close(reader);
    require(linux(174, &[13, address(&mut [1usize, 0, 0, 0]), 0, 8]) == 0); // SIGPIPE is ignored
    require(linux(WRITE, &[writer, text(c"x"), 1]) == EPIPE);
    close(writer);
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    contents();
    status();
    folders();
    devices();
    locks();
    pipes();
    exit_group(0)
}
