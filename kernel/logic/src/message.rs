//! The message catalogue. A console line is an id, a blank and text.
//!
//! Ids that begin IEA or IEE are VS2's for the same event; VMP ids are ours.
//! The last letter is I for information, E for an error, A where the operator
//! may act and W where the system stops.

/// The longest console line: a 3215 under Hercules loses the end of a longer one.
pub const MAX_LINE: usize = 148;

/// Defines [`Id`]. A row has a variant, and its id as the console shows it.
macro_rules! catalogue {
    ($($(#[$doc:meta])* $name:ident = $id:literal,)*) => {
        /// What kind of message a console line is. Programs that read the console go by this, and
        /// not by the text.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Id {
            $(#[doc = concat!("`", $id, "`.")] $(#[$doc])* $name,)*
        }

        impl Id {
            /// Every id.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// The id as the console shows it, such as `VMP001I`.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$name => $id,)*
                }
            }
        }
    };
}

catalogue! {
    /// A step of IPL.
    Ipl = "VMP000I",
    /// `SYSTEM READY`.
    Ready = "VMP001I",
    /// The end of a command, with its return code.
    Done = "VMP002I",
    /// End of day.
    Ending = "VMP003W",
    /// A fatal error: its cause, CPU and PSW, and the wait code.
    Fatal = "VMP004W",
    /// Code that could not wait wrote faster than the console prints; so many lines were lost.
    MessagesLost = "VMP005E",
    /// The IPL's load parameter names neither a policy nor a system of a complex, and is ignored.
    BadLoadParameter = "VMP006E",
    /// The command was not understood, and why.
    BadCommand = "VMP010E",
    /// A line of `HELP`, or of the list of demos.
    Help = "VMP011I",
    /// The command abended, or too many are waiting.
    CommandFailed = "VMP012E",
    /// The answer to `SET`.
    Setting = "VMP013I",
    /// The answer to `DUMP`, with its title. The launcher then saves the machine.
    DumpWanted = "VMP014I",
    /// The answer to `DUMP` where there is no launcher: how to save the machine by hand.
    DumpByHand = "VMP015I",
    /// A line of `D LOCKS`.
    Locks = "VMP020I",
    /// A line of `D ERRORS`.
    Errors = "VMP021I",
    /// A line of `D TRACE`.
    Trace = "VMP022I",
    /// A line of `D R`.
    Questions = "VMP023I",
    /// A workload has started.
    Started = "VMP030I",
    /// A workload has ended.
    Ended = "VMP031I",
    /// A job, question, workload or demo does not exist, or is in the wrong state.
    JobRefused = "VMP032E",
    /// How much work a benchmark's workload has done.
    Count = "VMP033I",
    /// Something that `VERIFY` found.
    VerifyDetail = "VMP040I",
    /// `VERIFY OK` or `VERIFY FAILED`.
    VerifyResult = "VMP041I",
    /// A demo's explanation.
    DemoText = "VMP050I",
    /// A demo's check: `ok` or `FAILED`, and what it observed.
    DemoCheck = "VMP051I",
    /// A demo's result.
    DemoResult = "VMP052I",
    /// The title of a demo's next part.
    DemoPart = "VMP053I",
    /// A CPU has failed: how, and how it was noticed.
    CpuFailed = "VMP060E",
    /// An abend, and whether it was retried; or the text of a panic.
    Abend = "VMP061E",
    /// Damaged code or constants have been refreshed.
    Refreshed = "VMP062I",
    /// A CPU has spun for 3 seconds. It names the lock, the holder and the waiter.
    LongSpin = "VMP063A",
    /// The system is quiescing; press the restart key to resume.
    Quiescing = "VMP064A",
    /// A CPU could not be varied, because work on it or its recovery has not ended.
    VaryRefused = "VMP065E",
    /// A CPU has no heartbeat, and SIGP has found it busy for 3 seconds.
    CpuStuck = "VMP066A",
    /// A clock has been set.
    ClockSet = "VMP070I",
    /// A TOD sync check (modelled).
    ClockSkew = "VMP071E",
    /// A job has started.
    JobStarted = "VMP080I",
    /// A line of a job's output, or the end of a long one.
    JobLine = "VMP081I",
    /// Part of a long line of a job's output.
    JobLinePart = "VMP082I",
    /// A job awaits the operator's reply.
    JobQuestion = "VMP083A",
    /// A job's task has abended: the code, its meaning, the instruction's address and any address
    /// or page that it used.
    JobAbend = "VMP084E",
    /// A job has ended, with `RC=n` or `ABEND=code`.
    JobEnded = "VMP085I",
    /// A deck is refused, and why.
    DeckRefused = "VMP086E",
    /// A reply is accepted, and kept for its job.
    Replied = "VMP087I",
    /// Tasks wait for each other's resources in a cycle. It names the one that closed it; `D A`
    /// shows the rest, and `C` of any one job ends it.
    Deadlock = "VMP088A",
    /// A job that has lost its CPU has been rolled back to its last checkpoint.
    JobRolledBack = "VMP089I",
    /// Whether there is a paging volume, and its size.
    Paging = "VMP090I",
    /// The disk at 0120 is not used, or has failed.
    PagingFailed = "VMP091E",
    /// A Linux program has made a call that is not served.
    CallNotServed = "VMP095I",
    /// The kernel carries out some of a program's instructions, which the emulator gets wrong.
    Mended = "VMP096I",
    /// A program needs an instruction that the machine does not have.
    InstructionMissing = "VMP097E",
    /// A Linux program has wanted a file, and has been given no folder.
    NoFolder = "VMP098I",
    /// A channel report, or the device that it shows to have been attached or detached.
    ChannelReport = "VMP100I",
    /// A disk's volume or the printer has been recognised; or the volume is in use on another
    /// drive, so this one is spare.
    Mounted = "VMP101I",
    /// A disk, or a device of the wrong kind for its number, is left alone, and why.
    VolumeRefused = "VMP102E",
    /// Requests wait for a volume or the printer.
    Mount = "VMP103A",
    /// An I/O error, with its status and sense, and whether it is tried again.
    IoError = "VMP104E",
    /// A missing interruption; the subchannel is cleared, which on Hyperion is modelled.
    MissingInterruption = "VMP105E",
    /// The operation that was cleared is started again.
    Redriven = "VMP106I",
    /// A path is lost, and which is left.
    PathLost = "VMP107E",
    /// A device will not clear, or cannot be used.
    DeviceFailed = "VMP108E",
    /// `V` of a device or path, or `SWAP`, is refused or is pending, and why.
    DeviceRefused = "VMP109E",
    /// The answer to `SWAP`.
    Swapped = "VMP110I",
    /// Another console has taken over the messages.
    ConsoleSwitched = "VMP111I",
    /// Storage stays online, because the jobs need it.
    StorageNeeded = "VMP112E",
    /// News of a complex: a new global, a system that has joined, or the answer to `DRAIN` or `C`.
    SystemNews = "VMP120I",
    /// A system of the complex has stopped answering.
    SystemFailed = "VMP121E",
    /// A job is in the spool, with its number.
    Spooled = "VMP122I",
    /// A job from the spool runs here, and under which number of this system's.
    JobSent = "VMP123I",
    /// A line of `D SYSTEMS`.
    Systems = "VMP124I",
    /// A line of `D Q`.
    Queue = "VMP125I",
    /// The spool cannot be used just now, and why.
    SpoolFailed = "VMP126E",
    /// A command for the complex is refused.
    ComplexRefused = "VMP127E",
    /// Alternate CPU recovery is complete.
    Recovered = "IEA858I",
    /// A clock is damaged (modelled).
    ClockDamaged = "IEA898I",
    /// A line of `D M`.
    Machine = "IEE070I",
    /// A line of `D M` about a device.
    Devices = "IEE071I",
    /// A line of `D A`.
    Active = "IEE102I",
    /// The answer to `D T`.
    Time = "IEE136I",
    /// The device or path is online.
    PathOnline = "IEE302I",
    /// The device or path is offline.
    PathOffline = "IEE303I",
    /// The path or CPU stays online, because it is the last way to a device.
    LastPath = "IEE376I",
    /// There is no such path.
    NoSuchPath = "IEE378I",
    /// The CPU is online.
    Online = "IEE504I",
    /// The CPU is offline.
    Offline = "IEE505I",
    /// The CPU is not in the configuration, or did not answer reset and restart.
    NoAnswer = "IEE506E",
    /// The storage is offline.
    StorageOffline = "IEE510I",
    /// The storage is not installed.
    BadStorage = "IEE517I",
    /// The storage is online.
    StorageOnline = "IEE524I",
    /// The storage stays online, because some of it is permanent.
    PermanentStorage = "IEE528I",
    /// The CPU stays online, because work is bound to it.
    BoundWork = "IEE718I",
    /// The system has resumed after `QUIESCE`.
    Resumed = "IEE752I",
    /// A clock could not be brought into step; its CPU uses another's.
    NoClockSync = "IEE757I",
    /// A line of `D M` about a stretch of storage.
    Storage = "IEE768I",
    /// The CPU stays online, because it is the last.
    LastCpu = "IEE771I",
}

impl Id {
    /// Splits a console line into its id and its text, if it begins with an id.
    pub fn parse(line: &str) -> Option<(Self, &str)> {
        let (id, text) = line.split_once(' ').unwrap_or((line, ""));
        let id = Self::ALL.iter().find(|known| known.as_str() == id)?;
        Some((*id, text))
    }
}

/// How a command ended. Every command's last line is `VMP002I DONE RC=n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReturnCode {
    /// Carried out.
    Ok = 0,
    /// Understood, but not possible just now.
    Refused = 4,
    /// Not understood.
    Invalid = 8,
    /// Carried out, and its checks failed.
    Failed = 12,
}
