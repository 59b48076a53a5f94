//! The description of an error. The PSA carries one to a recovery routine.

use core::fmt;
use logic::abend::Abend;
use logic::cpus::Cpu;
use zarch::psw::Psw;

/// What has gone wrong, and where.
#[derive(Clone, Copy, Debug)]
pub struct Error {
    /// The abend code, such as 0F3 for the loss of a CPU.
    pub code: Abend,
    /// The logical CPU on which it happened.
    pub cpu: Cpu,
    /// Where the work was. It is zero if it was lost with the CPU.
    pub psw: Psw,
}

impl Error {
    /// Whether a recovery routine may retry. It may not undo the operator's cancel.
    pub fn may_retry(&self) -> bool {
        self.code != Abend::CANCELLED
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "abend {} ({}) on {}", self.code, self.code.meaning(), self.cpu)?;
        if self.psw.address != 0 {
            write!(f, " at {:X}", self.psw.address)?;
        }
        Ok(())
    }
}
