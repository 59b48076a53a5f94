//! What a program's ELF file can tell that its deck does not: its symbols, its lines and its sections.

use crate::host::files;
use gimli::{BigEndian, EndianSlice};
use logic::instruction;
use object::read::elf::ElfFile64;
use object::{Object, ObjectSection, ObjectSymbol, SectionKind, SymbolKind};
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

    /// Whether its code has an instruction that multiplies and adds, or subtracts, with one rounding.
    pub fn has_fused_multiply(&self) -> bool {
        let Some(elf) = self.elf() else { return false };
        let code = elf.sections().filter(|section| section.kind() == SectionKind::Text);
        for mut rest in code.filter_map(|section| section.data().ok()) {
            while let Some(&first) = rest.first() {
                // MAEBR, MSEBR, MADBR and MSDBR, and their forms with an operand in storage.
                if let [0xB3, 0x0E | 0x0F | 0x1E | 0x1F, ..]
                | [0xED, _, _, _, _, 0x0E | 0x0F | 0x1E | 0x1F, ..] = rest
                {
                    return true;
                }
                rest = rest.get(instruction::length(first)..).unwrap_or_default();
            }
        }
        false
    }
}
