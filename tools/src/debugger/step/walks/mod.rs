//! The walks: where each stops, what it says there, and the data that it shows.

mod failover;
mod ipl;
mod locks;
mod race;
pub(super) mod recovery;
mod tod;

use super::control::Instruction;
use super::milestone::Goal::{After, Before, Change, Death, HoldRecovery, LineUp, StepPast};
use super::milestone::Role::{Either, Ipl, Peer, Survivor};
use super::milestone::Site::{Entry, First, Opcode};
use super::milestone::{Cast, Condition, Goal, Milestone, Role, Site, Walk};
use super::snapshot::Snapshot;
use crate::debugger::debuginfo::number;
use crate::emulators::hercules;
use crate::formats::CpuStatus;
use anyhow::Result;

pub static WALKS: &[Walk] = &[ipl::WALK, locks::WALK, failover::WALK, race::WALK, tod::WALK];

const CS: &[u8] = &[0xBA];
const DIAGNOSE: &[u8] = &[0x83];
const LOAD: &[u8] = &[0x58];
const LPSWE: &[u8] = &[0xB2, 0xB2];
const SCK: &[u8] = &[0xB2, 0x04];
const SIGP: &[u8] = &[0xAE];
const SPX: &[u8] = &[0xB2, 0x10];
const STAP: &[u8] = &[0xB2, 0x12];
const STOSM: &[u8] = &[0xAD];

const DIRECT: Site = Opcode(SIGP, &["signal::direct"]);
const NOTICE: Site = First(&["fence::fence_suspects", "fence::exclusively"]);
const ADOPT: Site = Opcode(SPX, &["try_to_run"]);
const RETIRE: Site = First(&["monitor::retire"]);
const ALWAYS: Condition = |_, _, _| true;

/// A milestone to which one CPU runs, while the other stays stopped.
const fn alone(cpu: Role, title: &'static str, goal: Goal, why: &'static str) -> Milestone {
    Milestone { title, why, cpu, alone: true, goal }
}

/// One to which both run.
const fn together(cpu: Role, title: &'static str, goal: Goal, why: &'static str) -> Milestone {
    Milestone { title, why, cpu, alone: false, goal }
}

/// Whether a SIGP, as in `SIGP 0,3,0(12)`, has given `order` to `target` and been accepted.
fn is_order(order: u8, target: u16, cpu: &CpuStatus, sigp: &Instruction) -> bool {
    let [_, whom, offset, base] = hercules::operands(&sigp.text)[..] else { return false };
    let given = cpu.registers[base as usize].wrapping_add_signed(offset) as u8;
    let given_to = cpu.registers[whom as usize] as u16;
    given == order && given_to == target && cpu.psw.condition_code() == 0
}

fn has_prefix_of(owner: u16, cast: &Cast, cpu: &CpuStatus) -> bool {
    cast.info.prefix_area(owner).is_ok_and(|area| area == cpu.prefix)
}

/// One line of a panel, with a half under each CPU.
fn side_by_side([left, right]: [String; 2]) -> String {
    format!("{left}\t{right}")
}
