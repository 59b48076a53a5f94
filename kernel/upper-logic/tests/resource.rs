//! ENQ and DEQ: who is granted what, who is lent which priority, and who is deadlocked.

#[path = "../../logic/tests/common/mod.rs"]
mod common;

use logic::dispatch::UnitId;
use proptest::prelude::*;
use vs2mp_upper_logic::resource::{
    Asker, Refusal, Reserve, Resource, Resources, Search, Settled, Terms,
};

const TASKS: usize = 6;
/// No change to a table of so few tasks takes as many steps to settle.
const MOST_STEPS: usize = 500;

struct Leak;

impl Reserve for Leak {
    fn reserve<T: Default>(count: usize) -> &'static mut [T] {
        std::iter::repeat_with(T::default).take(count).collect::<Vec<_>>().leak()
    }
}

fn unit(task: usize) -> UnitId {
    UnitId::from_bits(task as u32)
}

fn resource(name: usize) -> Resource {
    let mut resource = Resource { scope: 0, length: 8, name: [0; _] };
    resource.name[..8].copy_from_slice(&name.to_be_bytes());
    resource
}

fn ask(
    table: &mut Resources,
    task: usize,
    priority: u8,
    name: usize,
    is_shared: bool,
) -> Result<(), Refusal> {
    let asker = Asker { task: unit(task), priority, job: 1, job_index: (task % 2) as u8 };
    table.request(asker, resource(name), Terms { is_shared, may_wait: true })
}

fn settle(table: &mut Resources) -> Vec<Settled> {
    let steps: Vec<_> = std::iter::from_fn(|| table.settle_one()).take(MOST_STEPS).collect();
    assert!(steps.len() < MOST_STEPS, "it does not settle");
    steps
}

fn is_deadlocked(table: &Resources, task: usize) -> bool {
    let mut search = Search::from(unit(task), table);
    std::iter::repeat_with(|| search.step(table)).flatten().next().unwrap()
}

/// The same requests, in a plain list, oldest first: each a task, a name, and whether it is shared.
#[derive(Default)]
struct Model(Vec<(usize, usize, bool)>);

impl Model {
    fn holders(&self, name: usize) -> Vec<usize> {
        let queue = || self.0.iter().filter(|request| request.1 == name);
        let sharers = queue().take_while(|request| request.2).count();
        queue().take(sharers.max(1)).map(|request| request.0).collect()
    }

    fn awaited_by(&self, task: usize) -> Option<usize> {
        let mut names = self.0.iter().filter(|request| request.0 == task).map(|request| request.1);
        names.find(|&name| !self.holders(name).contains(&task))
    }

    /// For each task, whether it waits for each, directly or through others.
    fn waits_for(&self) -> [[bool; TASKS]; TASKS] {
        let mut waits: [[bool; TASKS]; TASKS] = std::array::from_fn(|waiter| {
            let holders =
                self.awaited_by(waiter).map(|name| self.holders(name)).unwrap_or_default();
            std::array::from_fn(|holder| holders.contains(&holder))
        });
        for between in 0..TASKS {
            for pair in 0..TASKS * TASKS {
                let (from, to) = (pair / TASKS, pair % TASKS);
                waits[from][to] |= waits[from][between] && waits[between][to];
            }
        }
        waits
    }
}

/// A task, a name, whether it is to be shared, and a number for whatever else is to be chosen.
fn changes() -> impl Strategy<Value = Vec<(usize, usize, bool, usize)>> {
    prop::collection::vec((0..TASKS, 0..4usize, any::<bool>(), 0..5usize), 0..60)
}

proptest! {
    #![proptest_config(common::seeded(2000))]

    #[test]
    fn grants_loans_and_deadlocks_are_those_of_a_plain_list(own in prop::array::uniform6(1..=9u8), changes in changes()) {
        let (mut table, mut model) = (Resources::new::<Leak>(TASKS, 7), Model::default());
        for (task, name, is_shared, choice) in changes {
            let were_waiting: Vec<_> = (0..TASKS).filter(|&other| other != task && model.awaited_by(other).is_some()).collect();
            if table.release(unit(task), &resource(name)) {
                model.0.retain(|request| (request.0, request.1) != (task, name));
            } else if !table.is_waiting(unit(task)) {
                ask(&mut table, task, own[task], name, is_shared).unwrap();
                model.0.push((task, name, is_shared));
            }
            if choice == 0 {
                table.repair();
            }
            let steps = settle(&mut table);

            let waits_for = model.waits_for();
            let has_a_cycle = (0..TASKS).any(|task| waits_for[task][task]);
            for (task, awaits) in waits_for.iter().enumerate() {
                let awaited = model.awaited_by(task);
                prop_assert_eq!(table.wait_of(unit(task)).map(|wait| (wait.resource, wait.holders)), awaited.map(|name| (resource(name), model.holders(name).len())));
                prop_assert_eq!(steps.contains(&Settled::Granted(unit(task))), were_waiting.contains(&task) && awaited.is_none());
                prop_assert_eq!(is_deadlocked(&table, task), awaits[task]);
                let lenders = (0..TASKS).filter(|&other| waits_for[other][task]);
                let (loan, deserved) = (table.loan(unit(task)), lenders.map(|other| own[other]).max().unwrap_or(0));
                prop_assert!(loan == deserved || has_a_cycle && loan > deserved, "{} for {}", loan, deserved);
            }
        }
    }

    /// Other CPUs may change the table between any two steps.
    #[test]
    fn it_settles_although_it_was_changed_meanwhile(own in prop::array::uniform6(1..=9u8), changes in changes()) {
        let mut table = Resources::new::<Leak>(TASKS, 7);
        for (task, name, is_shared, steps) in changes {
            if !table.release(unit(task), &resource(name)) && !table.is_waiting(unit(task)) {
                ask(&mut table, task, own[task], name, is_shared).unwrap();
            }
            (0..steps / 2).for_each(|_| _ = table.settle_one());
        }
        settle(&mut table);
        let view = |table: &Resources| -> Vec<_> { (0..TASKS).map(|task| (table.wait_of(unit(task)).map(|wait| wait.resource), table.loan(unit(task)))).collect() };
        let found = view(&table);
        table.repair();
        settle(&mut table);
        if !(0..TASKS).any(|task| is_deadlocked(&table, task)) {
            prop_assert_eq!(found, view(&table));
        }
    }
}

#[test]
fn a_loan_that_is_taken_back_does_not_circle_in_a_deadlock() {
    for steps in 0..12 {
        let mut table = Resources::new::<Leak>(TASKS, 7);
        (0..5).for_each(|task| ask(&mut table, task, 1, task, false).unwrap());
        (0..5).for_each(|task| ask(&mut table, task, 1, (task + 1) % 5, false).unwrap());
        settle(&mut table);
        ask(&mut table, 5, 9, 0, false).unwrap();
        (0..steps).for_each(|_| _ = table.settle_one());
        table.withdraw(unit(5));
        settle(&mut table);
    }
}

/// The search has seen that 0 waits for 1. Then 1 releases that, and waits for something of 0's.
#[test]
fn waits_that_never_stood_together_are_no_deadlock() {
    let mut table = Resources::new::<Leak>(TASKS, 7);
    for (task, name, is_shared) in [(0, 0, false), (1, 1, true), (2, 1, true), (0, 1, false)] {
        ask(&mut table, task, 1, name, is_shared).unwrap();
    }
    settle(&mut table);
    let mut search = Search::from(unit(0), &table);
    assert_eq!([search.step(&table), search.step(&table)], [None, None]);
    table.release(unit(1), &resource(1));
    ask(&mut table, 1, 1, 0, false).unwrap();
    settle(&mut table);
    assert_eq!(std::iter::repeat_with(|| search.step(&table)).flatten().next(), Some(false));
}

#[test]
fn a_job_may_have_half_the_table_and_gets_it_back() {
    let mut table = Resources::new::<Leak>(1120, 7);
    for _ in 0..2 {
        for task in 0..2 {
            (0..2240).for_each(|name| ask(&mut table, task, 1, 2 * name + task, false).unwrap());
            assert_eq!(ask(&mut table, task, 1, 9999, false), Err(Refusal::TooMany));
            assert_eq!(ask(&mut table, task, 1, task, true), Err(Refusal::AskedAlready));
        }
        while table.release_one(unit(0)) || table.release_one(unit(1)) {}
    }
}
