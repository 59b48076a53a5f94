//! What an operator saves in plain Hercules, with `savecore`.
//!
//! One file has the storage. For each CPU there may be another, with the same name and then a dot
//! and the CPU's address, which has the registers that `store` left at absolute 1200.

use super::{Dump, Head, MOST_STORAGE, build_of, report};
use crate::debugger::debuginfo::{DebugInfo, Kernel, Storage, number};
use crate::formats::{CpuStatus, Program, Psw};
use crate::host::files;
use anyhow::{Context, Result, ensure};
use logic::cpus::MAX_CPUS;
use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

/// Storage begins with the PSW that IPL loaded, and that begins with these bytes.
const IPL_PSW: [u8; 4] = [0, 8, 0, 0];

// The stored status: its length, and where its parts are, in bytes.
const STATUS_BYTES: usize = 0x200;
const REGISTERS: usize = 0x80;
const PSW: usize = 0x100;
const PREFIX: usize = 0x118;

impl Dump {
    /// Whether the file has a machine's storage, and nothing else.
    pub fn is_bare_storage(path: &Path) -> bool {
        let mut start = [0; IPL_PSW.len()];
        // What is read from a pipe could not be read again.
        path.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == IPL_PSW
    }

    /// `elf` must be the kernel that was running, as the file has no report of its own.
    pub fn from_bare_storage(path: &Path, elf: &[u8]) -> Result<Self> {
        let info = DebugInfo::new(elf)?;
        let bytes = files::read_at_most(path, u64::from(MOST_STORAGE) + 1)?;
        ensure!(bytes.len() as u64 >= info.program.end(), "it is cut short");
        ensure!(
            has_code_of(&bytes, &info.program),
            "it has another build of the kernel; name that with --kernel, or with --core"
        );

        let length = bytes.len() as u64;
        let mut storage = Storage(vec![(0, bytes)]);
        let kernel = Kernel { info: &info, storage: &storage };
        let used =
            number(&kernel.variable("storage::INSTALLED")?).min(u64::from(MOST_STORAGE) << 20);
        ensure!(length >= used, "it is cut short; savecore must go from 0 to {:X}", used - 1);

        let mut cpus = Vec::new();
        for cpu in 0..MAX_CPUS as u16 {
            cpus.extend(status_of(cpu, path)?);
        }
        let console = ["its lines are in Hercules's log, and not here".to_owned()];
        let head = Head {
            reason: "storage that the operator has saved".into(),
            build: build_of(&info.program.image),
            report: report::write(kernel, &cpus, &console, &HashMap::new()),
            cpus,
        };
        Ok(Self { head, storage: storage.0.remove(0).1 })
    }
}

/// It looks everywhere, since if the code has been damaged, the kernel has a good copy higher up.
fn has_code_of(storage: &[u8], program: &Program) -> bool {
    let (Some(first), Some(last)) = (program.functions.first(), program.functions.last()) else {
        return false;
    };
    let code = &program.image.flat()[first.addresses.start as usize..last.addresses.end as usize];
    storage.windows(code.len()).any(|place| place == code)
}

/// The registers of `cpu`, if they were saved beside the file `storage`.
fn status_of(cpu: u16, storage: &Path) -> Result<Option<CpuStatus>> {
    let mut path = storage.as_os_str().to_owned();
    path.push(format!(".{cpu}"));
    let path = PathBuf::from(path);
    if !path.exists() {
        return Ok(None);
    }
    let name = path.display();
    let bytes = files::read_at_most(&path, 1)?;
    let bytes: [u8; STATUS_BYTES] = bytes
        .try_into()
        .ok()
        .with_context(|| format!("{name} is not storage from 1200 to 13FF"))?;
    let doubleword = |at: usize| u64::from_be_bytes(std::array::from_fn(|n| bytes[at + n]));
    Ok(Some(CpuStatus {
        cpu,
        running: false,
        psw: Psw::Long(doubleword(PSW), doubleword(PSW + 8)),
        // It is a word.
        prefix: doubleword(PREFIX) >> 32,
        registers: std::array::from_fn(|n| doubleword(REGISTERS + 8 * n)),
    }))
}
