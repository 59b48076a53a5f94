//! Getting the attention of all a job's tasks.

use logic::dispatch::Queues;
use logic::name::Name;
use supervisor::dispatch::{self, visit_units, with_queues};

/// Gives a job a new priority, and interrupts each of its tasks, which then sees that the job is ending.
#[inline(never)] // so that a test can make a CPU fail just before it
pub fn alert_job(job: Name, priority: u8) {
    let mut alert = |queues: &mut Queues, id| {
        if queues.belongs_to(id, job) {
            queues.set_priority_of(id, priority);
            queues.alert(id);
        }
    };
    // The caller comes first, or the tasks that it has raised could keep it from the rest.
    if let Some(caller) = dispatch::current() {
        with_queues(|queues| alert(queues, caller.id()));
    }
    visit_units(&mut alert);
}
