//! Errands: short jobs that each take the kernel down some less usual path, and whose endings are known.

use crate::features::stress::job::{SweptJob, files_in};
use crate::features::stress::link::{Heard, input};
use crate::formats::carried;
use crate::formats::folder::Folder;
use crate::formats::job::JobOptions;
use anyhow::Result;
use clap::Parser;
use logic::abend::Abend;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use upper_logic::debug::Stops;
use upper_logic::files::BLOCK;
use upper_logic::job::Ending;
use upper_logic::link::Carries;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Example {
    Contend,
    LinuxCalls,
    LinuxCopy,
    LinuxErrors,
    LinuxFiles,
    LinuxProcess,
    Mended,
    Misuse,
    Retry,
    Trial,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Errand {
    program: Example,
    /// As they would be given to `vs2mp submit`.
    options: &'static str,
    /// What the operator types at its first question, before any reply.
    pub(super) commands: &'static [&'static str],
    /// Whether its questions are answered. If not, it is cancelled at the first.
    is_answered: bool,
    ending: Ending,
    /// Its lines, sorted.
    output: &'static [&'static str],
    /// When it stops for the launcher. If it ever does, its streams cross the link.
    pub(super) stops: Stops,
}

const fn abends(options: &'static str, code: u16) -> Errand {
    Errand { ending: Ending::Abended(Abend(code)), ..returns(Example::Trial, options, &[]) }
}

const fn returns(
    program: Example,
    options: &'static str,
    output: &'static [&'static str],
) -> Errand {
    let ending = Ending::Returned(0);
    Errand {
        program,
        options,
        commands: &[],
        is_answered: true,
        ending,
        output,
        stops: Stops::Never,
    }
}

const ANSWERED: &[&str] = &["<YES>", "go on?"];

pub const QUESTION: Errand = Errand {
    commands: &["D R", "D A"],
    ..returns(Example::Contend, "-- hold A share B ask release A release B", ANSWERED)
};
/// Its subtask waits for a resource that [`Load::Holder`](super::Load::Holder) has, and lends that job its priority.
pub const RIVAL: Errand = Errand {
    commands: &["D A"],
    ..returns(Example::Contend, "--priority 9 -- queue A ask", ANSWERED)
};
pub const HOLDER: Errand =
    returns(Example::Contend, "--priority 1 --time 0 -- hold A say holding wait", &[]);
// The machine has no such CPU, no V=R area, and no room for such a stack.
pub const BOUND_ELSEWHERE: Errand = returns(Example::Contend, "--affinity 5", &[]);
pub const TOO_REAL: Errand = returns(Example::Contend, "--real", &[]);
pub const TOO_DEEP: Errand = returns(Example::Contend, "--stack 128M", &[]);
pub const CANCEL: Errand = Errand {
    program: Example::Contend,
    is_answered: false,
    output: &["go on?"],
    ..abends("-- hold A attach ask", 0x222)
};
pub const TIME_LIMIT: Errand = abends("--time 1 -- loop", 0x322);
pub const REAL: Errand =
    returns(Example::Contend, "--real -- say here ask", &["<YES>", "go on?", "here"]);
pub const RETRY: Errand = returns(
    Example::Retry,
    "",
    &["attempt 1 had abend 0C4", "attempt 2 had abend U0042", "attempt 3 gives 7"],
);
pub const BAD_STORE: Errand = abends("-- store 10000", 0x0C4);
pub const BAD_CALL: Errand = abends("-- dispatcher", 0xF00);
pub const MISUSE: Errand = returns(Example::Misuse, "", &["\\x01\\xff", "\\xc3\\xa9"]);
pub const BAD_BLOCK: Errand = returns(Example::Misuse, "-- disk", &[]);
pub const OVERFLOW: Errand = abends("--stack 16K -- recurse", 0x0FE);
pub const DISK: Errand = returns(Example::Trial, "-- read 1", &["block 0 is full of 0."]);
pub const LINUX: Errand = returns(Example::LinuxCalls, "--abi linux", &["Y", "YES"]);
pub const PROCESS: Errand = returns(Example::LinuxProcess, "--abi linux", &[]);
pub const FILES: Errand = returns(Example::LinuxFiles, "--abi linux", &[]);
pub const ERRORS: Errand =
    Errand { program: Example::LinuxErrors, ..abends("--abi linux", Abend::SIGNALLED.0) };
pub const COPY: Errand = returns(Example::LinuxCopy, "--abi linux", &[]);
/// It stops at its start, and at a breakpoint.
pub const DEBUGGED: Errand = Errand { stops: Stops::ForGdb, ..COPY };
/// It stops at its abend.
pub const EXAMINED: Errand = Errand { stops: Stops::AtFailures, ..BAD_STORE };
pub const MENDED: Errand = returns(Example::Mended, "", &[]);
/// It is bound to the spare CPU, which the operator takes from under it. It then moves.
pub const RESTART: Errand = Errand {
    commands: &["V CPU(2),OFFLINE,FORCE"],
    ..returns(Example::Contend, "--restart --affinity 2 -- hold A ask release A", ANSWERED)
};

#[derive(Parser)]
#[command(no_binary_name = true)]
struct Line {
    #[command(flatten)]
    options: JobOptions,
}

impl Errand {
    pub(in crate::features::stress) fn is_real(self) -> bool {
        self.options.contains("--real")
    }

    /// What the machine's link must carry for it.
    pub(super) fn link(self) -> Carries {
        match self.program {
            Example::LinuxFiles => Carries::Folders,
            Example::LinuxCopy => Carries::Everything,
            _ if self.stops != Stops::Never => Carries::Everything,
            _ => Carries::Nothing,
        }
    }

    /// The abend that it ends with, if any. The kernel's own code may be the first to meet it.
    pub(super) fn abend(self) -> Option<Abend> {
        match self.ending {
            _ if self == MISUSE => Some(Abend::PROTECTION),
            Ending::Abended(code) => Some(code),
            Ending::Returned(_) => None,
        }
    }

    /// Whether it must use up a second of CPU time.
    pub(super) fn is_timed(self) -> bool {
        self.options.contains("--time")
    }

    pub(in crate::features::stress) fn job(self) -> Result<SweptJob> {
        let program: &[u8] = match self.program {
            Example::Contend => carried::CONTEND,
            Example::LinuxCalls => carried::LINUX_CALLS,
            Example::LinuxCopy => carried::LINUX_COPY,
            Example::LinuxErrors => carried::LINUX_ERRORS,
            Example::LinuxFiles => carried::LINUX_FILES,
            Example::LinuxProcess => carried::LINUX_PROCESS,
            Example::Mended => carried::MENDED,
            Example::Misuse => carried::MISUSE,
            Example::Retry => carried::RETRY,
            Example::Trial => carried::TRIAL,
        };
        let mut options = Line::try_parse_from(self.options.split_whitespace())?.options;
        let folder = (self == FILES).then(|| folder_with("old/in", "first")).transpose()?;
        options.folder_blocks =
            folder.as_ref().map_or(0, |it| it.image.bytes().len() / BLOCK as usize);
        let mut job = SweptJob::known(options.deck(program)?, self.ending, self.output);
        if let Some(folder) = folder {
            job.folder = Some(Arc::new(folder));
            job.files = Some(files_in(&folder_with("out", "firstsecond")?.image)?);
        }
        if self.program == Example::LinuxCopy {
            let stops = if self == DEBUGGED { 2 } else { 0 };
            job.heard = Some(Heard { output: input().repeat(2), errors: "done".into(), stops });
        }
        job.commands = self.commands;
        job.others = u64::from(self == RIVAL);
        if self.program == Example::Retry {
            // It gives up if its last attempt is the one that is lost.
            job.ending_after_loss = Some(Ending::Returned(1));
        }
        if self.is_answered {
            // A task that catches an abend may ask again.
            job.replies = vec!["YES".into(); 4];
        }
        Ok(job)
    }
}

/// A folder that has only the file at `path`.
fn folder_with(path: &str, text: &str) -> Result<Folder> {
    let top = tempfile::tempdir()?;
    let file = top.path().join(path);
    fs::create_dir_all(file.parent().unwrap_or(top.path()))?;
    fs::write(&file, text)?;
    fs::set_permissions(&file, Permissions::from_mode(0o644))?;
    Folder::read(top.path())
}
