//! Copies its input to its output twice over, in one write, and then writes "done" to its errors.
#![no_std]
#![no_main]

#[path = "linux/kit.rs"]
mod kit;

use kit::*;

const MOST_BYTES: usize = 5 * PAGE;

/// The sweep's debugger puts a breakpoint here.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn has_read_all() {
    core::hint::black_box(());
}

#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    let (bytes, mut length) = (zeros(MOST_BYTES), 0);
    require(linux(168, &[address(&mut (1usize << 16)), 1, usize::MAX]) == 1); // poll
    require(linux(54, &[0, 0x541B, address(&mut 0u32)]) == 0); // ioctl, for how much has come
    while let count @ 1.. = linux(3, &[0, address(&mut bytes[length..]), MOST_BYTES - length]) {
        length += count as usize;
    }
    has_read_all();
    let mut parts = [address(bytes), length, address(bytes), length];
    require(linux(146, &[1, address(&mut parts), 2]) == 2 * length as isize); // writev
    require(linux(4, &[2, text(c"done"), 4]) == 4); // write
    exit_group(0)
}
