//! The names in a kernel's ELF file, and where its instructions are.

use crate::formats::Image;
use anyhow::{Context, Result, ensure};
use object::read::elf::ElfFile64;
use object::{BigEndian, Object, ObjectSymbol, SymbolKind};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Function {
    /// What it calls may have been inlined into it.
    pub name: String,
    pub addresses: Range<u64>,
}

/// A kernel with its symbols.
#[derive(Clone)]
pub struct Program {
    pub image: Image,
    /// In order of address.
    pub functions: Vec<Function>,
    data: HashMap<String, Range<u64>>,
    /// The whole file, which also has any debugging information.
    pub(crate) elf: Arc<[u8]>,
}

impl Program {
    pub fn from_elf(bytes: &[u8]) -> Result<Self> {
        let (image, elf) = (Image::from_elf(bytes)?, ElfFile64::<BigEndian>::parse(bytes)?);
        let (mut functions, mut data) = (Vec::new(), HashMap::new());
        for symbol in elf.symbols().filter(|symbol| symbol.size() > 0) {
            let name = match rustc_demangle::try_demangle(symbol.name()?) {
                Ok(name) => shorten(&format!("{name:#}")),
                Err(_) => symbol.name()?.to_owned(),
            };
            let addresses = symbol.address()..symbol.address().saturating_add(symbol.size());
            if symbol.kind() == SymbolKind::Text {
                ensure!(addresses.end <= image.flat().len() as u64, "{name} is not in the image");
                functions.push(Function { name, addresses });
            } else {
                data.insert(name, addresses);
            }
        }
        functions.sort_by_key(|function| function.addresses.start);
        functions.dedup_by_key(|function| function.addresses.start);
        Ok(Self { image, functions, data, elf: bytes.into() })
    }

    pub fn data(&self, name: &str) -> Result<Range<u64>> {
        self.data.get(name).cloned().with_context(|| format!("the kernel has no symbol {name}"))
    }

    /// The address after the last of its static data.
    pub fn end(&self) -> u64 {
        let ends = self.data.values().map(|addresses| addresses.end);
        ends.max().unwrap_or(0).max(self.image.flat().len() as u64)
    }

    /// The addresses of the function with just this name.
    pub fn code_of(&self, name: &str) -> Result<Range<u64>> {
        let function = self.functions.iter().find(|function| function.name == name);
        Ok(function
            .with_context(|| format!("the kernel has no function '{name}'"))?
            .addresses
            .clone())
    }

    /// Whether the kernel is the supervisor alone, with no layers above it.
    pub fn is_core(&self) -> bool {
        !self.functions.iter().any(|function| function.name.starts_with("nucleus::"))
    }

    pub fn function_at(&self, address: u64) -> Option<&Function> {
        let after = self.functions.partition_point(|function| function.addresses.start <= address);
        self.functions[..after].last().filter(|function| function.addresses.contains(&address))
    }

    /// The first two bits of an instruction give its length.
    pub fn instructions(&self, function: &Function) -> impl Iterator<Item = u64> {
        let length = |at: u64| [2, 4, 4, 6][usize::from(self.image.flat()[at as usize] >> 6)];
        let Range { start, end } = function.addresses;
        std::iter::successors(Some(start), move |&at| {
            Some(at + length(at)).filter(|&next| next < end)
        })
    }

    /// Makes every function whose name ends in `name` return at once.
    pub fn disable(&mut self, name: &str) -> Result<()> {
        const BR_14: [u8; 2] = [0x07, 0xFE];
        let mut flat = self.image.flat().to_vec();
        for function in self.functions.iter().filter(|function| function.name.ends_with(name)) {
            flat[function.addresses.start as usize..][..2].copy_from_slice(&BR_14);
        }
        ensure!(flat != self.image.flat(), "the kernel has no function '{name}'");
        self.image = Image::from_flat(flat)?;
        Ok(())
    }
}

/// Drops generic arguments and trait names: `<a::B<T> as C>::f::<U>` becomes `a::B::f`.
pub(crate) fn shorten(name: &str) -> String {
    // For each open bracket, whether what follows is kept.
    let (mut short, mut kept) = (String::new(), Vec::new());
    let mut rest = name.replace("->", "").replace("vs2mp_", "");
    while !rest.is_empty() {
        let keeping = kept.last().copied().unwrap_or(true);
        match rest.remove(0) {
            '<' => kept.push(keeping && short.is_empty()),
            '>' => _ = kept.pop(),
            ' ' if rest.starts_with("as ") => kept.last_mut().into_iter().for_each(|k| *k = false),
            c if keeping => short.push(c),
            _ => {}
        }
    }
    short.replace("::::", "::").trim_end_matches(':').to_owned()
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_lose_their_generic_arguments() {
        for (long, short) in [
            ("<vs2mp_logic::B<a::T> as c::C<D>>::f::<fn() -> U>", "logic::B::f"),
            ("<<a::B>::f<T>::{closure#0} as Fn<()>>::call", "a::B::f::{closure#0}::call"),
            ("zarch_ipl", "zarch_ipl"),
        ] {
            assert_eq!(super::shorten(long), short);
        }
    }
}
