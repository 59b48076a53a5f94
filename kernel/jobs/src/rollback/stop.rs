//! Stopping a job, so that the launcher or gdb can [look into it](upper_logic::debug).
//!
//! A stop is the middle of a checkpoint. All the tasks stand still then, and each has left its
//! registers in a snapshot. So the leader just stays there, and carries out the launcher's orders.
//!
//! Whatever those change, they change in the checkpoint itself. So no rollback takes back what the
//! user has seen or set, and none brings back a breakpoint that has been taken out.

use crate::host::stops;
use crate::orders::OrderBox;
use crate::record::{Stage, TaskRecord};
use crate::report::AbendReport;
use crate::task::{Stop, UserTask};
use crate::{link, personality};
use core::sync::atomic::Ordering::{Acquire, Release};
use logic::abend::Abend;
use logic::dispatch::UnitId;
use supervisor::dispatch;
use upper_logic::debug::{BREAKPOINT, Doing, Identity, Order, Stops, Thread};
use upper_logic::job::{COMMON, Ending};
use zarch::dat::PAGE;
use zarch::interruption::Context;

impl UserTask {
    /// For a task that is between two instructions: takes the checkpoint that is near, or waits while
    /// another task runs alone. The launcher may change its registers meanwhile.
    #[inline(never)]
    pub(crate) fn stand_still(&self, context: &mut Context) -> Result<(), Stop> {
        loop {
            self.set_place(context, 0);
            self.place.doing.set(Doing::Program);
            if self.is_checkpoint_near() {
                self.checkpoint()?
            } else {
                self.wait(None)?
            }
            if self.record.saved.is_edited() {
                self.record
                    .saved
                    .load_snapshot(self.job.checkpoints.standing().checkpoint, &self.place);
                *context = self.place.context.get();
            }
            if !self.job.stop.holds_back(self.id()) {
                return Ok(());
            }
        }
    }

    /// Has the job stop, if the instruction at `at` is one of gdb's breakpoints. Tells whether it is.
    pub(crate) fn meet_breakpoint(&self, at: u64) -> bool {
        let is_breakpoint = stops() == Stops::ForGdb
            && self.fetch_instruction(at).is_ok_and(|code| code.starts_with(&BREAKPOINT));
        if is_breakpoint {
            self.job.want_stop();
        }
        is_breakpoint
    }

    /// Shows the launcher the `failure` that this task is about to end with, if it wants to see such things.
    pub(crate) fn stop_at_failure(&self, failure: AbendReport) -> Result<(), Stop> {
        if stops() == Stops::Never || self.job.ending().is_some() {
            return Ok(());
        }
        self.place.doing.set(Doing::Failure);
        self.place.report.set(Some(failure));
        self.job.want_stop();
        let result = self.checkpoint();
        self.place.doing.set(Doing::Call);
        self.place.report.set(None);
        match result {
            Err(Stop::RolledBack) => result,
            _ => Ok(()),
        }
    }

    /// For the leader of a checkpoint that has been committed: makes any stop that is wanted, and
    /// tells whether there was one. It can be cut short and called again.
    pub(super) fn stop_if_wanted(&self) -> bool {
        let stop = &self.job.stop;
        let checkpoint = self.job.checkpoints.standing().checkpoint;
        if stop.is_wanted.load(Acquire) {
            stop.begun.store(checkpoint, Release);
            stop.is_wanted.store(false, Release);
        }
        if stop.begun.load(Acquire) != checkpoint {
            return false;
        }
        // This lasts as long as the user takes. If the launcher ends, so does the machine.
        while let Some(orders) =
            OrderBox::get().filter(|_| stop.is_stopped() && self.job.ending().is_none())
        {
            link::hurry();
            if !orders.serve(self.job.id(), |order, answer| self.obey(order, answer)) {
                dispatch::await_notification(None);
            }
        }
        if self.job.is_linux() {
            self.end_job_if_failed(checkpoint);
        }
        true
    }

    /// A failure of one thread ends a Linux program. Time has passed in the stop, so if the others
    /// went on first, one of them might end the program as if all were well.
    fn end_job_if_failed(&self, checkpoint: u64) {
        let mut abend = None;
        self.visit_job(&mut |_, id| {
            abend = abend.or(TaskRecord::of(id).saved.failure_at(checkpoint))
        });
        // A job that has used up its time is ended by whichever thread goes on.
        if let Some(abend) = abend.filter(|&abend| abend != Abend::OUT_OF_TIME) {
            self.end_job(Ending::Abended(abend));
        }
    }

    /// Carries out an `order`, and returns the length of its `answer`.
    #[inline(never)]
    fn obey(&self, order: Order<'_>, answer: &mut [u8]) -> usize {
        match order {
            Order::Describe(from) => self.describe(from, answer),
            Order::SetRegisters(bytes) => {
                Thread::parse(bytes).is_some_and(|it| self.edit(&it)).into()
            }
            Order::Fetch(address, length) => {
                self.fetch_some(address as usize, &mut answer[..length])
            }
            Order::Store(address, bytes) => {
                let is_its_own = self.is_open_to_launcher(address as usize, bytes.len());
                let is_stored =
                    is_its_own && self.space().store_aside(address as usize, bytes).is_ok();
                // The page may have had its first touch just now, which a rollback would undo.
                self.space().keep_changes();
                is_stored.into()
            }
            Order::Stop | Order::GoOn { .. } => 0, // the link has seen to those
        }
    }

    /// Whether the program may read those bytes. The others that it has are the kernel's.
    fn is_open_to_launcher(&self, address: usize, length: usize) -> bool {
        let is_readable = |address| self.space().fetch(address, &mut [0]).is_ok();
        address < COMMON - length
            && length > 0
            && is_readable(address)
            && is_readable(address + length - 1)
    }

    /// Fills `bytes` from `address` on, as far as the program could. Returns how far that is.
    fn fetch_some(&self, address: usize, bytes: &mut [u8]) -> usize {
        let mut done = 0;
        while done < bytes.len() && address <= COMMON {
            let end = bytes.len().min(done + PAGE - (address + done) % PAGE);
            // A touch would make the stack grow, so only the pages that it has are tried.
            let has_page = self.space().permission(address + done).is_some();
            if !has_page || self.space().fetch(address + done, &mut bytes[done..end]).is_err() {
                break;
            }
            done = end;
        }
        done
    }

    /// Describes the job's tasks from the unit `from` on, as far as they fit in `answer`. Returns its length.
    fn describe(&self, from: u32, answer: &mut [u8]) -> usize {
        let checkpoint = self.job.checkpoints.standing().checkpoint;
        let mut places = answer.chunks_exact_mut(Thread::BYTES);
        let mut length = 0;
        self.visit_job(&mut |_, id| {
            let saved = &TaskRecord::of(id).saved;
            let is_alive = saved.stage_at(checkpoint).is_some_and(|it| it < Stage::Decided as u8);
            if is_alive
                && id.to_bits() >= from
                && let Some(place) = places.next()
            {
                let mut thread =
                    Thread { unit: id.to_bits(), identity: self.identity_of(id), ..<_>::default() };
                saved.describe(checkpoint, &mut thread);
                place.copy_from_slice(thread.to_bytes().as_flattened());
                length += Thread::BYTES;
            }
        });
        length
    }

    fn identity_of(&self, task: UnitId) -> Identity {
        if self.job.is_linux() {
            return personality::linux().identity_of(task);
        }
        Identity { id: task.to_bits() + 1, ..<_>::default() }
    }

    /// Gives one of the job's tasks the registers of `thread`, and tells whether it could.
    fn edit(&self, thread: &Thread) -> bool {
        let checkpoint = self.job.checkpoints.standing().checkpoint;
        let mut is_done = false;
        self.visit_job(&mut |_, id| {
            is_done |=
                id.to_bits() == thread.unit && TaskRecord::of(id).saved.edit(checkpoint, thread);
        });
        is_done
    }
}
