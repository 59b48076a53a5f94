//! What a program's ELF file can tell that its deck does not: its symbols and its lines.

use crate::host::files;
use gimli::{BigEndian, EndianSlice};
use object::read::elf::ElfFile64;
use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};
use std::path::Path;

/// A larger file is run all the same, but is not looked into.
const LARGEST_MB: u64 = 256;

#[derive(Default)]
pub struct ProgramFile(Vec<u8>);

impl ProgramFile {
    /// One that cannot be read, does not fit in memory, or is a deck, tells nothing.
    pub fn read(path: &Path) -> Self {
        Self(files::read_at_most(path, LARGEST_MB).unwrap_or_default())
    }

    fn elf(&self) -> Option<ElfFile64<'_, object::BigEndian>> {
        ElfFile64::parse(&*self.0).ok()
    }

    /// The static variable that `address` is in, such as `lock` or `forks+40`.
    pub fn variable(&self, address: u64) -> Option<String> {
        let elf = self.elf()?;
        let variable = elf.symbols().find(|symbol| {
            symbol.kind() == SymbolKind::Data
                && address.wrapping_sub(symbol.address()) < symbol.size()
        })?;
        let name = addr2line::demangle_auto(variable.name().ok()?.into(), None);
        Some(match address - variable.address() {
            0 => name.into_owned(),
            offset => format!("{name}+{offset}"),
        })
    }

    /// The function that `address` is in, with its file and line, as far as those are known.
    pub fn place(&self, address: u64) -> Option<String> {
        let elf = self.elf()?;
        let function = elf.symbols().find(|symbol| {
            symbol.kind() == SymbolKind::Text
                && address.wrapping_sub(symbol.address()) < symbol.size()
        })?;
        let name = format!("{:#}", rustc_demangle::demangle(function.name().ok()?));

        let section = |name| {
            let data = elf.section_by_name(name).and_then(|section| section.data().ok());
            EndianSlice::new(data.unwrap_or_default(), BigEndian)
        };
        let line = || {
            let dwarf = gimli::Dwarf::load(|id| gimli::Result::Ok(section(id.name()))).ok()?;
            let lines = addr2line::Context::from_dwarf(dwarf).ok()?;
            let location = lines.find_location(address).ok()??;
            Some(format!(", at {}:{}", location.file?, location.line?))
        };
        Some(name + &line().unwrap_or_default())
    }
}
