//! The storage that a read fills, or a write takes its bytes from.

use crate::errno::{Answer, EINVAL, Failure};
use crate::user;
use jobs::{Memo, UserTask};
use upper_logic::svc::Area;

/// The most parts that one call may name.
const MOST_PARTS: u64 = 1024;

#[derive(Clone, Copy)]
pub enum Parts {
    /// An address and a length.
    One(u64, u64),
    /// The address of a table of those, and how many it has.
    Table(u64, u64),
}

impl Parts {
    fn count(self) -> Answer {
        match self {
            Self::One(..) => Ok(1),
            Self::Table(_, count @ ..=MOST_PARTS) => Ok(count),
            Self::Table(..) => Err(EINVAL),
        }
    }

    /// The address and the length of the part with that `number`.
    fn part(self, task: &UserTask, number: u64) -> Result<[u64; 2], Failure> {
        match self {
            Self::One(address, length) => Ok([address, length]),
            Self::Table(table, _) => {
                Ok(user::fetch(task.space(), table.wrapping_add(16 * number))?)
            }
        }
    }

    /// How many bytes they have in all.
    pub fn length(self, task: &UserTask) -> Answer {
        let mut total = 0u64;
        for number in 0..self.count()? {
            total = total.saturating_add(self.part(task, number)?[1]);
        }
        if (total as i64) < 0 { Err(EINVAL) } else { Ok(total) }
    }

    /// Cuts them into areas that each lie in one page, and calls `work` with each, up to one of which it
    /// does not move all. It is also told how many bytes come before that area. Returns how many have been moved.
    ///
    /// A call that is made again, after a rollback or a wait, passes over what it has moved already.
    pub fn move_bytes(
        self,
        task: &UserTask,
        work: &mut dyn FnMut(Area, u64) -> Result<usize, Failure>,
    ) -> Answer {
        let mut done = 0;
        let mut move_part = |number| {
            let [address, length] = self.part(task, number)?;
            let passed = task.recall(Memo::Count).unwrap_or(0).saturating_sub(done).min(length);
            done += passed;
            let rest = length - passed;
            let moved = user::by_page(task, address.wrapping_add(passed), rest, &mut |area| {
                let moved = work(area, done)?;
                done += moved as u64;
                task.remember(Memo::Count, Some(done));
                Ok(moved)
            })?;
            Ok(moved == rest)
        };
        let mut result = Ok(true);
        for number in 0..self.count()? {
            result = move_part(number);
            if !matches!(result, Ok(true)) {
                break;
            }
        }
        match result {
            // What has been moved must be told, so an error after that waits for the next call.
            Err(Failure::Error(_)) if done > 0 => Ok(done),
            other => other.and(Ok(done)),
        }
    }
}
