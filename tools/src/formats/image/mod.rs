//! A kernel in the forms that boot: a flat image, a deck of cards and a disk.

mod deck;
mod disk;

use crate::formats::carried::{CORE_ELF, SHIPPED_ELF};
use anyhow::{Context, Result, ensure};
use logic::command::NO_LAUNCHER;
use object::read::elf::ElfFile64;
use object::{Architecture, BigEndian, Object, ObjectSegment};
use std::ops::Range;
use upper_logic::link::HostNote;

const PSW: usize = 8;
/// Only the flat form has this; a deck and a disk leave it out.
const RESTART_PSW: Range<usize> = 0x1A0..0x1B0;
const CODE_START: usize = 0x1_0000;
/// IPL uses format-0 channel command words (CCWs), whose addresses have 24 bits.
const CODE_LIMIT: usize = 1 << 24;
const TOO_LARGE: &str =
    "ends beyond 16 MB, and the addresses of an IPL's channel program have 24 bits";
/// The channel program goes between here and the code, and so spares the prefix area.
const CCW_START: usize = 0x2000;

const CHAIN_COMMAND: u8 = 0x40;
const SUPPRESS_LENGTH: u8 = 0x20;

/// Storage from address zero: an IPL PSW, a restart PSW, nothing else up to 0x10000, then the program.
#[derive(Clone)]
pub struct Image(Vec<u8>);

impl Image {
    pub fn shipped() -> Self {
        Self::from_elf(SHIPPED_ELF).expect("the linker script lays the kernel out as an image")
    }

    pub fn core() -> Self {
        Self::from_elf(CORE_ELF).expect("the linker script lays the core out as an image")
    }

    /// Whether this is one of the two kernels that the command carries, and so has the source of.
    pub fn is_built_in(&self) -> bool {
        self.flat() == Self::shipped().flat() || self.flat() == Self::core().flat()
    }

    pub fn from_elf(elf: &[u8]) -> Result<Self> {
        let elf = ElfFile64::<BigEndian>::parse(elf).context("not an ELF file for s390x")?;
        ensure!(elf.architecture() == Architecture::S390x, "not an ELF file for s390x");
        let mut storage = Vec::new();
        for segment in elf.segments() {
            let (start, bytes) = (usize::try_from(segment.address())?, segment.data()?);
            let end = start.saturating_add(bytes.len());
            if !bytes.is_empty() {
                ensure!(end <= CODE_LIMIT, "the segment at {start:#x} {TOO_LARGE}");
                storage.resize(storage.len().max(end), 0);
                storage[start..end].copy_from_slice(bytes);
            }
        }
        Self::from_flat(storage)
    }

    pub fn from_flat(storage: Vec<u8>) -> Result<Self> {
        let is_empty = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
        ensure!(storage.len() > CODE_START, "there is no program at {CODE_START:#x}");
        ensure!(storage.len() <= CODE_LIMIT, "the program {TOO_LARGE}");
        ensure!(!is_empty(&storage[..PSW]), "there is no IPL PSW at address 0");
        ensure!(
            is_empty(&storage[PSW..RESTART_PSW.start])
                && is_empty(&storage[RESTART_PSW.end..CODE_START]),
            "only the IPL PSW and the restart PSW may lie below {CODE_START:#x}"
        );
        Ok(Self(storage))
    }

    pub fn flat(&self) -> &[u8] {
        &self.0
    }

    /// This image with `note` written into it, if it has a place for one. The core has none, and
    /// learns only that there is a launcher.
    pub fn with_note(&self, note: HostNote) -> Self {
        let mut storage = self.0.clone();
        if let Some(at) = storage.windows(HostNote::BYTES).position(|it| it == HostNote::BLANK) {
            storage[at..at + HostNote::BYTES].copy_from_slice(&note.to_bytes());
        }
        if let Some(at) = storage.windows(NO_LAUNCHER.len()).position(|it| it == NO_LAUNCHER) {
            storage[at..at + NO_LAUNCHER.len()].fill(0);
        }
        Self(storage)
    }

    /// Cards for a 3505 reader.
    pub fn deck(&self) -> Vec<u8> {
        deck::punch_all(&self.0)
    }

    /// A volume for a fixed-block disk, such as a 9336.
    pub fn disk(&self) -> Vec<u8> {
        disk::volume(&self.0)
    }
}

/// A format-0 CCW.
fn ccw(command: u8, address: usize, flags: u8, count: usize) -> [u8; 8] {
    let ([.., high, middle, low], [.., left, right]) = (address.to_be_bytes(), count.to_be_bytes());
    [command, high, middle, low, flags, 0, left, right]
}

/// The CCW that makes the channel go on at `address`.
fn transfer_to(address: usize) -> [u8; 8] {
    ccw(0x08, address, 0, 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    pub fn flat(program: usize) -> Vec<u8> {
        let mut storage = vec![0; CODE_START];
        storage[..PSW].copy_from_slice(b"\x00\x08\x00\x00\x80\x01\x00\x00");
        storage.extend((0..program).map(|n| (n % 251) as u8));
        storage
    }

    #[test]
    fn what_an_ipl_cannot_load_is_refused() {
        let why = |storage| Image::from_flat(storage).err().unwrap().to_string();
        let mut low = flat(1);
        low[0x2000] = 1;
        assert!(why(low).contains("only the IPL PSW"));
        assert!(why(flat(CODE_LIMIT - CODE_START + 1)).contains("24 bits"));
        assert!(why(flat(0)).contains("no program"));
        assert!(why(vec![0; CODE_START + 1]).contains("no IPL PSW"));
        assert!(Image::from_elf(b"#!/bin/sh").is_err());
    }
}
