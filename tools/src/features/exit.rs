//! How a command ends.

use crate::host::print::TROUBLE;
use anyhow::Result;
use std::process::ExitCode;

/// The result of a run in which the machine itself kept going.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Passed,
    Failed,
    /// A job has chosen the exit status.
    Status(u8),
}

impl Exit {
    pub fn passed_if(has_passed: bool) -> Self {
        if has_passed { Self::Passed } else { Self::Failed }
    }
}

/// The process's exit status for a feature's result. An error is also printed.
pub fn exit_code(result: Result<Exit>) -> ExitCode {
    match result {
        Ok(Exit::Passed) => ExitCode::SUCCESS,
        Ok(Exit::Failed) => ExitCode::from(1),
        Ok(Exit::Status(status)) => ExitCode::from(status),
        Err(error) => {
            eprintln!("vs2mp: {error:#}");
            ExitCode::from(TROUBLE)
        }
    }
}
