//! Abend codes. An *abend* is the abnormal end of a unit of work, and its code says why.
//!
//! An abend is VS2's exception: it goes to the newest recovery routine, which may retry. System
//! codes are written as three hex digits, and a program's own as U and four decimal digits.

use core::fmt;

/// A system code such as 0F3, or a user code such as U0042.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Abend(pub u16);

/// Added to a user code, to tell it from the system's.
const USER: u16 = 0x1000;

/// Defines a constant for each row, which has a name, a code, and its meaning for the operator.
macro_rules! abends {
    ($($name:ident = $code:literal, $meaning:literal;)*) => {
        impl Abend {
            $(
                #[doc = concat!("Abend `", stringify!($code), "`: ", $meaning, ".")]
                pub const $name: Self = Self($code);
            )*

            /// Every code that has a name.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// What the code means, in a few words for the operator.
            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$name => $meaning,)*
                    Self(USER..) => "ended by the program",
                    _ => "program check",
                }
            }
        }
    };
}

abends! {
    STREAM_FAILED = 0x001, "the link to the launcher has failed";
    PAGING_FAILED = 0x028, "the paging volume has failed";
    RESTART_KEY = 0x071, "the restart key was pressed";
    NO_CPU = 0x072, "bound to a CPU that failed";
    LOCK_ORDER = 0x073, "lock hierarchy violated";
    FRR_OVERFLOW = 0x07D, "too many recovery routines";
    OPERATION = 0x0C1, "invalid operation";
    PRIVILEGED = 0x0C2, "privileged instruction";
    PROTECTION = 0x0C4, "protected or unmapped storage";
    SPECIFICATION = 0x0C6, "specification exception";
    DATA = 0x0C7, "data exception";
    DIVIDE = 0x0C9, "integer divide exception";
    CPU_FAILED = 0x0F3, "machine check or loss of the CPU";
    MAY_NOT_WAIT = 0x0F8, "wait while locked, disabled or an SRB";
    DAMAGED_CODE = 0x0FD, "damaged code, now refreshed";
    STACK_OVERFLOW = 0x0FE, "stack overflow";
    PANIC = 0x0FF, "Rust panic";
    CANCELLED = 0x222, "cancelled";
    SECOND_WAITER = 0x301, "another task waits on this ECB";
    NOT_HELD = 0x130, "DEQ of a resource that is not held";
    ASKED_TWICE = 0x138, "second ENQ of one resource";
    DETACHED = 0x13E, "detached before it ended";
    BAD_ECB = 0x201, "an ECB is not on a word boundary";
    BAD_RESOURCE = 0x238, "bad resource name or flags";
    BAD_DETACH = 0x23E, "DETACH of itself or of no task";
    OUT_OF_TIME = 0x322, "CPU time limit reached";
    BAD_IO = 0x400, "bad handle, operation or length for I/O";
    ENDED_HOLDING = 0x438, "exit while holding a resource";
    TOO_MANY_TASKS = 0x52A, "too many tasks";
    TOO_MUCH_OUTPUT = 0x722, "output limit reached";
    TOO_MANY_RESOURCES = 0x738, "too many ENQ requests";
    NO_STORAGE = 0x80A, "no storage left for GETMAIN";
    NOT_STARTED = 0x822, "the system that it was sent to could not start it";
    BAD_FREEMAIN = 0xA0A, "FREEMAIN of storage not from GETMAIN";
    BAD_TEXT = 0xD23, "text longer than 4096 bytes";
    ABORTED = 0xEC6, "the program called abort";
    SIGNALLED = 0xEC7, "ended by a signal";
    ALARM = 0xEC8, "its alarm has gone off";
    NEW_CODE = 0xEC9, "code that the emulator may get wrong";
    NO_SUCH_SVC = 0xF00, "unknown SVC";
}

impl Abend {
    /// The abend that a program asks for with its own `code`. Those run from 0 to 4095, and higher
    /// bits are dropped.
    pub const fn user(code: u16) -> Self {
        Self(USER | (code % USER))
    }

    /// The abend for an instruction that failed with this cause. For most, that is 0C0 plus the
    /// cause.
    pub const fn from_program_check(interruption_code: u16) -> Self {
        match interruption_code {
            // An address that could not be translated, at any level of the tables.
            0x10 | 0x11 | 0x38..=0x3B => Self::PROTECTION,
            0x01..=0x1F => Self(0x0C0 + interruption_code),
            _ => Self(0x0E0),
        }
    }

    /// Whether it struck from outside, so that the code which was running is
    /// not to blame and can be run again.
    pub const fn is_external(self) -> bool {
        matches!(
            self,
            Self::RESTART_KEY
                | Self::NO_CPU
                | Self::CPU_FAILED
                | Self::DAMAGED_CODE
                | Self::CANCELLED
        )
    }
}

impl fmt::Display for Abend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            USER.. => write!(f, "U{:04}", self.0 - USER),
            code => write!(f, "{code:03X}"),
        }
    }
}
