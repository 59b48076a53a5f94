//! What the launcher needs of the host's operating system.

// First, as the others use its macros.
#[macro_use]
pub mod print;

mod deadline;
pub mod files;
pub(crate) mod in_use;
pub(crate) mod interrupt;
pub mod memory;
pub mod memory_order;
pub(crate) mod process;
pub(crate) mod temporary;

pub use deadline::Deadline;
pub use process::Cleaner;
pub use temporary::TemporaryFolder;
