//! The kernel's ELF file, as gdb is given it.

use anyhow::Result;
use object::read::elf::ElfFile64;
use object::{BigEndian, Object, ObjectSection};

/// The size of an entry in the table of sections, and where its eight bytes of flags are.
const ENTRY_BYTES: usize = 64;
const FLAGS: usize = 8;

/// Marks the section that is at address 0 as not loaded.
///
/// The linker gives that address to the debugging information of each function that it drops.
/// gdb ignores them only if nothing is really there. Otherwise it sets breakpoints in them.
pub fn symbol_file(elf: &[u8]) -> Result<Vec<u8>> {
    let file = ElfFile64::<BigEndian>::parse(elf)?;
    let table = file.elf_header().e_shoff.get(BigEndian) as usize;
    let mut copy = elf.to_vec();
    if let Some(section) = file.section_by_name(".ipl_psw") {
        let flags = table + section.index().0 * ENTRY_BYTES + FLAGS;
        copy[flags..flags + 8].fill(0);
    }
    Ok(copy)
}
