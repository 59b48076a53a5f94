//! Checkpoints and rollback: how a job outlives a CPU that loses its registers.
//!
//! Several times a second a job takes a *checkpoint*. If one of its tasks is lost with a CPU, the whole
//! job is *rolled back* to the last, and does the work since then again. That may go differently, as
//! threads race. But nobody can tell, because nothing leaves the job until a checkpoint has passed it.
//!
//! | What comes back | Where it is kept |
//! |---|---|
//! | Storage and its map | Undo entries, in the `paging` crate |
//! | A task's registers, and how far its call has got | A [snapshot](crate::snapshot) |
//! | The kernel's own words about the job and its tasks | A [`Kept`](crate::kept::Kept) word for each |
//! | The job's own ENQs | The table of [requests](crate::requests) |
//!
//! No task is set aside for this. Whichever of the job's own finds the need *leads* the others through
//! the [phases](crate::phase::Phase). If its CPU dies, it starts again, finds itself named in the
//! phase, and goes on.
//!
//! ```text
//!   Running --> Stopping --> Committing --> Running     a checkpoint
//!      |           |
//!      +-----------+-------> Unwinding --> Restoring --> Running     a rollback
//! ```
//!
//! A job that is ending is never rolled back. So what it has done up to then stands, checkpoint or not.
//!
//! # Reading order
//!
//! 1. `rest`: how a task stands still, so that a checkpoint can be taken of it.
//! 2. `checkpoint`: taking one.
//! 3. `restore`: going back to one.
//! 4. `calls`: what a service must do so that it can be begun again, and so that its effects happen once.
//! 5. `shortage`: taking one early, to free storage.
//! 6. `stop`: staying in one, so that the launcher can look into the job.

mod calls;
mod checkpoint;
mod rest;
mod restore;
mod shortage;
mod stop;

pub(crate) use calls::{Effect, earlier};
pub(crate) use restore::Sequel;
pub use shortage::free_copies;
