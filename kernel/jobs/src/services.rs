//! The service calls, which Unix calls system calls. docs/services.md is their reference.
//!
//! [`serve`] hands each to the code for it. This runs in the caller's own kernel task, so a service
//! can simply wait.
//!
//! WAIT and POST are here too. They meet at an ECB (event control block), a word in the job's
//! storage. WAIT stores its task's id there and sleeps. POST stores a code there, and wakes the
//! task that the word named.

use crate::output::{self, Destination};
use crate::task::{Stop, UserTask};
use crate::{devices, question, resources, subtask};
use logic::abend::Abend;
use logic::dispatch::UnitId;
use logic::ecb::{POSTED, WAITING};
use logic::tod::MICROSECOND;
use paging::{Access, Unfit};
use supervisor::dispatch::{Tcb, problem};
use supervisor::recovery::Step;
use supervisor::{clock, cpu, dispatch};
use upper_logic::svc::{Call, Fault};
use zarch::apart;
use zarch::interruption::Context;
use zarch::key;

/// ESTAE's result when there is no routine to cancel.
const NO_ROUTINE: u64 = 4;
/// The affinity service's result when none of the CPUs asked for is online.
const NO_SUCH_CPU: u64 = u64::MAX;

/// Carries out SVC `number`, with the arguments in registers 2 to 6 of the program's `context`.
/// Leaves the result in register 2.
#[inline]
pub(crate) fn serve(task: &UserTask, number: u8, context: &mut Context) -> Result<(), Stop> {
    let [_, _, r2, r3, r4, r5, r6, ..] = context.registers;
    let space = task.job.space();
    context.registers[2] = match Call::decode(number, [r2, r3, r4, r5, r6])? {
        Call::Exit { code } => return Err(Stop::Exit(code)),
        Call::Abend(code) => return Err(code.into()),
        Call::Wait { ecb } => wait(task, ecb)?.into(),
        Call::Post { ecb, code } => post(task, ecb, code, None).map(|()| 0)?,
        Call::Getmain { length, conditional } => match space.getmain(length) {
            Ok(address) => address as u64,
            Err(_) if conditional => 0,
            Err(Unfit::VolumeFailed) => return Err(Abend::PAGING_FAILED.into()),
            Err(_) => return Err(Abend::NO_STORAGE.into()),
        },
        Call::Freemain(area) => space.freemain(area).map(|()| 0)?,
        Call::Time => clock::now(),
        Call::Stimer { microseconds } => sleep(task, microseconds).map(|()| 0)?,
        Call::Wto(text) => output::write(task, text, Destination::Output).map(|()| 0)?,
        Call::Wtor { text, reply } => question::ask(task, Some(text), reply)? as u64,
        Call::Attach { routine, ecb } => {
            if let Some(ecb) = ecb {
                clear(task, ecb)?;
            }
            subtask::attach(task, routine, ecb)?
        }
        Call::Detach { task: number } => subtask::detach(task, number).map(|()| 0)?,
        Call::Enq { name, flags } => resources::enq(task, name, flags)?,
        Call::Deq { name, flags } => resources::deq(task, name, flags)?,
        Call::Estae(Some(routine)) => task.record.push_estae(routine).map(|()| 0)?,
        Call::Estae(None) => task.record.pop_estae().map_or(NO_ROUTINE, |_| 0),
        Call::Allocate { device, conditional } => devices::allocate(task, device, conditional)?,
        Call::Free { handle } => {
            devices::allocation(handle)?.free();
            0
        }
        Call::Excp { handle, operation, area } => devices::execute(task, handle, operation, area)?,
        Call::Yield => {
            dispatch::yield_now();
            0
        }
        Call::Affinity(cpus) => match cpus.map_or(Ok(()), dispatch::set_affinity) {
            Ok(()) => affinity_result(),
            Err(_) => NO_SUCH_CPU,
        },
    };
    Ok(())
}

/// The affinity service's result: a byte with the set of online CPUs, then one with this CPU.
#[inline(always)]
pub(crate) fn affinity_result() -> u64 {
    let online = apart(usize::from(cpu::online().0)) << 8;
    (online + apart(cpu::id().index())) as u64
}

/// Applies `change` to an ECB, or another aligned word, by compare and swap (CS). Returns what it
/// held before. If there is a `step`, the same instruction marks it done.
pub(crate) fn update_word(
    task: &UserTask,
    ecb: usize,
    step: Option<Step<'_>>,
    change: &dyn Fn(u32) -> u32,
) -> Result<u32, Fault> {
    loop {
        let changed = task.job.space().reach(ecb, Access::Store, |real, key| {
            // SAFETY: `reach` keeps the page at `real` while this runs, and the callers have
            // checked that the word is aligned. The first CS changes nothing. It reads the word, and
            // as it is under the job's key it proves that the job may store there.
            unsafe {
                let word = key::compare_and_swap(key, real, 0, 0);
                let found = match step {
                    Some(step) => step.swap_in_page(real, word, change(word)),
                    None => key::compare_and_swap(key, real, word, change(word)),
                };
                (found == word).then_some(word)
            }
        })?;
        if let Some(word) = changed {
            return Ok(word);
        }
        // Another task of the job has stored there between the two swaps. It can keep this task
        // here only as long as it runs itself.
    }
}

/// The task that `word` names, if that task is indeed waiting on the ECB at address `ecb` in this
/// address space. The word alone proves nothing, as the program may have put anything there.
fn waiter(ecb: usize, word: u32) -> Option<UnitId> {
    let unit = UnitId::from_bits(word);
    if word & WAITING == 0 {
        return None;
    }
    let is_waiting_here = problem::own().shares_awaited(&Tcb::find(unit)?.problem, ecb);
    is_waiting_here.then_some(unit)
}

/// WAIT. Sleeps until the ECB is posted, and returns the code. One task at a time may wait on it.
fn wait(task: &UserTask, ecb: usize) -> Result<u32, Stop> {
    let is_anothers = |word| waiter(ecb, word).is_some_and(|unit| unit != task.unit.id);
    problem::own().set_awaited(Some(ecb));
    loop {
        let mine = WAITING | task.unit.id.to_bits();
        let arm = |word| if word & POSTED != 0 || is_anothers(word) { word } else { mine };
        let word = update_word(task, ecb, None, &arm)?;
        if word & POSTED != 0 {
            problem::own().set_awaited(None);
            return Ok(word % POSTED);
        }
        if is_anothers(word) {
            return Err(Fault::at(Abend::SECOND_WAITER, ecb).into());
        }
        task.may_go_on()?;
        dispatch::await_notification(None);
    }
}

/// POST. Stores `code` in the ECB, and wakes the task that waits on it. If there is a `step`, the
/// instruction that stores the code also marks it done.
pub(crate) fn post(
    task: &UserTask,
    ecb: usize,
    code: u32,
    step: Option<Step<'_>>,
) -> Result<(), Fault> {
    let word = update_word(task, ecb, step, &|_| POSTED | code)?;
    // If this CPU dies first, its recovery wakes every task.
    if let Some(unit) = waiter(ecb, word) {
        dispatch::notify(unit);
    }
    Ok(())
}

/// Makes an ECB ready for a post. A task that waits on it already stays named there.
fn clear(task: &UserTask, ecb: usize) -> Result<(), Fault> {
    let keep_waiter = |word| if waiter(ecb, word).is_some() { word } else { 0 };
    update_word(task, ecb, None, &keep_waiter).map(drop)
}

/// STIMER (set timer). Sleeps for that long, unless the task is told to end.
fn sleep(task: &UserTask, microseconds: u64) -> Result<(), Stop> {
    let length = microseconds.saturating_mul(MICROSECOND);
    task.sleep_until(clock::monotonic().saturating_add(length))
}
