//! The whole vs2mp kernel, assembled from its layers.
//!
//! Each layer is a crate, and uses only those before it: [`supervisor`], [`ios`], [`paging`],
//! [`jobs`], [`linux`] and [`jes3`]. Start reading at the supervisor. This crate plugs the others into it,
//! and adds their commands and the 3270 console.
//!
//! A kernel image calls [`ipl`] with a [`Catalog`] of demos and workloads.
#![no_std]

mod layers;
pub mod meters;
mod operator;
mod terminal;

pub use operator::verify_nucleus;

use supervisor::operator::Catalog;

/// Boots the whole kernel, on whichever CPU the operator chose.
pub fn ipl(catalog: &'static Catalog) -> ! {
    supervisor::ipl::<layers::AllLayers>(catalog)
}
