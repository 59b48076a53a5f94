//! The channel-to-channel adapters of a complex. They are in a private network, so their ports are fixed.
//!
//! The adapters of a complex are counted, and each has two ends, 0 and 1, in different emulators.

use super::Controls;
use anyhow::{Result, ensure};
use nix::unistd::{SysconfVar, sysconf};

const FIRST_PORT: u16 = 4000;
const MOST_ADAPTERS: u16 = 7000;

/// 3.13 gives a new socket to `select`, which aborts the emulator if its descriptor is any higher.
const MOST_DESCRIPTORS: usize = 1024;
/// For the emulator's files and its log, and one more for each adapter that is in use.
const OTHER_DESCRIPTORS: usize = 64;
/// An end keeps two sockets for good, and a thread whose `accept` has a third descriptor ready.
const DESCRIPTORS_PER_END: usize = 3;

/// How many ends of adapters one run of 3.13 has descriptors for, the retired ones included.
pub fn most_adapter_ends() -> usize {
    // The emulator inherits our `ulimit -n`.
    let limit = sysconf(SysconfVar::OPEN_MAX).ok().flatten();
    let limit = limit.map_or(MOST_DESCRIPTORS, |limit| MOST_DESCRIPTORS.min(limit as usize));
    limit.saturating_sub(OTHER_DESCRIPTORS) / DESCRIPTORS_PER_END
}

/// On 3.13 an adapter never connects again, and cannot safely be detached. It is replaced in these steps.
#[derive(Clone, Copy)]
pub enum AdapterStep {
    /// Attach the new adapter at a device number that the kernel does not use.
    AttachAside,
    RetireOld,
    MoveIntoPlace,
}

impl AdapterStep {
    pub const ALL: [Self; 3] = [Self::AttachAside, Self::RetireOld, Self::MoveIntoPlace];
}

impl Controls<'_> {
    /// Attaches one end of an adapter as `device`.
    pub fn attach_adapter(&mut self, adapter: u16, end: usize, device: u16) -> Result<()> {
        let ports = [0, 2].map(|offset| FIRST_PORT + 4 * adapter + offset);
        self.tell(&format!("attach {device:04X} CTCE {} 127.0.0.1 {}", ports[end], ports[1 - end]))
    }

    /// Takes one step toward putting an end of a new adapter in place of `device`.
    pub fn replace_adapter(
        &mut self,
        step: AdapterStep,
        adapter: u16,
        end: usize,
        device: u16,
    ) -> Result<()> {
        ensure!(
            adapter < MOST_ADAPTERS,
            "the complex has used up its {MOST_ADAPTERS} adapters; start it again"
        );
        let aside = 0x4000 + adapter;
        let retired = 0x8000 + adapter;
        match step {
            AdapterStep::AttachAside => self.attach_adapter(adapter, end, aside),
            AdapterStep::RetireOld => self.renumber_if_attached(device, retired),
            AdapterStep::MoveIntoPlace => self.renumber(aside, device),
        }
    }
}
