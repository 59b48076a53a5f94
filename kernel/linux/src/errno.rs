//! How a call fails. Linux returns the error's number, negated, where the result would be.

use jobs::Stop;
use logic::abend::Abend;
use paging::Unfit;
use upper_logic::svc::Fault;

/// A call's result, or why it has none.
pub type Answer = Result<u64, Failure>;

pub enum Failure {
    /// The program gets this error number.
    Error(u8),
    /// The call is not served. The program gets ENOSYS, and the user is told.
    NotServed,
    /// The program gets this error number because it has no folder, and the user is told.
    NoFolder(u8),
    /// The call has to wait for another thread, and then be made again. No program sees this.
    MustWait,
    /// The thread cannot go on.
    Stop(Stop),
}

pub const NOT_SERVED: Failure = Failure::NotServed;
pub const EPERM: Failure = Failure::Error(1);
pub const NO_SUCH_FILE: u8 = 2;
pub const ENOENT: Failure = Failure::Error(NO_SUCH_FILE);
pub const ESRCH: Failure = Failure::Error(3);
pub const ENXIO: Failure = Failure::Error(6);
pub const BAD_DESCRIPTOR: u8 = 9;
pub const EBADF: Failure = Failure::Error(BAD_DESCRIPTOR);
pub const TRY_AGAIN: u8 = 11;
pub const EAGAIN: Failure = Failure::Error(TRY_AGAIN);
pub const NO_STORAGE: u8 = 12;
pub const ENOMEM: Failure = Failure::Error(NO_STORAGE);
pub const EACCES: Failure = Failure::Error(13);
pub const EFAULT: Failure = Failure::Error(14);
pub const EBUSY: Failure = Failure::Error(16);
pub const EEXIST: Failure = Failure::Error(17);
pub const ENODEV: Failure = Failure::Error(19);
pub const ENOTDIR: Failure = Failure::Error(20);
pub const EISDIR: Failure = Failure::Error(21);
pub const EINVAL: Failure = Failure::Error(22);
pub const EMFILE: Failure = Failure::Error(24);
pub const ENOTTY: Failure = Failure::Error(25);
pub const EFBIG: Failure = Failure::Error(27);
pub const ENOSPC: Failure = Failure::Error(28);
pub const ESPIPE: Failure = Failure::Error(29);
pub const EROFS: Failure = Failure::Error(30);
pub const BROKEN_PIPE: u8 = 32;
pub const EPIPE: Failure = Failure::Error(BROKEN_PIPE);
pub const ERANGE: Failure = Failure::Error(34);
pub const ENAMETOOLONG: Failure = Failure::Error(36);
pub const NO_SUCH_CALL: u8 = 38;
pub const ENOSYS: Failure = Failure::Error(NO_SUCH_CALL);
pub const ENOTEMPTY: Failure = Failure::Error(39);
pub const EOPNOTSUPP: Failure = Failure::Error(95);
pub const TIMED_OUT: u8 = 110;
pub const ETIMEDOUT: Failure = Failure::Error(TIMED_OUT);

/// A bad pointer in a call is only an error. If the paging volume has failed, the thread abends.
impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        if fault.code == Abend::PROTECTION { EFAULT } else { Self::Stop(fault.into()) }
    }
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Abend(fault) => fault.into(),
            other => Self::Stop(other),
        }
    }
}

impl From<Unfit> for Failure {
    fn from(_: Unfit) -> Self {
        ENOMEM
    }
}
