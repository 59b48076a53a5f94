//! The entries of the trace table, in which the kernel records what each CPU does.
//!
//! An [`Entry`] is packed into four doublewords, to fit a [ring](crate::ring). The kernel and the
//! host's tools both unpack and print it with the code here.

use crate::abend::Abend;
use crate::cpus::Cpu;
use crate::dispatch::{Awaits, UnitId};
use crate::lock::Level;
use crate::name::Name;
use core::fmt;

/// Tells one unit of work from every other, even from those that have had its name or its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnitKey(u64);

impl UnitKey {
    /// The key of the unit that has `id`, and is the `generation`th to have had it.
    pub const fn new(id: UnitId, generation: u64) -> Self {
        Self(generation << 16 | id.to_bits() as u64)
    }

    /// Its id in the dispatcher.
    pub const fn id(self) -> UnitId {
        UnitId::from_bits(self.0 as u32)
    }
}

impl fmt::Display for UnitKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unit {}", self.id().index())
    }
}

/// A field of an event, which must fit a doubleword.
trait Word: Sized {
    fn encode(self) -> u64;
    fn decode(word: u64) -> Option<Self>;
}

/// Implements [`Word`]. A row has a type, how to encode it, and how to decode it.
macro_rules! words {
    ($($type:ty: $encode:expr, $decode:expr;)*) => {$(
        impl Word for $type {
            fn encode(self) -> u64 {
                let encode: fn(Self) -> u64 = $encode;
                encode(self)
            }

            fn decode(word: u64) -> Option<Self> {
                let decode: fn(u64) -> Option<Self> = $decode;
                decode(word)
            }
        }
    )*};
}

words! {
    u64: |word| word, Some;
    Cpu: |cpu| cpu.address().into(), |word| Cpu::new(word as u16);
    Name: Name::to_bits, |word| Some(Name::from_bits(word));
    Level: |level| level as u64, |word| Level::ALL.get(word as usize).copied();
    Abend: |abend| abend.0.into(), |word| Some(Abend(word as u16));
    bool: u64::from, |word| Some(word != 0);
    UnitKey: |key| key.0, |word| Some(UnitKey(word));
}

/// The low byte has the kind of wait, and the rest has its address or its unit.
impl Word for Awaits {
    fn encode(self) -> u64 {
        match self {
            Self::Time => 0,
            Self::Notification => 1,
            Self::Ecb(address) => (address as u64) << 8 | 2,
            Self::Lock(address) => (address as u64) << 8 | 3,
            Self::End(child) => u64::from(child.to_bits()) << 8 | 4,
        }
    }

    fn decode(word: u64) -> Option<Self> {
        let rest = word >> 8;
        match word as u8 {
            0 => Some(Self::Time),
            1 => Some(Self::Notification),
            2 => Some(Self::Ecb(rest as usize)),
            3 => Some(Self::Lock(rest as usize)),
            4 => Some(Self::End(UnitId::from_bits(rest as u32))),
            _ => None,
        }
    }
}

impl fmt::Display for Awaits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Time => f.write_str("a time"),
            Self::Notification => f.write_str("a notification"),
            Self::Ecb(address) => write!(f, "the ECB at {address:X}"),
            Self::Lock(address) => write!(f, "the lock at {address:X}"),
            Self::End(child) => write!(f, "the end of unit {}", child.index()),
        }
    }
}

/// Defines [`Event`] from one table. A row has an event's number in storage, its variant with at
/// most two fields, and its text for the operator.
macro_rules! events {
    ($(
        $(#[$doc:meta])* $number:literal $name:ident { $($field:ident: $type:ty),* } $text:literal;
    )*) => {
        /// Something that a CPU did.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs, reason = "each event's sentence explains its fields")]
        pub enum Event {
            $($(#[$doc])* $name { $($field: $type),* },)*
        }

        impl Event {
            fn number(self) -> u8 {
                match self {
                    $(Self::$name { .. } => $number,)*
                }
            }

            #[inline]
            fn encode(self) -> (u8, [u64; 2]) {
                let pair = |fields: &[u64]| [0, 1].map(|n| fields.get(n).copied().unwrap_or(0));
                match self {
                    $(Self::$name { $($field),* } => ($number, pair(&[$($field.encode()),*])),)*
                }
            }

            fn decode(number: u8, fields: [u64; 2]) -> Option<Self> {
                let mut fields = fields.into_iter();
                match number {
                    $($number => Some(Self::$name { $($field: Word::decode(fields.next()?)?),* }),)*
                    _ => None,
                }
            }
        }

        impl fmt::Display for Event {
            #[allow(unused_variables, reason = "a field may be only for the host's tools")]
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$name { $($field),* } => write!(f, $text),)*
                }
            }
        }
    };
}

events! {
    // Always recorded.
    /// It has taken the prefix area at the address `prefix` as its own.
    1 SetPrefix { prefix: u64 } "sets its prefix to {prefix:X}";
    /// It has prepared for `peer` to be started.
    2 Invite { peer: Cpu } "plants a restart PSW for {peer}";
    /// It has started, and is about to look for work.
    3 Online {} "enters the dispatcher for the first time";
    /// It sets its time-of-day clock to `value`.
    4 SetClock { value: u64 } "sets its clock to {value:016X}";
    /// It has found that `victim` has stopped, check-stopped or gone.
    5 Notice { victim: Cpu } "notices that {victim} has failed";
    /// It has made sure that `victim` stays dead, so that what that held can be touched.
    6 Fence { victim: Cpu } "has reset {victim} and declares it dead";
    /// It begins to run `orphan`, the logical CPU of one that has failed.
    7 Adopt { orphan: Cpu } "takes on the identity of {orphan}";
    /// The unit of work called `unit` is ended abnormally, with `code`.
    8 Abend { code: Abend, unit: Name } "gives abend {code} to {unit}";
    /// It runs the repair routine of a lock at `level`, whose holder was cut short.
    9 Repair { level: Level } "repairs the data that {level} guards";
    /// It gives an error to the recovery routine called `routine`.
    10 Recover { routine: Name } "enters recovery routine {routine}";
    /// That routine has dealt with the error, and the work goes on.
    11 Retry { routine: Name } "retries for {routine}";
    /// That routine passes the error on to the next older one.
    12 Percolate { routine: Name } "percolates from {routine}";
    /// The logical CPU ends, as an orphan does when its recovery is complete.
    13 Retire {} "holds nothing more, and retires";
    /// It is about to check-stop on purpose, for a demo or a test.
    14 Damage {} "is made to check-stop";
    /// It has put `job` back as it was at its last checkpoint, so many `microseconds` ago.
    15 Rollback { job: Name, microseconds: u64 } "rolls {job} back by {microseconds} microseconds";
    // Fast paths, recorded after SET TRACE=ON.
    /// It starts or resumes the unit of work called `unit`, which has this `key`.
    32 Dispatch { unit: Name, key: UnitKey } "dispatches {unit}, {key}";
    /// It has found nothing to run.
    33 Idle {} "waits for work";
    /// It has obtained the lock at `level` whose address is `lockword`.
    34 Obtain { level: Level, lockword: u64 } "obtains {level} at {lockword:X}";
    /// It releases such a lock.
    35 Release { level: Level, lockword: u64 } "releases {level} at {lockword:X}";
    /// It has found such a lock held by another.
    36 Contend { level: Level, lockword: u64 } "must wait for {level} at {lockword:X}";
    /// It gives `target` the SIGP (signal processor) order whose code is `order`.
    37 Signal { target: Cpu, order: u64 } "sends {target} SIGP order {order:02X}";
    /// It takes an external interruption with `code`. For a signal, `source` is the sender.
    38 External { code: u64, source: u64 } "takes external interruption {code:04X} (CPU field {source})";
    /// A device has interrupted it.
    39 Io {} "takes an I/O interruption";
    /// The code that it runs has made the system call `number`.
    40 ServiceCall { number: u64 } "takes SVC {number}";
    /// An instruction has failed, for the cause `code`.
    41 ProgramCheck { code: u64 } "takes program interruption {code:02X}";
    /// From here on the table has the events of the fast paths.
    42 DetailBegins {} "starts to record the fast paths";
    /// From here on it does not.
    43 DetailEnds {} "stops recording the fast paths";
    /// It has taken up an immediate signal from `sender`, in a handler or in a spin's window.
    44 Answer { sender: Cpu } "runs the routine that {sender} has signalled";
    /// It has finished the checkpoint of `job` that has this `number`.
    45 Checkpoint { job: Name, number: u64 } "takes checkpoint {number} of {job}";
    /// The unit of work with this `key` begins to wait.
    46 Wait { key: UnitKey, awaits: Awaits } "has {key} wait for {awaits}";
    /// It ends that wait, in an interruption handler or else in the code of its current unit.
    47 Wake { key: UnitKey, is_by_handler: bool } "wakes {key}";
    /// It has asked for a lock out of order, and is about to abend.
    48 Refuse { level: Level, lockword: u64 } "is refused {level} at {lockword:X}";
    /// The unit with this `key` is the thread that its Linux program knows as `tid`.
    49 Thread { key: UnitKey, tid: u64 } "notes that {key} is thread {tid}";
    /// These are the first eight `bytes` of that thread's name.
    50 NameStart { key: UnitKey, bytes: u64 } "notes that the name of {key} begins {bytes:016X}";
    /// And these are the last eight.
    51 NameEnd { key: UnitKey, bytes: u64 } "notes that the name of {key} ends {bytes:016X}";
    /// The last system call of its current unit is Linux's call `number`.
    52 LinuxCall { number: u64 } "serves Linux call {number}";
    /// That unit is about to sleep on the futex at `word`.
    53 FutexWait { word: u64 } "has its thread wait on the futex at {word:X}";
    /// That unit's call to wait on a futex is over.
    54 FutexEnd {} "ends its thread's wait on a futex";
    /// To sleep on the futex at `word` is to wait for the end of the thread with this `key`.
    55 EndWord { key: UnitKey, word: u64 } "notes that the end of {key} clears {word:X}";
    /// The unit of work with this `key` has come to its end.
    56 End { key: UnitKey } "ends {key}";
}

/// An event, with when and where it happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The value of the time-of-day clock.
    pub time: u64,
    /// The logical CPU whose work it was.
    pub logical: Cpu,
    /// The hardware that ran it. This differs from `logical` while a survivor runs an orphan.
    pub physical: Cpu,
    /// What happened.
    pub event: Event,
}

impl Event {
    /// Whether it is recorded only after SET TRACE=ON.
    pub fn is_detail(self) -> bool {
        const FIRST_DETAIL: u8 = 32;
        self.number() >= FIRST_DETAIL
    }
}

impl Entry {
    /// Packs it into four words: the time; the event's number and the two CPUs, a byte each; and
    /// the event's two fields.
    #[inline]
    pub fn encode(self) -> [u64; 4] {
        let (number, [first, second]) = self.event.encode();
        let who = self.logical.encode() << 8 | self.physical.encode();
        [self.time, u64::from(number) << 16 | who, first, second]
    }

    /// Unpacks what [`Entry::encode`] made. Gives `None` if the words are no event that it knows.
    pub fn decode([time, what, first, second]: [u64; 4]) -> Option<Self> {
        let event = Event::decode((what >> 16) as u8, [first, second])?;
        Some(Self {
            time,
            logical: Cpu::from_bits(what >> 8),
            physical: Cpu::from_bits(what),
            event,
        })
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.physical)?;
        if self.logical != self.physical {
            write!(f, ", as {},", self.logical)?;
        }
        write!(f, " {}", self.event)
    }
}
