//! `step ipl`: from one CPU's first instruction to two in the dispatcher.

use super::*;

pub const WALK: Walk = Walk {
    name: "ipl",
    demo: None,
    milestones: MILESTONES,
    ending: "The system is ready. Each CPU has its own prefix area and takes work from the same queues. \
             From here on, nothing depends on which of them did the IPL.",
    panel,
};

const DISPATCH: Site = Opcode(LPSWE, &["dispatch::dispatch", "dispatch::resume"]);
const IDLE: Site = Opcode(LPSWE, &["dispatch::idle"]);
const OWN_PREFIX: Site = Opcode(SPX, &["take_own_prefix"]);
const RESTART_NEW_PSW: u64 = 0x1A0;
const AREA_BYTES: u64 = 0x2000;

#[rustfmt::skip]
const MILESTONES: &[Milestone] = &[
    alone(Ipl, "The IPL PSW is loaded", Before(First(&["zarch_ipl"]), ALWAYS),
        "The channel has read the deck into storage, and CPU {ipl} has loaded the eight bytes at address 0 as its \
         PSW. It is in ESA/390 mode with prefix 0. CPU {peer} is stopped, and knows nothing of this."),
    alone(Ipl, "The switch to z/Architecture", After(Opcode(SIGP, &["zarch_ipl"]), ALWAYS),
        "SIGP order 12 changes the architecture of the whole machine, which is allowed only while every other CPU \
         is stopped. The PSW is now 16 bytes, and the registers have 64 bits."),
    alone(Ipl, "STAP: which CPU is this?", After(Opcode(STAP, &["ipl::ipl"]), ALWAYS),
        "The operator may IPL any CPU, so the kernel cannot assume that it is on CPU 0. STAP stores this CPU's \
         address, which chooses its prefix area and is what SIGP knows it by."),
    alone(Ipl, "SPX: a prefix area of its own", After(OWN_PREFIX, ALWAYS),
        "An interruption stores its PSW at a fixed low address, so two CPUs cannot share those. SPX has swapped two \
         blocks of 8K, for this CPU alone: see the map. The kernel filled in every CPU's area beforehand."),
    alone(Ipl, "The first lock", After(Opcode(CS, &["console::open_line_mode"]), ALWAYS),
        "SETLOCK notes the lock in the PSA, and then COMPARE AND SWAP puts this CPU's id in the lockword if that is \
         zero. In that order, a survivor can always find what a dead CPU held. This lock is the console's."),
    alone(Ipl, "The first dispatch", Before(DISPATCH, ALWAYS),
        "The dispatcher has chosen the master task, copied its registers to the PSA, and named it there as current. \
         LPSWE starts it, enabled. The rest of IPL is that task's work, as a task can wait."),
    alone(Ipl, "SIGP initial CPU reset", After(DIRECT, |cast, cpu, sigp| is_order(0x0B, cast.peer, cpu, sigp)),
        "SIGP sense has found CPU {peer}. It may have a prefix and a PSW left from an earlier IPL, so order 0B clears \
         them. With prefix 0, its low addresses are absolute zero."),
    alone(Ipl, "", Before(First(&["boot::invite"]), ALWAYS), ""),
    alone(Ipl, "A restart PSW, by reverse prefixing", Change(|_, _| Ok(RESTART_NEW_PSW + 12)),
        "A restart will make CPU {peer} load the PSW at absolute 1A0. But for CPU {ipl}, address 1A0 is in its own \
         area. So it has stored at its prefix plus 1A0, which prefixing turns into absolute 1A0."),
    alone(Ipl, "SIGP restart", After(DIRECT, |cast, cpu, sigp| is_order(0x06, cast.peer, cpu, sigp)),
        "Order 06 is the restart key, pressed by a program. CPU {peer} has stored its empty PSW at absolute 120, and \
         loaded the planted one. There are now two CPUs."),
    alone(Peer, "The peer's first instruction", After(Opcode(STAP, &["zarch_peer"]), ALWAYS),
        "It has no stack, no DAT and no prefix. It asks who it is, and goes on only if it is the CPU that was invited: \
         the operator could restart any CPU into this same PSW."),
    alone(Peer, "The peer's SPX", After(OWN_PREFIX, ALWAYS),
        "The same code gives CPU {peer} its own area. Real address 0 is now a different place on each CPU, and absolute \
         zero is neither's: it is left for store status, and for the next CPU to be started."),
    alone(Peer, "The peer joins the dispatcher", Before(IDLE, ALWAYS),
        "It has made itself available, under the DISP lock, and found nothing ready. LPSWE puts it in an enabled wait, \
         until its timer or a SIGP external call wakes it."),
    // Any external interruption makes a CPU look in the mailboxes, so a tick of its timer could beat the signal.
    // The peer is therefore held just before its wait until the signal is pending, which it then takes first.
    together(Ipl, "", Before(First(&["sync::set", "borrowed_reading"]), ALWAYS), ""),
    alone(Peer, "", Before(IDLE, ALWAYS), ""),
    alone(Ipl, "", After(DIRECT, |cast, cpu, sigp| is_order(0x03, cast.peer, cpu, sigp)), ""),
    alone(Peer, "The clocks are synchronised", After(Opcode(SCK, &["set_clock_in_sync", "!synchronise"]), ALWAYS),
        "CPU {ipl} found this CPU's clock not set, and sent an emergency signal. SCK, under sync control, sets it to the \
         master's next carry. Hercules has one clock for all, so the separate clocks are modelled."),
    together(Ipl, "", Before(First(&["start_tasks"]), ALWAYS), ""),
    alone(Peer, "", Before(IDLE, ALWAYS), ""),
    alone(Ipl, "SIGP external call", After(DIRECT, |cast, cpu, sigp| is_order(0x02, cast.peer, cpu, sigp)),
        "A task has become ready, and the queues show CPU {peer} as idle. Order 02 carries no data: it only tells that CPU \
         to look. If it is lost, the next tick of the timer does as well."),
    alone(Peer, "The peer's first dispatch", Before(DISPATCH, ALWAYS),
        "CPU {peer} has woken, and taken the task from the queue that both CPUs share. Each PSA names its own current unit, \
         at the same real address."),
];

/// What prefixing does to each CPU's addresses.
fn panel(snapshot: &Snapshot) -> Result<Vec<String>> {
    let block = |start: u64| format!("{start:X}-{:X}", start + AREA_BYTES - 1);
    let map = |real, absolute| format!("real {} = absolute {}", block(real), block(absolute));
    let [left, right] = snapshot.cpus.map(|cpu| match cpu.map(|status| status.prefix) {
        None => Default::default(),
        Some(0) => [map(0, 0), "every real page is its absolute one".into()],
        Some(prefix) => [map(0, prefix), map(prefix, 0)],
    });
    Ok(left.into_iter().zip(right).map(|(left, right)| side_by_side([left, right])).collect())
}
