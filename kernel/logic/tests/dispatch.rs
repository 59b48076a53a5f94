//! The dispatcher's queues.

mod common;

use proptest::prelude::*;
use vs2mp_logic::abend::Abend;
use vs2mp_logic::cpus::{Cpu, CpuSet};
use vs2mp_logic::dispatch::*;
use vs2mp_logic::ecb::Ecb;
use vs2mp_logic::lock::SuspendWord;
use vs2mp_logic::name::Name;

const JOB: Name = Name::new("JOB");

fn cpu(n: u16) -> Cpu {
    Cpu::new(n).unwrap()
}

fn machine(cpus: u16) -> Queues {
    let mut queues = Queues::new();
    (0..cpus).for_each(|n| queues.add_cpu(cpu(n)));
    queues
}

fn spec(kind: Kind, priority: u8, affinity: CpuSet) -> Spec {
    Spec {
        name: JOB,
        kind,
        placement: Placement::New(Space { job: JOB, priority }),
        affinity,
        joinable: true,
    }
}

fn add(queues: &mut Queues, kind: Kind, priority: u8, affinity: CpuSet) -> UnitId {
    queues.create(None, &spec(kind, priority, affinity), |_, _| ()).unwrap()
}

#[test]
fn global_srbs_come_first_then_each_space_with_its_srbs_ahead() {
    let mut queues = machine(1);
    let order = [
        (Kind::Task, 1),
        (Kind::LocalSrb, 1),
        (Kind::Task, 14),
        (Kind::LocalSrb, 14),
        (Kind::GlobalSrb, 0),
    ];
    let units = order.map(|(kind, priority)| add(&mut queues, kind, priority, CpuSet::ALL));
    for &unit in units.iter().rev() {
        assert_eq!(queues.pick(cpu(0)), Some(unit));
        queues.leave(unit, Request::Exit(Ok(())));
    }
    assert_eq!(queues.pick(cpu(0)), None);
}

#[test]
fn new_work_calls_an_idle_cpu_or_else_the_least_busy() {
    let mut queues = machine(2);
    for (priority, called) in [(5, 0), (3, 1), (9, 1)] {
        let unit = add(&mut queues, Kind::Task, priority, CpuSet::ALL);
        assert_eq!(queues.take_signals(), CpuSet::only(cpu(called)));
        if priority != 9 {
            assert_eq!(queues.pick(cpu(called)), Some(unit));
        }
    }
    add(&mut queues, Kind::Task, 5, CpuSet::ALL);
    assert_eq!(queues.take_signals(), CpuSet::NONE);
}

#[test]
fn an_equal_preempts_only_at_the_end_of_a_slice_and_nothing_preempts_an_srb() {
    for kind in [Kind::Task, Kind::LocalSrb] {
        let mut queues = machine(1);
        let running = add(&mut queues, kind, 5, CpuSet::ALL);
        queues.pick(cpu(0));
        add(&mut queues, kind, 5, CpuSet::ALL);
        assert!(!queues.should_preempt(cpu(0), running, false));
        assert_eq!(queues.should_preempt(cpu(0), running, true), kind == Kind::Task);
        add(&mut queues, Kind::Task, 6, CpuSet::ALL);
        assert_eq!(queues.should_preempt(cpu(0), running, false), kind == Kind::Task);
    }
}

#[test]
fn bound_work_blocks_a_withdrawal_and_abends_after_a_failure() {
    let mut queues = machine(2);
    let bound = add(&mut queues, Kind::Task, 5, CpuSet::only(cpu(1)));
    assert_eq!(queues.pick(cpu(0)), None);
    assert_eq!(queues.withdraw_cpu(cpu(1)), Err(Refusal::Bound(JOB)));
    assert_eq!(queues.pick(cpu(1)), Some(bound));
    queues.remove_cpu(cpu(1), CpuSet::only(cpu(0)));
    assert_eq!(queues.pick(cpu(0)), Some(bound));
    assert_eq!(queues.unit(bound).abend, Some(Abend::NO_CPU));
    assert_eq!(queues.withdraw_cpu(cpu(0)), Err(Refusal::LastCpu));
}

#[test]
fn repair_makes_good_a_post_whose_cpu_died_before_the_wake_up() {
    let (mut queues, ecb) = (machine(1), Ecb::new());
    let waiter = add(&mut queues, Kind::Task, 5, CpuSet::ALL);
    queues.pick(cpu(0));
    queues.leave(waiter, Request::Wait { ecb: &ecb, until: None });
    assert_eq!(ecb.mark_posted(0), Some(waiter));
    assert_eq!(queues.pick(cpu(0)), None);
    queues.repair();
    assert_eq!(queues.pick(cpu(0)), Some(waiter));
}

/// A poster that runs on CPU 0, and its sibling, which awaits a notification. CPU 1 has `other` work, or none.
fn siblings(other: bool) -> (Queues, UnitId) {
    let mut queues = machine(2);
    let sibling = add(&mut queues, Kind::Task, 5, CpuSet::ALL);
    queues.pick(cpu(0));
    queues.leave(sibling, Request::AwaitNotification { until: None });
    for n in 0..=u16::from(other) {
        add(&mut queues, Kind::Task, 5, CpuSet::only(cpu(n)));
    }
    [0, 1].into_iter().for_each(|n| _ = queues.pick(cpu(n)));
    queues.take_signals();
    (queues, sibling)
}

#[test]
fn a_partner_is_kept_only_while_no_other_cpu_has_time_for_it() {
    let (mut queues, sibling) = siblings(false);
    assert!(!queues.take_as_partner(cpu(0), sibling));

    let (mut queues, sibling) = siblings(true);
    assert!(queues.take_as_partner(cpu(0), sibling));
    assert_eq!(queues.verify().map(|census| census.running), Ok(3));
    queues.leave(UnitId::from_bits(2), Request::Exit(Ok(())));
    assert_eq!(queues.pick(cpu(1)), None);
    assert_eq!(queues.take_signals(), CpuSet::only(cpu(0)));
    queues.give_back_partner(cpu(0), sibling, true);
    assert_eq!(queues.take_signals(), CpuSet::only(cpu(1)));
    assert_eq!(queues.pick(cpu(1)), Some(sibling));
}

#[test]
fn a_partner_misses_no_notification_and_outlives_its_cpu() {
    let (mut queues, sibling) = siblings(true);
    assert!(queues.take_as_partner(cpu(0), sibling));
    queues.notify(sibling);
    assert_eq!(queues.take_signals(), CpuSet::only(cpu(0)));
    queues.give_back_partner(cpu(0), sibling, false);
    assert_eq!(queues.unit(sibling).state(), State::Ready);

    let (mut queues, sibling) = siblings(true);
    assert!(queues.take_as_partner(cpu(0), sibling));
    queues.recall(cpu(0), Some(UnitId::from_bits(1)));
    assert_eq!(queues.unit(sibling).state(), State::Ready);
    assert_eq!(queues.verify().map(|census| census.running), Ok(2));
}

#[test]
fn repair_makes_good_a_notification_for_a_task_that_has_yet_to_wait() {
    let mut queues = machine(1);
    let task = add(&mut queues, Kind::Task, 5, CpuSet::ALL);
    queues.pick(cpu(0));
    queues.repair();
    queues.leave(task, Request::AwaitNotification { until: None });
    assert_eq!(queues.pick(cpu(0)), Some(task));
}

#[test]
fn work_is_given_only_a_slot_that_has_a_stack() {
    let mut queues = machine(1);
    queues.start_without_stacks();
    let task = spec(Kind::Task, 5, CpuSet::ALL);
    assert_eq!(queues.create(None, &task, |_, _| ()), Err(Refusal::TooManyUnits));

    (0..3).for_each(|n| queues.add_stack(UnitId::from_bits(n)));
    let taken = queues.remove_spare_stack(2).unwrap();
    assert_eq!(queues.remove_spare_stack(2), None);
    queues.repair();
    assert!(queues.verify().is_ok());
    assert_eq!(queues.ids_without_stack().next(), Some(taken));
    for _ in 0..2 {
        assert_ne!(queues.create(None, &task, |_, _| ()).unwrap(), taken);
    }
    assert_eq!(queues.create(None, &task, |_, _| ()), Err(Refusal::TooManyUnits));
}

proptest! {
    #![proptest_config(common::seeded(200))]

    #[test]
    fn the_queues_stay_whole_and_leak_nothing(steps in prop::collection::vec((0..13u8, 0..3u16, any::<u8>()), 0..150)) {
        let (mut queues, mut running) = (machine(3), [None; 3]);
        let (ecbs, lock) = ([const { Ecb::new() }; 4], SuspendWord::new());
        for (step, n, any) in steps {
            let (here, ecb) = (cpu(n), &ecbs[usize::from(any % 4)]);
            let current: &mut Option<UnitId> = &mut running[usize::from(n)];
            let request = match step {
                0..=2 => {
                    let kind = [Kind::Task, Kind::LocalSrb, Kind::GlobalSrb][usize::from(step)];
                    let _ = queues.create(*current, &spec(kind, any % 16, CpuSet(any | 1)), |_, _| ());
                    None
                }
                3 => Some(Request::Yield),
                4 => Some(Request::Sleep { until: any.into() }),
                5 => Some(Request::Wait { ecb, until: (any > 127).then_some(any.into()) }),
                6 if lock.holder() == *current => {
                    if let Some(holder) = *current && lock.release() {
                        queues.wake_suspended(&lock, holder);
                    }
                    None
                }
                6 => current.filter(|&id| !lock.try_obtain(id)).map(|_| Request::Suspend(&lock)),
                7 | 8 => (lock.holder() != *current).then_some(Request::Exit(Ok(()))),
                9 => {
                    ecb.mark_posted(0).into_iter().for_each(|waiter| queues.wake(waiter));
                    ecb.clear();
                    None
                }
                10 => {
                    while queues.next_deadline().is_some_and(|next| next <= any.into()) {
                        queues.expire(any.into());
                    }
                    let is_overdue = |id| queues.unit(id).state() == State::Waiting && queues.unit(id).deadline.is_some_and(|it| it <= any.into());
                    prop_assert!(!queues.ids().any(is_overdue));
                    None
                }
                11 => {
                    queues.cancel(JOB);
                    None
                }
                _ => {
                    *current = None;
                    queues.recall(here, None);
                    None
                }
            };
            if let Some(request) = request && let Some(id) = current.take() {
                queues.leave(id, request);
            }
            if current.is_none() {
                *current = queues.pick(here);
                let is_missed = |id| queues.unit(id).state() == State::Ready && queues.unit(id).affinity.contains(here);
                prop_assert!(current.is_some() || !queues.ids().any(is_missed));
                prop_assert!(current.is_none_or(|id| queues.unit(id).affinity.contains(here)));
            }
            prop_assert_eq!(queues.verify().map(|census| census.running), Ok(running.iter().flatten().count()));
        }
        (0..3).for_each(|n| queues.recall(cpu(n), None));
        while let Some(id) = queues.pick(cpu(0)) {
            queues.leave(id, Request::Exit(Ok(())));
        }
        prop_assert_eq!(queues.verify(), Ok(Census { free: MAX_UNITS, ..Census::default() }));
    }
}
