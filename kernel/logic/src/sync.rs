//! The atomics of the protocols that are checked with loom, a tool that runs a test through every
//! interleaving of its threads. Under `--cfg loom` they are loom's, and otherwise the ordinary
//! ones.

#[cfg(not(loom))]
pub use core::sync::atomic::{AtomicU32, AtomicU64};
#[cfg(loom)]
pub use loom::sync::atomic::{AtomicU32, AtomicU64};

/// Defines `new`, with the documentation that is given, and `Default`. It takes a macro because
/// `new` must be `const` for the kernel's statics, and loom's atomics have no `const` constructor.
macro_rules! constructor {
    ($(#[$doc:meta])* $type:ty = $value:expr) => {
        impl $type {
            $(#[$doc])*
            #[cfg(not(loom))]
            pub const fn new() -> Self {
                $value
            }

            $(#[$doc])*
            #[cfg(loom)]
            pub fn new() -> Self {
                $value
            }
        }

        impl Default for $type {
            fn default() -> Self {
                Self::new()
            }
        }
    };
}
pub(crate) use constructor;
