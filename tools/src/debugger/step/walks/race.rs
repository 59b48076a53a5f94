//! `step race`: two CPUs add one to a counter, first without an interlock and then with one.

use super::*;

pub const WALK: Walk = Walk {
    name: "race",
    demo: Some("LOCKS"),
    milestones: MILESTONES,
    ending: "The demo has run both races at full speed, and the console has its counts. SETLOCK is built \
             from the same COMPARE AND SWAP: vs2mp step locks goes on from there.",
    panel,
};

#[rustfmt::skip]
const MILESTONES: &[Milestone] = &[
    together(Ipl, "Two CPUs, one counter", LineUp(Opcode(LOAD, &["load_add_store", "without_interlock"]), counter),
        "Each CPU is about to add 1 to the counter, by a load (L), an add (AHI) and a store (ST). Can you lose an update? \
         Press i to step a CPU, and c to change to the other. Or n shows one way."),
    alone(Ipl, "", StepPast("L"), ""),
    alone(Peer, "Both load", StepPast("L"),
        "Each has copied the counter into a register. Both copies are the same, and neither CPU knows of the other's."),
    alone(Ipl, "One stores", StepPast("ST"),
        "CPU {ipl} has added 1 to its copy and stored that. The copy in CPU {peer} is now out of date."),
    alone(Peer, "An update is lost", StepPast("ST"),
        "CPU {peer} has added 1 to its old copy, and stored the very same number. A timer may interrupt these steps, \
         but masking it would not help: what came between the load and the store was the other CPU."),
    together(Ipl, "The same, with COMPARE AND SWAP", LineUp(Opcode(LOAD, &["load_add_swap"]), counter),
        "Now the store is a CS. It stores only if the counter is still what was loaded, and no other CPU can come between \
         that test and that store. Try again to lose an update, with i and c."),
    alone(Ipl, "", StepPast("L"), ""),
    alone(Peer, "", StepPast("L"), ""),
    alone(Ipl, "Both load, and one swaps", StepPast("CS"),
        "It is the same order as before. CPU {ipl} found the counter unchanged, so its CS has stored, with condition code 0."),
    alone(Peer, "The other's swap fails", StepPast("CS"),
        "CPU {peer} found the counter changed. Its CS has stored nothing, set condition code 1, and loaded the new value."),
    alone(Peer, "It tries again", StepPast("CS"),
        "It has branched back, added 1 to the new value, and swapped that in. In any order, each CS that stores is exactly \
         one addition, so none can be lost."),
];

fn counter(cast: &Cast) -> Result<u64> {
    cast.info.address_of("vs2mp_core_demos::races::COUNTER")
}

/// The counter beside the additions that have been made, and what each CPU will do next.
fn panel(snapshot: &Snapshot) -> Result<Vec<String>> {
    let value = snapshot.word(counter(&snapshot.cast)?);
    let Some(race) = snapshot.race else { return Ok(vec![format!("The counter is {value}")]) };
    let lost = race.additions.wrapping_sub(value.wrapping_sub(race.start));
    let score = format!(
        "The counter was {}, and is {value}. Additions made: {}. Lost: {lost}",
        race.start, race.additions
    );
    let next = [0, 1].map(|cpu| match &snapshot.next[cpu] {
        Some(next) => format!("CPU {cpu} is next to do {}", hercules::in_hex(&next.text)),
        None => String::new(),
    });
    Ok(vec![score, side_by_side(next)])
}
