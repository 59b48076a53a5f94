//! SIGP (signal processor): the instruction by which one CPU gives an order to another.
//!
//! It is how CPUs start, stop, reset and interrupt each other. The hardware carries the order out,
//! so most orders work on a CPU that is disabled or stopped.

use crate::psw::Psw;
use core::arch::asm;
use core::cell::UnsafeCell;
use core::fmt;

/// What a CPU can be told to do. The values are the architecture's order codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Order {
    /// Only report its [`Condition`]. The order is simply accepted if there is nothing to report.
    Sense = 0x01,
    /// Take an external interruption. One such call can be pending at a time, from any sender.
    ExternalCall = 0x02,
    /// Take an external interruption of another kind. One can be pending from each sender.
    EmergencySignal = 0x03,
    /// Carry on from where it was stopped.
    Start = 0x04,
    /// Stop between two instructions, keeping all its registers.
    Stop = 0x05,
    /// Take a restart interruption, even if it is stopped. This is the operator's restart key,
    /// pressed by a program.
    Restart = 0x06,
    /// An initial CPU reset that also resets its channels. System/370 only.
    InitialProgramReset = 0x07,
    /// A CPU reset that also resets its channels. System/370 only.
    ProgramReset = 0x08,
    /// Stop, and store its [`Status`] in absolute zero.
    StopAndStoreStatus = 0x09,
    /// Reload its microcode. System/370 only.
    InitialMicroprogramLoad = 0x0A,
    /// As [`Order::CpuReset`], and also clear its PSW, prefix and timers, and give its control
    /// registers their initial values.
    InitialCpuReset = 0x0B,
    /// Stop, forget its pending interruptions, and leave the check-stop state. It keeps its
    /// registers.
    CpuReset = 0x0C,
    /// Take the parameter as its prefix. It must be stopped.
    SetPrefix = 0x0D,
    /// Store its [`Status`] at the address in the parameter. It must be stopped.
    StoreStatusAtAddress = 0x0E,
    /// Switch the whole machine between ESA/390 and z/Architecture. Every other CPU must be
    /// stopped.
    SetArchitecture = 0x12,
    /// Take an emergency signal, but only if its state meets certain conditions, such as being
    /// disabled.
    ConditionalEmergencySignal = 0x13,
    /// Report whether the hypervisor is running it just now.
    SenseRunning = 0x15,
}

bitflags::bitflags! {
    /// What a CPU reports about itself, or why it refuses an order: the status bits that come with
    /// condition code 1.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Condition: u32 {
        /// The hardware failed while it was passing the order on.
        const EQUIPMENT_CHECK = 1 << 31;
        /// The hypervisor is not running it just now.
        const NOT_RUNNING = 0x400;
        /// The order needs it, or the other CPUs, to be stopped.
        const INCORRECT_STATE = 0x200;
        /// The order's parameter cannot be used.
        const INVALID_PARAMETER = 0x100;
        /// It has yet to take an earlier external call.
        const EXTERNAL_CALL_PENDING = 0x80;
        /// It is stopped, by the operator, an order or a reset.
        const STOPPED = 0x40;
        /// The operator is doing something to it by hand.
        const OPERATOR_INTERVENING = 0x20;
        /// The hardware has halted it because it is damaged.
        const CHECK_STOP = 0x10;
        /// The order needs the service processor, which is not working.
        const INOPERATIVE = 0x04;
        /// This machine has no such order.
        const INVALID_ORDER = 0x02;
        /// It found a fault in itself while it was receiving the order.
        const RECEIVER_CHECK = 0x01;
    }
}

/// The answer to an order: one for each of the four condition codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// Code 0: the order is accepted. It may not yet have been carried out.
    Accepted,
    /// Code 1: the order is refused, or a sense has something to report.
    Status(Condition),
    /// Code 2: the path to the CPU is in use, or the CPU is busy with an earlier order. Try again.
    Busy,
    /// Code 3: the machine has no such CPU, or no longer has it.
    NotOperational,
}

impl Reply {
    /// Whether status was stored that has any of `conditions`.
    pub fn shows(self, conditions: Condition) -> bool {
        matches!(self, Self::Status(status) if status.intersects(conditions))
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Accepted => f.write_str("cc0 accepted"),
            Self::Busy => f.write_str("cc2 busy"),
            Self::NotOperational => f.write_str("cc3 not operational"),
            Self::Status(status) => {
                write!(f, "cc1 status {:08X}", status.bits())?;
                for (name, _) in status.iter_names() {
                    write!(f, " {name}")?;
                }
                Ok(())
            }
        }
    }
}

/// Gives `order` to the CPU whose address is `cpu`, once, with no retry if it is busy.
///
/// # Safety
/// Most orders change what the other CPU runs, and the caller must be ready for that. If the order
/// stores at `parameter`, that storage must be set aside for it.
#[inline]
pub unsafe fn signal(cpu: u16, order: Order, parameter: usize) -> Reply {
    // SAFETY: the conditions are the same as this function's, which the caller has met.
    unsafe { signal_by_code(cpu, order as u8, parameter) }
}

/// As [`signal`], with any order code, assigned or not.
///
/// # Safety
/// As for [`signal`].
#[inline]
pub unsafe fn signal_by_code(cpu: u16, order: u8, parameter: usize) -> Reply {
    let (status, ipm): (u32, u32);
    // SAFETY: here SIGP changes only register 0. The caller vouches for what it does elsewhere.
    unsafe {
        asm!(
            // The order is given as an address. The parameter is in register 1, and any status
            // comes back in register 0.
            "sigp %r0, {cpu}, 0({order})",
            "ipm {ipm}", // insert program mask: read the condition code
            cpu = in(reg) u32::from(cpu),
            order = in(reg_addr) usize::from(order),
            ipm = lateout(reg) ipm,
            inout("r0") 0u32 => status,
            in("r1") parameter,
            options(nostack),
        );
    }
    match crate::condition_code(ipm) {
        0 => Reply::Accepted,
        1 => Reply::Status(Condition::from_bits_retain(status)),
        2 => Reply::Busy,
        _ => Reply::NotOperational,
    }
}

/// A CPU's registers, as the store-status orders lay them out.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Status {
    /// The floating-point registers.
    pub floating_point: [u64; 16],
    /// The general registers. Register 15 is the stack pointer.
    pub general: [u64; 16],
    /// Where the CPU would have carried on, and under what mask.
    pub psw: Psw,
    _reserved: u64,
    /// The absolute address of the prefix area that it was using.
    pub prefix: u32,
    /// The rounding mode, and the masks and flags of floating-point exceptions.
    pub floating_point_control: u32,
    /// A value that the program can have appended to extended readings of the clock.
    pub tod_programmable: u64,
    /// What was left of its timer's interval.
    pub cpu_timer: i64,
    /// The time at which it wanted an interruption, shifted right by one byte.
    pub clock_comparator: u64,
    _more_reserved: u64,
    /// The access registers. See [`crate::float`].
    pub access: [u32; 16],
    /// The control registers. See [`crate::control`].
    pub control: [u64; 16],
}

/// A place for [`Order::StoreStatusAtAddress`] to store.
#[repr(C, align(512))]
pub struct StatusArea(UnsafeCell<[u8; size_of::<Status>()]>);

// SAFETY: it is read only by volatile copy, and any bytes are a valid `Status`.
unsafe impl Sync for StatusArea {}

impl StatusArea {
    /// An area in which nothing has been stored.
    pub const fn zeroed() -> Self {
        Self(UnsafeCell::new([0; 512]))
    }

    /// The area's address, for the order's parameter.
    pub const fn as_ptr(&self) -> *const Status {
        self.0.get().cast()
    }

    /// A copy of the status that was last stored here.
    pub fn read(&self) -> Status {
        // SAFETY: the area is aligned and as large as a `Status`.
        unsafe { self.as_ptr().read_volatile() }
    }

    /// Replaces the stored status.
    ///
    /// # Safety
    /// No other CPU may be using the area.
    pub unsafe fn write(&self, status: Status) {
        // SAFETY: the area is aligned and as large as a `Status`, and the caller has it to itself.
        unsafe { self.as_ptr().cast_mut().write_volatile(status) }
    }
}
