//! Every path that the nucleus and the demos have had in a release. If one goes, this does not compile.
#![expect(unused_imports)]

use demos::kit::{
    LIMIT, Options, Report, Shared, busy_wait, choose_cpus, finish, go_anywhere, go_to, judge,
    judge_with_two, outcome, start, task, task_on, told, with_recovery,
};
use demos::{CATALOG, check, demo, say};
use nucleus::clock::model::{Reading, damage, mask_sync_check, replace, skew, store_clock};
use nucleus::clock::{compare, good, hardware, now, synchronise};
use nucleus::console::{Id, write};
use nucleus::cpu::fault::{check_stop, machine_check, stop};
use nucleus::cpu::{
    Cause, Detector, Failure, VaryError, await_stop, failure, force_offline, has_halted, id,
    ipl_cpu, online, orphans, physical, prefix_of, quiesce, recovery_is_automatic, sense,
    set_automatic_recovery, vary_offline, vary_online,
};
use nucleus::dispatch::{
    Ecb, Refusal, SpaceId, Task, Work, available, cancel, capacity, current_space, is_active, post,
    runs_a_program, set_affinity, sleep, spaces_in_use, wait, wait_for, wait_until, yield_now,
};
use nucleus::io::fault::{cut, hang};
use nucleus::io::{
    Allocation, Refused as _, Unavailable, allocate, is_good, mih_is_on, set_mih, started_from,
    swap, vary_device, vary_path,
};
use nucleus::job::{JobId, Refused as _, count, submit};
use nucleus::lock::{
    Held, Level, Mode, NotObtained, Released, SpinGuard, SpinLock, SuspendGuard, Tested, cms,
    contention, held, local, policy, try_cms, try_local,
};
use nucleus::operator::{Catalog, Demo, Outcome, Workload, verify_nucleus};
use nucleus::recovery::{
    Abend, Error, MAX_FRRS, Sdwa, Verdict, abend, abend_count, estae, protect,
};
use nucleus::signal::{Pendable, Routine, Unanswered, direct, parallel, pendable, pending, serial};
use nucleus::storage::vary::{
    Refused as _, Standing, frames_in_use, stretches, vary_offline as _, vary_online as _,
};
use nucleus::storage::{
    Domain, NoStorage, Paging, Unfit, Usage, installed, paging, real_area, resident, usage,
    with_block,
};
use nucleus::trace::{Entry, Event, capacity as _, position, set_fast_paths, since};
use nucleus::{disabled, ipl, wto};
