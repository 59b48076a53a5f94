//! Runs the vs2mp kernel under Hercules or QEMU, and operates it.
//!
//! This is all of [`library`], together with the files that [`formats::carried`] declares.

pub use library::*;

/// build.rs writes a static for each of those files.
mod carried {
    include!(concat!(env!("OUT_DIR"), "/carried.rs"));
}
