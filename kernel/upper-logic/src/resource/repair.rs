//! Making the table sound again, after the holder of its lock has failed.

use super::{FREE, Queue, Resources, Task};

impl Resources {
    /// Derives all else afresh from the requests. It can be cut short and run again. The caller then
    /// settles the table, and tells the dispatcher of every task's loan.
    pub fn repair(&mut self) {
        self.of_job = [0; _];
        self.tasks.fill_with(Task::default);
        self.in_queue.clear();
        self.of_task.clear();
        self.request_buckets.clear();
        self.queue_buckets.clear();
        self.unsettled.clear();
        for queue in &mut self.queues[..self.fresh_queue] {
            let Queue { resource: _, holders, waiting, next_to_tell } = queue;
            (*holders, *waiting, *next_to_tell) = Default::default();
        }

        for at in 0..self.fresh_request {
            self.requests[at].counted_as = 0;
            if self.requests[at].ticket() == 0 {
                self.in_queue.push(FREE, at);
            } else {
                self.list(at);
            }
        }
        for queue in 0..self.fresh_queue {
            if self.has_no_request(queue) {
                self.queue_buckets.push(FREE, queue);
            } else {
                self.queue_buckets.push(self.bucket(self.queues[queue].resource.words()), queue);
                self.note_if_due(queue);
            }
        }
    }
}
