//! What a walk is made of. A milestone is found by function and opcode, so it survives changes to the kernel.

use super::WALKS;
use super::control::Instruction;
use super::snapshot::Snapshot;
use crate::debugger::debuginfo::DebugInfo;
use crate::formats::CpuStatus;
use crate::machine::Machine;
use anyhow::{Result, ensure};

pub struct Walk {
    pub name: &'static str,
    /// The demo that the operator runs once the system is up. The IPL's walk has none.
    pub(super) demo: Option<&'static str>,
    pub milestones: &'static [Milestone],
    pub(super) ending: &'static str,
    /// The data that the walk is about, in a few lines.
    pub(super) panel: fn(&Snapshot) -> Result<Vec<String>>,
}

pub struct Milestone {
    pub title: &'static str,
    /// With `{ipl}`, `{peer}`, `{victim}` and `{survivor}` for the CPUs' addresses.
    /// Empty if the walk only passes through.
    pub(super) why: &'static str,
    pub(super) cpu: Role,
    /// Whether the other CPU stays stopped on the way there.
    pub(super) alone: bool,
    pub(super) goal: Goal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Ipl,
    Peer,
    Either,
    /// The CPU that the user has not made to fail.
    Survivor,
}

#[derive(Clone, Copy)]
pub(super) enum Goal {
    /// The CPU is about to execute an instruction, or has just done so, and the condition holds.
    Before(Site, Condition),
    After(Site, Condition),
    /// The CPU is stepped until the word at this absolute address changes.
    Change(fn(&Cast, &mut Machine) -> Result<u64>),
    /// Both CPUs are held at the site, to race for the counter at this address.
    /// From here on, a step passes over interruptions, and each addition is counted.
    LineUp(Site, fn(&Cast) -> Result<u64>),
    /// The CPU is stepped until it has executed an instruction with this mnemonic.
    StepPast(&'static str),
    /// A demo switches recovery on there, and the walk switches it off again.
    HoldRecovery(Site),
    Death,
}

pub(super) type Condition = fn(&Cast, &CpuStatus, &Instruction) -> bool;

/// The kernel, and which CPU has which role.
#[derive(Clone, Copy)]
pub(super) struct Cast<'a> {
    pub info: &'a DebugInfo<'a>,
    pub ipl: u16,
    pub peer: u16,
    /// The CPU that the user has made to fail, or else the peer.
    pub victim: u16,
}

impl Cast<'_> {
    pub fn cpu(&self, role: Role) -> u16 {
        match role {
            Role::Ipl | Role::Either => self.ipl,
            Role::Peer => self.peer,
            Role::Survivor => 1 - self.victim,
        }
    }

    pub fn plays(&self, cpu: u16, role: Role) -> bool {
        role == Role::Either || cpu == self.cpu(role)
    }

    /// Puts the CPUs' addresses into an explanation.
    pub fn fill_in(&self, text: &str) -> String {
        text.replace("{ipl}", &self.ipl.to_string())
            .replace("{peer}", &self.peer.to_string())
            .replace("{victim}", &self.victim.to_string())
            .replace("{survivor}", &self.cpu(Role::Survivor).to_string())
    }
}

/// Some instructions of the kernel.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Site {
    /// Those that begin with this opcode, in code that comes from all of these functions.
    Opcode(&'static [u8], &'static [&'static str]),
    /// The first one of the code that comes from all of these functions.
    First(&'static [&'static str]),
    /// The first one of each copy of a function that is never inlined.
    Entry(&'static str),
}

impl Milestone {
    pub(super) fn is_shown(&self) -> bool {
        !self.why.is_empty()
    }
}

impl Walk {
    pub fn shown(&self) -> impl Iterator<Item = &'static Milestone> {
        self.milestones.iter().filter(|milestone| milestone.is_shown())
    }
}

impl Site {
    /// Their addresses, in order. There is at least one.
    pub fn find(self, info: &DebugInfo) -> Result<Vec<u64>> {
        let program = &info.program;
        let mut all = program.functions.iter().flat_map(|function| program.instructions(function));
        let (found, place): (Vec<u64>, _) = match self {
            Self::Opcode(opcode, within) => {
                let has_opcode = |at: u64| program.image.flat()[at as usize..].starts_with(opcode);
                let found = all.filter(|&at| has_opcode(at) && info.is_within(at, within));
                (found.collect(), within.join(" and "))
            }
            Self::First(within) => {
                let first = all.find(|&at| info.is_within(at, within));
                (first.into_iter().collect(), within.join(" and "))
            }
            Self::Entry(name) => {
                let copies = program.functions.iter().filter(|it| it.name.ends_with(name));
                (copies.map(|copy| copy.addresses.start).collect(), name.to_owned())
            }
        };
        ensure!(!found.is_empty(), "this kernel has no such instruction in {place}");
        Ok(found)
    }
}

/// The breakpoints of every walk, a line for each, for use in plain Hercules.
pub fn addresses(info: &DebugInfo) -> Result<String> {
    let switch = "vs2mp_automatic_recovery";
    let mut text = format!("{:8}  {:<6X}  {switch}\n", "byte", info.program.data(switch)?.start);
    for walk in WALKS {
        for milestone in walk.shown() {
            let (Goal::Before(site, _) | Goal::After(site, _) | Goal::LineUp(site, _)) =
                milestone.goal
            else {
                continue;
            };
            let sites: Vec<_> = site.find(info)?.iter().map(|at| format!("{at:X}")).collect();
            text += &format!("{:8}  {:6}  {}", walk.name, sites[0], milestone.title);
            text += &if sites.len() > 1 {
                format!(" (or {})\n", sites[1..].join(", "))
            } else {
                "\n".into()
            };
        }
    }
    Ok(text)
}
