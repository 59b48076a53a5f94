//! What the launcher has told the kernel about the host.

use upper_logic::debug::Stops;
use upper_logic::link::{Carries, HostNote};

/// The launcher overwrites this in the image.
static mut NOTE: [u8; HostNote::BYTES] = HostNote::BLANK;

/// What the [link](crate::link) carries.
pub(crate) fn link_carries() -> Carries {
    static CARRIES: spin::Once<Carries> = spin::Once::new();
    // IPL asks first, before there is another CPU to fail.
    *CARRIES.call_once(|| host_note().link)
}

/// Whether the other end of the streams is the launcher, and not the console.
pub fn has_stream_link() -> bool {
    link_carries() == Carries::Everything
}

/// When jobs stop for the launcher.
pub(crate) fn stops() -> Stops {
    static STOPS: spin::Once<Stops> = spin::Once::new();
    // As above.
    *STOPS.call_once(|| host_note().stops)
}

/// The launcher's note. In plain Hercules it tells of no link, and its seed is no secret.
pub fn host_note() -> HostNote {
    // SAFETY: nothing stores into it after IPL. The read is volatile, as the compiler would
    // otherwise take it to hold what the source says.
    HostNote::from_bytes(unsafe { (&raw const NOTE).read_volatile() })
}
