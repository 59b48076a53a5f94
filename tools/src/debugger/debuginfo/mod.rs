//! What the kernel's debugging information says: source lines, callers and the layout of data.

mod kernel;
mod source;
mod types;

pub use kernel::{Kernel, Storage, name, number};
pub use source::{text_around, text_of, write_source};

use crate::formats::Program;
use crate::formats::symbols::shorten;
use crate::formats::unwind::{self, DEEPEST, RETURN_ADDRESS, SAVE_AREA, STACK_POINTER};
use anyhow::{Context, Result};
use gimli::{BigEndian, DebugFrame, EndianSlice, UnwindSection};
use object::read::elf::ElfFile64;
use object::{Object, ObjectSection};
use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::rc::Rc;
use types::Types;

type Reader<'a> = EndianSlice<'a, BigEndian>;

pub struct DebugInfo<'a> {
    pub program: Program,
    lines: addr2line::Context<Reader<'a>>,
    frames: DebugFrame<Reader<'a>>,
    types: Types,
    /// By the address of the mangled name.
    names: RefCell<HashMap<*const u8, Rc<str>>>,
}

/// A line of a function, which may have been inlined.
#[derive(Clone, Debug)]
pub struct Place {
    pub function: String,
    /// From `kernel/` on. `None` in Rust's own library.
    pub file: Option<String>,
    pub line: u32,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        match (&self.file, self.line) {
            (None, _) => Ok(()),
            (Some(file), 0) => write!(f, " ({file})"),
            (Some(file), line) => write!(f, " ({file}:{line})"),
        }
    }
}

impl<'a> DebugInfo<'a> {
    pub fn new(elf: &'a [u8]) -> Result<Self> {
        let program = Program::from_elf(elf)?;
        let file = ElfFile64::<object::BigEndian>::parse(elf)?;
        let section = |name| {
            let data = file.section_by_name(name).and_then(|section| section.data().ok());
            Reader::new(data.unwrap_or_default(), BigEndian)
        };
        file.section_by_name(".debug_info").context("the kernel has no debugging information")?;
        let dwarf = || gimli::Dwarf::load(|id| gimli::Result::Ok(section(id.name())));
        let mut frames = DebugFrame::from(section(".debug_frame"));
        frames.set_address_size(8);
        let types = Types::new(&dwarf()?)?;
        let lines = addr2line::Context::from_dwarf(dwarf()?)?;
        Ok(Self { program, lines, frames, types, names: RefCell::default() })
    }

    /// Where the instruction at `address` comes from, innermost first.
    pub fn places(&self, address: u64) -> Vec<Place> {
        let Some(function) = self.program.function_at(address) else { return Vec::new() };
        let mut places = Vec::new();
        if let Ok(mut frames) = self.lines.find_frames(address).skip_all_loads() {
            while let Ok(Some(addr2line::Frame { function: Some(name), location, .. })) =
                frames.next()
            {
                places.push(Place {
                    function: self.short_name(&name).to_string(),
                    file: location.as_ref().and_then(|at| source::relative(at.file?)),
                    line: location.and_then(|at| at.line).unwrap_or(0),
                });
            }
        }
        if places.is_empty() {
            let before = self.program.instructions(function).take_while(|&at| at < address).count();
            places.push(source::assembly(&function.name, before));
        }
        places
    }

    /// Whether each of `names` is part of the name of one of the instruction's [`Self::places`].
    /// One that begins with `!` must be part of none.
    pub fn is_within(&self, address: u64, names: &[&str]) -> bool {
        let mut functions = Vec::new();
        if let Ok(mut frames) = self.lines.find_frames(address).skip_all_loads() {
            while let Ok(Some(addr2line::Frame { function: Some(name), .. })) = frames.next() {
                functions.push(self.short_name(&name));
            }
        }
        functions.extend(
            self.program.function_at(address).map(|function| function.name.as_str().into()),
        );
        let is_in = |name: &str| functions.iter().any(|function| function.contains(name));
        names
            .iter()
            .all(|name| name.strip_prefix('!').map_or_else(|| is_in(name), |name| !is_in(name)))
    }

    /// The names are cached, as a search asks for the same few thousand many times over.
    fn short_name(&self, name: &addr2line::FunctionName<Reader<'a>>) -> Rc<str> {
        let shortened = || shorten(&name.demangle().unwrap_or_default()).into();
        self.names.borrow_mut().entry(name.name.slice().as_ptr()).or_insert_with(shortened).clone()
    }

    /// Those of [`Self::places`] that are in the kernel's own source, if any are.
    pub fn own_places(&self, address: u64) -> Vec<Place> {
        let mut places = self.places(address);
        if places.iter().any(|place| place.file.is_some()) {
            places.retain(|place| place.file.is_some());
        }
        places
    }

    /// `address`, and an address in each call that led to it. `word` reads the stack.
    pub fn backtrace(
        &self,
        mut address: u64,
        mut registers: [u64; 16],
        word: impl Fn(u64) -> Option<u64>,
    ) -> Vec<u64> {
        let mut calls = Vec::new();
        while calls.len() < DEEPEST && self.program.function_at(address).is_some() {
            calls.push(address);
            let Some(caller) = self.caller(address, &registers, &word) else { break };
            // The return address may be past the end of a function that never returns.
            address = caller[RETURN_ADDRESS].wrapping_sub(2);
            registers = caller;
        }
        calls
    }

    fn caller(
        &self,
        address: u64,
        registers: &[u64; 16],
        word: impl Fn(u64) -> Option<u64>,
    ) -> Option<[u64; 16]> {
        let mut caller = *registers;
        // Assembly has no frame information. This one routine has Rust on both sides.
        if self.program.function_at(address)?.name == "zarch_mark" {
            for (n, register) in caller.iter_mut().enumerate().skip(6) {
                *register = word(registers[STACK_POINTER].wrapping_add(SAVE_AREA + 8 * n as u64))?;
            }
            return Some(caller);
        }
        // The compiler does not describe the return that follows LMG n,15,d(15).
        let before =
            self.program.image.flat().get(address.checked_sub(6)? as usize..address as usize);
        if let Some(&[0xEB, last, base, _, _, 0x04]) = before
            && (last & 15, base >> 4) == (15, 15)
        {
            return Some(caller).filter(|caller| caller[RETURN_ADDRESS].wrapping_sub(2) != address);
        }
        let (bases, mut context) = Default::default();
        let row = self.frames.unwind_info_for_address(
            &bases,
            &mut context,
            address,
            DebugFrame::cie_from_offset,
        );
        let caller = unwind::caller(row.ok()?, registers, &mut |at| word(at))?;
        (caller[RETURN_ADDRESS].wrapping_sub(2) != address).then_some(caller)
    }
}
