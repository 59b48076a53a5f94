//! `step locks`: a contended spin lock, and a signal through the spinner's window.

use super::*;
use crate::debugger::debuginfo::Kernel;

pub const WALK: Walk = Walk {
    name: "locks",
    demo: Some("LOCKS"),
    milestones: MILESTONES,
    ending: "The demo has ended. Without the window, the holder would have waited for an answer and the \
             spinner for the lock, both disabled, until the holder gave up.",
    panel,
};

const WINDOW: Site = Opcode(STOSM, &["Spin::turn", "interruption::window"]);

#[rustfmt::skip]
const MILESTONES: &[Milestone] = &[
    together(Ipl, "A free lock is obtained", After(Opcode(CS, &["locks::window", "locks::run"]), ALWAYS),
        "CPU {ipl} has disabled itself, checked that TPDNCB is above all that it holds, and noted the lock in its PSA. \
         COMPARE AND SWAP found the lockword zero, and set it: condition code 0."),
    together(Peer, "Another CPU wants it", Before(First(&["RawLock::spin"]), |cast, cpu, _| low_lock(cast).is_ok_and(|lock| lock == cpu.registers[2])),
        "A task on CPU {peer} has asked for the same lock, whose address is in R2, and found it held. It will spin, \
         disabled, on plain loads: a CS would hold up the other CPU's access to storage."),
    alone(Peer, "The window", Before(WINDOW, ALWAYS),
        "A CPU that spins disabled is deaf, and the holder may be dead or waiting for it. So on each turn STOSM enables it \
         for one instruction, for malfunction alerts and emergency signals only."),
    alone(Ipl, "The holder signals the spinner", After(DIRECT, |cast, cpu, sigp| is_order(0x03, cast.peer, cpu, sigp)),
        "Still holding the lock, CPU {ipl} has left a routine in its mailbox and sent an emergency signal, order 03. It will \
         not release the lock until it has an answer. Each CPU now waits for the other."),
    alone(Peer, "The signal comes in by the window", Before(First(&["zarch_external_or_window"]), ALWAYS),
        "The interruption has stored code 1201 and the old PSW in the PSA of CPU {peer}. This handler only notes the cause \
         and goes back, disabled. The spin then runs the routine and answers."),
    alone(Peer, "", Before(WINDOW, ALWAYS), ""),
    alone(Ipl, "The lock is released", Change(|cast, _| low_lock(cast)),
        "CPU {ipl} has its answer. A release needs no interlock: only the holder stores into a lockword that is set. Its PSA \
         still notes the lock, for a few more instructions."),
    alone(Peer, "The spinner gets it", Change(|cast, _| low_lock(cast)),
        "A load has found the lockword zero, so CPU {peer} noted the lock in its PSA and tried COMPARE AND SWAP. The lockword \
         now names it."),
];

fn low_lock(cast: &Cast) -> Result<u64> {
    cast.info.address_of("vs2mp_core_demos::locks::LOW")
}

/// The lockword, which is the truth, and what each CPU has noted for recovery.
fn panel(snapshot: &Snapshot) -> Result<Vec<String>> {
    let notes = |cpu| {
        let psa = snapshot.psa(cpu)?;
        let levels: Vec<_> = Kernel::locks(&psa).map(|(level, _)| level.to_string()).collect();
        let noted = if levels.is_empty() { "no lock".to_owned() } else { levels.join(", ") };
        anyhow::Ok(format!("PSA {cpu} notes {noted}"))
    };
    let lock = snapshot.describe_lock("TPDNCB", low_lock(&snapshot.cast)?)?;
    Ok(vec![lock, side_by_side([notes(0)?, notes(1)?])])
}
