//! Large buffers. They are not statics, so that only a system in a complex pays for them.

use core::cell::UnsafeCell;
use supervisor::storage;
use zarch::dat::PAGE;

/// A `T` in pages that IPL has set aside for good. It has no lock of its own: the place that
/// declares each buffer says which task may use it, and when.
pub struct Buffer<T: 'static>(&'static UnsafeCell<T>);

// SAFETY: the contents are reached only through `get`, whose caller promises to be their only user.
unsafe impl<T> Sync for Buffer<T> {}
// SAFETY: the same holds whichever task has the buffer, and its pages are never freed.
unsafe impl<T> Send for Buffer<T> {}

impl<T> Buffer<T> {
    /// Sets aside a buffer, filled with zeros. For IPL.
    ///
    /// # Safety
    /// Bytes that are all zero must be a valid `T`.
    pub unsafe fn zeroed() -> Self {
        let pages = storage::reserve(size_of::<T>().div_ceil(PAGE), || [0u8; PAGE]);
        // SAFETY: the pages are aligned, large enough and given to nobody else. The caller has
        // promised that their zeros are a `T`.
        Self(unsafe { &*pages.as_mut_ptr().cast() })
    }

    /// The contents.
    ///
    /// # Safety
    /// No other task may use the buffer for as long as the caller uses the reference.
    #[expect(clippy::mut_from_ref)]
    pub unsafe fn get(&self) -> &mut T {
        // SAFETY: the caller has promised that it is the only user.
        unsafe { &mut *self.0.get() }
    }
}
