//! The points at which the upper layers plug into the supervisor.
//!
//! Most are in the trait [`Layers`]. While IPL calls that, a layer may also hand over:
//!
//! - a table with an entry for each unit of work, by [`PerUnit::open`](crate::dispatch::PerUnit::open);
//! - a borrower for the storage that is not in use, by [`lend_to`](crate::dispatch::loan::lend_to);
//! - a function to call when devices may have changed, by [`io::start`].

use crate::dispatch::Tcb;
use crate::io::{self, Device};
use crate::operator::{self, Catalog};
use logic::command::Command;
use logic::message::ReturnCode;

/// What a kernel has above its supervisor. There are two: [`Core`], and the nucleus's.
///
/// It is a type parameter of [`ipl`](fn@crate::ipl), so these are ordinary calls, settled when
/// the image is compiled. A service call pays nothing for them.
pub trait Layers: 'static {
    /// The load parameters that this kernel takes, in words, for an operator who gives another.
    const LOAD_PARAMETERS: &str;

    /// The least storage that this kernel runs in, in megabytes.
    const LEAST_STORAGE: usize;

    /// Every device that the kernel can drive. IPL looks for each.
    fn devices() -> &'static [&'static Device];

    /// Whether the operator's load parameter makes this system one of several that share a spool.
    fn is_in_complex(load_parameter: &str) -> bool;

    /// The name of the locks that it asks for, which is empty for the usual ones.
    fn locks_named_in(load_parameter: &str) -> &str {
        load_parameter
    }

    /// Sets aside the layers' tables. IPL calls it once, after the supervisor has taken its own.
    fn reserve_storage(load_parameter: &str);

    /// Starts the layers' tasks, and calls [`io::start`]. If the caller's CPU dies, it is called
    /// again, so it must not start anything twice.
    fn start_tasks();

    /// Is offered each service call of a user's program, in the interruption handler. If it
    /// carries out the call, it does not return.
    fn serve_at_once(number: u8, tcb: &'static Tcb);

    /// Is offered each command before the supervisor, with the line as it was typed.
    /// `None` leaves the command to the supervisor.
    fn carry_out(command: Command, line: &[u8], catalog: &'static Catalog) -> Option<ReturnCode>;
}

/// No upper layers: the supervisor alone, with its line consoles.
pub struct Core;

impl Layers for Core {
    const LOAD_PARAMETERS: &str = "VS2, M65 or M67";
    const LEAST_STORAGE: usize = 2;

    fn devices() -> &'static [&'static Device] {
        static DEVICES: [&Device; 1] = [&io::TYPEWRITER];
        &DEVICES
    }

    fn is_in_complex(_: &str) -> bool {
        false
    }

    fn reserve_storage(_: &str) {}

    fn start_tasks() {
        io::start(|| {});
    }

    fn serve_at_once(_: u8, _: &'static Tcb) {}

    fn carry_out(command: Command, _: &[u8], catalog: &'static Catalog) -> Option<ReturnCode> {
        operator::carry_out_in_core(command, catalog)
    }
}
