//! `step failover`: a CPU check-stops in the middle of a transfer, and the other mends the books.

use super::*;
use upper_logic::ledger::{Books, TOTAL, WORDS};

pub const WALK: Walk = Walk {
    name: "failover",
    demo: Some("FAILOVER"),
    milestones: MILESTONES,
    ending: "The demo has checked the books, and has brought the dead CPU back with a reset and a restart, \
             just as IPL first started it.",
    panel,
};

const MVI: &[u8] = &[0x92];
const LEDGER: &str = "vs2mp_core_demos::ledger::DEMO_LEDGER";

#[rustfmt::skip]
const MILESTONES: &[Milestone] = &[
    together(Either, "", HoldRecovery(Opcode(MVI, &["set_automatic_recovery", "failover::run"])), ""),
    together(Peer, "", Before(Entry("failover::doomed_transfer"), ALWAYS), ""),
    together(Peer, "The books balance", Before(Entry("Books::transfer"), ALWAYS),
        "Tellers on both CPUs move money between 16 accounts, under the spin lock TPNCB. CPU {peer} has just obtained it, \
         for a transfer of its own. Whenever that lock is free, the total must be 16000000."),
    together(Peer, "In the middle of a transfer", Before(Entry("failover::die"), ALWAYS),
        "CPU {peer} has taken money from one account and not yet added it to another. The demo now waits until a teller on \
         CPU {ipl} spins for the lock, and then asks the emulator to damage CPU {peer}."),
    together(Peer, "", Before(Opcode(DIAGNOSE, &["fault::check_stop", "damage_cpu"]), ALWAYS), ""),
    alone(Peer, "The CPU dies", Death,
        "Hercules 3.13 has check-stopped it and raised a malfunction alert. (Hyperion cannot; there the check-stop is \
         modelled by a SIGP stop.) Its lock is still held, and its PSA still says so."),
    alone(Ipl, "The survivor notices", Before(NOTICE, ALWAYS),
        "An alert or a missed heartbeat made CPU {ipl} sense its peer, and only that answer counts: a slow CPU is not a dead \
         one. It has parked its own work, and is in the monitor."),
    alone(Ipl, "The dead CPU is reset", After(DIRECT, |cast, cpu, sigp| is_order(0x0C, cast.peer, cpu, sigp)),
        "Nothing of the victim's is touched until it is sure to stay dead. Order 0C, CPU reset, also ends the check-stop \
         state, in which its status could not be stored."),
    alone(Ipl, "Its prefix is taken away", After(DIRECT, |cast, cpu, sigp| is_order(0x0B, cast.peer, cpu, sigp)),
        "The registers of a broken CPU cannot be trusted, so they count as lost. Order 0B clears its PSW and prefix: if the \
         operator starts it, it gets only as far as a disabled wait. Its prefix area is an orphan."),
    alone(Ipl, "The survivor becomes the dead CPU", After(ADOPT, |cast, cpu, _| has_prefix_of(cast.peer, cast, cpu)),
        "One SPX, and CPU {ipl} has the PSA of CPU {peer}: its current task, its recovery routines and its locks. Lockwords \
         name the prefix area's owner, not the hardware, so the ledger's lock is now its own."),
    alone(Ipl, "The recovery routine repairs", Before(First(&["Books::roll_back"]), ALWAYS),
        "The task has been given abend 0F3, and its newest recovery routine runs, still holding the lock. It is about to undo \
         the half transfer, before any other CPU can see the books."),
    alone(Ipl, "Only now is the lock freed", Change(|cast, _| lockword(cast)),
        "The routine has put the money back, and asked for a retry. Had the lockword simply been cleared, the money would be lost: \
         vs2mp demo failover --off shows that."),
    alone(Ipl, "The orphan retires", Before(RETIRE, ALWAYS),
        "It has reached the dispatcher, holding nothing. Its task is back in the queues, for any CPU to run. What is left is \
         to tell the operator, with IEA858I."),
    alone(Ipl, "The survivor is itself again", After(Opcode(SPX, &["monitor::monitor", "!try_to_run"]), |cast, cpu, _| has_prefix_of(cast.ipl, cast, cpu)),
        "It has its own prefix back, and will carry on with the work that it put aside. The system is a uniprocessor."),
];

/// A spin lock begins with its lockword.
fn lockword(cast: &Cast) -> Result<u64> {
    cast.info.address_of_field(LEDGER, "books")
}

/// The ledger's lock and its total, and where each logical CPU is.
fn panel(snapshot: &Snapshot) -> Result<Vec<String>> {
    let ledger = snapshot.kernel().any_variable(LEDGER)?;
    let words: [i64; WORDS] = std::array::from_fn(|n| number(&ledger["books"]["data"][n]) as i64);
    let total = Books::from_words(words).total();
    let books = match TOTAL - total {
        0 => format!("The ledger's total is {total}, as it should be"),
        missing => format!("The ledger's total is {total}: {missing} is missing"),
    };
    let lock = snapshot.describe_lock("TPNCB", lockword(&snapshot.cast)?)?;
    Ok(vec![lock, books, recovery::logical_cpus(snapshot)?])
}
