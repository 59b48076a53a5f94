//! DEMO PREFIX: the three cases of the paper's Figure 5, and store status.
//!
//! Prefixing turns a CPU's *real* addresses into the *absolute* ones that all CPUs share. Real
//! addresses in the first 8K go to the CPU's own prefix area (forward). Those in its prefix area
//! go to the first 8K (reverse). All others are unchanged.

use crate::kit::{Options, Report, choose_cpus, go_to, judge};
use crate::{check, lab, part, say};
use logic::cpus::Cpu;
use supervisor::operator::Outcome;
use supervisor::{cpu, disabled};
use zarch::lowcore::{self, Lowcore};
use zarch::probe::Probe;
use zarch::sigp::{Order, Reply};

/// Where [`Lowcore::spare`] is.
const SPARE: usize = 0x1400;

pub fn run(options: Options) -> Outcome {
    let (subject, watcher) = match choose_cpus(options) {
        Ok(cpus) => cpus,
        Err(skipped) => return skipped,
    };
    judge(|report| {
        part!("Each CPU has low storage of its own");
        say!(
            "A CPU's instruction address and interruption masks are its PSW (program status word). An interruption saves that at a fixed low address."
        );
        say!(
            "So CPUs cannot share those addresses. Each has a prefix, which moves its first 8K to a place of its own: its prefix area."
        );
        say!(
            "An address is called real before that move, and absolute after it. The instruction STAP gives a CPU's number, and STPX its prefix."
        );
        if options.broken {
            say!("OFF: low addresses are sent to absolute zero, as they would be with no prefix.");
        }
        three_cases(report, [watcher, Some(subject)], options.broken);
        if watcher.is_some() {
            store_status(report, subject);
        }
    })
}

/// On `cpu`: fetches the spare doubleword of the 8K at real address `area`, first storing `value` if given.
fn access(cpu: Cpu, area: usize, value: Option<u64>) -> u64 {
    go_to(cpu);
    // SAFETY: `area` is zero or a CPU's prefix, as each caller gives, so it reaches a prefix area.
    let spare = unsafe { Lowcore::at(area) }.spare();
    if let Some(value) = value {
        spare.write(value);
    }
    spare.read()
}

/// Stores and fetches on each of `cpus`, to show forward, unchanged and reverse addresses.
fn three_cases(report: &mut Report, cpus: [Option<Cpu>; 2], broken: bool) {
    let cpus = || cpus.into_iter().flatten();
    let low = |cpu| if broken { cpu::prefix_of(cpu) } else { 0 };
    let mark = |cpu: Cpu| 0xC0 + u64::from(cpu.address());
    for cpu in cpus() {
        go_to(cpu);
        let (address, prefix) = (lowcore::cpu_address(), lowcore::prefix());
        let right = address == cpu.address() && prefix == cpu::prefix_of(cpu);
        check!(report, right, "on {cpu}, STAP gives {address} and STPX gives {prefix:X}");
    }

    say!("Forward: each CPU stores its own mark at the same real address, {SPARE:X}.");
    for cpu in cpus() {
        access(cpu, low(cpu), Some(mark(cpu)));
    }
    for cpu in cpus() {
        let found = access(cpu, low(cpu), None);
        check!(report, found == mark(cpu), "{cpu} stored {:X} and finds {found:X}", mark(cpu));
    }

    say!("Any other address is unchanged, so each CPU can look into another's prefix area.");
    for (cpu, peer) in cpus().zip(cpus().rev()).filter(|(cpu, peer)| cpu != peer) {
        let found = access(cpu, cpu::prefix_of(peer), None);
        let address = cpu::prefix_of(peer) + SPARE;
        check!(
            report,
            found == mark(peer),
            "at {address:X}, {cpu} finds {found:X}, the mark of {peer}"
        );
    }

    part!("Reaching absolute zero");
    say!(
        "Reverse: an address in a CPU's own prefix area is moved the other way, to the first 8K of absolute storage. All CPUs share that."
    );
    for writer in cpus() {
        let value = mark(writer) << 8 | 0xAB;
        access(writer, cpu::prefix_of(writer), Some(value));
        say!("{writer} stores {value:X} at {:X}.", cpu::prefix_of(writer) + SPARE);
        for reader in cpus() {
            let found = access(reader, cpu::prefix_of(reader), None);
            let own = access(reader, low(reader), None);
            let address = cpu::prefix_of(reader) + SPARE;
            let right = found == value && own == mark(reader);
            check!(
                report,
                right,
                "{reader} finds {found:X} at {address:X}, and {own:X} at {SPARE:X}"
            );
        }
    }
}

/// Stops `subject`, and reads its registers from another CPU.
fn store_status(report: &mut Report, subject: Cpu) {
    part!("Reading another CPU's registers");
    say!(
        "One CPU can give another an order. 'Store status' has it put its registers at absolute 1200, where any CPU can read them."
    );
    lab::borrow(report, subject, |report, lab| {
        let running = lab.launch(lab.prepare(true));
        let reply = lab.stop_by(Order::StopAndStoreStatus);
        let is_accepted = running && reply == Reply::Accepted;
        check!(
            report,
            is_accepted,
            "the probe runs, and its CPU is ordered to stop and store status"
        );
        let (reader, status) = disabled(|| (cpu::id(), Lowcore::absolute_zero().stored_status()));
        let (prefix, r7) = (status.prefix as usize, status.general[7]);
        let right = prefix == lab.prefix() && r7 == Probe::MARK && Probe::contains(status.psw);
        check!(
            report,
            right,
            "{reader} reads back prefix {prefix:X}, register 7 {r7:X}, PSW {}",
            status.psw
        );
    });
}
