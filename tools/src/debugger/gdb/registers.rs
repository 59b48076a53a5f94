//! A CPU's registers, as gdb knows them.

use super::cpus::Cpus;
use crate::formats::Psw;
use anyhow::{Context, Result, ensure};
use gdbstub::arch::Arch;
use logic::cpus::Cpu;
use std::sync::LazyLock;

/// The condition code's place in the PSW's first half.
const CONDITION_CODE_SHIFT: u32 = 44;
const CONDITION_CODE: u64 = 3 << CONDITION_CODE_SHIFT;

/// gdb insists on 16 access registers, a floating-point control word and 16 floating-point
/// registers. The kernel uses none of them, so gdb is told that their values are not available.
const UNAVAILABLE_BYTES: usize = 16 * 4 + 4 + 16 * 8;

/// The registers' names and sizes, in the order in which they are sent. `extras` are the names of
/// doublewords that come after the general registers.
pub fn describe_registers(extras: &[&str]) -> String {
    let one =
        |name: &str, bits, kind| format!("<reg name='{name}' bitsize='{bits}' type='{kind}'/>");
    let sixteen = |name: &str, bits, kind| -> String {
        (0..16).map(|number| one(&format!("{name}{number}"), bits, kind)).collect()
    };
    let feature = |name: &str, registers: &[String]| {
        format!("<feature name='{name}'>{}</feature>", registers.concat())
    };
    let core = [one("pswm", 64, "uint64"), one("pswa", 64, "uint64"), sixteen("r", 64, "uint64")];
    let float = [one("fpc", 32, "uint32"), sixteen("f", 64, "ieee_double")];
    let features = [
        feature("org.gnu.gdb.s390.core", &core),
        feature(
            "vs2mp.extras",
            &extras.iter().map(|name| one(name, 64, "uint64")).collect::<Vec<_>>(),
        ),
        feature("org.gnu.gdb.s390.acr", &[sixteen("acr", 32, "uint32")]),
        feature("org.gnu.gdb.s390.fpr", &float),
    ];
    format!("<target><architecture>s390:64-bit</architecture>{}</target>", features.concat())
}

pub enum S390x {}

impl Arch for S390x {
    type Usize = u64;
    type Registers = Registers;
    type BreakpointKind = usize;
    type RegId = ();

    fn target_description_xml() -> Option<&'static str> {
        static DESCRIPTION: LazyLock<String> = LazyLock::new(|| describe_registers(&["prefix"]));
        Some(&DESCRIPTION)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Registers {
    psw_mask: u64,
    psw_address: u64,
    general: [u64; 16],
    prefix: u64,
}

impl gdbstub::arch::Registers for Registers {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.psw_address
    }

    fn gdb_serialize(&self, mut write_byte: impl FnMut(Option<u8>)) {
        let psw = [self.psw_mask, self.psw_address];
        for value in psw.into_iter().chain(self.general).chain([self.prefix]) {
            for byte in value.to_be_bytes() {
                write_byte(Some(byte));
            }
        }
        for _ in 0..UNAVAILABLE_BYTES {
            write_byte(None);
        }
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        let mut values = bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes);
        self.psw_mask = values.next().ok_or(())?;
        self.psw_address = values.next().ok_or(())?;
        for register in &mut self.general {
            *register = values.next().ok_or(())?;
        }
        self.prefix = values.next().ok_or(())?;
        Ok(())
    }
}

impl Cpus {
    pub fn registers(&mut self, cpu: Cpu) -> Result<Registers> {
        let status = self.machine.status(cpu.address())?;
        let status = status.with_context(|| format!("{cpu} is not in the configuration"))?;
        let psw = self.shown_psw(cpu)?;
        let psw_mask = match psw {
            // ESA/390 has the address in the same doubleword.
            Psw::Short(bits) => bits - psw.address(),
            Psw::Long(mask, _) => mask,
        };
        let psw_address = psw.address();
        Ok(Registers { psw_mask, psw_address, general: status.registers, prefix: status.prefix })
    }

    pub fn set_registers(&mut self, cpu: Cpu, new: &Registers) -> Result<()> {
        let old = self.registers(cpu)?;
        ensure!(new.prefix == old.prefix, "the prefix cannot be changed");
        ensure!(
            (new.psw_mask ^ old.psw_mask) & !CONDITION_CODE == 0,
            "of the PSW's mask, only the condition code can be changed"
        );
        if (new.psw_mask, new.psw_address) != (old.psw_mask, old.psw_address) {
            self.set_psw(cpu, new.psw_mask, new.psw_address)?;
        }
        for (number, &value) in new.general.iter().enumerate() {
            if value != old.general[number] {
                self.machine.controls().set_register(cpu.address(), number, value)?;
            }
        }
        Ok(())
    }

    /// Changes the PSW that [`Self::shown_psw`] gives. `cpu` must be selected.
    fn set_psw(&mut self, cpu: Cpu, mask: u64, address: u64) -> Result<()> {
        if let Some(old_psw) = self.interrupted[cpu.index()] {
            let bytes = [mask.to_be_bytes(), address.to_be_bytes()].concat();
            return self.machine.controls().write_real(old_psw, &bytes);
        }
        ensure!(!self.unsettled.contains(cpu), "Hercules has fetched this instruction already");
        let condition_code = (mask & CONDITION_CODE) >> CONDITION_CODE_SHIFT;
        self.machine.controls().set_psw(cpu.address(), address, condition_code)
    }
}
