//! The whole vs2mp kernel, assembled from its layers.
//!
//! Each layer is a crate, and uses only those before it: [`supervisor`], [`ios`], [`paging`],
//! [`jobs`], [`linux`] and [`jes3`]. Start reading at the supervisor. This crate plugs the others into it,
//! and adds their commands and the 3270 console.
//!
//! A kernel image calls [`ipl`] with a [`operator::Catalog`] of demos and workloads. The modules
//! here gather the services that those may use, from whichever layer has them.
#![no_std]

mod layers;
pub mod meters;
pub mod operator;
mod terminal;

pub use supervisor::{clock, console, cpu, disabled, dispatch, lock, recovery, signal, trace, wto};

/// Disks, the printer and the paths to them.
pub mod io {
    pub use ios::{
        Allocation, Refused, Unavailable, allocate, is_good, started_from, swap, vary_device,
        vary_path,
    };
    pub use supervisor::io::{clear_is_modelled, fault, mih_is_on, set_mih};
}

/// Users' programs.
pub mod job {
    pub use jobs::{JobId, Refused, count, submit};
}

/// Main storage: the kernel's heap, and the frames for jobs.
pub mod storage {
    pub use paging::{Paging, Unfit, paging, real_area, resident, vary};
    pub use supervisor::storage::{Domain, NoStorage, Usage, installed, usage, with_block};
}

/// Boots the whole kernel, on whichever CPU the operator chose.
pub fn ipl(catalog: &'static operator::Catalog) -> ! {
    supervisor::ipl::<layers::AllLayers>(catalog)
}
