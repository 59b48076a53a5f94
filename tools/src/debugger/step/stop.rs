//! All that is shown of the machine at one stop. Every value comes from the emulator.

use super::control::{CPUS, Control, Instruction, Life};
use super::snapshot::Snapshot;
use crate::debugger::debuginfo::{DebugInfo, Kernel, Place, number, text_around, text_of};
use crate::formats::{CpuStatus, Psw};
use anyhow::Result;
use logic::message::Id;

/// The classes of interruption, in the order of their PSWs.
pub(super) const CLASSES: [&str; 6] =
    ["restart", "external", "SVC", "program", "machine-check", "I/O"];
pub(super) const OLD_PSWS: u64 = 0x120;
pub(super) const NEW_PSWS: u64 = 0x1A0;
/// How many lines of source are kept on each side of the instruction's.
const SOURCE_DISTANCE: u32 = 12;

pub struct Stop {
    pub title: String,
    pub why: String,
    /// The CPU that it is about.
    pub cpu: u16,
    /// With whether it has been executed.
    pub instruction: Option<(Instruction, bool)>,
    /// Where that comes from, innermost first, each with its text.
    pub source: Vec<(Place, &'static str)>,
    /// The numbered lines around the most telling of those.
    pub listing: Vec<(u32, &'static str)>,
    pub cpus: [CpuView; 2],
    /// The data that the walk is about. A tab parts a line into a half under each CPU.
    pub panel: Vec<String>,
    /// Absolute zero, and then each CPU's prefix area.
    pub areas: [Area; 3],
    /// The console so far.
    pub messages: Vec<String>,
}

pub struct CpuView {
    /// All zeros, if the CPU has been removed.
    pub status: CpuStatus,
    pub is_removed: bool,
    pub state: &'static str,
    /// Its function, unit and locks.
    pub doing: String,
    /// The functions that it is in, innermost first.
    pub calls: Vec<Place>,
}

pub struct Area {
    pub name: String,
    pub fields: Vec<(String, String)>,
}

/// What a stop is about.
pub(super) struct Caption {
    pub title: String,
    pub why: String,
    pub cpu: u16,
    /// The instruction to show, and whether the CPU has executed it.
    pub instruction: Option<(Instruction, bool)>,
}

impl Stop {
    pub(super) fn new(
        Caption { title, why, cpu, instruction }: Caption,
        control: &Control,
        snapshot: &Snapshot,
        panel: Vec<String>,
    ) -> Result<Self> {
        let info = snapshot.cast.info;
        // The text that the command carries is only that of its own kernels.
        let has_text = info.program.image.is_built_in();
        let address = match &instruction {
            Some((instruction, _)) => Some(instruction.address),
            None => snapshot.calls[usize::from(cpu)].first().copied(),
        };
        let mut source = Vec::new();
        for place in address.map(|address| info.own_places(address)).unwrap_or_default() {
            let text = text_of(&place).filter(|_| has_text).unwrap_or_default();
            source.push((place, text));
        }
        source.dedup_by_key(|(place, _)| (place.file.clone(), place.line));
        let listing = match source.get(most_telling(&source)) {
            Some((place, _)) if has_text => text_around(place, SOURCE_DISTANCE),
            _ => Vec::new(),
        };

        let area = |logical| {
            anyhow::Ok(Area {
                name: format!("PSA {logical}"),
                fields: psa_fields(snapshot, logical)?,
            })
        };
        let zero = Area { name: "absolute 0".into(), fields: absolute_zero_fields(snapshot) };
        let shown = control.messages.iter().filter(|message| message.id != Id::Done);
        let [first, second] = CPUS.map(|cpu| CpuView::new(snapshot, cpu, control.life(cpu)));
        Ok(Self {
            title,
            why,
            cpu,
            instruction,
            source,
            listing,
            cpus: [first?, second?],
            panel,
            areas: [zero, area(0)?, area(1)?],
            messages: shown.map(ToString::to_string).collect(),
        })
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

/// Which of an instruction's lines says the most: the innermost that is not the machine's own layer.
pub(super) fn most_telling(source: &[(Place, &str)]) -> usize {
    let is_wrapper = |place: &Place| place.file.as_ref().is_some_and(|it| it.starts_with("zarch/"));
    source.iter().position(|(place, _)| !is_wrapper(place)).unwrap_or(0)
}

/// The last part of a function's path that is not a closure's.
pub(super) fn short_name(place: &Place) -> &str {
    place.function.rsplit("::").find(|part| !part.starts_with('{')).unwrap_or("?")
}

impl CpuView {
    fn new(snapshot: &Snapshot, cpu: u16, life: Life) -> Result<Self> {
        let info: &DebugInfo = snapshot.cast.info;
        let nothing =
            CpuStatus { cpu, running: false, psw: Psw::Long(0, 0), prefix: 0, registers: [0; 16] };
        let status = snapshot.cpus[usize::from(cpu)].unwrap_or(nothing);
        let state = match life {
            Life::Removed => "is removed",
            Life::CheckStopped => "has check-stopped",
            _ if status.psw.is_zero() => "stopped, and reset",
            Life::Unstarted | Life::Stopped => "stopped",
            Life::Running if status.psw.is_wait() => "waiting",
            Life::Running => "running",
        };
        let addresses = &snapshot.calls[usize::from(cpu)];
        let calls: Vec<_> = addresses.iter().flat_map(|&call| info.own_places(call)).collect();

        let mut doing = Vec::new();
        if let Some(logical) = snapshot.logical_cpu_on(cpu) {
            if logical != cpu {
                doing.push(format!("as CPU {logical}"));
            }
            doing.extend(snapshot.current_unit(logical)?);
            for (level, _) in snapshot.locks_of(logical)? {
                doing.push(format!("holds {level}"));
            }
        }
        if let Some(place) = calls.first() {
            doing.push(format!("in {}", short_name(place)));
        }
        let is_removed = life == Life::Removed;
        Ok(Self { status, is_removed, state, doing: doing.join(", "), calls })
    }
}

/// The fields of absolute zero, the most telling first.
fn absolute_zero_fields(snapshot: &Snapshot) -> Vec<(String, String)> {
    const OWN_ADDRESS: u64 = 0x3FA;
    let ipl_psw = Psw::Short(snapshot.kernel().storage.word(0).unwrap_or(0));
    let mut fields = vec![
        ("IPL PSW".into(), ipl_psw.to_string()),
        ("STAP result".into(), (snapshot.word(OWN_ADDRESS) >> 16).to_string()),
    ];
    fields.extend(hardware_fields(snapshot, 0));
    fields
}

/// The fields of a logical CPU's prefix area, the most telling first.
fn psa_fields(snapshot: &Snapshot, logical: u16) -> Result<Vec<(String, String)>> {
    let psa = snapshot.psa(logical)?;
    let describe = |(level, lockword)| match snapshot.holder_of(lockword) {
        Some(holder) => format!("{level} (lockword {lockword:X}: CPU {holder})"),
        None => format!("{level} (lockword {lockword:X}: free)"),
    };
    let locks: Vec<_> = Kernel::locks(&psa).map(describe).collect();
    let mut fields = vec![
        ("locks".into(), if locks.is_empty() { "none".into() } else { locks.join(" ") }),
        ("current".into(), snapshot.current_unit(logical)?.unwrap_or("none".into())),
        ("logical CPU".into(), number(&psa["logical"]).to_string()),
        ("abend".into(), format!("{:03X}", number(&psa["error"]["code"]))),
    ];
    fields.extend(hardware_fields(snapshot, snapshot.cast.info.prefix_area(logical)?));
    Ok(fields)
}

/// What interruptions store in the prefix area at `area`, and load from it.
fn hardware_fields(snapshot: &Snapshot, area: u64) -> Vec<(String, String)> {
    const EXTERNAL_CAUSE: u64 = 0x84;
    const SAVED_PSW: u64 = 0x280;
    let word = |offset| snapshot.word(area + offset);
    let psw = |offset| format!("{:08X}..{:X}", word(offset), word(offset + 12));
    let code = word(EXTERNAL_CAUSE) as u16;
    let mut fields = vec![("external code".into(), format!("{code:04X}"))];
    for (class, offset) in CLASSES.into_iter().zip((0..).step_by(16)) {
        fields.push((format!("{class} new PSW"), psw(NEW_PSWS + offset)));
        fields.push((format!("{class} old PSW"), psw(OLD_PSWS + offset)));
    }
    fields.push(("saved PSW".into(), psw(SAVED_PSW)));
    fields
}
