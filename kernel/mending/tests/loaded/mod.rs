//! A program as the loader would leave it, in the host's memory.

use std::collections::HashMap;
use upper_logic::elf::{Error, Program};
use vs2mp_mending::faults::Faults;
use vs2mp_mending::search::{Finding, LINE, Storage, report, search};

pub struct Loaded {
    program: Program,
    /// All its addresses, from zero.
    bytes: Vec<u8>,
    pub notes: HashMap<usize, [u8; LINE]>,
    /// How often the search has come for the program or for its notes.
    pub fetches: usize,
}

impl Loaded {
    pub fn new(file: &[u8]) -> Result<Self, Error> {
        let program = Program::parse(file)?;
        let mut bytes = vec![0; program.addresses().end.next_multiple_of(4096)];
        for (address, piece) in program.place(0, file) {
            bytes[address..][..piece.len()].copy_from_slice(piece);
        }
        Ok(Self { program, bytes, notes: HashMap::new(), fetches: 0 })
    }

    /// What the search finds for a machine with every fault.
    pub fn search(&mut self) -> Vec<(usize, Finding)> {
        let (program, mut findings) = (self.program, Vec::new());
        let found = search(&program, Faults::all(), self);
        report(&program, found, self, &mut |at, finding| findings.push((at, finding)));
        findings
    }
}

impl Storage for Loaded {
    fn fetch(&mut self, address: usize, bytes: &mut [u8]) {
        self.fetches += 1;
        match self.bytes.get(address..).and_then(|rest| rest.get(..bytes.len())) {
            Some(piece) => bytes.copy_from_slice(piece),
            None => bytes.fill(0),
        }
    }

    fn fetch_notes(&mut self, offset: usize, line: &mut [u8; LINE]) {
        self.fetches += 1;
        *line = self.notes.get(&offset).copied().unwrap_or([0; _]);
    }

    fn store_notes(&mut self, offset: usize, line: &[u8; LINE]) {
        self.notes.insert(offset, *line);
    }

    fn has_failed(&self) -> bool {
        false
    }
}
