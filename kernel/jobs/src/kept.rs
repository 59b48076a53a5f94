//! Words of the kernel's that belong to a job, and so go back with it in a [rollback](crate::rollback).

use core::ops::Deref;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

/// Which way a job's state is being copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// From the present to the checkpoint.
    Keep,
    /// From the checkpoint to the present.
    Restore,
}

/// An atomic word, with the value that it had at its job's last checkpoint. It is used like the word alone.
#[derive(Default)]
pub struct Kept<Atomic> {
    now: Atomic,
    at_checkpoint: Atomic,
}

impl<Atomic> Deref for Kept<Atomic> {
    type Target = Atomic;

    #[inline(always)]
    fn deref(&self) -> &Atomic {
        &self.now
    }
}

macro_rules! kept {
    ($name:ident, $atomic:ident, $value:ty) => {
        #[doc = concat!("An `", stringify!($atomic), "` that is [`Kept`].")]
        pub type $name = Kept<$atomic>;

        impl $name {
            /// A word that has had `value` all along.
            pub const fn new(value: $value) -> Self {
                Self { now: $atomic::new(value), at_checkpoint: $atomic::new(value) }
            }

            /// Makes it as if it had had `value` all along.
            pub fn reset(&self, value: $value) {
                self.at_checkpoint.store(value, Release);
                self.now.store(value, Release);
            }

            /// The value that a rollback would give it.
            pub fn at_checkpoint(&self) -> $value {
                self.at_checkpoint.load(Acquire)
            }

            /// Copies one of its two values over the other. None of its job's tasks is running.
            pub fn carry(&self, way: Way) {
                match way {
                    Way::Keep => self.at_checkpoint.store(self.now.load(Acquire), Release),
                    Way::Restore => self.now.store(self.at_checkpoint(), Release),
                }
            }
        }
    };
}

kept!(KeptBool, AtomicBool, bool);
kept!(KeptU8, AtomicU8, u8);
kept!(KeptU32, AtomicU32, u32);
kept!(KeptU64, AtomicU64, u64);
