//! Sharing a list of things to do among threads, each of which has a machine of its own.

use anyhow::Result;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

/// Gives out each item of a list once.
pub struct Queue<'a, T> {
    items: &'a [T],
    next: AtomicUsize,
}

impl<'a, T> Queue<'a, T> {
    pub fn take(&self) -> Option<&'a T> {
        self.items.get(self.next.fetch_add(1, Relaxed))
    }
}

/// Runs `work` in up to so many threads, which take `items` from one queue. An error in one
/// empties the queue, so that the others end too.
pub fn share<T: Sync>(
    workers: usize,
    items: &[T],
    work: impl Fn(&Queue<T>) -> Result<()> + Sync,
) -> Result<()> {
    let queue = Queue { items, next: AtomicUsize::new(0) };
    let worker = || work(&queue).inspect_err(|_| queue.next.store(items.len(), Relaxed));
    thread::scope(|scope| {
        let threads: Vec<_> = (0..workers.min(items.len())).map(|_| scope.spawn(worker)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
    })
}
