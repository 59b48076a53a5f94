//! Stacks, and ways to abandon what is on them.
//!
//! The hardware has no stack. By convention register 15 points to one, which grows downward.
//! [`mark`] and [`unwind`] are the kernel's `setjmp` and `longjmp`: they take a failed piece of
//! code back to its recovery routine.

use crate::dat::PAGE;
use core::arch::{asm, global_asm};
use core::cell::UnsafeCell;
use core::ops::Range;

/// The size of the *call area*: the bytes just above the stack pointer, which a caller must leave
/// for the function that it calls to save registers in.
pub(crate) const CALL_AREA: usize = 160;
/// Where in the call area register 6 is saved. Registers 7 to 15 follow it.
pub(crate) const SAVED_R6: usize = 6 * 8;

/// The stack pointer of an empty stack.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Top(pub(crate) usize);

/// `BYTES` of stack, above a guard page. If that page is left unmapped, an overflow causes a
/// program check instead of overwriting something else.
#[repr(C, align(4096))]
pub struct Stack<const BYTES: usize> {
    guard: UnsafeCell<[u8; PAGE]>,
    body: UnsafeCell<[u8; BYTES]>,
}

// SAFETY: the type gives out addresses only.
unsafe impl<const BYTES: usize> Sync for Stack<BYTES> {}

impl<const BYTES: usize> Stack<BYTES> {
    /// A stack of zeros, which as a static takes no room in the kernel's file.
    pub const fn zeroed() -> Self {
        Self { guard: UnsafeCell::new([0; PAGE]), body: UnsafeCell::new([0; BYTES]) }
    }

    /// The address of the page that is to be left unmapped.
    pub fn guard_page(&self) -> usize {
        self.guard.get() as usize
    }

    /// The stack's addresses, with the guard page.
    pub fn range(&self) -> Range<usize> {
        self.guard_page()..self.body.get() as usize + BYTES
    }

    /// The stack pointer with which code starts on this stack.
    pub fn top(&self) -> Top {
        Top(self.range().end - CALL_AREA)
    }
}

/// Leaves the current stack for good, and calls `entry` on an empty one.
///
/// # Safety
/// Nothing on that stack may be needed any more.
#[inline]
pub unsafe fn start_over(stack: Top, entry: extern "C" fn() -> !) -> ! {
    // SAFETY: the caller vouches that the stack is free, and nothing returns to the old one.
    unsafe {
        asm!(
            "lgr %r15, {}",  // load from a register: the new stack pointer
            "basr %r14, {}", // branch and save: a call
            in(reg) stack.0,
            in(reg_addr) entry,
            options(noreturn),
        )
    }
}

/// The current stack pointer.
#[inline(always)]
pub fn pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register.
    unsafe { asm!("lgr {}, %r15", out(reg) pointer, options(nomem, nostack)) };
    pointer
}

/// Touches the stack `BYTES` below the stack pointer. If less than that is left, the guard page
/// causes its program check now, rather than later when the room is needed.
#[inline(always)]
pub fn probe<const BYTES: i16>() {
    const { assert!(0 < BYTES && BYTES as usize <= PAGE) };
    // SAFETY: TMY (test under mask) only fetches a byte. It is at most a page away, as the
    // assertion shows, and so in this stack or its guard page.
    unsafe { asm!("tmy -{}(%r15), 0xFF", const BYTES, options(nostack, readonly)) };
}

/// Names a call of [`mark`] that has not yet returned, by its stack pointer.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Mark(pub usize);

global_asm!(
    ".text",
    ".globl zarch_mark, zarch_unwind, zarch_marked",
    ".type zarch_mark, @function",
    // mark(r2: data, r3: body)
    "zarch_mark:",
    // Save the caller's registers and return address, and push a call area for `body`.
    "   stmg  %r6, %r15, {saved_r6}(%r15)", // store multiple
    "   aghi  %r15, -{call_area}",          // add halfword immediate
    // The stack pointer is now the mark. The rest is the same as unwinding to it.
    "   lgr   %r4, %r15",
    // unwind(r2: data, r3: body, r4: mark)
    "zarch_unwind:",
    // Cut the stack back to the mark.
    "   lgr   %r15, %r4",
    // Call body(r2: data, r3: mark).
    "   lgr   %r1, %r3",
    "   lgr   %r3, %r4",
    "   basr  %r14, %r1",
    // Return from `mark`. This needs no register but the stack pointer to be right.
    "zarch_marked:",
    "   lmg   %r6, %r15, {call_area} + {saved_r6}(%r15)", // load multiple
    "   br    %r14",                                      // branch to a register
    ".size zarch_mark, . - zarch_mark",
    call_area = const CALL_AREA,
    saved_r6 = const SAVED_R6,
);

/// A function that [`mark`] or [`unwind`] calls. It is given their `data`, and the mark.
pub type Body = unsafe extern "C" fn(data: *mut (), mark: Mark);

unsafe extern "C" {
    pub(crate) fn zarch_marked();

    /// Calls `body`, with the caller's registers kept on the stack so that [`unwind`] can return
    /// here whatever has become of the real ones.
    ///
    /// # Safety
    /// `data` must be what `body` expects.
    #[link_name = "zarch_mark"]
    pub fn mark(data: *mut (), body: Body);

    /// Abandons every call made since `mark`, without running destructors, and calls `body` in
    /// their place. When `body` returns, so does the call that made the mark. Until then the mark
    /// may be unwound to again.
    ///
    /// # Safety
    /// The call that made the mark must not have returned, nothing newer on its stack may be needed
    /// any more, and `data` must be what `body` expects.
    #[link_name = "zarch_unwind"]
    pub fn unwind(data: *mut (), body: Body, mark: Mark) -> !;
}
