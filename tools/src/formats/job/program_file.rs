//! What a program's ELF file can tell that its deck does not: its symbols, its lines and its callers.

use super::printable;
use crate::formats::unwind::{self, DEEPEST, RETURN_ADDRESS};
use crate::host::files;
use gimli::{BaseAddresses, BigEndian, DebugFrame, EhFrame, EndianSlice, UnwindSection};
use object::read::elf::ElfFile64;
use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};
use std::collections::HashMap;
use std::path::Path;
use upper_logic::debug::Thread;

/// A larger file is run all the same, but is not looked into.
const LARGEST_MB: u64 = 256;
/// The floating-point registers, in the order that DWARF has them after the general ones.
const FLOATING_ORDER: [usize; 16] = [0, 2, 4, 6, 1, 3, 5, 7, 8, 10, 12, 14, 9, 11, 13, 15];

type Reader<'a> = EndianSlice<'a, BigEndian>;

#[derive(Default)]
pub struct ProgramFile(Vec<u8>);

impl ProgramFile {
    /// One that cannot be read, does not fit in memory, or is a deck, tells nothing.
    pub fn read(path: &Path) -> Self {
        Self(files::read_at_most(path, LARGEST_MB).unwrap_or_default())
    }

    pub fn is_elf(&self) -> bool {
        self.0.starts_with(b"\x7FELF")
    }

    /// There are none if it is no ELF file, or has been stripped.
    pub fn symbols(&self) -> Option<Symbols<'_>> {
        let elf = ElfFile64::<object::BigEndian>::parse(&*self.0).ok()?;
        elf.symbol_table()?;
        let dwarf = gimli::Dwarf::load(|id| gimli::Result::Ok(section(&elf, id.name())));
        let lines = dwarf.ok().and_then(|dwarf| addr2line::Context::from_dwarf(dwarf).ok());
        Some(Symbols { elf, lines, rows: HashMap::new() })
    }
}

/// The names in a program. All the text that it gives is safe to print.
pub struct Symbols<'a> {
    elf: ElfFile64<'a, object::BigEndian>,
    lines: Option<addr2line::Context<Reader<'a>>>,
    /// The rows of the unwind tables that have been looked for. Most threads stand at the same few places.
    rows: HashMap<u64, Option<gimli::UnwindTableRow<usize>>>,
}

fn section<'a>(elf: &ElfFile64<'a, object::BigEndian>, name: &str) -> Reader<'a> {
    let data = elf.section_by_name(name).and_then(|section| section.data().ok());
    Reader::new(data.unwrap_or_default(), BigEndian)
}

fn demangled(name: &str) -> String {
    printable(addr2line::demangle_auto(name.into(), None).as_bytes()).replace('\n', " ")
}

impl Symbols<'_> {
    /// The symbol of that `kind` which has `address` in it, and how far in that is. Of several
    /// names for one thing, the shortest is the one that programs use.
    fn symbol_at(&self, kind: SymbolKind, address: u64) -> Option<(String, u64)> {
        let has_it = self.elf.symbols().filter(|symbol| {
            symbol.kind() == kind && address.wrapping_sub(symbol.address()) < symbol.size()
        });
        let named = has_it.filter_map(|symbol| Some((symbol.name().ok()?, symbol.address())));
        let (name, start) = named.min_by_key(|(name, _)| name.len())?;
        Some((demangled(name), address - start))
    }

    /// The static variable that has `address` in it, as `name` or `name+8`.
    pub fn variable(&self, address: u64) -> Option<String> {
        let (name, offset) = self.symbol_at(SymbolKind::Data, address)?;
        Some(if offset == 0 { name } else { format!("{name}+{offset}") })
    }

    /// The function that `address` is in, with its file and line, as far as those are known.
    /// Any that have been inlined there come before it.
    pub fn places(&self, address: u64) -> Vec<String> {
        let Some((outermost, _)) = self.symbol_at(SymbolKind::Text, address) else {
            return Vec::new();
        };
        let mut places = Vec::new();
        let frames =
            self.lines.as_ref().and_then(|it| it.find_frames(address).skip_all_loads().ok());
        if let Some(mut frames) = frames {
            while let Ok(Some(addr2line::Frame { function, location, .. })) = frames.next() {
                let name = function.and_then(|it| Some(demangled(&it.raw_name().ok()?)));
                let line = location.and_then(|it| Some(format!(", at {}:{}", it.file?, it.line?)));
                let line = printable(line.unwrap_or_default().as_bytes()).replace('\n', " ");
                places.push(name.unwrap_or_else(|| outermost.clone()) + &line);
            }
        }
        if places.is_empty() { vec![outermost] } else { places }
    }

    /// Where `thread` is, and an address in each call that has led there. `word` reads its stack.
    pub fn backtrace(
        &mut self,
        thread: &Thread,
        word: &mut dyn FnMut(u64) -> Option<u64>,
    ) -> Vec<u64> {
        let mut registers: [u64; 32] = std::array::from_fn(|number| match number {
            ..16 => thread.general[number],
            _ => thread.floating[FLOATING_ORDER[number - 16]],
        });
        let mut calls = vec![thread.address()];
        let mut address = thread.address();
        while calls.len() < DEEPEST {
            registers = match self.row(address) {
                Some(row) => match unwind::caller(&row, &registers, word) {
                    Some(caller) if caller != registers || calls.len() == 1 => caller,
                    _ => break,
                },
                // After a call to a bad address, the registers are still the caller's.
                None if calls.len() == 1 && self.symbol_at(SymbolKind::Text, address).is_none() => {
                    registers
                }
                None => break,
            };
            // The return address may be past the end of a function that never returns.
            address = registers[RETURN_ADDRESS].wrapping_sub(2);
            if self.symbol_at(SymbolKind::Text, address).is_none() {
                break;
            }
            calls.push(address);
        }
        calls
    }

    /// The row for `address`, from the table for exceptions or else from the one for debuggers.
    fn row(&mut self, address: u64) -> Option<gimli::UnwindTableRow<usize>> {
        let elf = &self.elf;
        let find = || {
            let start = elf.section_by_name(".eh_frame").map_or(0, |section| section.address());
            let bases = BaseAddresses::default().set_eh_frame(start);
            let mut for_exceptions = EhFrame::from(section(elf, ".eh_frame"));
            let mut for_debuggers = DebugFrame::from(section(elf, ".debug_frame"));
            for_exceptions.set_address_size(8);
            for_debuggers.set_address_size(8);
            row_in(&for_exceptions, &bases, address)
                .or_else(|| row_in(&for_debuggers, &bases, address))
        };
        self.rows.entry(address).or_insert_with(find).clone()
    }
}

fn row_in<'a, T: UnwindSection<Reader<'a>>>(
    table: &T,
    bases: &BaseAddresses,
    address: u64,
) -> Option<gimli::UnwindTableRow<usize>> {
    let mut context = gimli::UnwindContext::new();
    table.unwind_info_for_address(bases, &mut context, address, T::cie_from_offset).ok().cloned()
}
