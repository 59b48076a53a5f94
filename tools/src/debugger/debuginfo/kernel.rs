//! The kernel's control blocks, in a copy of a machine's storage.

use super::DebugInfo;
use crate::formats::symbols::shorten;
use anyhow::{Context, Result};
use logic::cpus::MAX_CPUS;
use logic::lock::{Held, Level};
use serde_json::Value;

/// Where the kernel's part of a prefix area begins.
const KERNELS_PART: u64 = 0x400;

/// Some of absolute storage, in pieces that each have their address.
pub struct Storage(pub Vec<(u64, Vec<u8>)>);

impl Storage {
    /// What there is from `address` on.
    pub fn at(&self, address: u64) -> &[u8] {
        let mut rests = self
            .0
            .iter()
            .filter_map(|(start, bytes)| bytes.get(address.checked_sub(*start)? as usize..));
        rests.find(|rest| !rest.is_empty()).unwrap_or_default()
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        self.at(address).first_chunk().copied().map(u64::from_be_bytes)
    }
}

#[derive(Clone, Copy)]
pub struct Kernel<'a, 'elf> {
    pub info: &'a DebugInfo<'elf>,
    pub storage: &'a Storage,
}

impl DebugInfo<'_> {
    /// `path` is that of a static variable, such as `vs2mp_supervisor::cpu::AREAS`.
    pub fn address_of(&self, path: &str) -> Result<u64> {
        self.types.find(path)?.1.with_context(|| format!("{path} has no address"))
    }

    /// The absolute address of a logical CPU's prefix area.
    pub fn prefix_area(&self, cpu: u16) -> Result<u64> {
        let (areas, start) = self.types.find(&in_supervisor("cpu::AREAS"))?;
        Ok(start.unwrap_or(0) + (self.types.size(areas) / MAX_CPUS) as u64 * u64::from(cpu))
    }

    /// The address of one field of a static variable.
    pub fn address_of_field(&self, path: &str, field: &str) -> Result<u64> {
        Ok(self.address_of(path)? + self.offset_of(path, field)?)
    }

    /// How far into a struct one of its fields is. `path` is that of the type, or of a static variable.
    pub fn offset_of(&self, path: &str, field: &str) -> Result<u64> {
        let fields = self.types.fields(self.types.find(path)?.0);
        let found = fields.iter().find(|(name, _)| *name == field);
        let (_, offset) = found.with_context(|| format!("{path} has no field {field}"))?;
        Ok(*offset as u64)
    }

    /// The kernel's own fields of a prefix area, each with its offset there.
    pub fn psa_fields(&self) -> Result<Vec<(u64, &str)>> {
        let fields = self.types.fields(self.types.find(&in_supervisor("psa::Psa"))?.0);
        Ok(fields.into_iter().map(|(name, offset)| (KERNELS_PART + offset as u64, name)).collect())
    }

    /// The static variable that `address` is in.
    pub fn variable_at(&self, address: u64) -> Option<String> {
        let is_it = |&(_, of, start): &(_, _, u64)| {
            (start..start + self.types.size(of) as u64).contains(&address)
        };
        self.types.variables().find(is_it).map(|(path, ..)| shorten(path))
    }
}

impl Kernel<'_, '_> {
    /// A static variable of the supervisor.
    pub fn variable(&self, path: &str) -> Result<Value> {
        self.any_variable(&in_supervisor(path))
    }

    /// A static variable of any crate, by its full path.
    pub fn any_variable(&self, path: &str) -> Result<Value> {
        let (of, address) = self.info.types.find(path)?;
        Ok(self.info.types.decode(of, self.storage.at(address.unwrap_or(0))))
    }

    /// The value at `address` of a type of the supervisor.
    pub fn value(&self, path: &str, address: u64) -> Result<Value> {
        let (of, _) = self.info.types.find(&in_supervisor(path))?;
        Ok(self.info.types.decode(of, self.storage.at(address)))
    }

    /// What a `table` that has an entry for each unit has for this `unit`. `entry` is the full path of its type.
    pub fn entry(&self, table: &str, entry: &str, unit: u32) -> Result<Value> {
        let (of, _) = self.info.types.find(entry)?;
        let start = number(&self.any_variable(table)?["start"]);
        let address = start + u64::from(unit) * self.info.types.size(of) as u64;
        Ok(self.info.types.decode(of, self.storage.at(address)))
    }

    pub fn size_of(&self, path: &str) -> Result<u64> {
        Ok(self.info.types.size(self.info.types.find(&in_supervisor(path))?.0) as u64)
    }

    /// The kernel's part of the prefix area at `area`.
    pub fn psa(&self, area: u64) -> Result<Value> {
        self.value("psa::Psa", area + KERNELS_PART)
    }

    /// The levels and lockwords that a PSA says are held or being obtained, highest first.
    pub fn locks(psa: &Value) -> impl Iterator<Item = (Level, u64)> {
        let held = Held::from_bits_truncate(number(&psa["held"]) as u32);
        held.levels().map(|level| (level, number(&psa["locks"][level as usize])))
    }
}

/// The full path of a type or a static variable of the supervisor, such as `cpu::AREAS`.
fn in_supervisor(path: &str) -> String {
    format!("vs2mp_supervisor::{path}")
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

/// A name of eight bytes. Whatever they are, it is printable.
pub fn name(value: &Value) -> String {
    let bytes = value.as_array().into_iter().flatten().map(|byte| number(byte) as u8);
    let letter =
        |byte: u8| if byte.is_ascii_alphanumeric() || byte == b' ' { byte.into() } else { '?' };
    bytes.map(letter).collect::<String>().trim_end().to_owned()
}
