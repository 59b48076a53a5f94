//! Running a part of the kernel with less than all its rights.
//!
//! Each page of storage has a *storage key*, from 0 to 15, and so has the PSW. Code can store only
//! into pages of its own key, unless that is 0, as it is for most of the kernel. VS2 gave keys 1 to
//! 7 to parts of itself. Here the code that parses text from outside runs so, and a fault in it
//! cannot overwrite the rest.

use crate::storage;
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use zarch::dat::PAGE;
use zarch::key::{self, Bits};
use zarch::stack::Stack;

/// A stack and some data in a key of their own. Code that is run here can read
/// the rest of the kernel, but a store into it is a protection exception.
#[repr(C)]
pub struct Domain<T> {
    stack: Stack<{ 8 << 10 }>,
    result: UnsafeCell<MaybeUninit<[u64; 64]>>,
    data: UnsafeCell<T>,
}

// SAFETY: `call` is for one task at a time, and the data is given out only as a pointer.
unsafe impl<T: Send> Sync for Domain<T> {}

impl<T> Domain<T> {
    /// A domain that holds `data`. It has key 0 until it is opened.
    pub const fn new(data: T) -> Self {
        Self {
            stack: Stack::zeroed(),
            result: UnsafeCell::new(MaybeUninit::zeroed()),
            data: UnsafeCell::new(data),
        }
    }

    /// Gives the domain's pages `key`, one of 0 to 7.
    pub fn open(&'static self, key: u8) {
        let start = self.stack.guard_page();
        for page in (start..start + size_of::<Self>()).step_by(PAGE) {
            key::set(page, key, Bits::empty());
        }
        storage::make_guard(start);
    }

    /// The storage key that its pages have.
    pub fn key(&self) -> u8 {
        key::get(self.data.get().addr()).0
    }

    /// The address of its data.
    pub fn data(&self) -> *mut T {
        self.data.get()
    }

    /// Runs `body` in the domain's key. It cannot use the kernel's services.
    ///
    /// # Safety
    /// The domain must be open, and no other task may be using it.
    pub unsafe fn call<F: Fn() -> R, R: Copy>(&self, body: F) -> R {
        unsafe extern "C" fn enter<F: Fn() -> R, R>(call: *const ()) {
            // SAFETY: `call` passes this pair.
            unsafe {
                let (body, result) = &*call.cast::<(F, *mut R)>();
                result.write(body());
            }
        }
        const { assert!(size_of::<R>() <= 512 && align_of::<R>() <= 8) };
        let call = (body, self.result.get().cast::<R>());
        // SAFETY: the stack and the place for the result are the caller's, and in that key.
        unsafe {
            key::call((&raw const call).cast(), enter::<F, R>, self.stack.top(), self.key().into());
            call.1.read()
        }
    }
}
