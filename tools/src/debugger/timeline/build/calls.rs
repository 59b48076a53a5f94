//! System calls, by name.

use super::Builder;
use crate::debugger::timeline::Kind;
use logic::trace::Entry;
use mending::trap::{FULL_FENCE, LIGHT_FENCE};
use syscalls::s390x::Sysno;
use upper_logic::svc;

/// The SVC by which kernel code gives up its CPU.
const DISPATCHER_CALL: u8 = 255;

impl Builder<'_> {
    pub(super) fn service_call(&mut self, entry: &Entry, number: u8) {
        let task = self.units[entry.logical.index()];
        let caller = task.map_or(entry.physical.to_string(), |task| self.label(task));
        // A Linux program's numbers mean other things, and the event that says which comes next.
        let is_linux = task.is_some_and(|task| self.timeline.tasks[task].thread.is_some());
        let name = svc::name(number).filter(|_| !is_linux);
        let detail = match (number, name) {
            (DISPATCHER_CALL, _) => format!("{caller} calls the dispatcher"),
            (LIGHT_FENCE | FULL_FENCE, _) => format!("{caller} has the kernel carry out a fence"),
            (_, Some(name)) => format!("{caller} calls {name}"),
            (_, None) => format!("{caller} executes SVC {number}"),
        };
        let span = self.open(Kind::Interruption, entry.physical, "", detail);
        self.causes[entry.logical.index()] = None;
        if let Some(task) = task.filter(|_| number != DISPATCHER_CALL) {
            self.states[task].call = name.map(String::from);
            self.last_calls.insert(task, span);
        }
    }

    pub(super) fn linux_call(&mut self, task: usize, number: u64) {
        let call = usize::try_from(number).ok().and_then(Sysno::new);
        let name = call.map_or(format!("Linux call {number}"), |call| call.name().to_owned());
        if let Some(span) = self.last_calls.remove(&task) {
            self.timeline.spans[span].detail = format!("{} calls {name}", self.label(task));
        }
        self.states[task].call = Some(name);
    }

    /// Notes an interruption that is not a call. `cause` is what to call it if it wakes a task.
    pub(super) fn interrupt(&mut self, entry: &Entry, cause: &str) {
        self.causes[entry.logical.index()] = Some(cause.to_owned());
        // The end of a call is not recorded. So a wait after this may have nothing to do with it.
        if let Some(task) = self.units[entry.logical.index()] {
            self.states[task].call = None;
        }
    }
}
