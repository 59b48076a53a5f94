//! The VERIFY command: checks that every structure of the kernel is whole.

use super::Catalog;
use super::display::spin_lock_held;
use crate::lock::{self, Level};
use crate::signal::ANSWER_TIME;
use crate::{console, cpu, dispatch, sqa, wto};
use logic::cpus::CpuSet;
use logic::dispatch::{Census, State};
use logic::message::ReturnCode;

/// A check of some structures. Its error says what is wrong with them.
pub type Check = fn() -> Result<(), &'static str>;

/// The command. `upper_layers` checks what lies above the supervisor, and `summarise` tells of it.
pub fn verify(catalog: &Catalog, upper_layers: Check, summarise: fn()) -> ReturnCode {
    let kernel = check_kernel(upper_layers);
    match kernel {
        Ok(Census { free, ready, running, waiting, ended }) => {
            let blocks = sqa::usage().blocks;
            let online = cpu::online();
            wto!(VerifyDetail, "queues, locks and pools are whole; online: {online}");
            wto!(
                VerifyDetail,
                "units: {running} running, {ready} ready, {waiting} waiting, {ended} ended, {free} free; \
                 SQA blocks in use: {blocks}"
            );
            summarise();
        }
        Err(fault) => wto!(VerifyDetail, "{fault}"),
    }
    let faulty_jobs = catalog.workloads.iter().filter(|job| !(job.verify)()).count();
    let sound = kernel.is_ok() && faulty_jobs == 0;
    wto!(VerifyResult, "VERIFY {}", if sound { "OK" } else { "FAILED" });
    if sound { ReturnCode::Ok } else { ReturnCode::Failed }
}

/// Walks every queue, lock and pool, once any recovery under way has ended. Returns how many units
/// are in each state.
pub fn check_kernel(upper_layers: Check) -> Result<Census, &'static str> {
    if !dispatch::wait_until(ANSWER_TIME, || cpu::orphans().is_empty()) {
        return Err("the recovery of a failed CPU has not ended");
    }
    let retired: CpuSet = CpuSet::ALL.iter().filter(|&cpu| cpu::has_retired(cpu)).collect();
    for cpu in retired.iter() {
        let holds = Level::ALL.into_iter().any(|level| spin_lock_held(cpu, level).is_some());
        if holds
            || !cpu::inspect_psa(cpu, |psa| psa.held()).is_empty()
            || dispatch::current_on(cpu).is_some()
        {
            return Err("a CPU that has retired still has a lock or a unit of work");
        }
    }
    upper_layers()?;
    sqa::verify()?;
    console::verify()?;
    dispatch::with_queues(|queues| {
        let stranded =
            |id| matches!(queues.unit(id).state(), State::Running(cpu) if retired.contains(cpu));
        let mut holders = lock::LOCAL.iter().chain([&lock::CMS]).filter_map(|word| word.holder());
        if queues.ids().any(stranded) || !queues.available().and(retired).is_empty() {
            Err("the dispatcher still counts on a CPU that has retired")
        } else if holders.any(|id| !queues.unit(id).is_active()) {
            Err("a suspend lock is held by a unit that has ended")
        } else {
            queues.verify()
        }
    })
}
