//! The configuration panel: a TOML file that shares out an installation among its systems.
//!
//! As on the panel that IBM's paper describes, a setting that is not valid is refused whole.

use crate::emulators::Config;
use crate::formats::disk;
use crate::formats::text::{self, Lines};
use crate::host::files;
use anyhow::{Context, Result, bail, ensure};
use logic::cpus::MAX_CPUS;
use logic::name::Name;
use logic::policy::Policy;
use serde::Deserialize;
use std::collections::HashMap;
use std::fmt;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use toml::{Table, Value};
use upper_logic::disk::DRIVES;
use upper_logic::membership::Membership;
use upper_logic::spool::{MAX_SLOTS, MAX_SYSTEMS};

const LONGEST_FILE: u64 = 1 << 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    cpus: u32,
    storage_units: u32,
    unit_megabytes: u32,
    spool_jobs: Option<usize>,
    #[serde(default)]
    system: Vec<Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SystemSettings {
    name: String,
    mode: String,
    role: Option<String>,
    policy: Option<String>,
    cpus: Vec<u32>,
    storage: Vec<u32>,
    #[serde(default)]
    disks: Vec<PathBuf>,
    printer: Option<PathBuf>,
}

pub struct System {
    pub name: Name,
    pub is_global: bool,
    /// If it is a main, whose locks it has.
    pub main: Option<Policy>,
    cpus: Vec<u32>,
    units: Vec<u32>,
    disks: Vec<PathBuf>,
    printer: Option<PathBuf>,
}

pub struct Panel {
    pub systems: Vec<System>,
    /// How many jobs a new spool holds; `None` if the systems are independent.
    pub spool_jobs: Option<usize>,
    unit_megabytes: u32,
}

impl System {
    /// The names of all that it has, none of which another system may have too.
    fn parts(&self) -> Vec<String> {
        let mut parts = vec![format!("the name {}", self.name)];
        parts.extend(self.cpus.iter().map(|cpu| format!("CPU {cpu}")));
        parts.extend(self.units.iter().map(|unit| format!("storage unit {unit}")));
        for path in self.disks.iter().chain(&self.printer) {
            parts.push(path.canonicalize().unwrap_or(path.clone()).display().to_string());
        }
        parts
    }
}

impl Panel {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let metadata = fs::metadata(path)?;
            ensure!(
                metadata.is_file() && metadata.len() <= LONGEST_FILE,
                "it is not a file of at most 64K"
            );
            let lines = Lines::new(&*fs::read(path)?).collect::<io::Result<Vec<_>>>()?;
            Self::parse(&lines.join("\n"), path.parent().unwrap_or(Path::new("")))
        };
        read().with_context(|| format!("{} is refused", path.display()))
    }

    /// The names of files in it are relative to `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        let settings: Settings = fold_keys(parse_toml(text)?)?.try_into()?;
        ensure!(
            (1..=MAX_SYSTEMS).contains(&settings.system.len()),
            "it needs 1 to {MAX_SYSTEMS} [[system]] tables"
        );
        let mut systems = Vec::new();
        let mut roles = Vec::new();
        let mut owners = HashMap::new();
        for (n, table) in settings.system.iter().enumerate() {
            let own: SystemSettings =
                table.clone().try_into().with_context(|| format!("in system {}", n + 1))?;
            let system = check(&own, &settings, folder)
                .with_context(|| format!("in system {:?}", own.name))?;
            for part in system.parts() {
                if let Some((m, other)) = owners.insert(part.clone(), (n + 1, system.name)) {
                    bail!(
                        "{part} is given twice: to {other} and to {}, systems {m} and {}",
                        system.name,
                        n + 1
                    );
                }
            }
            roles.push(own.role.is_some());
            systems.push(system);
        }
        let is_coupled = roles.contains(&true);
        let globals = systems.iter().filter(|system| system.is_global).count();
        ensure!(!is_coupled || !roles.contains(&false), "in a complex, every system needs a role");
        ensure!(!is_coupled || globals == 1, "a complex has one global, not {globals}");
        ensure!(
            is_coupled || settings.spool_jobs.is_none(),
            "spool_jobs is for systems that have roles"
        );
        let jobs = settings.spool_jobs.unwrap_or(MAX_SLOTS);
        ensure!((1..=MAX_SLOTS).contains(&jobs), "spool_jobs is 1 to {MAX_SLOTS}, not {jobs}");
        Ok(Self {
            systems,
            spool_jobs: is_coupled.then_some(jobs),
            unit_megabytes: settings.unit_megabytes,
        })
    }

    pub fn place_of(&self, name: &str) -> Option<usize> {
        self.systems.iter().position(|system| Some(system.name) == Name::parse(name))
    }

    /// The machine that a system gets. `base` gives the emulator, the paging volume and the timeout.
    pub fn config(&self, place: usize, base: &Config) -> Config {
        let System { cpus, units, disks, printer, .. } = &self.systems[place];
        Config {
            cpus: cpus.len() as u16,
            storage: units.len() as u32 * self.unit_megabytes,
            disks: disks.clone(),
            printer: printer.clone(),
            hercules: base.hercules.clone(),
            paging: base.paging,
            timeout: base.timeout,
            ..Config::default()
        }
    }
}

/// Checks one system's settings against what is installed.
fn check(own: &SystemSettings, installed: &Settings, folder: &Path) -> Result<System> {
    let SystemSettings { name, mode, role, policy, cpus, storage, disks, printer } = own;
    let role = role.as_ref().map(|role| role.trim().to_lowercase());
    ensure!(
        matches!(role.as_deref(), None | Some("global" | "local" | "main")),
        "a role is global, local or main"
    );
    let is_main = role.as_deref() == Some("main");
    ensure!(is_main || policy.is_none(), "only a main has a policy");
    let policy = Policy::parse(policy.as_deref().unwrap_or("vs2").trim())
        .context("a policy is vs2, m65 or m67")?;

    let longest = Membership::longest_name(is_main);
    let name = Name::parse(name.trim()).filter(|name| name.as_str().len() <= longest);
    let name = name.with_context(|| format!("a name is 1 to {longest} letters and digits"))?;
    ensure!(
        !["GLOBAL", "ALL"].contains(&name.as_str()),
        "at the console, {name} means something else"
    );
    match (&*mode.trim().to_uppercase(), cpus.len()) {
        ("UP", 1) | ("MP", 2..=MAX_CPUS) => {}
        ("UP", count) => bail!("a uniprocessor has one CPU, not {count}"),
        ("MP", count) => bail!("a multiprocessor has 2 to {MAX_CPUS} CPUs, not {count}"),
        _ => bail!("a mode is UP or MP, not {mode:?}"),
    }
    for (what, numbers, count) in
        [("CPU", cpus, installed.cpus), ("storage unit", storage, installed.storage_units)]
    {
        if let Some(number) = numbers.iter().find(|&&number| number >= count) {
            bail!("{what} {number} is not installed: there are {count}, numbered from 0");
        }
    }
    let megabytes = storage.len() as u64 * u64::from(installed.unit_megabytes);
    let least = if role.is_some() { 16 } else { 4 };
    ensure!(
        (least..=512).contains(&megabytes),
        "its storage must come to between {least} and 512 MB, not {megabytes}"
    );

    ensure!(disks.len() <= DRIVES, "it has at most {DRIVES} disks");
    let disks: Vec<_> = disks.iter().map(|path| folder.join(path)).collect();
    for path in &disks {
        disk::open(path)?;
    }
    let printer = printer.as_ref().map(|path| folder.join(path));
    if let Some(path) = &printer {
        ensure!(role.is_none(), "a system in a complex has its printer already");
        ensure!(!path.exists(), "the printer's file {} exists", path.display());
        files::check_folder_of(path)?;
    }
    Ok(System {
        name,
        is_global: role.as_deref() == Some("global"),
        main: is_main.then_some(policy),
        cpus: cpus.clone(),
        units: storage.clone(),
        disks,
        printer,
    })
}

/// Parses `text` as it is, or failing that with its lines made plain.
fn parse_toml(text: &str) -> Result<Table> {
    // TOML would take a stray byte between quotes, and a file would get the wrong name.
    for (line, number) in text.lines().zip(1..) {
        if let Some(stray) = text::stray_byte(&text::tidy(line)) {
            bail!("line {number} has {}", text::describe(stray));
        }
    }
    if let Ok(table) = text.parse() {
        return Ok(table);
    }
    let plain: String = text.lines().map(|line| text::tidy(line) + "\n").collect();
    plain.parse().map_err(|error: toml::de::Error| {
        // A character that looks right is the likeliest cause, and TOML's own error would not name it.
        let before = error.span().and_then(|span| plain.get(..span.start)).unwrap_or_default();
        let number = before.matches('\n').count();
        let line = plain.lines().nth(number).unwrap_or_default();
        match line.chars().find(|&letter| !text::is_plain(letter)) {
            Some(letter) => {
                let cause = format!("line {} has {}", number + 1, text::describe(letter));
                anyhow::Error::new(error).context(cause)
            }
            None => error.into(),
        }
    })
}

/// Puts every key in lower case, with `_` for `-`.
fn fold_keys(table: Table) -> Result<Table> {
    let mut folded = Table::new();
    for (key, mut value) in table {
        for item in value.as_array_mut().into_iter().flatten() {
            if let Value::Table(table) = item {
                *table = fold_keys(std::mem::take(table))?;
            }
        }
        let key = key.to_lowercase().replace('-', "_");
        // Two spellings of [[system]] cannot be merged: their order gives each system its place, and is lost.
        ensure!(folded.insert(key.clone(), value).is_none(), "'{key}' is spelled in two ways");
    }
    Ok(folded)
}

impl fmt::Display for Panel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "system  mode  CPUs      storage units, and the addresses that they float to")?;
        for System { name, cpus, units, .. } in &self.systems {
            let mode = if cpus.len() == 1 { "UP" } else { "MP" };
            let size = self.unit_megabytes;
            let cpus: Vec<_> = cpus.iter().map(u32::to_string).collect();
            let units: Vec<_> = units
                .iter()
                .zip(0..)
                .map(|(unit, n)| format!("{unit}: {}-{}M", n * size, (n + 1) * size))
                .collect();
            write!(f, "\n{name:7} {mode:5} {:9} {}", cpus.join(","), units.join(", "))?;
        }
        Ok(())
    }
}
