//! All that is shown of the machine at one stop. Every value comes from the emulator.

use super::control::{CPUS, Control, Instruction};
use crate::debugger::debuginfo::{DebugInfo, Kernel, Place, Storage, name, number, text_of};
use crate::formats::{CpuStatus, Psw};
use anyhow::{Context, Result};
use logic::cpus::MAX_CPUS;
use serde_json::Value;

const PAGE: u64 = 4096;
const CLASSES: [&str; 6] = ["restart", "external", "SVC", "program", "machine-check", "I/O"];

pub struct Stop {
    pub title: String,
    pub why: String,
    /// The CPU that it is about.
    pub cpu: u16,
    /// With whether it has been executed.
    pub instruction: Option<(Instruction, bool)>,
    /// Where that comes from, innermost first, each with its text.
    pub source: Vec<(Place, &'static str)>,
    pub cpus: [CpuView; 2],
    /// Absolute zero, and then each CPU's prefix area.
    pub areas: [Area; 3],
    /// The console so far.
    pub messages: Vec<String>,
}

pub struct CpuView {
    pub status: CpuStatus,
    pub state: &'static str,
    /// Its function, unit and locks.
    pub doing: String,
}

pub struct Area {
    pub name: String,
    pub fields: Vec<(String, String)>,
}

impl Stop {
    pub(super) fn take(
        control: &mut Control,
        info: &DebugInfo,
        title: String,
        why: String,
        cpu: u16,
        instruction: Option<(Instruction, bool)>,
    ) -> Result<Self> {
        let starts = [0, info.prefix_area(0)?, info.prefix_area(1)?];
        let mut storage = Storage(Vec::new());
        let mut read = |storage: &mut Storage, start, length| {
            storage.0.push((start, control.machine.absolute_storage(start..start + length)?));
            anyhow::Ok(())
        };
        // The control blocks that the PSAs name are read too.
        for start in starts {
            read(&mut storage, start, PAGE)?;
            let kernel = Kernel { info, storage: &storage };
            let psa = kernel.psa(start)?;
            let tcb = kernel.size_of("dispatch::tcb::Tcb")?;
            let lockwords = Kernel::locks(&psa).map(|(_, lockword)| (lockword, 4));
            let blocks: Vec<_> = lockwords.chain([(number(&psa["current"]), tcb)]).collect();
            for (address, length) in
                blocks.into_iter().filter(|&(address, _)| start != 0 && address != 0)
            {
                read(&mut storage, address, length)?;
            }
        }
        let kernel = Kernel { info, storage: &storage };
        let [first, second] = CPUS.map(|cpu| CpuView::take(control, kernel, cpu));
        let [zero, one, other] = [0, 1, 2].map(|n| {
            let name = if n == 0 { "absolute 0".to_owned() } else { format!("PSA {}", n - 1) };
            anyhow::Ok(Area { name, fields: fields(kernel, starts[n])? })
        });

        // The text that the command carries is only that of its own kernel.
        let has_text = info.program.image.is_built_in();
        let with_text = |place| {
            let text = text_of(&place).filter(|_| has_text).unwrap_or_default();
            (place, text)
        };
        let places =
            instruction.iter().flat_map(|(instruction, _)| info.own_places(instruction.address));
        let mut source: Vec<_> = places.map(with_text).collect();
        source.dedup_by_key(|(place, _)| (place.file.clone(), place.line));
        control.take_in();
        let messages = control.messages.iter().map(ToString::to_string).collect();
        let cpus = [first?, second?];
        let areas = [zero?, one?, other?];
        Ok(Self { title, why, cpu, instruction, source, cpus, areas, messages })
    }

    /// The fields that differ from `before`, as area, name and value. The subject's own area comes first.
    pub fn changes(&self, before: Option<&Self>) -> Vec<(&str, &str, &str)> {
        let own = 1 + usize::from(self.cpu);
        let mut changes = Vec::new();
        for n in [own, 0, 3 - own] {
            for (index, (name, value)) in self.areas[n].fields.iter().enumerate() {
                let was = before.map(|before| &before.areas[n].fields[index].1);
                if was.map_or(self.is_first_field(n, index), |was| was != value) {
                    changes.push((&*self.areas[n].name, &**name, &**value));
                }
            }
        }
        changes
    }

    /// With no stop before to compare with, the IPL PSW is shown, or else the subject's locks.
    fn is_first_field(&self, area: usize, index: usize) -> bool {
        let has_prefix = self.cpus[usize::from(self.cpu)].status.prefix != 0;
        index == 0 && area == if has_prefix { 1 + usize::from(self.cpu) } else { 0 }
    }
}

impl CpuView {
    fn take(control: &mut Control, kernel: Kernel, cpu: u16) -> Result<Self> {
        let status = control.machine.status(cpu)?.context("a CPU has gone")?;
        let state = match status.psw {
            psw if psw.is_zero() => "stopped, and reset",
            _ if control.check_stopped[usize::from(cpu)] => "has check-stopped",
            _ if !control.is_alive(cpu) => "stopped",
            psw if psw.is_wait() => "waiting",
            _ => "running",
        };
        let mut doing = Vec::new();
        if let Some(owner) = CPUS
            .into_iter()
            .find(|&cpu| kernel.info.prefix_area(cpu).is_ok_and(|area| area == status.prefix))
        {
            let psa = kernel.psa(status.prefix)?;
            doing.extend((owner != cpu).then(|| format!("as CPU {owner}")));
            doing.extend(current(kernel, &psa)?);
            doing.extend(Kernel::locks(&psa).map(|(level, _)| format!("holds {level}")));
        }
        if let Some(place) = kernel.info.own_places(status.psw.address()).first() {
            let path: Vec<_> =
                place.function.split("::").filter(|part| !part.starts_with('{')).collect();
            doing.push(format!("in {}", path.last().unwrap_or(&"?")));
        }
        Ok(Self { status, state, doing: doing.join(", ") })
    }
}

fn current(kernel: Kernel, psa: &Value) -> Result<Option<String>> {
    let tcb = number(&psa["current"]);
    Ok((tcb != 0).then_some(name(&kernel.value("dispatch::tcb::Tcb", tcb)?["identity"]["name"])))
}

/// The fields of the prefix area at `area`, the most telling first.
fn fields(kernel: Kernel, area: u64) -> Result<Vec<(String, String)>> {
    let word = |offset| kernel.storage.word(area + offset).unwrap_or(0);
    let psw = |offset| format!("{:08X}..{:X}", word(offset) >> 32, word(offset + 8));
    let mut fields = Vec::new();
    let mut add = |name: &str, value: String| fields.push((name.to_owned(), value));
    if area == 0 {
        add("IPL PSW", Psw::Short(word(0)).to_string());
        add("STAP result", (word(0x3F8) >> 32 & 0xFFFF).to_string());
    } else {
        let psa = kernel.psa(area)?;
        let describe = |(level, lockword)| {
            let word = kernel.storage.at(lockword).get(3).copied().unwrap_or(0);
            let holder = if word == 0 {
                "free".into()
            } else {
                format!("CPU {}", usize::from(word) % MAX_CPUS)
            };
            format!("{level} (lockword {lockword:X}: {holder})")
        };
        let locks: Vec<_> = Kernel::locks(&psa).map(describe).collect();
        add("locks", if locks.is_empty() { "none".into() } else { locks.join(" ") });
        add("current", current(kernel, &psa)?.unwrap_or("none".into()));
        add("logical CPU", number(&psa["logical"]).to_string());
        add("abend", format!("{:03X}", number(&psa["error"]["code"])));
    }
    add("external code", format!("{:04X}", word(0x80) as u16));
    for (class, offset) in CLASSES.into_iter().zip((0x120..).step_by(16)) {
        add(&format!("{class} new PSW"), psw(offset + 0x80));
        add(&format!("{class} old PSW"), psw(offset));
    }
    add("saved PSW", psw(0x280));
    Ok(fields)
}
