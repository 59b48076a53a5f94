//! The devices that the options add to hercules.cnf, and the files behind them.

use crate::emulators::{Config, IplDevice};
use crate::formats::job::format_volume;
use crate::formats::{Image, disk};
use crate::host::in_use;
use crate::host::temporary::{self, NamelessFile};
use anyhow::{Context, Result, ensure};
use logic::name::Name;
use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};
use upper_logic::disk::device_number;

const SCRATCH_BLOCKS: u32 = disk::BLOCKS_PER_MEGABYTE;
const PRINTER: u16 = 0x00E;

#[derive(Default)]
pub struct Devices {
    /// Each device's number, with its type and its file.
    list: Vec<(u16, String)>,
    pub files: Vec<NamelessFile>,
    has_scratch_volumes: bool,
}

impl Devices {
    pub fn open(config: &Config, image: &Image) -> Result<Self> {
        let mut devices = Self::default();
        let paths = |drive| [device_number(drive, 0), device_number(drive, 1)];
        if config.ipl_from == IplDevice::Disk {
            devices.add(0x110, "9336", NamelessFile::new(&image.disk())?);
        }
        if config.paging > 0 {
            let mut volume = NamelessFile::new(&[])?;
            format_volume(&mut volume.0, config.paging)
                .with_context(temporary::cannot_write)
                .context("cannot make the paging volume")?;
            devices.add(0x120, "9336", volume);
        }
        for (drive, path) in config.disks.iter().enumerate() {
            let [first, second] = paths(drive);
            devices.add(first, "9336", NamelessFile(disk::open(path)?));
            devices.add(second, "9336", NamelessFile(disk::open_again(path)?));
        }
        if config.disks.is_empty() {
            devices.has_scratch_volumes = true;
            // The first is on a spare drive too, so that SWAP can be tried with no operator to move it.
            let first = [&paths(0)[..], &[device_number(1, 0)]].concat();
            for (numbers, name) in [(&*first, "SCRATCH1"), (&[device_number(2, 0)], "SCRATCH2")] {
                let mut files = NamelessFile::opened_several_times(numbers.len())?;
                disk::format(&mut files[0].0, Name::new(name), SCRATCH_BLOCKS)
                    .with_context(temporary::cannot_write)
                    .context("cannot make a scratch volume")?;
                for (&number, file) in numbers.iter().zip(files) {
                    devices.add(number, "9336", file);
                }
            }
        }
        if config.membership.is_some() {
            devices.list.push(super::shared::client());
        }
        if let Some(port) = config.tn3270 {
            // Hercules would wait in silence for a port that is taken.
            in_use::once_free(|| TcpListener::bind((Ipv4Addr::LOCALHOST, port)))
                .with_context(|| format!("cannot listen on 127.0.0.1:{port}"))?;
            devices.list.push((0x700, "3270".into()));
        }
        if let Some(path) = &config.printer {
            let file = File::create_new(path)
                .with_context(|| format!("cannot make {} for the printer", path.display()))?;
            devices.add(PRINTER, "1403", NamelessFile(file));
        }
        for file in &devices.files {
            file.rewind()?;
        }
        Ok(devices)
    }

    /// Each device has its file opened for it alone. On macOS, two devices that
    /// were given one opening would move each other's position in mid-transfer.
    fn add(&mut self, number: u16, model: &str, file: NamelessFile) {
        self.list.push((number, format!("{model} {}", file.path())));
        self.files.push(file);
    }

    pub fn file(&self, number: u16) -> Option<&NamelessFile> {
        let (_, path) = self.description(number)?.split_once(' ')?;
        self.files.iter().find(|file| file.path() == path)
    }

    /// Puts a device's file back to its start. On Linux, opening it again would do that, but not on macOS.
    pub fn rewind(&self, number: u16) -> Result<()> {
        let Some(file) = self.file(number) else { return Ok(()) };
        if number == PRINTER {
            file.0.set_len(0)?;
        }
        Ok(file.rewind()?)
    }

    /// Cuts a scratch volume's file down to half of what its label says.
    pub fn spoil_scratch_volume(&self, number: u16) -> Result<()> {
        ensure!(self.has_scratch_volumes, "the machine has a user's volumes");
        let file = self.file(number).with_context(|| format!("there is no disk {number:04X}"))?;
        Ok(file.0.set_len(u64::from(SCRATCH_BLOCKS) * upper_logic::disk::BLOCK as u64 / 2)?)
    }

    /// As lines of a configuration file.
    pub fn statements(&self) -> String {
        self.list.iter().map(|(number, what)| format!("{number:04X} {what}\n")).collect()
    }

    /// What a device was configured as.
    pub fn description(&self, number: u16) -> Option<&str> {
        if let Some((_, description)) = self.list.iter().find(|device| device.0 == number) {
            return Some(description);
        }
        // These two are in hercules.cnf.
        match number {
            0x009 => Some("3215-C /"),
            0x00C => Some("3505"),
            _ => None,
        }
    }

    /// The numbers of the disks' paths.
    pub fn disks(&self) -> impl Iterator<Item = u16> {
        self.list.iter().map(|device| device.0).filter(|number| number & 0xF0 == 0x30)
    }
}
