//! Reading and changing the machine's storage.

use super::{Controls, replies};
use crate::host::{memory, temporary};
use anyhow::{Context, Result, bail, ensure};
use logic::cpus::MAX_CPUS;
use std::fs;
use std::ops::Range;

/// Absolute storage is fetched through a temporary file, of at most this size.
const PIECE: u64 = 4 << 20;

impl Controls<'_> {
    /// A little storage, by the real addresses of the selected CPU, which may be running.
    pub fn read_real(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        // Hercules displays whole lines of 16 bytes.
        let start = addresses.start / 16 * 16;
        let length = addresses.end.next_multiple_of(16) - start;
        let lines = self.ask(&format!("r {start:x}.{length:x}"))?;
        let bytes: Vec<u8> = lines
            .iter()
            .filter_map(|line| replies::storage(line))
            .filter(|(address, _)| address % 16 == 0 && (start..start + length).contains(address))
            .flat_map(|(_, bytes)| bytes)
            .collect();
        ensure!(
            bytes.len() as u64 == length,
            "Hercules did not display {addresses:x?}; it said {lines:?}"
        );
        Ok(bytes[(addresses.start - start) as usize..(addresses.end - start) as usize].to_vec())
    }

    /// Stores a few bytes at a real address of the selected CPU.
    pub fn write_real(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        let digits: String = bytes.iter().map(|byte| format!("{byte:02X}")).collect();
        self.tell(&format!("r {address:x}={digits}"))
    }

    /// Storage, by absolute address. Some CPU must be stopped.
    pub fn read_absolute(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        let mut storage = Vec::new();
        memory::reserve(&mut storage, (addresses.end - addresses.start) as usize)?;
        for start in addresses.clone().step_by(PIECE as usize) {
            storage.extend(self.read_piece(start..addresses.end.min(start + PIECE))?);
        }
        Ok(storage)
    }

    fn read_piece(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        let file = self.emulator()?.folder()?.join("storage");
        let length = (addresses.end - addresses.start) as usize;
        // Hyperion locks up if it runs out of room, so the room is tried first.
        let tried = fs::write(&file, vec![0; length]);
        let removed = fs::remove_file(&file);
        tried.and(removed).with_context(temporary::cannot_write)?;

        // The command works only if the selected CPU is stopped, so each is tried in turn.
        let save =
            format!("savecore {} {:x} {:x}", file.display(), addresses.start, addresses.end - 1);
        let mut replies = Vec::new();
        for cpu in 0..MAX_CPUS as u16 {
            self.select(cpu)?;
            replies.extend(self.ask(&save)?);
            if let Ok(mut bytes) = fs::read(&file) {
                fs::remove_file(&file)?;
                ensure!(bytes.len() >= length, "{}: it is full", temporary::cannot_write());
                bytes.truncate(length);
                return Ok(bytes);
            }
        }
        bail!("Hercules did not save the storage at {addresses:X?}; it said {replies:?}")
    }
}
