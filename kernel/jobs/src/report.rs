//! What is told of an abend of a user's task.

use core::fmt;
use logic::abend::Abend;
use upper_logic::instruction;
use upper_logic::svc::Fault;

/// An abend, with the address of the instruction at which it came.
#[derive(Clone, Copy)]
pub(crate) struct AbendReport {
    pub fault: Fault,
    pub at: u64,
    pub cause: Cause,
}

/// What more is known of an abend than its code.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    Unknown,
    /// It came in the SVC with this number.
    ServiceCall(u8),
    /// The hardware's code for the kind of a data exception.
    Data(u8),
}

impl fmt::Display for AbendReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fault: Fault { code, address }, at, cause } = *self;
        write!(f, "abend {code} ({})", code.meaning())?;
        let is_place_lost = at == 0 && code == Abend::CPU_FAILED;
        if !is_place_lost {
            write!(f, " at {at:X}")?;
        }
        if let Some(address) = address {
            write!(f, ", near {address:X}")?;
        }
        match cause {
            Cause::ServiceCall(number) if code == Abend::NO_SUCH_SVC => write!(f, ", SVC {number}"),
            Cause::Data(kind) => write!(f, ", {}", instruction::data_exception(kind)),
            _ => Ok(()),
        }
    }
}
