//! The ways in which a machine can fail.

use crate::host::process::describe_end;
use logic::wait::WaitCode;
use std::fmt;
use std::process::ExitStatus;

/// Why a wait for a machine has failed. Get it from an error with `downcast_ref`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The kernel has stopped for good.
    Wait(WaitCode),
    Timeout {
        awaited: String,
        seconds: u32,
    },
    EmulatorEnded {
        name: &'static str,
        /// `None` if it has only closed its output.
        status: Option<ExitStatus>,
        /// There are none if a signal has killed it, as its log then has nothing to do with its end.
        last_words: Vec<String>,
    },
    /// The host has refused a write to a volume's file. Hercules tells the kernel
    /// that all went well, so nothing that the machine does afterwards can be trusted.
    LostWrite {
        cause: String,
    },
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Wait(code) => {
                write!(
                    f,
                    "the system stopped with wait code {:03X}: {}",
                    *code as u16,
                    code.meaning()
                )
            }
            Self::Timeout { awaited, seconds } => {
                write!(f, "the machine seems to hang: waited {seconds} s for {awaited}")
            }
            Self::EmulatorEnded { name, status, last_words } => {
                write!(f, "{name} ended unexpectedly: {}", describe_end(*status))?;
                if status.is_some_and(|status| status.success()) {
                    // Both emulators catch that signal, so it does not show in the status.
                    f.write_str(", as it is after SIGTERM")?;
                }
                for line in last_words {
                    write!(f, "\n  {line}")?;
                }
                Ok(())
            }
            Self::LostWrite { cause } => write!(
                f,
                "Hercules has lost a write to a disk, or to the paging volume in {}: {cause}",
                std::env::temp_dir().display()
            ),
        }
    }
}

impl std::error::Error for Failure {}
