//! A device's queue of requests.

use logic::dispatch::UnitId;
use std::cell::RefCell;
use vs2mp_upper_logic::disk::BLOCK;
use vs2mp_upper_logic::io::{Cell, Operation, Queue, Request};

#[test]
fn withdrawing_all_wakes_each_waiter_and_keeps_its_request() {
    let mut cells = [const { Cell::free() }; 3];
    let mut queue = Queue(&mut cells);
    let tasks = [0, 7].map(UnitId::from_bits);
    let requests =
        [1, 2].map(|serial| Request { serial, operation: Operation::Write { block: 5 } });
    for (task, request) in tasks.into_iter().zip(requests) {
        assert!(queue.submit(task, request, &[1; BLOCK]));
    }

    let woken = RefCell::new(Vec::new());
    queue.withdraw_all(|task| woken.borrow_mut().push(task));
    assert_eq!(woken.into_inner(), tasks);

    for request in requests {
        assert_eq!(queue.oldest(), Some(request));
        assert_eq!(queue.finish(request, Ok(())), None);
    }
}
