//! The files that the command carries inside it: the kernel, its source, and some programs for it.
//!
//! They are only declared here. `tools/build.rs` builds them into the crate `vs2mp`, and the linker
//! joins the two. So this library is not compiled again after an edit to the kernel.

// SAFETY: `tools/build.rs` defines each of these names, with the same type, as a static that never changes.
unsafe extern "Rust" {
    /// The kernel that this command was built with.
    pub safe static SHIPPED_ELF: &'static [u8];
    /// Its core: the supervisor alone, with the six demos that need nothing more.
    pub safe static CORE_ELF: &'static [u8];
    /// Each of the kernel's source files: its path from `kernel/` on, and its text.
    pub safe static KERNEL_SOURCE: &'static [(&'static str, &'static str)];

    // Programs from kernel/images, which boot in place of the kernel.
    pub safe static FLOOR: &'static [u8];
    pub safe static SELFTEST: &'static [u8];

    // Programs from kernel/bench.
    pub safe static BENCH_JOB: &'static [u8];
    pub safe static LIMITS_JOB: &'static [u8];
    pub safe static LINUX_INIT: &'static [u8];

    // Jobs from kernel/user.
    pub safe static BALLAST: &'static [u8];
    pub safe static CHAIN: &'static [u8];
    pub safe static CONTEND: &'static [u8];
    pub safe static EXERCISE: &'static [u8];
    pub safe static JOURNAL: &'static [u8];
    pub safe static LINUX_CALLS: &'static [u8];
    pub safe static LINUX_CHAIN: &'static [u8];
    pub safe static LINUX_COPY: &'static [u8];
    pub safe static LINUX_ERRORS: &'static [u8];
    pub safe static LINUX_FILES: &'static [u8];
    pub safe static LINUX_PROCESS: &'static [u8];
    pub safe static MENDED: &'static [u8];
    pub safe static MISUSE: &'static [u8];
    /// It sleeps for so many milliseconds, and then says the rest of its arguments.
    pub safe static NAP: &'static [u8];
    pub safe static ORACLE: &'static [u8];
    pub safe static RALLY: &'static [u8];
    pub safe static RETRY: &'static [u8];
    pub safe static TRIAL: &'static [u8];
}
