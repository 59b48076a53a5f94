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

pub fn milestones(how: Break) -> &'static [Milestone] {
    match how {
        Break::Stop => AFTER_A_STOP,
        Break::Remove => AFTER_A_REMOVAL,
    }
}

pub const ENDING: &str = "CPU {survivor} has run on alone, and the operator has typed VERIFY, which walks every \
                          queue, lock and pool. A demo that needed CPU {victim} has failed, but the system must be whole.";

#[rustfmt::skip]
const NOTICES: Milestone = alone(Survivor, "The survivor notices", Before(NOTICE, ALWAYS),
    "The heartbeat of CPU {victim} stood still, so CPU {survivor} asked the hardware, by SIGP sense. It has parked its own \
     work, and is in the monitor. It touches nothing of the victim's yet.");

#[rustfmt::skip]
const RETIRES: Milestone = alone(Survivor, "The orphan retires", Before(RETIRE, ALWAYS),
    "The logical CPU {victim} has reached the dispatcher, holding nothing. Whatever it was running is back in the queues. \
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
        "One SPX, and CPU {survivor} has the PSA of CPU {victim}, and so its locks. It will load the stored registers, and go \
         on from the very instruction at which you stopped it. Nothing need be repaired."),
    RETIRES,
];

#[rustfmt::skip]
const AFTER_A_REMOVAL: &[Milestone] = &[
    NOTICES,
    alone(Survivor, "The victim is fenced", FENCED,
        "SIGP finds CPU {victim} not operational, so there are no registers to be had. All that is left of its work is in \
         storage: its PSA, and the lockwords that name it. That work is an orphan."),
    alone(Survivor, "The survivor becomes the victim", ADOPTED,
        "One SPX, and CPU {survivor} has the PSA of CPU {victim}, and so its current task, its recovery routines and its \
         locks. With no registers, that work cannot simply go on."),
    alone(Survivor, "Abend 0F3", Before(Entry("recovery::restore_cpu"), ALWAYS),
        "The work has been given an abend, and its stack is cut back to its newest recovery routine. The data of each lock \
         that it holds is now repaired, and only then is that lock freed."),
    RETIRES,
];

/// A line on where the registers of each logical CPU are, from the monitor's own table.
pub fn logical_cpus(snapshot: &Snapshot) -> Result<String> {
    const STATES: [&str; 6] = ["live", "parked", "captured", "lost", "fresh", "retired"];
    let table = snapshot.kernel().variable("cpu::monitor::LOGICAL")?;
    Ok(side_by_side([0, 1].map(|cpu| {
        let state = STATES.get(number(&table[cpu]["thread"]["state"]) as usize).unwrap_or(&"?");
        match Snapshot::cpu_named_by(number(&table[cpu]["claim"]) as u32) {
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
