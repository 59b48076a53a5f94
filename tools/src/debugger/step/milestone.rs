//! What a walk is made of. A milestone is found by function and opcode, so it survives changes to the kernel.

use super::WALKS;
use super::control::Instruction;
use crate::debugger::debuginfo::DebugInfo;
use crate::formats::CpuStatus;
use crate::machine::Machine;
use anyhow::{Result, ensure};

pub struct Walk {
    pub name: &'static str,
    /// What the operator types once the system is up, given the peer's address. The IPL's walk has none.
    pub(super) command: Option<fn(u16) -> String>,
    pub milestones: &'static [Milestone],
    pub(super) ending: &'static str,
}

pub struct Milestone {
    pub title: &'static str,
    /// With `{ipl}` and `{peer}` for the CPUs' addresses. Empty if the walk only passes through.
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
}

#[derive(Clone, Copy)]
pub(super) enum Goal {
    /// The CPU is about to execute an instruction, or has just done so, and the condition holds.
    Before(Site, Condition),
    After(Site, Condition),
    /// The CPU is stepped until the word at this absolute address changes.
    Change(fn(&Look, &mut Machine) -> Result<u64>),
    /// A demo switches recovery on there, and the walk switches it off again.
    HoldRecovery(Site),
    Death,
}

pub(super) type Condition = fn(&Look, &CpuStatus, &Instruction) -> bool;

pub(super) struct Look<'a> {
    pub info: &'a DebugInfo<'a>,
    pub ipl: u16,
    pub peer: u16,
}

/// Instructions that begin with `opcode`, in code that comes from all the functions `within`.
/// With no opcode, the first instruction of that code.
#[derive(Clone, Copy)]
pub(super) struct Site {
    pub opcode: &'static [u8],
    pub within: &'static [&'static str],
}

impl Walk {
    pub fn shown(&self) -> impl Iterator<Item = &'static Milestone> {
        self.milestones.iter().filter(|milestone| !milestone.why.is_empty())
    }
}

impl Site {
    /// In order of address, and at least one.
    pub fn find(self, info: &DebugInfo) -> Result<Vec<u64>> {
        let program = &info.program;
        let all = program.functions.iter().flat_map(|function| program.instructions(function));
        let found = all
            .filter(|&at| program.image.flat()[at as usize..].starts_with(self.opcode))
            .filter(|&at| info.is_within(at, self.within));
        let found: Vec<_> =
            found.take(if self.opcode.is_empty() { 1 } else { usize::MAX }).collect();
        ensure!(
            !found.is_empty(),
            "this kernel has no such instruction in {}",
            self.within.join(" and ")
        );
        Ok(found)
    }
}

/// The breakpoints of every walk, a line for each, for use in plain Hercules.
pub fn addresses(info: &DebugInfo) -> Result<String> {
    let switch = "vs2mp_automatic_recovery";
    let mut text = format!("{:8}  {:<6X}  {switch}\n", "byte", info.program.data(switch)?.start);
    for walk in WALKS {
        for milestone in walk.shown() {
            let (Goal::Before(site, _) | Goal::After(site, _)) = milestone.goal else { continue };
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
