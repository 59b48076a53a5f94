//! Puts each wait, waking and end of a unit into the trace table, while the fast paths are traced.

use super::{Tcb, with_queues};
use crate::cpu;
use crate::trace::{self, Event};
use logic::dispatch::{Change, UnitId};

/// Has the queues tell of their waits from now on, or no longer.
pub(crate) fn trace_waits(on: bool) {
    with_queues(|queues| queues.watcher = on.then_some(record));
}

fn record(id: UnitId, change: Change) {
    let key = Tcb::of(id).key();
    trace::detail(|| match change {
        Change::Waits(awaits) => Event::Wait { key, awaits },
        Change::Ends => Event::End { key },
        Change::Wakes => {
            Event::Wake { key, is_by_handler: cpu::is_on_cpu_stack(zarch::stack::pointer()) }
        }
    });
}
