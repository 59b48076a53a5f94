//! The channel subsystem, which does all I/O while the CPUs get on with other work.
//!
//! A CPU does not talk to a device. It writes a *channel program*, a list of [commands](Ccw), and
//! starts it on the device's [`Subchannel`]. The channel runs the program and moves the data. When
//! it has finished, [`Status`] becomes *pending* at the subchannel, and some CPU gets an I/O
//! interruption. No other program can start there until a CPU has [taken](Subchannel::test) that
//! status.

use core::arch::asm;
use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

/// A channel command word (CCW): one instruction of a channel program. This is format 1, whose
/// addresses have 31 bits.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct Ccw {
    command: u8,
    flags: u8,
    count: u16,
    address: u32,
}

impl Ccw {
    /// A flag: when this command has ended, go on to the next CCW.
    const CHAIN: u8 = 0x40;
    /// A flag: it is no error if the device has more or less data than the count.
    const SUPPRESS_LENGTH: u8 = 0x20;
    /// A flag: the address is that of a list of [`Piece`]s.
    const HAS_PIECES: u8 = 0x01;
    /// The command that is a channel program's jump.
    const TRANSFER_IN_CHANNEL: u8 = 0x08;

    /// A CCW of all zeros, to fill a place that has no command yet.
    pub const NONE: Self = Self { command: 0, flags: 0, count: 0, address: 0 };

    /// A CCW that gives the device `command`, to read into or write from `data`. The device need
    /// not use all of it.
    pub fn new(command: u8, data: *const [u8]) -> Self {
        Self {
            command,
            flags: Self::SUPPRESS_LENGTH,
            count: data.len() as u16,
            address: data.addr() as u32,
        }
    }

    /// A read whose data is spread as `pieces` say. Their lengths must add up to `count`.
    pub fn scattering(command: u8, pieces: *const [Piece], count: u16) -> Self {
        let flags = Self::SUPPRESS_LENGTH | Self::HAS_PIECES;
        Self { command, flags, count, address: pieces.addr() as u32 }
    }

    /// A jump, which IBM calls "transfer in channel": the program goes on at `next`.
    pub fn transfer_to(next: *const Self) -> Self {
        Self { command: Self::TRANSFER_IN_CHANNEL, address: next.addr() as u32, ..Self::NONE }
    }

    /// This CCW, set so that the channel goes on to the next if `more`, and otherwise ends the
    /// program.
    pub const fn chained(self, more: bool) -> Self {
        let chain = if more { Self::CHAIN } else { 0 };
        Self { flags: self.flags & !Self::CHAIN | chain, ..self }
    }
}

/// Where a part of one CCW's data goes: a modified indirect data address word (MIDAW).
/// A list of them must not cross a page boundary.
#[derive(Clone, Copy)]
#[repr(C, align(16))]
pub struct Piece {
    reserved: [u8; 5],
    flags: u8,
    count: u16,
    address: u64,
}

impl Piece {
    const LAST: u8 = 0x80;

    /// A piece that sends the next bytes to `data`, which must lie in one page.
    pub fn new(data: *const [u8]) -> Self {
        Self { reserved: [0; _], flags: 0, count: data.len() as u16, address: data.addr() as u64 }
    }

    /// As [`Piece::new`], for the end of a list.
    pub fn last(data: *const [u8]) -> Self {
        Self { flags: Self::LAST, ..Self::new(data) }
    }
}

bitflags::bitflags! {
    /// What a device says at the end of a command, or of its own accord.
    #[derive(Clone, Copy, Debug)]
    pub struct DeviceStatus: u8 {
        /// It wants the program's attention, as when the operator presses Enter.
        const ATTENTION = 0x80;
        /// It cannot take the command just now.
        const BUSY = 0x10;
        /// All the data has been moved, though the device may still be working.
        const CHANNEL_END = 0x08;
        /// It has finished, or has become ready.
        const DEVICE_END = 0x04;
        /// Something went wrong. A sense command tells what; see [`Sense`].
        const UNIT_CHECK = 0x02;
        /// It has met something unusual that is no error, such as the end of a deck of cards.
        const UNIT_EXCEPTION = 0x01;
    }
}

bitflags::bitflags! {
    /// Why a device gave a unit check: the first of the bytes that a sense command reads, which
    /// means the same on every device.
    #[derive(Clone, Copy, Debug)]
    pub struct Sense: u8 {
        /// The device has no such command, or cannot do it as it was given.
        const COMMAND_REJECT = 0x80;
        /// The device is not ready, and needs the operator.
        const INTERVENTION_REQUIRED = 0x40;
    }
}

/// A channel program that does nothing, round and round, until it is cleared or [cut](Self::cut).
/// It keeps a subchannel busy, as a device that hangs would.
#[derive(Default)]
pub struct EndlessProgram([AtomicU64; 4]);

impl EndlessProgram {
    // The left halves of its CCWs, which are atomic so that one can change while the program runs.
    /// Command 3, with [`Ccw::SUPPRESS_LENGTH`] and a count of 1.
    const NO_OPERATION: u64 = u64::from_be_bytes([0x03, Ccw::SUPPRESS_LENGTH, 0, 1, 0, 0, 0, 0]);
    const CHAINED: u64 = (Ccw::CHAIN as u64) << 48;
    const TRANSFER: u64 = (Ccw::TRANSFER_IN_CHANNEL as u64) << 56;

    /// Room for the program, which [`Self::prepare`] writes.
    pub const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }

    /// Writes the program, and returns its address.
    pub fn prepare(&self) -> *const Ccw {
        let address = |ccw: usize| self.0[ccw].as_ptr() as u64;
        // Hyperion ends a program after 256 transfers backward with none forward.
        self.0[0].store(Self::NO_OPERATION | Self::CHAINED | address(0), Release);
        self.0[1].store(Self::TRANSFER | address(2), Release);
        self.0[2].store(Self::NO_OPERATION | Self::CHAINED | address(0), Release);
        self.0[3].store(Self::TRANSFER | address(0), Release);
        self.0.as_ptr().cast()
    }

    /// Makes the program end when it next comes to its first CCW, by unchaining that.
    pub fn cut(&self) {
        self.0[0].fetch_and(!Self::CHAINED, Release);
    }

    /// Whether `status` is that of this program, after a cut.
    pub fn has_ended_with(&self, status: Status) -> bool {
        status.ccws_used(self.0.as_ptr().cast()) == 1
    }
}

/// An endless program for a caller that will not cut it.
pub fn endless_program() -> *const Ccw {
    static PROGRAM: EndlessProgram = EndlessProgram::new();
    PROGRAM.prepare()
}

/// An interruption-response block (IRB): the place where [`Subchannel::test`] puts a subchannel's
/// status.
#[derive(Default)]
#[repr(C)]
pub struct Irb([AtomicU32; 24]);

impl Irb {
    /// A block with no status in it.
    pub const fn new() -> Self {
        Self([const { AtomicU32::new(0) }; _])
    }

    /// The status that was last stored here.
    pub fn status(&self) -> Status {
        Status([0, 1, 2].map(|n| self.0[n].load(Acquire)))
    }

    /// Marks the status as dealt with, in one store.
    pub fn clear(&self) {
        self.0[0].store(0, Release);
    }
}

/// How a channel program ended, or how far it has got: a subchannel-status word (SCSW).
///
/// Its first word has flags, and its second the address after the last CCW that was used. Its
/// third has a byte of device status, a byte of channel status, and what is left of the count.
#[derive(Clone, Copy)]
pub struct Status(pub [u32; 3]);

impl Status {
    // In the first word: which functions the status is about, and whether it is pending.
    const START: u32 = 0x4000;
    const HALT: u32 = 0x2000;
    const CLEAR: u32 = 0x1000;
    const PENDING: u32 = 0x0001;
    /// In the third word: the bits of the channel status that are errors.
    const CHANNEL_ERRORS: u32 = 0x3F_0000;

    /// The status that [`Subchannel::clear`] leaves.
    pub const CLEARED: Self = Self([Self::CLEAR | Self::PENDING, 0, 0]);

    /// Whether there was any news to take from the subchannel.
    pub fn is_pending(self) -> bool {
        self.0[0] & Self::PENDING != 0
    }

    /// Whether it is about something that a CPU asked for: a start, a halt or a clear. If the
    /// status is not pending, that has yet to end.
    pub fn is_solicited(self) -> bool {
        self.0[0] & (Self::START | Self::HALT | Self::CLEAR) != 0
    }

    /// Whether a clear ended the program before its device did.
    pub fn was_cleared(self) -> bool {
        self.0[0] & Self::CLEAR != 0 && self.device().is_empty()
    }

    /// Whether the device has finished, and neither it nor the channel found anything wrong.
    pub fn is_clean(self) -> bool {
        let device = self.device();
        device.contains(DeviceStatus::DEVICE_END)
            && !device.intersects(DeviceStatus::UNIT_CHECK | DeviceStatus::BUSY)
            && !self.has_channel_error()
    }

    /// Whether the channel itself found fault, as with an address or a key.
    pub fn has_channel_error(self) -> bool {
        self.0[2] & Self::CHANNEL_ERRORS != 0
    }

    /// How many CCWs of `program` were begun.
    pub fn ccws_used(self, program: *const Ccw) -> usize {
        (self.0[1] as usize).saturating_sub(program.addr()) / size_of::<Ccw>()
    }

    /// What the device said.
    pub fn device(self) -> DeviceStatus {
        DeviceStatus::from_bits_retain((self.0[2] >> 24) as u8)
    }

    /// How much of the last CCW's count was not used.
    pub fn residual(self) -> usize {
        usize::from(self.0[2] as u16)
    }
}

/// What came of trying to start a channel program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// The channel has the program, and status will become pending when it ends.
    Started,
    /// The subchannel has status pending, or is working on an earlier program.
    Busy,
    /// The subchannel has no device, or is not enabled.
    NotOperational,
}

/// The channel subsystem's record of one device, by which programs name that device. Once it is
/// enabled, its interruptions are of subclass 0.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Subchannel(pub(crate) u32);

/// Runs an instruction on the subchannel `$id`, which goes in register 1, with the block at
/// `$operand`. Gives its condition code.
macro_rules! subchannel_instruction {
    ($mnemonic:literal, $id:expr, $operand:expr) => {{
        let ipm: u32;
        asm!(concat!($mnemonic, " 0({})"), "ipm {}", in(reg_addr) $operand, lateout(reg) ipm,
            in("r1") $id, options(nostack));
        crate::condition_code(ipm)
    }};
}

impl Subchannel {
    // Two words of the subchannel-information block (SCHIB), which has a subchannel's settings.
    /// A word for the program's own use, which comes with each of the subchannel's interruptions.
    const PARAMETER: usize = 0;
    /// The two flags below, and in its right half the device's number.
    const DEVICE: usize = 1;
    const VALID: u32 = 1 << 16;
    const ENABLED: u32 = 1 << 23;

    /// Every subchannel that the machine has, whether or not it has a device.
    pub fn all() -> impl Iterator<Item = Self> {
        (0x1_0000..=0x1_FFFF).map(Self).take_while(|subchannel| subchannel.store().is_some())
    }

    /// The word by which instructions name it: 1 in the left half, and its number in the right. So
    /// it is never zero.
    pub fn id(self) -> u32 {
        self.0
    }

    /// The subchannel that has this [`id`](Self::id), if the word can be one.
    pub fn from_id(id: u32) -> Option<Self> {
        (id >> 16 == 1).then_some(Self(id))
    }

    /// Reads its SCHIB by STSCH (store subchannel), unless there is no such subchannel.
    fn store(self) -> Option<[u32; 13]> {
        let mut schib = [0u32; 13];
        // SAFETY: STSCH stores 52 bytes, into `schib`.
        let code = unsafe { subchannel_instruction!("stsch", self.0, &mut schib) };
        (code == 0).then_some(schib)
    }

    /// The number of its device, if it has one, and whether it is enabled.
    pub fn describe(self) -> Option<(u16, bool)> {
        let word = self.store()?[Self::DEVICE];
        (word & Self::VALID != 0).then_some((word as u16, word & Self::ENABLED != 0))
    }

    /// Replaces its settings by MSCH (modify subchannel), and tells whether it took them.
    fn modify(self, schib: &[u32; 13]) -> bool {
        // SAFETY: MSCH only reads `schib`.
        unsafe { subchannel_instruction!("msch", self.0, schib) == 0 }
    }

    /// Allows or forbids I/O on it. Returns false if it is busy, has status pending or has no
    /// device.
    pub fn set_enabled(self, enabled: bool) -> bool {
        let Some(mut schib) = self.store() else { return false };
        let flag = if enabled { Self::ENABLED } else { 0 };
        schib[Self::DEVICE] = schib[Self::DEVICE] & !Self::ENABLED | flag;
        self.modify(&schib)
    }

    /// The word that [`Self::keep`] or [`Self::start_keeping`] last left in it. That is zero after
    /// a reset, or if the device has just been attached.
    pub fn kept(self) -> u32 {
        self.store().map_or(0, |schib| schib[Self::PARAMETER])
    }

    /// Disables it, and leaves `word` in it as its interruption parameter. Tells whether that
    /// could be done.
    pub fn keep(self, word: u32) -> bool {
        let Some(mut schib) = self.store() else { return false };
        schib[Self::PARAMETER] = word;
        schib[Self::DEVICE] &= !Self::ENABLED;
        self.modify(&schib)
    }

    /// Ends whatever it is doing, by CSCH (clear subchannel). Status becomes pending when it has.
    pub fn clear(self) {
        // SAFETY: it uses no storage.
        unsafe { asm!("csch", in("r1") self.0, options(nostack)) };
    }

    /// Starts the channel program at `program`, by SSCH (start subchannel). The channel reaches
    /// storage with the [storage key](crate::key) `key`.
    ///
    /// # Safety
    /// The program and its data must stay put, below 2 GB, until it has ended.
    pub unsafe fn start(self, program: *const Ccw, key: u8) -> Start {
        // SAFETY: the conditions are the same as this function's, which the caller has met.
        unsafe { self.start_keeping(program, key, 0) }
    }

    /// As [`Self::start`]. SSCH replaces the word that the subchannel keeps, here with `word`.
    ///
    /// # Safety
    /// As for [`Self::start`].
    pub unsafe fn start_keeping(self, program: *const Ccw, key: u8, word: u32) -> Start {
        const FORMAT_1_ANY_PATH: u32 = 0x0080_FF00;
        const MAY_HAVE_PIECES: u32 = 0x40;
        let controls = u32::from(key) << 28 | FORMAT_1_ANY_PATH | MAY_HAVE_PIECES;
        // The operation-request block: what SSCH is to start, and how.
        let orb = [word, controls, program.addr() as u32, 0, 0, 0, 0, 0];
        // SAFETY: SSCH only reads `orb`, and the caller keeps the program and its data in place.
        match unsafe { subchannel_instruction!("ssch", self.0, &orb) } {
            0 => Start::Started,
            1 | 2 => Start::Busy,
            _ => Start::NotOperational,
        }
    }

    /// Moves pending status, if there is any, from the subchannel to `irb`, by TSCH (test
    /// subchannel). Returns false if the subchannel is not operational.
    pub fn test(self, irb: &Irb) -> bool {
        // SAFETY: TSCH stores at most 96 bytes, into `irb`.
        unsafe { subchannel_instruction!("tsch", self.0, irb) != 3 }
    }
}

/// Takes the next channel report, by STCRW (store channel report word). A report tells of a
/// subchannel that has changed, as when a device is attached or detached.
pub fn take_report() -> Option<u32> {
    let mut word = 0u32;
    // SAFETY: STCRW stores one word, into `word`.
    unsafe { asm!("stcrw 0({})", in(reg_addr) &mut word, options(nostack)) };
    (word != 0).then_some(word)
}

/// As [`take_report`], but into the low half of `place`, which gets zero if there is no report.
/// The report is never in a register alone, so it cannot be lost with the CPU.
pub fn take_report_into(place: &AtomicU64) {
    // SAFETY: STCRW stores one word at once, and that word is within `place`.
    unsafe { asm!("stcrw 4({})", in(reg_addr) place.as_ptr(), options(nostack)) };
}
