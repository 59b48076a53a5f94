//! DEMO FAILOVER: alternate CPU recovery, from a check-stop in mid-transfer.
//!
//! A check-stop is how a CPU halts when it finds that it is broken. Its registers are lost.

use crate::kit::{
    LIMIT, Options, Report, Shared, give_up, go_anywhere, judge_with_two, outcome, start, task_on,
    told, with_recovery,
};
use crate::ledger::{self, GUEST, Ledger};
use crate::{check, part, say};
use core::time::Duration;
use logic::cpus::Cpu;
use logic::name::Name;
use logic::policy::Policy;
use logic::tod::MICROSECOND;
use supervisor::cpu::{self, Detector, fault};
use supervisor::lock::{self, Spin};
use supervisor::operator::Outcome;
use supervisor::recovery::{self, Abend, Sdwa};
use supervisor::trace::{self, Entry, Event};
use supervisor::{disabled, dispatch, operator, vary_cpu};
use upper_logic::ledger::{TOTAL, Transfer};

/// What the recovery routine finds: the total, and which CPU it is on, logically and physically.
static TOTAL_FOUND: Shared = Shared::new();
static LOGICAL: Shared = Shared::new();
static PHYSICAL: Shared = Shared::new();

/// In a smaller trace table, the fast paths would overwrite the story before it is told.
const ROOM_FOR_DETAIL: usize = 100_000;
/// How long the victim waits for a teller to want its lock. Jobs may be keeping the tellers from running.
const TIME_FOR_A_SPINNER: Duration = Duration::from_secs(2);

pub fn run(options: Options) -> Outcome {
    judge_with_two(options, |report, subject, _| {
        part!("A bank that must not lose money");
        say!(
            "Twelve tasks, the tellers, move money between 16 accounts, on {}. The total must stay {TOTAL}.",
            cpu::online().in_words()
        );
        say!(
            "The accounts are the ledger. A teller holds its lock during a transfer, and has a recovery routine that undoes a half-made one."
        );
        say!(
            "A CPU that finds itself broken halts, and its registers are lost. That is a check-stop, and the others hear of it by a malfunction alert."
        );
        say!(
            "One of them then takes the dead CPU's identity, and gives its task an abend, an abnormal end. So the recovery routine runs after all."
        );
        if options.broken {
            say!(
                "OFF: the recovery routine repairs nothing, as if the dead CPU's lock were simply cleared."
            );
        }
        // Unless a victim is named, the IPL CPU has its turn too.
        let second = Some(cpu::ipl_cpu())
            .filter(|&ipl| options.cpu.is_none() && cpu::online().contains(ipl));
        let victims = [subject].into_iter().chain(second);
        // Fast paths are traced only until the first recovery ends, or the tellers would overwrite it.
        let was_tracing = operator::set_tracing(false);
        with_recovery(true, || {
            ledger::under_load(|ledger| {
                for (n, victim) in victims.enumerate() {
                    kill(report, ledger, victim, options.broken, was_tracing && n == 0);
                }
            });
        });
        operator::set_tracing(was_tracing);
    })
}

/// Has `victim` die in a transfer, checks each part of its recovery, and brings it back online.
fn kill(report: &mut Report, ledger: &'static Ledger, victim: Cpu, broken: bool, traced: bool) {
    operator::set_tracing(traced && trace::capacity() >= ROOM_FOR_DETAIL);
    ledger.stalled_tellers(); // waits until all the tellers are at work
    part!("{victim} dies with a lock held");
    let which = if victim == cpu::ipl_cpu() { ", which booted the system," } else { "" };
    say!(
        "On {victim}{which} the task DOOMED takes that lock and debits one account. The CPU dies before it credits the other."
    );
    let story = trace::position();
    TOTAL_FOUND.set(0);
    let doomed = start(task_on("DOOMED", victim), move || doomed_transfer(ledger, broken));
    let retried = outcome(doomed).is_ok();
    let has_died_or_is_last = || !cpu::online().contains(victim) || cpu::online().len() == 1;
    dispatch::wait_until(LIMIT, || has_died_or_is_last() && cpu::orphans().is_empty());
    operator::set_tracing(false);

    say!("The dead CPU's identity retires, or is dropped, once it holds no lock.");
    say!("The kernel's trace shows what the survivors did, with the time in microseconds:");
    let in_order = tell(story, victim);
    check!(
        report,
        in_order,
        "{victim} was noticed, then reset, and only then was its work touched"
    );
    match cpu::failure(victim) {
        Some(failure) => check!(
            report,
            failure.detector != Detector::Operator,
            "told by hardware alone: {victim} {failure}"
        ),
        None => check!(report, false, "no failure of {victim} was noticed"),
    };
    let (logical, physical) = (Cpu::from_bits(LOGICAL.get()), Cpu::from_bits(PHYSICAL.get()));
    let missing = TOTAL - TOTAL_FOUND.get() as i64;
    let inherited = logical == victim && physical != victim && (1..TOTAL).contains(&missing);
    check!(
        report,
        inherited,
        "the recovery routine ran on {physical} as {logical}, with the lock, and found {missing} missing"
    );

    let before = ledger.books.obtain().transfers();
    let stalled = ledger.stalled_tellers();
    let books = ledger.books.obtain().copy();
    let left = cpu::online().in_words();
    let more = books.transfers() - before;
    check!(
        report,
        retried && stalled == 0,
        "work goes on with {left}; transfers since: {more}; tellers stalled: {stalled}"
    );
    let right = books.balances_are_right();
    check!(
        report,
        right,
        "the total is {}, and the balances are {}",
        books.total(),
        if right { "right" } else { "wrong" }
    );
    let back = vary_cpu::online(victim);
    check!(
        report,
        back.is_ok(),
        "{victim} is reset, restarted and put back in use: {}",
        told(&back)
    );
}

/// The task whose CPU dies half way through a transfer. A survivor runs its recovery routine, and
/// it then makes the transfer again.
#[inline(never)] // so that the stepper can stop here
fn doomed_transfer(ledger: &'static Ledger, broken: bool) {
    let routine = |sdwa: &mut Sdwa| {
        TOTAL_FOUND.set(sdwa.inherited(&ledger.books).map_or(0, |books| books.total() as u64));
        LOGICAL.set(cpu::id().address().into());
        PHYSICAL.set(cpu::physical().address().into());
        if !broken {
            ledger.repair(sdwa);
        }
    };
    // It gives up its affinity, or the death of its only CPU would also bring it abend 072.
    // It stays on that CPU all the same, because it is disabled.
    let first = disabled(|| {
        go_anywhere();
        ledger.update_with(|books| books.transfer(GUEST, |transfer| die(ledger, transfer)), routine)
    });
    if !first.is_err_and(|error| error.code == Abend::CPU_FAILED) {
        give_up("DOOMED has not lost its CPU");
    }
    let second =
        ledger.update_with(|books| books.transfer(GUEST, |_| {}), |sdwa| ledger.repair(sdwa));
    if let Err(error) = second {
        give_up(format_args!("the second transfer has had {error}"));
    }
}

/// Check-stops this CPU, which holds the ledger's lock, once another CPU is spinning for that lock.
#[inline(never)] // so that the stepper can stop here
fn die(ledger: &Ledger, Transfer { from, amount, .. }: Transfer) -> ! {
    // The models of older systems spin for a lock of their own, and so never for this one.
    let may_be_wanted = || lock::policy() == Policy::Vs2 && cpu::online().len() > 1;
    // A teller may first want this CPU to answer a signal, so this wait has a window too.
    let mut spin = Spin::new(TIME_FOR_A_SPINNER);
    while ledger.books.spinners().is_empty() && may_be_wanted() {
        if spin.turn() {
            break;
        }
    }

    // The operator may have stopped the others meanwhile.
    if cpu::online().without(cpu::physical()).iter().all(cpu::has_halted) {
        say!("No other CPU is running, so this one only abends.");
        recovery::abend(Abend::CPU_FAILED);
    }
    say!("{} has taken {amount} from account {from}, and check-stops.", cpu::id());
    fault::check_stop()
}

/// Prints the trace from `position`, and tells whether it has recovery's steps in their order.
fn tell(position: u64, victim: Cpu) -> bool {
    let routine = Name::new("LEDGER");
    let steps = [
        Event::Notice { victim },
        Event::Fence { victim },
        Event::Adopt { orphan: victim },
        Event::Recover { routine },
        Event::Retry { routine },
        Event::Retire {},
    ];
    let story = || trace::since(position).filter(|entry| !entry.event.is_detail());
    let start = story().next().map_or(0, |entry| entry.time);
    for entry in story() {
        say!(
            "  {:6} us  {entry}",
            (entry.time.wrapping_sub(start) as i64).max(0) as u64 / MICROSECOND
        );
    }
    // Other work may be recovering meanwhile, even by a routine of the same name. So the steps
    // that do not name the victim count only if a survivor took them as the victim.
    let is_of_victim = |entry: &Entry| match entry.event {
        Event::Notice { .. } | Event::Fence { .. } | Event::Adopt { .. } => true,
        _ => entry.logical == victim && entry.physical != victim,
    };
    let events = story().filter(is_of_victim).map(|entry| entry.event);
    events.filter(|event| steps.contains(event)).eq(steps)
}
