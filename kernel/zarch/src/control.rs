//! The 16 control registers, in which a CPU keeps the settings that do not fit its PSW: which kinds
//! of interruption it wants, and where its translation tables are.

use core::arch::asm;
use core::sync::atomic::{AtomicU32, Ordering};

bitflags::bitflags! {
    /// Control register 0: the paper's Table 4, as z/Architecture has it.
    ///
    /// The flags from `MALFUNCTION_ALERT` on each allow one *subclass* of [external
    /// interruption](crate::lowcore::External). The PSW must allow the class as well.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Cr0: u64 {
        /// A clock that is set does not start until another CPU's clock carries into its high word.
        /// That is how clocks are brought into step.
        const TOD_SYNC_CONTROL = 1 << 29;
        /// Programs cannot store into the first 512 bytes of either page of the prefix area, even
        /// in key 0.
        const LOW_ADDRESS_PROTECTION = 1 << 28;
        /// All 16 floating-point registers can be used, rather than System/370's four.
        const ALL_FLOATING_POINT_REGISTERS = 1 << 18;
        /// The vector registers can be used, on a machine that has them.
        const VECTOR_REGISTERS = 1 << 17;
        /// Allows the news that another CPU has check-stopped.
        const MALFUNCTION_ALERT = 1 << 15;
        /// Allows emergency signals from other CPUs.
        const EMERGENCY_SIGNAL = 1 << 14;
        /// Allows external calls from other CPUs.
        const EXTERNAL_CALL = 1 << 13;
        /// Allows the interruption for a deadline that has passed.
        const CLOCK_COMPARATOR = 1 << 11;
        /// Allows the interruption for an interval that has gone by.
        const CPU_TIMER = 1 << 10;
        /// Allows interruptions from the service processor.
        const SERVICE_SIGNAL = 1 << 9;
    }
}

/// In control register 6: I/O interruptions of subclass 0 are wanted.
pub const CR6_SUBCLASS_0: u64 = 1 << 31;

/// In control register 14: machine checks for channel reports are wanted.
pub const CR14_CHANNEL_REPORTS: u64 = 1 << 28;

/// Sets control register `N`, by LCTLG (load control).
///
/// # Safety
/// Control registers steer translation, protection and interruptions; the
/// value must suit the code that runs next.
#[inline]
pub unsafe fn set<const N: u8>(value: u64) {
    // SAFETY: LCTLG only fetches `value`, which the caller vouches suits the code that follows.
    unsafe { asm!("lctlg {n}, {n}, 0({})", in(reg_addr) &value, n = const N, options(nostack)) };
}

/// Reads control register `N`, by STCTG (store control).
#[inline]
pub fn get<const N: u8>() -> u64 {
    let mut value = 0;
    // SAFETY: STCTG stores one doubleword, into `value`.
    unsafe {
        asm!("stctg {n}, {n}, 0({})", in(reg_addr) &mut value, n = const N, options(nostack))
    };
    value
}

/// Closes two ways by which a user's program could reach storage outside its address space.
///
/// A program can switch itself to access-register mode, in which *access lists* say which spaces it
/// may use. After a reset the CPU looks for those at real address zero, which would let the program
/// read low storage. So this gives it lists with no valid entry. The *secondary space* would do the
/// same, so its table is put beyond the end of storage.
pub fn close_access_lists() {
    #[repr(C, align(128))]
    struct Block([AtomicU32; 32]);
    const INVALID_ENTRY: u32 = 1 << 31;
    /// The word of `TABLE` that names its access list.
    const LIST_ADDRESS: usize = 4;
    const BEYOND_STORAGE: u64 = 1 << 62;

    static LIST: Block = Block([const { AtomicU32::new(INVALID_ENTRY) }; _]);
    static TABLE: Block = Block([const { AtomicU32::new(0) }; _]);
    TABLE.0[LIST_ADDRESS].store(LIST.0.as_ptr() as u32, Ordering::Release);
    // SAFETY: the kernel uses neither access lists nor the secondary space. `TABLE` is static,
    // suits both of the formats in which the CPU will read it, and enables nothing in either.
    unsafe {
        // The two blocks that name access lists: the dispatchable-unit control table, and the
        // primary space's entry in the second table of address-space numbers.
        set::<2>(TABLE.0.as_ptr() as u64);
        set::<5>(TABLE.0.as_ptr() as u64);
        // The secondary space's translation table.
        set::<7>(BEYOND_STORAGE);
    }
}

/// Which of the optional facilities 0 to 63 the machine has, with facility 0 in the leftmost bit,
/// by STFLE (store facility list extended).
pub fn facilities() -> u64 {
    let mut list = 0;
    // SAFETY: register 0 asks for one doubleword, which goes into `list`.
    unsafe { asm!("stfle 0({})", in(reg_addr) &mut list, inout("r0") 0u64 => _, options(nostack)) };
    list
}

/// Whether the machine has the optional facility with that `number`, which is below 256.
pub fn has_facility(number: usize) -> bool {
    let mut list = [0u64; 4];
    // SAFETY: register 0 gives the index of the last doubleword that STFLE may store into.
    unsafe {
        asm!("stfle 0({})", in(reg_addr) &mut list, inout("r0") list.len() - 1 => _, options(nostack));
    }
    let leftmost_bit = 1 << 63;
    list[number / 64] & (leftmost_bit >> (number % 64)) != 0
}
