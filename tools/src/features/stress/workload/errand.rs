//! Errands: short jobs that each take the kernel down some less usual path, and whose endings are known.

use crate::features::stress::job::SweptJob;
use crate::formats::job::JobOptions;
use anyhow::Result;
use clap::Parser;
use logic::abend::Abend;
use upper_logic::job::Ending;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Example {
    Contend,
    LinuxCalls,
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
    Errand { program, options, commands: &[], is_answered: true, ending, output }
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
pub const MISUSE: Errand = returns(Example::Misuse, "", &["\\x01\\xFF", "\\xC3\\xA9"]);
pub const BAD_BLOCK: Errand = returns(Example::Misuse, "-- disk", &[]);
pub const OVERFLOW: Errand = abends("--stack 16K -- recurse", 0x0FE);
pub const DISK: Errand = returns(Example::Trial, "-- read 1", &["block 0 is full of 0."]);
pub const LINUX: Errand = returns(Example::LinuxCalls, "--abi linux --restart", &["", "Y", "YES"]);
/// It is bound to the spare CPU, which the operator takes from under it.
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
    pub(super) fn is_real(self) -> bool {
        self.options.contains("--real")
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
            Example::Contend => include_bytes!(concat!(env!("OUT_DIR"), "/contend.elf")),
            Example::LinuxCalls => include_bytes!(concat!(env!("OUT_DIR"), "/linux_calls.elf")),
            Example::Misuse => include_bytes!(concat!(env!("OUT_DIR"), "/misuse.elf")),
            Example::Retry => include_bytes!(concat!(env!("OUT_DIR"), "/retry.elf")),
            Example::Trial => include_bytes!(concat!(env!("OUT_DIR"), "/trial.elf")),
        };
        let options = Line::try_parse_from(self.options.split_whitespace())?.options;
        let mut job = SweptJob::known(options.deck(program)?, self.ending, self.output);
        job.commands = self.commands;
        job.others = u64::from(self == RIVAL);
        if self.program == Example::Retry {
            // It gives up if its last attempt is the one that is lost.
            job.ending_after_loss = Some(Ending::Returned(1));
        }
        if self.is_answered {
            // A job that is restarted asks again.
            job.replies = vec!["YES".into(); 4];
        }
        Ok(job)
    }
}
