//! What the sweep's Linux programs share. They have no C library, and are run with `--abi linux`.
//!
//! Each exits with the number of the first check that fails, or with 0.
#![allow(dead_code, reason = "no one program uses it all")]

use core::ffi::CStr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};
use vs2mp_user::machine::{call, call_linux};

pub const EPERM: isize = -1;
pub const ENOENT: isize = -2;
pub const ESRCH: isize = -3;
pub const EBADF: isize = -9;
pub const EAGAIN: isize = -11;
pub const ENOMEM: isize = -12;
pub const EACCES: isize = -13;
pub const EFAULT: isize = -14;
pub const EEXIST: isize = -17;
pub const ENODEV: isize = -19;
pub const ENOTDIR: isize = -20;
pub const EISDIR: isize = -21;
pub const EINVAL: isize = -22;
pub const ENOTTY: isize = -25;
pub const ENOSPC: isize = -28;
pub const ESPIPE: isize = -29;
pub const EPIPE: isize = -32;
pub const ENOSYS: isize = -38;
pub const ENOTEMPTY: isize = -39;
pub const ETIMEDOUT: isize = -110;

pub const PAGE: usize = 4096;
pub const FUTEX: usize = 238;
pub const WAIT: usize = 0;
pub const WAKE: usize = 1;
pub const A_THREAD_WITH_ITS_ID_STORED: usize = 0x19_0F00;
const STACK_BYTES: usize = 4 * PAGE;

/// What the second thread is to do.
static BODY: AtomicPtr<()> = AtomicPtr::new(core::ptr::null_mut());
/// The kernel clears this when the second thread ends.
static IS_RUNNING: AtomicU32 = AtomicU32::new(0);

/// Makes the call with that `number`. The arguments that are left out are zeros.
#[inline(never)]
pub fn linux(number: usize, arguments: &[usize]) -> isize {
    let mut all = [0; 6];
    all[..arguments.len()].copy_from_slice(arguments);
    // SAFETY: each caller passes only addresses that the call may use as it does, or bad ones.
    unsafe { call_linux(number, all) as isize }
}

pub fn exit_group(code: usize) -> ! {
    loop {
        linux(248, &[code]);
    }
}

#[inline(never)]
pub fn require(is_so: bool) {
    static CHECKS: AtomicU32 = AtomicU32::new(1);
    let number = CHECKS.fetch_add(1, AcqRel);
    if !is_so {
        exit_group(number.min(255) as usize);
    }
}

pub fn address<T: ?Sized>(value: &mut T) -> usize {
    core::ptr::from_mut(value).expose_provenance()
}

pub fn text(text: &CStr) -> usize {
    text.as_ptr().expose_provenance()
}

/// Maps so many bytes of zeros, which are never unmapped.
pub fn zeros(length: usize) -> &'static mut [u8] {
    let start = linux(90, &[address(&mut [0, length, 3, 0x22, 0, 0])]); // mmap
    require(start > 0);
    // SAFETY: the pages are new.
    unsafe { core::slice::from_raw_parts_mut(start as *mut u8, length) }
}

pub fn await_value(word: &AtomicU32, wanted: u32) {
    while let found = word.load(Acquire)
        && found != wanted
    {
        linux(FUTEX, &[word.as_ptr() as usize, WAIT, found as usize]);
    }
}

/// Runs `there` in a second thread, and `here` with that thread's id. Returns when both have ended.
pub fn together(there: fn(), here: impl FnOnce(usize)) {
    const FOR_A_STACK: usize = 0x2_0022;
    let stack = linux(90, &[address(&mut [0, STACK_BYTES, 3, FOR_A_STACK, 0, 0])]) as usize; // mmap
    BODY.store(there as *mut (), Release);
    IS_RUNNING.store(1, Release);
    let id = clone(stack + STACK_BYTES - 256);
    require(id > 0);
    here(id as usize);
    await_value(&IS_RUNNING, 0);
    require(linux(91, &[stack, STACK_BYTES]) == 0); // munmap
}

#[inline(never)]
fn second_thread() -> ! {
    linux(252, &[IS_RUNNING.as_ptr() as usize]); // set_tid_address
    // SAFETY: `together` has put a function of this type there.
    let body: fn() = unsafe { core::mem::transmute(BODY.load(Acquire)) };
    body();
    loop {
        linux(1, &[]); // exit
    }
}

/// The new thread goes on from the call with another stack, so this must keep nothing on its own.
#[inline(never)]
fn clone(stack: usize) -> isize {
    static ID: AtomicU32 = AtomicU32::new(0);
    // SAFETY: the stack is new, and the kernel stores only under it and into `ID`.
    match unsafe { call::<120>([stack, A_THREAD_WITH_ITS_ID_STORED, ID.as_ptr() as usize, 0]) } {
        0 => second_thread(),
        id => id as isize,
    }
}
