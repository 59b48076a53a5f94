//! The three walks, and what each says at its milestones.

use super::control::Instruction;
use super::milestone::Goal::{After, Before, Change, Death, HoldRecovery};
use super::milestone::Role::{Either, Ipl, Peer};
use super::milestone::{Condition, Goal, Look, Milestone, Role, Site, Walk};
use crate::debugger::debuginfo::{Kernel, Storage};
use crate::formats::CpuStatus;
use crate::machine::Machine;
use anyhow::{Context, Result};

pub static WALKS: &[Walk] = &[
    Walk {
        name: "ipl",
        command: None,
        milestones: IPL,
        ending: "The system is ready. Each CPU has its own prefix area and takes work from the same queues. \
                 From here on, nothing depends on which of them did the IPL.",
    },
    Walk {
        name: "locks",
        command: Some(|peer| format!("DEMO LOCKS,CPU={peer}")),
        milestones: LOCKS,
        ending: "The demo has ended. Without the window, the holder would have waited for an answer and the \
                 spinner for the lock, both disabled, until the holder gave up.",
    },
    Walk {
        name: "failover",
        command: Some(|peer| format!("DEMO FAILOVER,CPU={peer}")),
        milestones: FAILOVER,
        ending: "The demo has checked the books, and has brought the dead CPU back with a reset and a restart, \
                 just as IPL first started it.",
    },
];

const ANY: &[u8] = &[];
const CS: &[u8] = &[0xBA];
const DIAGNOSE: &[u8] = &[0x83];
const LPSWE: &[u8] = &[0xB2, 0xB2];
const SCK: &[u8] = &[0xB2, 0x04];
const SIGP: &[u8] = &[0xAE];
const SPX: &[u8] = &[0xB2, 0x10];
const STAP: &[u8] = &[0xB2, 0x12];
const STOSM: &[u8] = &[0xAD];

const DIRECT: Site = site(SIGP, &["signal::direct"]);
const DISPATCH: Site = site(LPSWE, &["dispatch::dispatch", "dispatch::resume"]);
const IDLE: Site = site(LPSWE, &["dispatch::idle"]);
const OWN_PREFIX: Site = site(SPX, &["take_own_prefix"]);
const WINDOW: Site = site(STOSM, &["Spin::turn", "interruption::window"]);
const ALWAYS: Condition = |_, _, _| true;

const fn site(opcode: &'static [u8], within: &'static [&'static str]) -> Site {
    Site { opcode, within }
}

const fn alone(cpu: Role, title: &'static str, goal: Goal, why: &'static str) -> Milestone {
    Milestone { title, why, cpu, alone: true, goal }
}

const fn together(cpu: Role, title: &'static str, goal: Goal, why: &'static str) -> Milestone {
    Milestone { title, why, cpu, alone: false, goal }
}

#[rustfmt::skip]
const IPL: &[Milestone] = &[
    alone(Ipl, "The IPL PSW is loaded", Before(site(ANY, &["zarch_ipl"]), ALWAYS),
        "The channel has read the deck into storage, and CPU {ipl} has loaded the eight bytes at address 0 as its \
         PSW. It is in ESA/390 mode with prefix 0. CPU {peer} is stopped, and knows nothing of this."),
    alone(Ipl, "The switch to z/Architecture", After(site(SIGP, &["zarch_ipl"]), ALWAYS),
        "SIGP order 12 changes the architecture of the whole machine, which is allowed only while every other CPU \
         is stopped. The PSW is now 16 bytes, and the registers have 64 bits."),
    alone(Ipl, "STAP: which CPU is this?", After(site(STAP, &["ipl::ipl"]), ALWAYS),
        "The operator may IPL any CPU, so the kernel cannot assume that it is on CPU 0. STAP stores this CPU's \
         address, which chooses its prefix area and is what SIGP knows it by."),
    alone(Ipl, "SPX: a prefix area of its own", After(OWN_PREFIX, ALWAYS),
        "An interruption stores its PSW at a fixed low address, so two CPUs cannot share those. SPX has swapped two \
         blocks of 8K, for this CPU alone: see the map. The kernel filled in every CPU's area beforehand."),
    alone(Ipl, "The first lock", After(site(CS, &["console::open_line_mode"]), ALWAYS),
        "SETLOCK notes the lock in the PSA, and then COMPARE AND SWAP puts this CPU's id in the lockword if that is \
         zero. In that order, a survivor can always find what a dead CPU held. This lock is the console's."),
    alone(Ipl, "The first dispatch", Before(DISPATCH, ALWAYS),
        "The dispatcher has chosen the master task, copied its registers to the PSA, and named it there as current. \
         LPSWE starts it, enabled. The rest of IPL is that task's work, as a task can wait."),
    alone(Ipl, "SIGP initial CPU reset", After(DIRECT, |look, cpu, sigp| is_order(0x0B, look.peer, cpu, sigp)),
        "SIGP sense has found CPU {peer}. It may have a prefix and a PSW left from an earlier IPL, so order 0B clears \
         them. With prefix 0, its low addresses are absolute zero."),
    alone(Ipl, "", Before(site(ANY, &["boot::invite"]), ALWAYS), ""),
    alone(Ipl, "A restart PSW, by reverse prefixing", Change(|_, _| Ok(RESTART_NEW_PSW + 12)),
        "A restart will make CPU {peer} load the PSW at absolute 1A0. But for CPU {ipl}, address 1A0 is in its own \
         area. So it has stored at its prefix plus 1A0, which prefixing turns into absolute 1A0."),
    alone(Ipl, "SIGP restart", After(DIRECT, |look, cpu, sigp| is_order(0x06, look.peer, cpu, sigp)),
        "Order 06 is the restart key, pressed by a program. CPU {peer} has stored its empty PSW at absolute 120, and \
         loaded the planted one. There are now two CPUs."),
    alone(Peer, "The peer's first instruction", After(site(STAP, &["zarch_peer"]), ALWAYS),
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
    together(Ipl, "", Before(site(ANY, &["sync::set", "borrowed_reading"]), ALWAYS), ""),
    alone(Peer, "", Before(IDLE, ALWAYS), ""),
    alone(Ipl, "", After(DIRECT, |look, cpu, sigp| is_order(0x03, look.peer, cpu, sigp)), ""),
    alone(Peer, "The clocks are synchronised", After(site(SCK, &["set_clock_in_sync", "!synchronise"]), ALWAYS),
        "CPU {ipl} found this CPU's clock not set, and sent an emergency signal. SCK, under sync control, sets it to the \
         master's next carry. Hercules has one clock for all, so the separate clocks are modelled."),
    together(Ipl, "", Before(site(ANY, &["start_tasks"]), ALWAYS), ""),
    alone(Peer, "", Before(IDLE, ALWAYS), ""),
    alone(Ipl, "SIGP external call", After(DIRECT, |look, cpu, sigp| is_order(0x02, look.peer, cpu, sigp)),
        "A task has become ready, and the queues show CPU {peer} as idle. Order 02 carries no data: it only tells that CPU \
         to look. If it is lost, the next tick of the timer does as well."),
    alone(Peer, "The peer's first dispatch", Before(DISPATCH, ALWAYS),
        "CPU {peer} has woken, and taken the task from the queue that both CPUs share. Each PSA names its own current unit, \
         at the same real address."),
];

#[rustfmt::skip]
const LOCKS: &[Milestone] = &[
    together(Ipl, "A free lock is obtained", After(site(CS, &["locks::window", "locks::run"]), ALWAYS),
        "CPU {ipl} has disabled itself, checked that TPDNCB is above all that it holds, and noted the lock in its PSA. \
         COMPARE AND SWAP found the lockword zero, and set it: condition code 0."),
    together(Peer, "Another CPU wants it", Before(site(ANY, &["RawLock::spin"]), |look, cpu, _| low_lock(look).is_ok_and(|lock| lock == cpu.registers[2])),
        "A task on CPU {peer} has asked for the same lock, whose address is in R2, and found it held. It will spin, \
         disabled, on plain loads: a CS would hold up the other CPU's access to storage."),
    alone(Peer, "The window", Before(WINDOW, ALWAYS),
        "A CPU that spins disabled is deaf, and the holder may be dead or waiting for it. So on each turn STOSM enables it \
         for one instruction, for malfunction alerts and emergency signals only."),
    alone(Ipl, "The holder signals the spinner", After(DIRECT, |look, cpu, sigp| is_order(0x03, look.peer, cpu, sigp)),
        "Still holding the lock, CPU {ipl} has left a routine in its mailbox and sent an emergency signal, order 03. It will \
         not release the lock until it has an answer. Each CPU now waits for the other."),
    alone(Peer, "The signal comes in by the window", Before(site(ANY, &["zarch_external_or_window"]), ALWAYS),
        "The interruption has stored code 1201 and the old PSW in the PSA of CPU {peer}. This handler only notes the cause \
         and goes back, disabled. The spin then runs the routine and answers."),
    alone(Peer, "", Before(WINDOW, ALWAYS), ""),
    alone(Ipl, "The lock is released", Change(|look, _| low_lock(look)),
        "CPU {ipl} has its answer. A release needs no interlock: only the holder stores into a lockword that is set. Next it \
         takes the lock out of its PSA, and with none left is enabled again."),
    alone(Peer, "The spinner gets it", Change(|look, _| low_lock(look)),
        "A load has found the lockword zero, so CPU {peer} noted the lock in its PSA and tried COMPARE AND SWAP. The lockword \
         now names it."),
];

#[rustfmt::skip]
const FAILOVER: &[Milestone] = &[
    together(Either, "", HoldRecovery(site(ANY, &["set_automatic_recovery", "failover::run"])), ""),
    together(Peer, "In the middle of a transfer", Before(site(DIAGNOSE, &["fault::check_stop", "damage_cpu"]), ALWAYS),
        "CPU {peer} holds the ledger's lock, TPNCB. It has taken money from one account and not yet added it to another. \
         This DIAGNOSE asks the emulator to damage it, with machine checks masked."),
    alone(Peer, "The CPU dies", Death,
        "Hercules 3.13 has check-stopped it and raised a malfunction alert. (Hyperion cannot; there the check-stop is \
         modelled by a SIGP stop.) Its lock is still held, and its PSA still says so."),
    alone(Ipl, "The survivor notices", Before(site(ANY, &["fence::fence_suspects", "fence::exclusively"]), ALWAYS),
        "An alert or a missed heartbeat made CPU {ipl} sense its peer, and only that answer counts: a slow CPU is not a dead \
         one. It has put its own work aside, and is in the monitor."),
    alone(Ipl, "The dead CPU is reset", After(DIRECT, |look, cpu, sigp| is_order(0x0C, look.peer, cpu, sigp)),
        "Nothing of the victim's is touched until it is sure to stay dead. Order 0C, CPU reset, also ends the check-stop \
         state, in which its status could not be stored."),
    alone(Ipl, "Its prefix is taken away", After(DIRECT, |look, cpu, sigp| is_order(0x0B, look.peer, cpu, sigp)),
        "Its registers are saved, by order 0E, and now order 0B clears its PSW and prefix. If the operator starts it, it gets \
         only as far as a disabled wait. Its prefix area is an orphan."),
    alone(Ipl, "The survivor becomes the dead CPU", After(site(SPX, &["try_to_run"]), |look, cpu, _| has_prefix_of(look.peer, look, cpu)),
        "One SPX, and CPU {ipl} has the PSA of CPU {peer}: its current task, its recovery routines and its locks. Lockwords \
         name the prefix area's owner, not the hardware, so the ledger's lock is now its own."),
    alone(Ipl, "The recovery routine repairs", Before(site(ANY, &["Books::roll_back"]), ALWAYS),
        "The task has been given abend 0F3, and its newest recovery routine runs, still holding the lock. It undoes the half \
         transfer before any other CPU can see the books."),
    alone(Ipl, "Only now is the lock freed", Change(held_by_the_dead),
        "The routine has asked for a retry. Had the lockword simply been cleared, the money would be lost: \
         vs2mp demo failover --off shows that."),
    alone(Ipl, "The orphan retires", Before(site(ANY, &["monitor::retire"]), ALWAYS),
        "It has reached the dispatcher, holding nothing. Its task is back in the queues, for any CPU to run. What is left is \
         to tell the operator, with IEA858I."),
    alone(Ipl, "The survivor is itself again", After(site(SPX, &["monitor::monitor", "!try_to_run"]), |look, cpu, _| has_prefix_of(look.ipl, look, cpu)),
        "It has its own prefix back, and will carry on with the work that it put aside. The system is a uniprocessor."),
];

const RESTART_NEW_PSW: u64 = 0x1A0;

/// Whether a SIGP, as in `SIGP 0,3,0(12)`, has given `order` to `target` and been accepted.
fn is_order(order: u64, target: u16, cpu: &CpuStatus, sigp: &Instruction) -> bool {
    let numbers: Vec<usize> =
        sigp.text.split([' ', ',', '(', ')']).filter_map(|n| n.parse().ok()).collect();
    let [_, whom, offset, base] = numbers[..] else { return false };
    let given = (cpu.registers[base] as usize + offset) as u8;
    (u64::from(given), cpu.registers[whom] as u16, cpu.psw.condition_code()) == (order, target, 0)
}

fn has_prefix_of(owner: u16, look: &Look, cpu: &CpuStatus) -> bool {
    look.info.prefix_area(owner).is_ok_and(|area| area == cpu.prefix)
}

fn low_lock(look: &Look) -> Result<u64> {
    // In a kernel of the first release, all the demos are in one crate.
    let older = |_| look.info.address_of("vs2mp_demos::locks::LOW");
    look.info.address_of("vs2mp_core_demos::locks::LOW").or_else(older)
}

/// The lowest lock in the peer's PSA.
fn held_by_the_dead(look: &Look, machine: &mut Machine) -> Result<u64> {
    let area = look.info.prefix_area(look.peer)?;
    let storage = Storage(vec![(area, machine.absolute_storage(area..area + 4096)?)]);
    let psa = Kernel { info: look.info, storage: &storage }.psa(area)?;
    Ok(Kernel::locks(&psa).last().context("the dead CPU holds no lock")?.1)
}
