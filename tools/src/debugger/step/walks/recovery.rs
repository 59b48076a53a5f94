//! What any walk turns into when the user makes a CPU fail: the survivor's way to VERIFY.

use super::*;
use crate::debugger::step::Break;

/// The title and the explanation of the stop at which the CPU fails.
pub fn beginning(how: Break) -> (&'static str, &'static str) {
    match how {
        Break::Stop => (
            "CPU {victim} is stopped",
            "It stays stopped from here on, with whatever it holds, and nothing has told CPU {survivor}. Its \
             registers are intact. Press n to follow the survivor.",
        ),
        Break::Remove => (
            "CPU {victim} is removed",
            "It is out of the machine, and its registers went with it. Hercules lets it finish the one instruction \
             that it was at. Nothing has told CPU {survivor}. Press n to follow the survivor.",
        ),
    }
}

pub fn milestones(how: Break, holds_a_lock: bool) -> &'static [Milestone] {
    match how {
        Break::Stop => AFTER_A_STOP,
        Break::Remove if holds_a_lock => AFTER_A_HOLDERS_REMOVAL,
        Break::Remove => AFTER_A_REMOVAL,
    }
}

/// The explanation of the last stop.
pub fn ending(has_demo_failed: bool, is_victim_back: bool) -> String {
    let mut text = String::from("CPU {survivor} has finished the work of CPU {victim}.");
    if is_victim_back {
        text += " CPU {victim} has since been put back in use.";
    }
    if has_demo_failed {
        text += " The demo needed both CPUs, and has failed.";
    }
    text + " Last, the command VERIFY has checked every queue, lock and pool."
}

#[rustfmt::skip]
const NOTICES: Milestone = alone(Survivor, "The survivor notices", Before(NOTICE, ALWAYS),
    "CPU {victim} gave no sign of life, so CPU {survivor} asked the hardware, by SIGP sense. It has parked its own \
     work, and is in the monitor. It touches nothing of the victim's yet.");

#[rustfmt::skip]
const RETIRES: Milestone = alone(Survivor, "The orphan retires", Before(RETIRE, ALWAYS),
    "The logical CPU {victim} has reached the dispatcher, holding nothing. Any work that it had left is back in the queues. \
     CPU {survivor} can now take its own prefix again.");

const ADOPTED: Goal = After(ADOPT, |cast, cpu, _| has_prefix_of(cast.victim, cast, cpu));
const FENCED: Goal = Before(Entry("monitor::record_orphans"), ALWAYS);

#[rustfmt::skip]
const AFTER_A_STOP: &[Milestone] = &[
    NOTICES,
    alone(Survivor, "The victim is fenced", FENCED,
        "CPU {survivor} has stored the registers of CPU {victim}, and then reset it. If the operator started it now, it could \
         not go back to its work. That work is an orphan."),
    alone(Survivor, "The survivor becomes the victim", ADOPTED,
        "One SPX, and CPU {survivor} has the PSA of CPU {victim}, and so any locks that it holds. It will load the stored registers, and go \
         on from the very instruction at which you stopped it. Nothing need be repaired."),
    RETIRES,
];

const AFTER_A_REMOVAL: &[Milestone] = &[NOTICES, IS_GONE, IS_ADOPTED, ABENDS, RETIRES];
const AFTER_A_HOLDERS_REMOVAL: &[Milestone] =
    &[NOTICES, IS_GONE, IS_ADOPTED, ABENDS, IS_REPAIRED, RETIRES];

#[rustfmt::skip]
const IS_GONE: Milestone = alone(Survivor, "The victim is fenced", FENCED,
    "SIGP finds CPU {victim} not operational, so there are no registers to be had. All that is left of its work is in \
     storage: its PSA, and any lockwords that name it. That work is an orphan.");

#[rustfmt::skip]
const IS_ADOPTED: Milestone = alone(Survivor, "The survivor becomes the victim", ADOPTED,
    "One SPX, and CPU {survivor} has the PSA of CPU {victim}, and so whatever task, recovery routines and locks that has. \
     With no registers, its work cannot simply go on.");

#[rustfmt::skip]
const ABENDS: Milestone = alone(Survivor, "Abend 0F3", Before(Entry("recovery::restore_cpu"), ALWAYS),
    "The work has been given an abend, and its stack is cut back to its newest recovery routine, if it has one. Nothing \
     is repaired yet, so any lock that it held is still held.");

#[rustfmt::skip]
const IS_REPAIRED: Milestone = alone(Survivor, "The lock's data is whole", Before(FREE_ABANDONED_LOCK, ALWAYS),
    "Any routine that repairs this lock's data has now run, with the lock still held. So no other CPU has seen a change \
     that was half made. Only now is the lock about to be freed.");

/// MOVE HALFWORD IMMEDIATE, which stores the zero in the lockword.
const FREE_ABANDONED_LOCK: Site = Opcode(&[0xE5, 0x4C], &["free_abandoned", "free_lockword"]);

/// A line on where the registers of each logical CPU are, from the monitor's own table.
pub fn logical_cpus(snapshot: &Snapshot) -> Result<String> {
    const STATES: [&str; 6] = ["live", "parked", "captured", "lost", "fresh", "retired"];
    let table = snapshot.kernel().variable("cpu::monitor::LOGICAL")?;
    Ok(side_by_side([0, 1].map(|cpu| {
        let state = STATES.get(number(&table[cpu]["thread"]["state"]) as usize).unwrap_or(&"?");
        match Snapshot::cpu_named_by(number(&table[cpu]["claim"]) as u32) {
            // The table is only what the kernel has found out so far.
            Some(physical) if !snapshot.is_alive[usize::from(physical)] => {
                format!("Logical CPU {cpu} is still listed as {state}")
            }
            Some(physical) => format!("Logical CPU {cpu} is {state}, on CPU {physical}"),
            None => format!("Logical CPU {cpu} is {state}"),
        }
    })))
}

/// Whether `cpu` has come so far into the system that its failure would be recovered from.
pub fn has_joined(snapshot: &Snapshot, cpu: u16) -> Result<bool> {
    const RETIRED: u64 = 5;
    let kernel = snapshot.kernel();
    let is_online = number(&kernel.variable("cpu::ALIVE")?) >> cpu & 1 == 1;
    let table = kernel.variable("cpu::monitor::LOGICAL")?;
    Ok(is_online && number(&table[usize::from(cpu)]["thread"]["state"]) != RETIRED)
}
