//! What the launcher has told the kernel about the host.

use upper_logic::link::HostNote;

/// The launcher overwrites this in the image.
static mut NOTE: [u8; HostNote::BYTES] = HostNote::BLANK;

/// The launcher's note. In plain Hercules it tells of no link, and its seed is no secret.
pub fn host_note() -> HostNote {
    // SAFETY: nothing stores into it after IPL. The read is volatile, as the compiler would
    // otherwise take it to hold what the source says.
    HostNote::from_bytes(unsafe { (&raw const NOTE).read_volatile() })
}
