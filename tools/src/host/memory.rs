//! Running short of memory, as under `ulimit -v`. Left to itself, Rust would abort.
//!
//! Room for a user's file is taken with [`reserve`], so that the file can be refused.
//! If anything else finds no room, the [`Allocator`] ends the command with a message.

use crate::host::print::TROUBLE;
use anyhow::{Result, ensure};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::io::{Read, Write};

const MEGABYTE: usize = 1 << 20;
/// A file must leave this much for the launcher's threads and small needs.
const SPARE: usize = 24 * MEGABYTE;

thread_local! {
    /// This thread is in [`reserve`], which deals with a failure itself.
    static IS_RESERVING: Cell<bool> = const { Cell::new(false) };
}

/// Makes room for so many more bytes.
pub fn reserve(bytes: &mut Vec<u8>, more: usize) -> Result<()> {
    let mut spare = Vec::<u8>::new();
    IS_RESERVING.set(true);
    let has_room = spare.try_reserve_exact(SPARE).is_ok() && bytes.try_reserve_exact(more).is_ok();
    IS_RESERVING.set(false);
    // The compiler would leave out an allocation that nothing uses.
    drop(black_box(spare));
    let megabytes = bytes.len().saturating_add(more).div_ceil(MEGABYTE);
    ensure!(has_room, "the host has not enough memory for {megabytes} MB; see ulimit -v");
    Ok(())
}

/// Adds all that `source` has to `bytes`. It probably has `expected` bytes, but may have more.
pub fn read_to_end(mut source: impl Read, expected: usize, bytes: &mut Vec<u8>) -> Result<()> {
    // One byte more shows that the end has come.
    let mut step = expected.saturating_add(1);
    loop {
        reserve(bytes, step)?;
        if source.by_ref().take(step as u64).read_to_end(bytes)? < step {
            return Ok(());
        }
        step = MEGABYTE.max(bytes.len() / 8);
    }
}

/// The system's allocator, except for what it does when there is no room.
pub struct Allocator;

// SAFETY: each method passes its call on to the system's allocator, and returns what that gives.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: our caller keeps the same rules.
        or_exit(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: our caller keeps the same rules.
        or_exit(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: our caller keeps the same rules, and the block came from `System`.
        or_exit(unsafe { System.realloc(block, layout, size) }, size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: our caller keeps the same rules, and the block came from `System`.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Ends the command if `block` is null. It allocates nothing, and takes no lock.
fn or_exit(block: *mut u8, size: usize) -> *mut u8 {
    if !block.is_null() || IS_RESERVING.get() {
        return block;
    }
    let mut buffer = [0; 128];
    let mut line = std::io::Cursor::new(&mut buffer[..]);
    let megabytes = size.div_ceil(MEGABYTE);
    let _ =
        writeln!(line, "vs2mp: the host has not enough memory for {megabytes} MB; see ulimit -v");
    let length = line.position() as usize;
    let _ = nix::unistd::write(std::io::stderr(), &buffer[..length]);
    // SAFETY: it runs no more of our code. The cleaners still end the emulator, and remove its files.
    unsafe { nix::libc::_exit(TROUBLE.into()) }
}
