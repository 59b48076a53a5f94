//! Signals between CPUs, as arrows from their sending to their interruptions.

use super::Builder;
use crate::debugger::timeline::{Arrow, Kind};
use logic::cpus::{Cpu, CpuSet};
use logic::trace::Entry;

const CLOCK_COMPARATOR: u64 = 0x1004;
const CPU_TIMER: u64 = 0x1005;
const MALFUNCTION_ALERT: u64 = 0x1200;
const EMERGENCY_SIGNAL: u64 = 0x1201;
const EXTERNAL_CALL: u64 = 0x1202;
const SENSE: u64 = 1;

impl Builder<'_> {
    pub(super) fn signal(&mut self, from: Cpu, to: Cpu, order: u64) {
        let label = format!("SIGP {} from {from} to {to}", order_name(order));
        if order == SENSE || from == to {
            // There are many of these, and as arrows they would hide the others.
            self.open(Kind::Interruption, from, "", label);
            return;
        }
        let code = [(2, EXTERNAL_CALL), (3, EMERGENCY_SIGNAL)].into_iter().find(|c| c.0 == order);
        let arrow = self.timeline.arrows.len();
        self.lanes[to.index()].signals.extend(code.map(|(_, code)| (code, arrow)));
        let from = from.address();
        let to = to.address();
        let sent = self.now;
        self.timeline.arrows.push(Arrow { from, to, sent, taken: sent, label });
    }

    pub(super) fn external(&mut self, entry: &Entry, code: u64, source: u64) {
        let cpu = entry.physical;
        let detail = format!("{cpu} takes an external interruption: {}", external_name(code));
        self.open(Kind::Interruption, cpu, "", detail);
        self.end_arrows(cpu, code, source);
        match code {
            MALFUNCTION_ALERT => self.alert(cpu),
            // Its routine wakes nobody, and a spin may have let it into another handler.
            EMERGENCY_SIGNAL => {}
            CLOCK_COMPARATOR | CPU_TIMER => self.interrupt(entry, "the timer"),
            _ => self.interrupt(entry, "an external interruption"),
        }
    }

    /// Hercules does not say whose malfunction alert it is, so the arrow is from the latest death.
    fn alert(&mut self, cpu: Cpu) {
        let death_of = |peer: Cpu| Some((self.lanes[peer.index()].died?, peer));
        let deaths = CpuSet::ALL.without(cpu).iter().filter_map(death_of);
        let Some((sent, dead)) = deaths.max_by_key(|&(time, _)| time) else { return };
        let label = format!("Malfunction alert from {dead} to {cpu}");
        let arrow = Arrow { from: dead.address(), to: cpu.address(), sent, taken: self.now, label };
        self.timeline.arrows.push(arrow);
    }

    /// Ends the arrows that were waiting for `cpu` to take this interruption.
    fn end_arrows(&mut self, cpu: Cpu, code: u64, source: u64) {
        let now = self.now;
        let arrows = &mut self.timeline.arrows;
        self.lanes[cpu.index()].signals.retain(|&(awaited, arrow)| {
            // A CPU has room for one external call, and for an emergency signal from each peer.
            let is_it = awaited == code
                && (code == EXTERNAL_CALL || u64::from(arrows[arrow].from) == source);
            if is_it {
                arrows[arrow].taken = now;
            }
            !is_it
        });
    }

    /// A CPU runs the routine of an immediate signal. If it is spinning, its window let that in.
    pub(super) fn answer(&mut self, entry: &Entry, sender: Cpu) {
        self.open(Kind::Interruption, entry.physical, "", entry.to_string());
        // A spinner may find the request in storage before the interruption reaches it.
        self.end_arrows(entry.physical, EMERGENCY_SIGNAL, sender.address().into());
        self.highlight_answer(entry, sender);
    }
}

fn order_name(order: u64) -> String {
    let name = match order {
        SENSE => "sense",
        2 => "external call",
        3 => "emergency signal",
        4 => "start",
        5 => "stop",
        6 => "restart",
        9 => "stop and store status",
        11 => "initial CPU reset",
        12 => "CPU reset",
        13 => "set prefix",
        14 => "store status at address",
        _ => return format!("order {order:02X}"),
    };
    name.to_owned()
}

fn external_name(code: u64) -> String {
    let name = match code {
        CLOCK_COMPARATOR => "clock comparator",
        CPU_TIMER => "CPU timer",
        MALFUNCTION_ALERT => "malfunction alert",
        EMERGENCY_SIGNAL => "emergency signal",
        EXTERNAL_CALL => "external call",
        0x2401 => "service signal",
        _ => return format!("code {code:04X}"),
    };
    name.to_owned()
}
