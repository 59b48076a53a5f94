//! Joining the systems of a complex by channel-to-channel adapters, one in each direction.

use super::{Complex, News};
use crate::emulators::hercules::{AdapterStep, most_adapter_ends};
use crate::machine::Machine;
use anyhow::{Context, Result};
use std::mem;
use upper_logic::spool::MAX_SYSTEMS;

/// The device numbers of the adapter from one system to another, at each of the two.
fn adapter_numbers(from: usize, to: usize) -> [u16; 2] {
    [0xE00 + to, 0xE00 + MAX_SYSTEMS + from].map(|number| number as u16)
}

/// Lays the adapter of that number from the first system to the second, in place of any old one.
/// Each system comes with its place in the complex.
pub(super) fn lay_adapter(adapter: u16, mut systems: [(usize, &mut Machine); 2]) -> Result<()> {
    let devices = adapter_numbers(systems[0].0, systems[1].0);
    // Both ends must listen before either kernel can see its own.
    for step in AdapterStep::ALL {
        for (end, (_, machine)) in systems.iter_mut().enumerate() {
            machine.controls().replace_adapter(step, adapter, end, devices[end])?;
        }
    }
    Ok(())
}

impl Complex {
    /// Joins a system that has just been started to its peers.
    pub(super) fn cable_new_system(&mut self, place: usize) -> Result<()> {
        // Hyperion's adapters connect again when a system comes back. Those of 3.13 stay dead.
        if self.coupling.is_some() && !self.machine(place)?.controls().is_hyperion()? {
            for system in &mut self.systems {
                system.cabled.remove(&place);
            }
        }
        self.lay_cables(place)
    }

    /// Lays the adapters that a system lacks. On 3.13, both ends must be running for that.
    pub(super) fn lay_cables(&mut self, place: usize) -> Result<()> {
        if self.coupling.is_none() {
            return Ok(());
        }
        let is_hyperion = self.machine(place)?.controls().is_hyperion()?;
        for peer in 0..self.systems.len() {
            if peer == place || self.systems[place].cabled.contains(&peer) {
                continue;
            }
            if is_hyperion {
                self.attach_own_ends(place, peer)?;
            } else if self.is_running(peer) {
                self.lay_new_adapters(place, peer)?;
            }
        }
        Ok(())
    }

    /// Hyperion can die if it is given an adapter while another is finding its peer again.
    /// So a system gets its ends as it starts, on ports that never change.
    fn attach_own_ends(&mut self, place: usize, peer: usize) -> Result<()> {
        self.systems[place].cabled.insert(peer);
        for (end, (from, to)) in [(place, peer), (peer, place)].into_iter().enumerate() {
            let adapter = (MAX_SYSTEMS * from + to) as u16;
            let device = adapter_numbers(from, to)[end];
            self.machine(place)?.controls().attach_adapter(adapter, end, device)?;
        }
        Ok(())
    }

    /// Whether a system can take the ends of two more. The operator is told once that it cannot.
    fn has_room_for_adapters(&mut self, place: usize) -> bool {
        let system = &mut self.systems[place];
        let has_room = system.adapter_ends + 2 <= most_adapter_ends();
        if !has_room && !mem::replace(&mut system.is_out_of_adapters, true) {
            let _ = self.sender.send(News::OutOfAdapters(place));
        }
        has_room
    }

    fn lay_new_adapters(&mut self, place: usize, peer: usize) -> Result<()> {
        self.systems[place].cabled.insert(peer);
        self.systems[peer].cabled.insert(place);
        // Without adapters, each still learns of the other's work at its next heartbeat.
        if !self.has_room_for_adapters(peer) || !self.has_room_for_adapters(place) {
            return Ok(());
        }
        for (from, to) in [(place, peer), (peer, place)] {
            let coupling = self.coupling.as_mut().expect("only coupled systems have adapters");
            coupling.adapters += 1;
            let [sender, receiver] = self.systems.get_disjoint_mut([from, to])?;
            sender.adapter_ends += 1;
            receiver.adapter_ends += 1;
            let machines = sender.machine.as_mut().zip(receiver.machine.as_mut());
            let (sender, receiver) = machines.context("both systems must be running")?;
            lay_adapter(coupling.adapters, [(from, sender), (to, receiver)])?;
        }
        Ok(())
    }
}
