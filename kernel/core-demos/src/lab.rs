//! Borrowing a CPU from the system, to give it orders that the kernel would not survive.

use crate::kit::{LIMIT, Report, go_anywhere, told};
use crate::{check, say};
use logic::cpus::Cpu;
use supervisor::{cpu, dispatch, signal, vary_cpu};
use zarch::lowcore::PrefixArea;
use zarch::probe::Probe;
use zarch::sigp::{Order, Reply, Status, StatusArea};

/// The prefix area that the borrowed CPU is given, and a place for it to store its registers.
static AREA: PrefixArea = PrefixArea::zeroed();
static STATUS: StatusArea = StatusArea::zeroed();

/// Proves that a CPU is offline, so that orders to it cannot harm the kernel.
pub struct Lab(Cpu);

/// Varies `subject` offline, runs the experiment, and varies it online again.
pub fn borrow(report: &mut Report, subject: Cpu, experiment: impl FnOnce(&mut Report, &Lab)) {
    go_anywhere();
    if let Err(why) = vary_cpu::offline(subject) {
        check!(report, false, "{subject} cannot be borrowed: {why}");
        return;
    }
    say!(
        "{subject} is varied offline: taken out of use. It is given a probe, a small program that marks register 7 and then counts for ever."
    );
    experiment(report, &Lab(subject));
    let back = vary_cpu::online(subject);
    check!(report, back.is_ok(), "{subject} is varied online again: {}", told(&back));
}

impl Lab {
    /// The address of the lab's prefix area.
    pub fn prefix(&self) -> usize {
        AREA.address()
    }

    /// Gives an order. The only addresses that it can be given are the lab's own.
    pub fn order(&self, order: Order) -> Reply {
        let parameter = match order {
            Order::SetPrefix => AREA.address(),
            Order::StoreStatusAtAddress => STATUS.as_ptr().addr(),
            Order::SetArchitecture => 1,
            _ => 0,
        };
        // SAFETY: a `Lab` exists only while its CPU is offline. So that CPU can run only the probe,
        // or be turned away with wait code A27. Setting the architecture that is in force changes
        // nothing.
        unsafe { signal::direct(self.0, order, parameter) }
    }

    /// Gives an order that stops the CPU, and waits until it has.
    pub fn stop_by(&self, order: Order) -> Reply {
        let reply = self.order(order);
        cpu::await_stop(self.0);
        reply
    }

    /// Resets the CPU, and readies the probe in the lab's prefix area. A probe that is `listening`
    /// takes external interruptions, and so signals.
    pub fn prepare(&self, listening: bool) -> Probe {
        self.stop_by(Order::InitialCpuReset);
        // SAFETY: only the borrowed CPU ever has this prefix, and the reset has just stopped it.
        unsafe { Probe::prepare(&AREA, listening) }
    }

    /// Starts the probe, and tells whether it runs.
    pub fn launch(&self, probe: Probe) -> bool {
        self.order(Order::SetPrefix);
        self.order(Order::Restart);
        counts(probe)
    }

    /// Has the stopped CPU store its registers. Returns the reply to that order, and the registers.
    pub fn status(&self) -> (Reply, Status) {
        (self.order(Order::StoreStatusAtAddress), STATUS.read())
    }
}

/// Waits for the probe's count to rise, and tells whether it did. That shows that its CPU runs.
pub fn counts(probe: Probe) -> bool {
    let before = probe.count();
    dispatch::wait_until(LIMIT, || probe.count() > before)
}
