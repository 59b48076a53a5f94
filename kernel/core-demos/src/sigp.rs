//! DEMO SIGP: each order, what each reset keeps, and the services built on them.
//!
//! SIGP (signal processor) is the instruction by which one CPU gives an order to another. Each
//! check begins with the order's code, in hexadecimal.

use crate::kit::{LIMIT, Options, Report, Shared, busy_wait, go_to, judge_with_two};
use crate::lab::{self, Lab, counts};
use crate::{check, part, say};
use core::time::Duration;
use logic::cpus::Cpu;
use supervisor::operator::Outcome;
use supervisor::signal::{self, Pendable};
use supervisor::{cpu, disabled, dispatch};
use zarch::lowcore::External;
use zarch::probe::Probe;
use zarch::sigp::{self, Condition, Order, Reply};

pub fn run(options: Options) -> Outcome {
    judge_with_two(options, |report, subject, sender| {
        part!("Starting another CPU");
        say!(
            "SIGP (signal processor) is the instruction by which one CPU gives another an order. Each check begins with the number of an order."
        );
        say!(
            "The answer is a condition code: cc0 accepted, cc1 with status bits that say more, or cc3 no such CPU. 'Sense' only asks how a CPU is."
        );
        lab::borrow(report, subject, |report, lab| {
            go_to(sender);
            if options.broken {
                say!(
                    "OFF: the probe ignores external interruptions, the kind by which signals arrive."
                );
            }
            let probe = lab.prepare(!options.broken);
            starting(report, lab, probe);
            signals(report, lab, probe, sender);
            refusals(report, lab);
            stopping(report, lab, probe);
            resets(report, lab);
        });
        services(report, subject);
    })
}

/// Senses a stopped CPU, gives it a prefix, and starts it.
fn starting(report: &mut Report, lab: &Lab, probe: Probe) {
    let reply = lab.order(Order::Sense);
    check!(
        report,
        reply == Reply::Status(Condition::STOPPED),
        "01 sense, while it is stopped: {reply}"
    );
    let reply = lab.order(Order::SenseRunning);
    check!(
        report,
        reply.shows(Condition::NOT_RUNNING),
        "15 sense running, while it is stopped: {reply}"
    );
    let reply = lab.order(Order::SetPrefix);
    let (_, status) = lab.status();
    let prefix = status.prefix as usize;
    check!(report, prefix == lab.prefix(), "0D set prefix: {reply}; its prefix is now {prefix:X}");
    let reply = lab.order(Order::Restart);
    let runs = counts(probe);
    let starts = probe.starts();
    check!(
        report,
        runs && starts == 1,
        "06 restart: {reply}; the probe counts; times that it has started: {starts}"
    );
    let sense = lab.order(Order::Sense);
    let running = lab.order(Order::SenseRunning);
    check!(
        report,
        [sense, running] == [Reply::Accepted; 2],
        "01 sense: {sense}; 15 sense running: {running}"
    );
}

/// Gives the three orders that interrupt a CPU, and checks what the probe has seen.
fn signals(report: &mut Report, lab: &Lab, probe: Probe, sender: Cpu) {
    part!("Interrupting it");
    say!(
        "An external call is the ordinary signal, and an emergency signal the urgent one. Each causes an interruption that says who sent it."
    );
    for (order, name, code) in [
        (Order::ExternalCall, "external call", External::EXTERNAL_CALL),
        (Order::EmergencySignal, "emergency signal", External::EMERGENCY_SIGNAL),
        (
            Order::ConditionalEmergencySignal,
            "conditional emergency signal",
            External::EMERGENCY_SIGNAL,
        ),
    ] {
        let before = probe.signals();
        let reply = lab.order(order);
        // A probe that has counted on twice has had its chance to be interrupted.
        let taken = (0..3).any(|_| counts(probe) && probe.signals() > before);
        let External { code: seen, source, .. } = probe.last_signal();
        let right = taken && seen == code && source == sender.address();
        check!(
            report,
            right,
            "{:02X} {name}: {reply}; interruption {seen:04X} from CPU {source}",
            order as u8
        );
    }
}

/// Gives orders that must be refused, and checks the reason.
fn refusals(report: &mut Report, lab: &Lab) {
    part!("Orders that are refused");
    say!(
        "Some orders need the CPU to be stopped. Others belong to System/370, the machine of 1974, and are gone."
    );
    let wrong_state = Condition::INCORRECT_STATE;
    for (order, name, expected) in [
        (Order::SetPrefix, "set prefix, running", wrong_state),
        (Order::StoreStatusAtAddress, "store status at address, running", wrong_state),
        (
            Order::SetArchitecture,
            "set architecture, running",
            wrong_state | Condition::INVALID_PARAMETER,
        ),
        (
            Order::InitialProgramReset,
            "initial program reset, System/370 only",
            Condition::INVALID_ORDER,
        ),
        (Order::ProgramReset, "program reset, System/370 only", Condition::INVALID_ORDER),
        (
            Order::InitialMicroprogramLoad,
            "microprogram load, System/370 only",
            Condition::INVALID_ORDER,
        ),
    ] {
        let reply = lab.order(order);
        check!(report, reply.shows(expected), "{:02X} {name}: {reply}", order as u8);
    }
    // SAFETY: the order is sense, which changes nothing on any CPU.
    let reply = unsafe { sigp::signal(0x7FFF, Order::Sense, 0) };
    check!(
        report,
        reply == Reply::NotOperational,
        "01 sense, of a CPU that does not exist: {reply}"
    );
}

/// Stops the CPU in both ways, and checks that it then goes on from where it was.
fn stopping(report: &mut Report, lab: &Lab, probe: Probe) {
    part!("Stopping it");
    say!(
        "A stopped CPU keeps its registers and its PSW, which says where it is. So it can go on from there."
    );
    for (order, name) in
        [(Order::Stop, "stop"), (Order::StopAndStoreStatus, "stop and store status")]
    {
        let reply = lab.stop_by(order);
        let count = probe.count();
        dispatch::sleep(Duration::from_millis(20));
        check!(
            report,
            probe.count() == count,
            "{:02X} {name}: {reply}; the count stays at {count}",
            order as u8
        );
        let (reply, status) = lab.status();
        check!(
            report,
            Probe::contains(status.psw),
            "0E store status at address: {reply}; PSW {}",
            status.psw
        );
        let reply = lab.order(Order::Start);
        let runs = counts(probe);
        check!(
            report,
            runs && probe.starts() == 1,
            "04 start: {reply}; it counts on, to {}",
            probe.count()
        );
    }
}

/// Resets the CPU in both ways, and checks which registers each way keeps.
fn resets(report: &mut Report, lab: &Lab) {
    part!("Resetting it");
    say!(
        "The probe now runs masked: it takes no interruptions, so an external call stays pending. A reset drops that call."
    );
    say!(
        "The two resets differ in what they keep of the PSW, the prefix, control register 0 (CR0) and the clock comparator, which is an alarm."
    );
    let runs = lab.launch(lab.prepare(false));
    let first = lab.order(Order::ExternalCall);
    let second = lab.order(Order::ExternalCall);
    let pending = runs && second.shows(Condition::EXTERNAL_CALL_PENDING);
    check!(report, pending, "02 external call: {first}; again: {second}");
    for (order, name, keeps) in
        [(Order::CpuReset, "CPU reset", true), (Order::InitialCpuReset, "initial CPU reset", false)]
    {
        let reply = lab.stop_by(order);
        let sense = lab.order(Order::Sense);
        let (_, status) = lab.status();
        check!(
            report,
            sense == Reply::Status(Condition::STOPPED),
            "{:02X} {name}: {reply}; sense: {sense}",
            order as u8
        );
        let kept = [
            Probe::contains(status.psw),
            status.prefix != 0,
            status.control[0] == Probe::CR0.bits(),
            status.clock_comparator != 0,
            status.general[7] == Probe::MARK,
        ];
        let [psw, prefix, cr0, comparator, r7] =
            kept.map(|kept| if kept { "kept" } else { "cleared" });
        let right = kept == [keeps, keeps, keeps, keeps, true];
        check!(
            report,
            right,
            "   PSW {psw}, prefix {prefix}, CR0 {cr0}, comparator {comparator}, register 7 {r7}"
        );
    }
}

/// Uses the kernel's own ways of asking something of `target`, which is online again.
fn services(report: &mut Report, target: Cpu) {
    static STAGE: Shared = Shared::new();
    part!("The kernel's three ways to signal");
    say!(
        "VS2, the system that this kernel follows, calls a bare order its direct service. Its immediate service runs a routine on the other CPU."
    );
    let answer = signal::serial(target, |_| cpu::physical().address().into(), 0);
    match answer {
        Ok(number) => check!(
            report,
            number == target.address().into(),
            "serial: the sender waits for the routine, which says that it is on CPU {number}"
        ),
        Err(why) => check!(report, false, "serial: {why}"),
    };

    STAGE.set(0);
    let waits_for_sender = |_| {
        if busy_wait(LIMIT, || STAGE.get() == 1) {
            STAGE.set(2);
        }
        0
    };
    let sent = disabled(|| {
        let sent = signal::parallel(target, waits_for_sender, 0);
        STAGE.set(1);
        sent
    });
    let overlapped = dispatch::wait_until(LIMIT, || STAGE.get() == 2);
    check!(
        report,
        sent.is_ok() && overlapped,
        "parallel: the sender goes on while the routine is still running"
    );

    say!(
        "Its pendable service only leaves a request. That waits for as long as the other CPU is disabled: taking no interruptions."
    );
    STAGE.set(0);
    let (sent, left) = disabled(|| {
        let sent = signal::parallel(target, waits_for_sender, 0);
        signal::pendable(target, Pendable::SWITCH);
        let left = signal::pending(target);
        STAGE.set(1);
        (sent, left)
    });
    let taken = busy_wait(LIMIT, || !signal::pending(target).contains(Pendable::SWITCH));
    let right = sent.is_ok() && left.contains(Pendable::SWITCH) && taken;
    check!(
        report,
        right,
        "pendable: a request to look for other work waits while {target} is disabled, and is then taken"
    );
}
