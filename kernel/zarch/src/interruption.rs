//! Entry to and return from the six classes of interruption.
//!
//! The hardware does little. It stores the cause and the current PSW, the *old PSW*, in the prefix
//! area, and loads the class's *new PSW* from there. It saves no register and changes no stack. So
//! each new PSW addresses a few instructions here, which save the registers and call a handler in
//! Rust on an empty stack.
//!
//! A handler never returns. It ends with [`resume`], which loads whatever is then in the save area:
//! the code that was interrupted, or other code that the dispatcher has put there.

use crate::control::{self, Cr0};
use crate::lowcore::{self, External, Lowcore};
use crate::psw::{EXTERNAL_BIT, Mask, Psw};
use crate::stack::{self, Mark, Top};
use core::arch::{asm, global_asm};
use core::mem::offset_of;

/// The size of each class's entry at [`lowcore::HANDLERS`]: a handler and a stack pointer.
const HANDLER_BYTES: usize = size_of::<Handler>() + size_of::<Top>();

/// The kinds of interruption, in the order of their PSWs in the prefix area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(usize)]
pub enum Class {
    /// The operator has pressed the restart key, or a CPU has sent a restart order. It cannot be
    /// masked, and it starts a CPU that is stopped.
    Restart,
    /// A timer has run out, or another CPU or the service processor has signalled.
    External,
    /// The program has made a system call, with the instruction SVC.
    SupervisorCall,
    /// A *program check*: an instruction has failed, as by a page fault or a division by zero.
    Program,
    /// The machine reports damage, or a change among its devices.
    MachineCheck,
    /// A device has ended an operation, or wants attention.
    Io,
}

impl Class {
    /// Every class, in order.
    pub const ALL: [Self; 6] = [
        Self::Restart,
        Self::External,
        Self::SupervisorCall,
        Self::Program,
        Self::MachineCheck,
        Self::Io,
    ];

    /// Where in the prefix area the hardware stores the PSW of the interrupted code.
    pub(crate) const fn old_psw(self) -> usize {
        lowcore::OLD_PSWS + size_of::<Psw>() * self as usize
    }

    /// Where it finds the PSW to load in its place.
    pub(crate) const fn new_psw(self) -> usize {
        lowcore::NEW_PSWS + size_of::<Psw>() * self as usize
    }

    /// Where the prefix area has the address of the class's handler.
    pub(crate) const fn handler(self) -> usize {
        lowcore::HANDLERS + HANDLER_BYTES * self as usize
    }

    /// Where it has that handler's stack pointer. It follows the address, so that one
    /// instruction loads both.
    pub(crate) const fn handler_stack(self) -> usize {
        self.handler() + size_of::<Handler>()
    }
}

/// One of the three places in the prefix area where an interruption saves a [`Context`].
///
/// A check or a restart can strike inside another handler, and must not overwrite what that one
/// saved. So each has a save area and a stack of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveArea {
    /// For external, I/O and supervisor-call interruptions. They can share one, because their
    /// handlers run disabled.
    Normal,
    /// For program checks and machine checks.
    Check,
    /// For restarts.
    Restart,
}

impl SaveArea {
    /// Where it is in the prefix area.
    pub(crate) const fn offset(self) -> usize {
        lowcore::SAVE_AREAS + self as usize * size_of::<Context>()
    }
}

/// All that is needed to carry on with interrupted kernel code. A user's program also has
/// [floating-point, vector and access registers](crate::float).
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Context {
    /// The general registers. Register 15 is the stack pointer.
    pub registers: [u64; 16],
    /// Where the code carries on, and under what mask.
    pub psw: Psw,
}

impl Context {
    /// A context of all zeros, to fill a place that has no real one yet.
    pub const ZERO: Self = Self { registers: [0; 16], psw: Psw::ZERO };

    /// A context that, when it is resumed, calls `entry` on an empty stack.
    pub fn calling(entry: extern "C" fn() -> !, stack: Top, mask: Mask) -> Self {
        let mut registers = [0; 16];
        registers[15] = stack.0 as u64;
        Self { registers, psw: Psw::new(mask, entry as usize) }
    }

    /// Changes this context so that, when it is resumed, the call of [`stack::mark`] that made
    /// `mark` returns, under `mask`.
    #[inline]
    pub fn returning_to(&mut self, mark: Mark, mask: Mask) {
        self.registers[15] = mark.0 as u64;
        self.psw = Psw::new(mask, stack::zarch_marked as *const () as usize);
    }

    /// The stack pointer of the interrupted code.
    pub const fn stack_pointer(&self) -> usize {
        self.registers[15] as usize
    }

    /// If the interrupted code was in a [`pause`] with `code`, changes this context so that the
    /// pause returns, under `mask`.
    pub fn end_pause(&mut self, code: u16, mask: Mask) {
        if self.psw == Psw::disabled_wait(code) {
            self.psw = Psw::new(mask, self.registers[1] as usize);
        }
    }

    /// Copies a context with one MVC (move characters). A CPU stops only between instructions,
    /// so the context is never left half copied.
    ///
    /// # Safety
    /// Both pointers must be valid, and nobody else may be using `to`.
    #[inline]
    pub unsafe fn copy(from: *const Self, to: *mut Self) {
        // SAFETY: MVC touches only the two contexts, for which the caller vouches.
        unsafe {
            asm!("mvc 0({size},{}), 0({})", in(reg_addr) to, in(reg_addr) from,
                size = const size_of::<Self>(), options(nostack));
        }
    }
}

/// The Rust code that deals with a class of interruption. It starts on an empty stack, and finds
/// the interrupted code's registers with [`Lowcore::context`].
pub type Handler = extern "C" fn() -> !;

global_asm!(
    // The way in, which is the same for each class but for the addresses. Every register still
    // belongs to the interrupted code, so the operands are low addresses, which need none.
    ".macro ENTRY name, class, save_area",
    ".globl \\name",
    ".type \\name, @function",
    "\\name:",
    // Save the 16 registers (store multiple), and after them the old PSW (move characters).
    "   stmg  %r0, %r15, \\save_area",
    "   mvc   \\save_area + {context_psw}({psw_bytes}), {old_psws} + \\class * {psw_bytes}",
    // Load the handler's address and its stack pointer (load multiple).
    "   lmg   %r14, %r15, {handlers} + \\class * {handler_bytes}",
    // Call it (branch and save). It does not return.
    "   basr  %r14, %r14",
    ".size \\name, . - \\name",
    ".endm",
    ".text",
    "ENTRY zarch_restart, {restart}, {restart_area}",
    // This label lets `detain` tell whether a CPU is in the instructions above.
    ".globl zarch_restart_end",
    "zarch_restart_end:",
    "ENTRY zarch_external, {external}, {normal_area}",
    "ENTRY zarch_supervisor_call, {supervisor_call}, {normal_area}",
    "ENTRY zarch_program, {program}, {check_area}",
    "ENTRY zarch_machine_check, {machine_check}, {check_area}",
    "ENTRY zarch_io, {io}, {normal_area}",
    //
    // An external interruption comes here first, to see whether it came in a `window`.
    ".globl zarch_external_or_window",
    ".type zarch_external_or_window, @function",
    "zarch_external_or_window:",
    // If no window is open, take the ordinary way in.
    "   cli   {window_open}, 0", // compare logical immediate: one byte
    "   je    zarch_external",   // jump if equal
    // One is open. Note the cause, for `window` to return.
    "   mvc   {window_cause}({cause_bytes}), {cause}",
    // Go straight back, by a copy of the old PSW in which external interruptions are masked, so
    // that no second one can overwrite the note. No register has changed.
    "   mvc   {window_psw}({psw_bytes}), {external_old_psw}",
    "   ni    {window_psw}, {all_but_external}", // AND immediate: one byte
    "   lpswe {window_psw}",                     // load PSW extended
    ".size zarch_external_or_window, . - zarch_external_or_window",
    //
    // A machine check comes here first, to see whether it tells of damage.
    ".globl zarch_damage_or_report",
    ".type zarch_damage_or_report, @function",
    "zarch_damage_or_report:",
    // If any bit for damage is on, take the ordinary way in.
    "   cli   {machine_check_code}, 0",
    "   jne   zarch_machine_check", // jump if not equal
    // It only announces a channel report. Note that, and go straight back.
    "   mvi   {report_note}, 1", // move immediate: one byte
    "   lpswe {machine_check_old_psw}",
    ".size zarch_damage_or_report, . - zarch_damage_or_report",
    restart = const Class::Restart as usize,
    external = const Class::External as usize,
    supervisor_call = const Class::SupervisorCall as usize,
    program = const Class::Program as usize,
    machine_check = const Class::MachineCheck as usize,
    io = const Class::Io as usize,
    normal_area = const SaveArea::Normal.offset(),
    check_area = const SaveArea::Check.offset(),
    restart_area = const SaveArea::Restart.offset(),
    context_psw = const offset_of!(Context, psw),
    psw_bytes = const size_of::<Psw>(),
    old_psws = const lowcore::OLD_PSWS,
    handlers = const lowcore::HANDLERS,
    handler_bytes = const HANDLER_BYTES,
    window_open = const lowcore::WINDOW_OPEN,
    window_cause = const lowcore::WINDOW_CAUSE,
    window_psw = const lowcore::WINDOW_PSW,
    cause = const lowcore::EXTERNAL,
    cause_bytes = const size_of::<External>(),
    external_old_psw = const Class::External.old_psw(),
    all_but_external = const !EXTERNAL_BIT,
    machine_check_code = const lowcore::MACHINE_CHECK_CODE,
    report_note = const lowcore::REPORT_NOTE,
    machine_check_old_psw = const Class::MachineCheck.old_psw(),
);

unsafe extern "C" {
    pub(crate) fn zarch_restart();
    fn zarch_external_or_window();
    fn zarch_supervisor_call();
    fn zarch_program();
    fn zarch_damage_or_report();
    fn zarch_io();
}

/// Sends each class of interruption of the CPU that uses `area` to its `handler`,
/// which runs under `mask`. Checks and restarts are handled with machine checks masked.
///
/// # Safety
/// The stacks, one for each [`SaveArea`], must be that CPU's alone.
pub unsafe fn install(
    area: Lowcore,
    handler: impl Fn(Class) -> Handler,
    mask: Mask,
    stacks: [Top; 3],
) {
    let entries: [(unsafe extern "C" fn(), SaveArea); 6] = [
        (zarch_restart, SaveArea::Restart),
        (zarch_external_or_window, SaveArea::Normal),
        (zarch_supervisor_call, SaveArea::Normal),
        (zarch_program, SaveArea::Check),
        (zarch_damage_or_report, SaveArea::Check),
        (zarch_io, SaveArea::Normal),
    ];
    for (class, (entry, save_area)) in Class::ALL.into_iter().zip(entries) {
        area.field(class.handler()).write(handler(class));
        area.field(class.handler_stack()).write(stacks[save_area as usize]);
        let mask = if save_area == SaveArea::Normal { mask } else { mask - Mask::MACHINE_CHECK };
        // SAFETY: the entry is the assembly above for this class, whose handler and stack have
        // just been stored.
        unsafe { area.set_new_psw(class, Psw::new(mask, entry as usize)) };
    }
}

/// Leaves a handler, by loading the registers and the PSW that are in `save_area`.
///
/// # Safety
/// The save area must hold the context of code that is waiting to carry on, and that no other CPU
/// is running.
#[inline]
pub unsafe fn resume(save_area: SaveArea) -> ! {
    // Once the registers are loaded, none is left to hold an address. So the save area's offset
    // must be a constant in the instructions, and each save area has its own copy of them.
    macro_rules! load {
        ($save_area:expr) => {
            asm!(
                "lmg %r0, %r15, {context}",
                "lpswe {context} + {psw}",
                context = const $save_area.offset(),
                psw = const offset_of!(Context, psw),
                options(noreturn),
            )
        };
    }
    // SAFETY: the caller vouches for the context in the save area.
    unsafe {
        match save_area {
            SaveArea::Normal => load!(SaveArea::Normal),
            SaveArea::Check => load!(SaveArea::Check),
            SaveArea::Restart => load!(SaveArea::Restart),
        }
    }
}

/// Enables the external interruptions in `subclasses` for an instant, and returns the one that was
/// taken, if any. The handler is not called.
///
/// A CPU that spins for a lock is disabled, and so deaf, while the holder may be dead or waiting
/// for its answer. Opening a window on each turn of the spin lets it hear of that.
///
/// # Safety
/// The CPU must be disabled, with [`install`] done.
#[inline(always)] // so that the stepper can tell its callers apart
pub unsafe fn window(subclasses: Cr0) -> Option<External> {
    /// The bits of control register 0 that allow the kinds of external interruption.
    const ALL_SUBCLASSES: u64 = 0xFFFF;

    let normal = control::get::<0>();
    let mut before = 0u8;
    Lowcore::OWN.field(lowcore::WINDOW_CAUSE).write(0u64);
    // SAFETY: the caller has done `install`, so an interruption goes to
    // `zarch_external_or_window`, which changes no register and comes back disabled.
    unsafe {
        control::set::<0>(normal & !ALL_SUBCLASSES | subclasses.bits());
        asm!(
            "mvi {open}, 1",
            // Enable (store then OR system mask). A pending interruption is taken right after.
            "stosm 0({before}), {external}",
            // Disable again (store then AND system mask).
            "stnsm 0({before}), {all_but_external}",
            "mvi {open}, 0",
            before = in(reg_addr) &mut before,
            open = const lowcore::WINDOW_OPEN,
            external = const EXTERNAL_BIT,
            all_but_external = const !EXTERNAL_BIT,
            options(nostack),
        );
        control::set::<0>(normal);
    }
    let cause: External = Lowcore::OWN.field(lowcore::WINDOW_CAUSE).read();
    (cause.code != 0).then_some(cause)
}

/// Marks the [`window`] as closed. Recovery needs this if it abandons code that had one open, or
/// external interruptions would never again reach their handler.
pub fn forget_window() {
    Lowcore::OWN.field(lowcore::WINDOW_OPEN).write(0u8);
}

/// Makes system call `N` by the instruction SVC, with `argument` in register 2.
///
/// # Safety
/// The handler must understand the call and keep every register.
#[inline]
pub unsafe fn supervisor_call<const N: u8>(argument: usize) {
    // SAFETY: the caller vouches that the handler knows this call, and keeps every register.
    unsafe { asm!("svc {}", const N, in("r2") argument, options(nostack)) };
}

/// Stops this CPU's work in a disabled wait that shows `code`. It returns if the operator restarts
/// the CPU and the restart handler calls [`Context::end_pause`].
pub fn pause(code: u16) {
    // SAFETY: end_pause carries on at the label, with the registers unchanged.
    unsafe {
        asm!(
            // A wait PSW has the code in place of an address. So leave the place at which to
            // carry on in register 1, where `end_pause` looks for it.
            "larl %r1, 2f", // load address relative long
            "lpswe 0({})",
            "2:",
            in(reg_addr) &Psw::disabled_wait(code),
            out("r1") _,
            options(nostack),
        );
    }
}

/// Causes a program check on purpose, by running an instruction that does not exist.
pub fn invalid_operation() {
    // SAFETY: opcode 0 is never assigned, so the instruction does nothing but interrupt.
    unsafe { asm!(".short 0", options(nostack)) };
}
