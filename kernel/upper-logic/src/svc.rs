//! The system calls of users' programs: their numbers, and the checks on their arguments.
//!
//! A program asks for a service with the instruction SVC (supervisor call), which has the service's
//! number in it. The arguments are in registers 2 to 6, and the result comes back in register 2.

use crate::disk::BLOCK;
use crate::io::{Operation, PRINT_LINE};
use crate::job::SPACE_BYTES;
use logic::abend::Abend;
use logic::cpus::CpuSet;
use logic::ecb::POSTED;

// VS2's numbers:
/// Execute channel program: reads or writes a block of a disk, or prints a line.
pub const EXCP: u8 = 0;
/// Waits until an [event control block](logic::ecb) (ECB) is posted.
pub const WAIT: u8 = 1;
/// Posts an ECB, which wakes the task that waits on it.
pub const POST: u8 = 2;
/// Ends the calling task. The end of a job's first task is the job's.
pub const EXIT: u8 = 3;
/// Gets zeroed pages of main storage.
pub const GETMAIN: u8 = 4;
/// Gives such pages back.
pub const FREEMAIN: u8 = 5;
/// Reads the time-of-day clock.
pub const TIME: u8 = 11;
/// Ends the calling task abnormally, unless a recovery routine retries.
pub const ABEND: u8 = 13;
/// Write to operator: puts text on the console.
pub const WTO: u8 = 35;
/// Creates a subtask: another thread in the same address space.
pub const ATTACH: u8 = 42;
/// Set timer: waits for a time.
pub const STIMER: u8 = 47;
/// Dequeue: releases a [resource](crate::resource).
pub const DEQ: u8 = 48;
/// Enqueue: asks for a resource, and waits until it is granted.
pub const ENQ: u8 = 56;
/// Extended specify task abnormal exit: sets a recovery routine, or cancels the newest.
pub const ESTAE: u8 = 60;
/// Ends a subtask if it has not ended, and waits until it has.
pub const DETACH: u8 = 62;
/// Gives the job a device to itself.
pub const ALLOCATE: u8 = 99;
// From the range that VS2 leaves to an installation:
/// Write to operator with reply: asks a question, and waits for the answer.
pub const WTOR: u8 = 240;
/// Lets other work of the same priority run.
pub const YIELD: u8 = 241;
/// Sets the CPUs on which the task may run, or only asks where it is.
pub const AFFINITY: u8 = 242;
/// Gives back a device that was allocated.
pub const FREE: u8 = 243;

/// The name of the service that has this number.
pub fn name(number: u8) -> Option<&'static str> {
    macro_rules! names {
        ($($name:ident)*) => { match number { $($name => Some(stringify!($name)),)* _ => None } };
    }
    names! {
        EXCP WAIT POST EXIT GETMAIN FREEMAIN TIME ABEND WTO ATTACH STIMER DEQ ENQ ESTAE DETACH
        ALLOCATE WTOR YIELD AFFINITY FREE
    }
}

/// A flag for GETMAIN, ENQ, DEQ and ALLOCATE: return a code instead of waiting or abending.
pub const CONDITIONAL: u64 = 1;
/// A flag for ENQ: others that set this flag may hold the resource at the same time.
pub const SHARED: u64 = 2;
/// A flag for ENQ and DEQ: the name is the same resource in every job.
pub const SYSTEM: u64 = 4;

// The operations of EXCP.
const READ: u64 = 1;
const WRITE: u64 = 2;
const PRINT: u64 = 3;

/// The most bytes of text for WTO and WTOR, and of room for a reply.
pub const MAX_TEXT: usize = 4096;
/// The most bytes in the name of a resource.
pub const MAX_RESOURCE_NAME: usize = 32;
/// In the code with which ATTACH's ECB is posted: the rest is an abend code, not a return code.
pub const ABENDED: u32 = 1 << 29;

/// Some of the caller's storage. It lies inside an address space; whether the caller has it is not
/// yet known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Area {
    /// Where it begins.
    pub address: usize,
    /// How many bytes it has.
    pub length: usize,
}

/// Some of the caller's code that is to be run later, as a subtask or a recovery routine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Routine {
    /// The address of its first instruction.
    pub entry: u64,
    /// Its first argument.
    pub parameter: u64,
    /// The top of the stack that it is to use.
    pub stack: u64,
}

/// A system call, with its arguments taken from the registers and checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    /// See [`WAIT`].
    Wait {
        /// The address of the ECB, which is on a word boundary.
        ecb: usize,
    },
    /// See [`POST`].
    Post {
        /// The address of the ECB, which is on a word boundary.
        ecb: usize,
        /// The 30 bits that the waiter is to get.
        code: u32,
    },
    /// See [`EXIT`].
    Exit {
        /// The task's return code.
        code: u32,
    },
    /// See [`GETMAIN`].
    Getmain {
        /// How many bytes are wanted.
        length: usize,
        /// If they cannot be had, return zero instead of abending.
        conditional: bool,
    },
    /// Gives this storage back. See [`FREEMAIN`].
    Freemain(Area),
    /// See [`TIME`].
    Time,
    /// Ends the task with this user code. See [`ABEND`].
    Abend(Abend),
    /// Writes the text that is here. See [`WTO`].
    Wto(Area),
    /// See [`WTOR`].
    Wtor {
        /// The question.
        text: Area,
        /// Where the answer is to go.
        reply: Area,
    },
    /// See [`ATTACH`].
    Attach {
        /// What the subtask runs.
        routine: Routine,
        /// The address of an ECB to post when it ends.
        ecb: Option<usize>,
    },
    /// See [`DETACH`].
    Detach {
        /// The number that ATTACH gave the subtask.
        task: u64,
    },
    /// See [`STIMER`].
    Stimer {
        /// How long to wait.
        microseconds: u64,
    },
    /// See [`ENQ`].
    Enq {
        /// The resource's name.
        name: Area,
        /// Any of [`CONDITIONAL`], [`SHARED`] and [`SYSTEM`].
        flags: u64,
    },
    /// See [`DEQ`].
    Deq {
        /// The resource's name.
        name: Area,
        /// Either or both of [`CONDITIONAL`] and [`SYSTEM`].
        flags: u64,
    },
    /// Sets this recovery routine, or with `None` cancels the newest. See [`ESTAE`].
    Estae(Option<Routine>),
    /// See [`YIELD`].
    Yield,
    /// Binds the task to these CPUs, or with `None` only asks. See [`AFFINITY`].
    Affinity(Option<CpuSet>),
    /// See [`ALLOCATE`].
    Allocate {
        /// The device's number.
        device: u64,
        /// If it cannot be had at once, return a code instead of waiting.
        conditional: bool,
    },
    /// See [`FREE`].
    Free {
        /// What ALLOCATE gave for the device.
        handle: u8,
    },
    /// See [`EXCP`].
    Excp {
        /// What ALLOCATE gave for the device.
        handle: u8,
        /// What the device is to do.
        operation: Operation,
        /// Where the data is, or is to go.
        area: Area,
    },
}

/// An abend of a user's task, with the address that it was about, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// Why the task abends.
    pub code: Abend,
    /// The address that it could not use.
    pub address: Option<usize>,
}

impl From<Abend> for Fault {
    fn from(code: Abend) -> Self {
        Self { code, address: None }
    }
}

impl Fault {
    /// An abend that is about `address`.
    pub const fn at(code: Abend, address: usize) -> Self {
        Self { code, address: Some(address) }
    }
}

/// Checks that some storage lies in an address space. If it is longer than `longest`, the abend is
/// `too_long`.
fn area(address: u64, length: u64, longest: usize, too_long: Abend) -> Result<Area, Fault> {
    let address = address as usize;
    let length = length as usize;
    if length > longest {
        Err(too_long.into())
    } else if address.checked_add(length).is_none_or(|end| end > SPACE_BYTES) {
        Err(Fault::at(Abend::PROTECTION, address))
    } else {
        Ok(Area { address, length })
    }
}

/// Checks that an ECB lies in an address space, and on a word boundary.
fn ecb(address: u64) -> Result<usize, Fault> {
    let Area { address, .. } = area(address, 4, 4, Abend::BAD_ECB)?;
    if address % 4 == 0 { Ok(address) } else { Err(Fault::at(Abend::BAD_ECB, address)) }
}

impl Call {
    /// Makes out the call that has this `number`, from registers 2 to 6. If the number or an
    /// argument is wrong, gives the abend that the task has earned.
    #[inline]
    pub fn decode(number: u8, [r2, r3, r4, r5, _]: [u64; 5]) -> Result<Self, Fault> {
        let text = || area(r2, r3, MAX_TEXT, Abend::BAD_TEXT);
        let name = || {
            let is_valid = r3 > 0 && r4 <= CONDITIONAL | SHARED | SYSTEM;
            if !is_valid {
                return Err(Abend::BAD_RESOURCE.into());
            }
            area(r2, r3, MAX_RESOURCE_NAME, Abend::BAD_RESOURCE)
        };
        let routine = Routine { entry: r2, parameter: r3, stack: r4 };
        Ok(match number {
            WAIT => Self::Wait { ecb: ecb(r2)? },
            POST => Self::Post { ecb: ecb(r2)?, code: r3 as u32 % POSTED },
            EXIT => Self::Exit { code: r2 as u32 },
            GETMAIN => Self::Getmain { length: r2 as usize, conditional: r3 & CONDITIONAL != 0 },
            FREEMAIN => Self::Freemain(area(r2, r3, SPACE_BYTES, Abend::BAD_FREEMAIN)?),
            TIME => Self::Time,
            ABEND => Self::Abend(Abend::user(r2 as u16)),
            WTO => Self::Wto(text()?),
            WTOR => Self::Wtor { text: text()?, reply: area(r4, r5, MAX_TEXT, Abend::BAD_TEXT)? },
            ATTACH => Self::Attach { routine, ecb: if r5 == 0 { None } else { Some(ecb(r5)?) } },
            DETACH => Self::Detach { task: r2 },
            STIMER => Self::Stimer { microseconds: r2 },
            ENQ => Self::Enq { name: name()?, flags: r4 },
            DEQ => Self::Deq { name: name()?, flags: r4 },
            ESTAE => Self::Estae((r2 != 0).then_some(routine)),
            YIELD => Self::Yield,
            AFFINITY => Self::Affinity((r2 != 0).then_some(CpuSet(r2 as u8))),
            ALLOCATE => Self::Allocate { device: r2, conditional: r3 & CONDITIONAL != 0 },
            FREE => Self::Free { handle: r2 as u8 },
            EXCP => {
                // No volume has that many blocks.
                let block = u32::try_from(r5).unwrap_or(u32::MAX);
                let (operation, length, longest) = match r3 {
                    READ => (Operation::Read { block }, BLOCK as u64, BLOCK),
                    WRITE => (Operation::Write { block }, BLOCK as u64, BLOCK),
                    PRINT => (Operation::Print { length: r5 as usize }, r5, PRINT_LINE),
                    _ => return Err(Abend::BAD_IO.into()),
                };
                Self::Excp {
                    handle: r2 as u8,
                    operation,
                    area: area(r4, length, longest, Abend::BAD_IO)?,
                }
            }
            _ => return Err(Abend::NO_SUCH_SVC.into()),
        })
    }
}
