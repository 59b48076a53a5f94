//! What a debugger needs besides: changing registers, translating addresses, and knowing which CPUs run.

use super::{Controls, syntax};
use anyhow::{Context, Result};
use logic::cpus::{Cpu, CpuSet};

impl Controls<'_> {
    /// The CPUs whose host threads have woken since they were started. [`Self::stop_all`] misses any other.
    pub fn awake_cpus(&mut self) -> Result<CpuSet> {
        let lines = self.ask("ipending")?;
        let mask = lines.iter().find_map(|line| hex_after(line, "started mask "));
        Ok(CpuSet(mask.context("Hercules did not show which CPUs are started")? as u8))
    }

    pub fn set_register(&mut self, cpu: u16, number: usize, value: u64) -> Result<()> {
        self.select(cpu)?;
        self.tell(&format!("gpr {number}={value:x}"))
    }

    /// Sets the two fields of the PSW that can safely be set. The CPU would not obey a new
    /// interruption mask. It must be stopped, and not by a breakpoint.
    pub fn set_psw(&mut self, cpu: u16, address: u64, condition_code: u64) -> Result<()> {
        self.select(cpu)?;
        self.tell(&format!("psw ia={address:x} cc={condition_code}"))
    }

    /// The real address that `address` is for `cpu`, in the mode that its PSW is in; `None` if it is not mapped.
    pub fn translate(&mut self, cpu: u16, address: u64) -> Result<Option<u64>> {
        self.select(cpu)?;
        // 3.13's `v` command refuses a page that is read-only, but its disassembler does not.
        let lines = self.ask(&format!("u {address:x}.2"))?;
        Ok(lines.iter().find_map(|line| disassembled_address(line)))
    }
}

/// The real address in a line that answers the `u` command. A letter for the space comes before it.
fn disassembled_address(line: &str) -> Option<u64> {
    let line = line.trim_start_matches("HHC02289I ").strip_prefix(['R', 'P', 'S', 'H'])?;
    let mut words = line.split([':', ' ']).filter(|word| !word.is_empty());
    let address = u64::from_str_radix(words.next()?, 16).ok()?;
    // Hyperion's errors begin in the same way, but have no instruction next.
    let has_instruction = u64::from_str_radix(words.next()?, 16).is_ok();
    has_instruction.then_some(address)
}

fn hex_after(line: &str, label: &str) -> Option<u64> {
    let (_, rest) = line.split_once(label)?;
    let digits = rest.split(|letter: char| !letter.is_ascii_hexdigit()).next()?;
    u64::from_str_radix(digits, 16).ok()
}

/// What a user's Hercules command would do to the CPUs that a debugger is holding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CpuEffect {
    /// It selects a CPU; `None` if it names none.
    Select(Option<Cpu>),
    Start,
    Stop,
    Restart,
    Remove,
    /// It starts, stops or resets the whole machine, or uses the one range of breakpoints.
    TakesControl,
    None,
}

pub fn effect_on_cpus(command: &str) -> CpuEffect {
    let command = command.to_ascii_lowercase();
    match syntax::words(&command)[..] {
        ["cpu", number] => {
            CpuEffect::Select(u16::from_str_radix(number, 16).ok().and_then(Cpu::new))
        }
        ["cpu", ..] => CpuEffect::Select(None),
        ["start"] => CpuEffect::Start,
        ["stop"] => CpuEffect::Stop,
        ["restart", ..] => CpuEffect::Restart,
        ["cf", "off"] => CpuEffect::Remove,
        ["startall" | "stopall" | "sysreset" | "sysclear" | "ipl" | "iplc", ..]
        | ["quit" | "exit" | "g" | "b" | "b+" | "b-" | "s" | "s+" | "s-", ..] => {
            CpuEffect::TakesControl
        }
        _ => CpuEffect::None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_real_address_is_found_in_both_dialects() {
        for (line, address) in [
            ("H0000000000088000: A7180001     LHI   1,1", Some(0x88000)),
            ("HHC02289I R:00010000  A7180001     LHI   1,1", Some(0x10000)),
            ("HHC02289I R:000000007FFF0000  Addressing exception", None),
            ("Storage not accessible code = 0010", None),
        ] {
            assert_eq!(disassembled_address(line), address, "{line}");
        }
    }
}
