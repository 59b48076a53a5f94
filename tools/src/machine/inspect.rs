//! Looking into a machine from outside, whatever state its kernel is in.

use crate::emulators::hercules::{self, debug};
use crate::formats::{CpuStatus, Program, Psw};
use crate::host::temporary;
use crate::machine::Machine;
use anyhow::{Context, Result, bail, ensure};
use logic::cpus::MAX_CPUS;
use std::fs;
use std::ops::Range;
use std::time::Duration;

/// Storage is fetched through a temporary file, of at most this size.
const PIECE: u64 = 4 << 20;

impl Machine {
    /// Stops every CPU, and waits until all have stopped.
    pub fn stop_all(&mut self) -> Result<()> {
        let deadline = self.deadline();
        // A CPU that has yet to stop may restart one that has.
        loop {
            let mut all_stopped = true;
            for cpu in 0..MAX_CPUS as u16 {
                all_stopped &= self.has_stopped(cpu)?;
            }
            if all_stopped {
                return Ok(());
            }
            ensure!(!deadline.has_run_out(), self.timeout("the CPUs to stop"));
            self.hercules(hercules::STOP_ALL)?;
            self.poll(Duration::from_millis(1))?;
        }
    }

    /// Whether `cpu` is stopped, or is not in the configuration. It is left selected.
    pub fn has_stopped(&mut self, cpu: u16) -> Result<bool> {
        self.hercules(&hercules::select(cpu))?;
        self.selected_has_stopped()
    }

    pub(crate) fn selected_has_stopped(&mut self) -> Result<bool> {
        Ok(!self.hercules(debug::PROBE)?.iter().any(|line| debug::is_not_stopped(line)))
    }

    /// Stops the machine while `look` runs, which is told the CPUs that were running.
    /// They carry on afterwards, and none takes another's pause for a failure.
    pub fn paused<T>(
        &mut self,
        program: &Program,
        look: impl FnOnce(&mut Self, &[u16]) -> Result<T>,
    ) -> Result<T> {
        let mut running = Vec::new();
        for cpu in 0..MAX_CPUS as u16 {
            running.extend((!self.has_stopped(cpu)?).then_some(cpu));
        }
        let Some(&first) = running.first() else { return look(self, &running) };
        let switch = program.data("vs2mp_automatic_recovery")?.start;
        self.hercules(&hercules::select(first))?;
        let setting = self.real_storage(switch..switch + 1)?;
        self.hercules(&debug::alter(switch, &[0]))?;
        let seen = self.stop_all().and_then(|()| {
            // What is looked at should be as the kernel had it.
            self.order(first, &debug::alter(switch, &setting))?;
            look(self, &running)
        });
        self.order(first, &debug::alter(switch, &[0]))?;
        running.iter().try_for_each(|&cpu| self.order(cpu, debug::START).map(drop))?;
        self.order(first, &debug::alter(switch, &setting))?;
        seen
    }

    /// Detaches a device as soon as its channel program has ended, whether or not the status has been taken.
    pub fn detach_when_idle(&mut self, number: u16) -> Result<()> {
        let deadline = self.deadline();
        let is_busy =
            |line: &String| line.contains(&format!(":{number:04X} ")) && line.contains(" busy");
        while self.hercules(hercules::LIST_DEVICES)?.iter().any(is_busy) {
            ensure!(!deadline.has_run_out(), self.timeout("a channel program to end"));
        }
        self.hercules(&format!("detach {number:04X}")).map(drop)
    }

    /// Gives Hercules a command for one CPU, which is left selected.
    pub fn order(&mut self, cpu: u16, command: &str) -> Result<Vec<String>> {
        self.hercules(&hercules::select(cpu))?;
        self.hercules(command)
    }

    /// `None` if the CPU is not in the configuration.
    pub fn psw(&mut self, cpu: u16) -> Result<Option<Psw>> {
        Ok(self.order(cpu, debug::SHOW_PSW)?.iter().rev().find_map(|line| debug::psw(line)))
    }

    /// The status of a CPU that is stopped; `None` if it is not in the configuration.
    pub fn status(&mut self, cpu: u16) -> Result<Option<CpuStatus>> {
        let Some(psw) = self.psw(cpu)? else { return Ok(None) };
        let prefix = self.hercules(debug::SHOW_PREFIX)?.iter().find_map(|line| debug::prefix(line));
        let mut registers = [None; 16];
        for line in self.hercules(debug::SHOW_REGISTERS)? {
            debug::registers(&line).for_each(|(number, value)| registers[number] = Some(value));
        }
        let prefix = prefix.filter(|_| !registers.contains(&None));
        let prefix =
            prefix.with_context(|| format!("Hercules did not show the registers of CPU {cpu}"))?;
        let registers = registers.map(Option::unwrap_or_default);
        Ok(Some(CpuStatus { cpu, running: false, psw, prefix, registers }))
    }

    /// Whether the emulator is Hyperion, and not Hercules 3.13.
    pub(crate) fn is_hyperion(&mut self) -> Result<bool> {
        Ok(self.hercules("version")?.iter().any(|line| line.contains("Hyperion")))
    }

    /// A little storage, by the real addresses of the selected CPU, which may be running.
    pub fn real_storage(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        let (start, end) = (addresses.start / 16 * 16, addresses.end.next_multiple_of(16));
        let lines = self.hercules(&debug::display(start, (end - start) as usize))?;
        let bytes: Vec<u8> = lines
            .iter()
            .filter_map(|line| debug::storage(line))
            .flat_map(|(_, bytes)| bytes)
            .collect();
        ensure!(
            bytes.len() as u64 == end - start,
            "Hercules did not display {addresses:x?}; it said {lines:?}"
        );
        Ok(bytes[(addresses.start - start) as usize..(addresses.end - start) as usize].to_vec())
    }

    /// Hercules logs a breakpoint, and takes an order to stop, before the CPU has stopped.
    pub fn await_stop(&mut self, cpu: u16) -> Result<()> {
        let deadline = self.deadline();
        while !self.has_stopped(cpu)? {
            ensure!(!deadline.has_run_out(), self.timeout("a CPU to stop"));
            self.poll(Duration::from_micros(200))?;
        }
        Ok(())
    }

    /// Storage, by absolute address. Some CPU must be stopped.
    pub fn absolute_storage(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        let mut storage = Vec::new();
        for start in addresses.clone().step_by(PIECE as usize) {
            storage.extend(self.piece_of_storage(start..addresses.end.min(start + PIECE))?);
        }
        Ok(storage)
    }

    fn piece_of_storage(&mut self, addresses: Range<u64>) -> Result<Vec<u8>> {
        let file = self.shared_folder()?.join("storage");
        let length = (addresses.end - addresses.start) as usize;
        // Hyperion locks up if it runs out of room, so the room is tried first.
        let tried = fs::write(&file, vec![0; length]);
        let removed = fs::remove_file(&file);
        tried.and(removed).with_context(temporary::cannot_write)?;
        for cpu in 0..MAX_CPUS as u16 {
            self.order(cpu, &debug::save(&file, &addresses))?;
            if let Ok(mut bytes) = fs::read(&file) {
                fs::remove_file(&file)?;
                ensure!(bytes.len() >= length, "{}: it is full", temporary::cannot_write());
                bytes.truncate(length);
                return Ok(bytes);
            }
        }
        bail!("Hercules did not save the storage at {addresses:X?}")
    }
}
