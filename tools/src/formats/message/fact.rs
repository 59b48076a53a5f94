//! The one parser of the kernel's messages.
//!
//! A message's id says what kind of event it reports. Its text has the details, in English. The
//! rest of the host gets those details from here, so a change of wording needs a change only here.

use super::Message;
use logic::abend::Abend;
use logic::message::{Id, ReturnCode};
use std::str::FromStr;
use upper_logic::job::Ending;

/// What a message says. A `job` is a job's number, such as J0000012.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact<'a> {
    /// A command has ended.
    Done(ReturnCode),
    VerifyEnded {
        has_passed: bool,
    },
    DemoEnded {
        has_passed: bool,
    },

    /// `was_stopped` if the kernel found it stopped, and not check-stopped or gone.
    CpuFailed {
        cpu: u16,
        was_stopped: bool,
    },
    /// The work of this failed CPU has been finished by another.
    Recovered {
        cpu: u16,
    },
    /// An abend in the kernel's own work.
    SystemAbend {
        code: Abend,
        cpu: u16,
        is_retried: bool,
    },

    JobStarted {
        job: &'a str,
    },
    /// `text` is escaped as [`upper_logic::job::output_pieces`] describes.
    JobOutput {
        job: &'a str,
        text: &'a str,
        ends_line: bool,
    },
    /// With the number to reply to.
    JobQuestion {
        job: &'a str,
        number: u8,
    },
    Replied {
        job: &'a str,
    },
    /// An abend in one of a job's tasks. It `is_caught` if the task has an ESTAE routine.
    JobAbend {
        job: &'a str,
        name: &'a str,
        code: Abend,
        is_caught: bool,
        /// The address of the instruction, unless that was lost.
        at: Option<u64>,
    },
    /// A job has gone back to its last checkpoint, and has lost the work of so many `milliseconds`.
    JobRolledBack {
        job: &'a str,
        milliseconds: u64,
    },
    JobEnded {
        job: &'a str,
        name: &'a str,
        ending: Ending,
    },
    DeckRefused,

    Attached {
        device: u16,
    },
    Detached {
        device: u16,
    },
    Mounted {
        device: u16,
    },
    PathLost {
        device: u16,
    },
    /// A whole device, and not just one path to it.
    Varied {
        device: u16,
        is_online: bool,
    },

    /// From `D A`. The lines of its tasks follow.
    AddressSpace {
        is_users_job: bool,
    },
    /// From `D A`.
    Task(TaskState),
    /// From `D M`.
    Cpu {
        is_online: bool,
    },
    /// From `D M`, in K.
    StorageSize {
        installed: u64,
        kernel: u64,
    },
    /// From `D M`. `range` is in the form that `V STOR` takes.
    StorageRange {
        range: &'a str,
        is_online: bool,
    },
    /// From `VERIFY`: how many jobs there are, and how many frames and slots are in use.
    JobResources {
        jobs: u64,
        frames: u64,
        slots: u64,
    },
    /// From `VERIFY`: how many transfers LEDGER has made.
    Transfers(u64),
    /// From `HELP`: the names of the workloads that `S` can start, with blanks between.
    Workloads(&'a str),
    /// How many units of work a benchmark has done so far.
    Count {
        name: &'a str,
        count: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskState {
    Running,
    Ready,
    /// In a timer wait, which ends by itself.
    Asleep,
    /// It waits for something else, or has ended.
    Blocked,
}

impl Message {
    /// `None` if the host has no use for this message's details, or cannot read them.
    pub fn fact(&self) -> Option<Fact<'_>> {
        let text = self.text.as_str();
        match self.id {
            Id::Done => return_code(text).map(Fact::Done),
            Id::VerifyResult => Some(Fact::VerifyEnded { has_passed: text == "VERIFY OK" }),
            Id::DemoResult => Some(Fact::DemoEnded { has_passed: text.ends_with("PASSED") }),
            Id::CpuFailed => {
                let (cpu, cause) = text.strip_prefix("CPU ")?.split_once(' ')?;
                let was_stopped = cause.starts_with("is stopped");
                Some(Fact::CpuFailed { cpu: cpu.parse().ok()?, was_stopped })
            }
            Id::Recovered => Some(Fact::Recovered { cpu: number_after(text, "the work of CPU ")? }),
            Id::Abend => Some(Fact::SystemAbend {
                code: abend_code(after(text, ": abend ")?)?,
                cpu: number_after(text, ") on CPU ")?,
                is_retried: text.ends_with("retries") || text.ends_with("registers are lost"),
            }),
            Id::JobStarted
            | Id::JobLine
            | Id::JobLinePart
            | Id::JobQuestion
            | Id::JobAbend
            | Id::JobRolledBack
            | Id::JobEnded => about_a_job(self.id, text),
            Id::Replied => Some(Fact::Replied { job: first_word(after(text, " gone to ")?) }),
            Id::DeckRefused => Some(Fact::DeckRefused),
            Id::ChannelReport if text.ends_with(" has been detached") => {
                Some(Fact::Detached { device: device(text)? })
            }
            Id::ChannelReport => {
                Some(Fact::Attached { device: device(text.strip_suffix(" has been attached")?)? })
            }
            Id::Mounted => Some(Fact::Mounted { device: device(text)? }),
            Id::PathLost => Some(Fact::PathLost { device: device(text.strip_prefix("path ")?)? }),
            Id::PathOnline => Some(Fact::Varied { device: device(text)?, is_online: true }),
            Id::PathOffline => Some(Fact::Varied { device: device(text)?, is_online: false }),
            Id::Active => active_work(text),
            Id::Machine if text.starts_with("CPU ") => {
                Some(Fact::Cpu { is_online: text.contains(" online") })
            }
            Id::Machine => Some(Fact::StorageSize {
                installed: number_after(text, "storage ")?,
                kernel: number_after(text, "K, kernel ")?,
            }),
            Id::Storage => {
                let (range, state) = text.strip_prefix("storage ")?.split_once(" is ")?;
                Some(Fact::StorageRange { range, is_online: state == "online" })
            }
            Id::VerifyDetail if text.starts_with("jobs: ") => Some(Fact::JobResources {
                jobs: number_after(text, "jobs: ")?,
                frames: number_after(text, "frames in use: ")?,
                slots: number_after(text, "slots in use: ")?,
            }),
            Id::VerifyDetail => number_after(text, " after ").map(Fact::Transfers),
            Id::Help => text.strip_prefix("workloads:").map(Fact::Workloads),
            Id::Count => {
                let (name, count) = text.split_once(' ')?;
                Some(Fact::Count { name, count: count.trim().parse().ok()? })
            }
            _ => None,
        }
    }
}

fn return_code(text: &str) -> Option<ReturnCode> {
    let number: u8 = text.strip_prefix("DONE RC=")?.parse().ok()?;
    let codes = [ReturnCode::Ok, ReturnCode::Refused, ReturnCode::Invalid, ReturnCode::Failed];
    codes.into_iter().find(|&code| code as u8 == number)
}

/// Each of these messages begins with the job's number and its name.
fn about_a_job(id: Id, text: &str) -> Option<Fact<'_>> {
    let (job, rest) = text.split_once(' ')?;
    let name = rest.split([' ', ':']).next()?;
    Some(match id {
        Id::JobStarted => Fact::JobStarted { job },
        Id::JobRolledBack => {
            Fact::JobRolledBack { job, milliseconds: number_after(rest, " back by ")? }
        }
        Id::JobLine | Id::JobLinePart => {
            let text = after(rest, ":")?;
            let text = text.strip_prefix(' ').unwrap_or(text);
            Fact::JobOutput { job, text, ends_line: id == Id::JobLine }
        }
        Id::JobQuestion => Fact::JobQuestion { job, number: number_after(rest, ": R ")? },
        Id::JobAbend => {
            let code = abend_code(after(rest, ": abend ")?)?;
            let digits = after(rest, ") at ").and_then(|it| it.split([',', ';']).next());
            let at = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
            Fact::JobAbend { job, name, code, at, is_caught: rest.ends_with("takes over") }
        }
        Id::JobEnded => Fact::JobEnded { job, name, ending: ending(after(rest, "ended: ")?)? },
        _ => return None,
    })
}

/// In `D A`, each address space has a line, and its tasks are indented below it.
fn active_work(text: &str) -> Option<Fact<'_>> {
    if !text.starts_with(' ') {
        // A user's job is named by its number.
        let number = text.strip_prefix("job ")?.strip_prefix('J');
        let is_users_job = number.is_some_and(|it| it.starts_with(|c: char| c.is_ascii_digit()));
        return Some(Fact::AddressSpace { is_users_job });
    }
    Some(Fact::Task(if text.contains(" running on ") {
        TaskState::Running
    } else if text.contains(" ready,") {
        TaskState::Ready
    } else if text.contains(" in a timer wait,") {
        TaskState::Asleep
    } else {
        TaskState::Blocked
    }))
}

/// As in `RC=0` or `ABEND=0F3`.
fn ending(text: &str) -> Option<Ending> {
    Some(match first_word(text).split_once('=')? {
        ("RC", code) => Ending::Returned(code.parse().ok()?),
        (_, code) => Ending::Abended(abend_code(code)?),
    })
}

/// The first word of `text`, as in `0F3` or `U0042`.
fn abend_code(text: &str) -> Option<Abend> {
    let code = first_word(text);
    Some(match code.strip_prefix('U') {
        Some(user) => Abend::user(user.parse().ok()?),
        None => Abend(u16::from_str_radix(code, 16).ok()?),
    })
}

/// The first word of `text`, as a device number.
fn device(text: &str) -> Option<u16> {
    u16::from_str_radix(first_word(text), 16).ok()
}

fn first_word(text: &str) -> &str {
    text.split(' ').next().unwrap_or_default()
}

fn after<'a>(text: &'a str, words: &str) -> Option<&'a str> {
    text.split_once(words).map(|(_, rest)| rest)
}

fn number_after<T: FromStr>(text: &str, words: &str) -> Option<T> {
    after(text, words)?.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(line: &str, expected: Option<Fact>) {
        let (id, text) = Id::parse(line).unwrap();
        assert_eq!(Message { id, text: text.into() }.fact(), expected, "{line}");
    }

    #[test]
    fn failures_name_their_victim_and_not_the_survivor() {
        check(
            "VMP060E CPU 1 is stopped; CPU 0 found it by SIGP sense",
            Some(Fact::CpuFailed { cpu: 1, was_stopped: true }),
        );
        check(
            "VMP060E CPU 2 is check-stopped; CPU 0 had a malfunction alert",
            Some(Fact::CpuFailed { cpu: 2, was_stopped: false }),
        );
        check(
            "IEA858I recovery is complete: CPU 0 has finished the work of CPU 3; online: 0",
            Some(Fact::Recovered { cpu: 3 }),
        );
    }

    #[test]
    fn only_a_retried_abend_is_taken_for_one() {
        let abend = "VMP061E TELLER: abend 0F3 (machine check or loss of the CPU) on CPU 1";
        let fact = |is_retried| Fact::SystemAbend { code: Abend::CPU_FAILED, cpu: 1, is_retried };
        check(&format!("{abend} at 1A2B0; routine LEDGER retries"), Some(fact(true)));
        check(&format!("{abend}; its registers are lost"), Some(fact(true)));
        check(&format!("{abend}; ended"), Some(fact(false)));
        check("VMP061E panic at lock.rs:12: no more retries", None);
    }

    #[test]
    fn a_job_is_known_by_its_number_and_name() {
        let job = "J0000007";
        let name = "ORACLE";
        check(
            "VMP084E J0000007 ORACLE: abend U0042 (ended by the program) at 10; its ESTAE routine takes over",
            Some(Fact::JobAbend {
                job,
                name,
                code: Abend::user(42),
                at: Some(0x10),
                is_caught: true,
            }),
        );
        check(
            "VMP085I J0000007 ORACLE has ended: ABEND=222 (cancelled)",
            Some(Fact::JobEnded { job, name, ending: Ending::Abended(Abend::CANCELLED) }),
        );
        check(
            "VMP089I J0000007 ORACLE is rolled back by 187 ms: rollback 2",
            Some(Fact::JobRolledBack { job, milliseconds: 187 }),
        );
        check("VMP087I the reply has gone to J0000007 ORACLE", Some(Fact::Replied { job }));
    }

    #[test]
    fn a_path_is_not_taken_for_its_device() {
        check("IEE303I 000C is offline", Some(Fact::Varied { device: 0xC, is_online: false }));
        check("IEE303I path 000C is offline", None);
    }

    #[test]
    fn what_a_job_has_left_behind_is_counted() {
        check(
            "VMP040I jobs: 0; frames in use: 3 of 90; slots in use: 10 of 2047; pages in: 1, out: 2",
            Some(Fact::JobResources { jobs: 0, frames: 3, slots: 10 }),
        );
    }
}
