//! Files, folders and pipes. They are all in the job's [store](upper_logic::files), which lies in its
//! own pages. So they are rolled back with it, and nothing here needs to know of that.
//!
//! A job's threads take turns at the store, one call at a time. A call that must wait for another
//! thread gives up its turn, and tries again when there is [news](announce).
//!
//! | Module | Has |
//! |---|---|
//! | `cache` | Reaching the store's bytes |
//! | `path` | Finding what a path names |
//! | `opening` | `open`, and what belongs to one opening of a file: its position, flags and lock |
//! | `contents` | Reading and writing files and devices |
//! | `pipe` | The same for pipes |
//! | `folders` | Making, removing, renaming and listing |
//! | `status` | `stat`, and the calls that change what it tells |
//! | `thread_name` | The one kind of file in `/proc` |

mod cache;
pub mod contents;
pub mod folders;
pub mod opening;
pub mod path;
pub mod pipe;
pub mod status;
mod thread_name;

use crate::errno::{Answer, EACCES, ENOSPC, EROFS, Failure};
use crate::futex;
use crate::process::Process;
use cache::Cache;
use core::cell::Cell;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use jobs::{Stop, UserTask};
use logic::tod;
use supervisor::time_of_day;
use upper_logic::files::{Blocks, FIRST_BLOCKS, Field, Full, Record, Store, Time};
use upper_logic::svc::Fault;

// What a file's permissions may allow.
const MAY_READ: u32 = 4;
const MAY_WRITE: u32 = 2;
const MAY_SEARCH: u32 = 1;

/// To have this is to have the turn at a job's files and its descriptors.
pub struct Files<'a> {
    pub task: &'a UserTask,
    /// A page of the store could not be reached. Nothing is stored after that, and the thread abends.
    fault: Cell<Option<Fault>>,
    cache: Cache,
}

/// Waits for the turn, and does `work` with it.
pub fn with_files(task: &UserTask, work: &mut dyn FnMut(&Files) -> Answer) -> Answer {
    let _turn = Process::of(task).filing.take(task)?;
    let files = Files { task, fault: Cell::new(None), cache: Cache::new() };
    task.file_store().is_in_use.store(true, Release);
    let answer = work(&files);
    files.write_back();
    if let Some(fault) = files.fault.get() {
        task.file_store().is_damaged.store(true, Release);
        return Err(Failure::Stop(fault.into()));
    }
    task.file_store().is_in_use.store(false, Release);
    answer
}

/// As [`with_files`], for `work` that may have to wait for another thread. It then says so with
/// [`Failure::MustWait`], and is done again after the next news.
pub fn with_files_or_wait(task: &UserTask, work: &mut dyn FnMut(&Files) -> Answer) -> Answer {
    loop {
        let mut seen = 0;
        let answer = with_files(task, &mut |files| {
            let answer = work(files);
            seen = news(task);
            answer
        });
        match answer {
            Err(Failure::MustWait) => await_news(task, seen, None)?,
            _ => return answer,
        }
    }
}

/// A count that rises whenever a pipe or a lock has changed.
pub fn news(task: &UserTask) -> u32 {
    Process::of(task).news.load(Acquire)
}

/// Sleeps while that count is still the one that was `seen`, but no longer than `until`.
pub fn await_news(task: &UserTask, seen: u32, until: Option<u64>) -> Result<(), Failure> {
    let key = futex::key_of(&Process::of(task).news);
    Ok(futex::sleep_while(task, key, until, &|| news(task) == seen)?)
}

/// Wakes the threads that wait for news.
fn announce(task: &UserTask) {
    let news = &Process::of(task).news;
    news.fetch_add(1, AcqRel);
    futex::wake(task, futex::key_of(news), u32::MAX);
}

impl Files<'_> {
    /// For a long call that has noted how far it has got: takes any checkpoint that is due.
    fn pause(&self) -> Result<(), Stop> {
        self.write_back();
        // What a checkpoint has must be whole.
        match self.fault.get() {
            Some(fault) => Err(fault.into()),
            None => self.task.pause_in_call(),
        }
    }

    /// The store, for a caller that knows the job to have one.
    pub fn store(&self) -> Store<'_> {
        Store(self)
    }

    fn has_store(&self) -> bool {
        self.task.file_store().size() > 0
    }

    /// The store, which is made now if the job has none yet. Most never need one.
    fn provide_store(&self) -> Result<Store<'_>, Failure> {
        if !self.has_store() {
            // Storage is promised to many blocks at once, so only the first can fail.
            for _ in 0..FIRST_BLOCKS {
                self.grow()?;
            }
            self.store().format(false);
        }
        Ok(self.store())
    }

    /// Checks that names may be added to `folder`, and taken from it.
    fn require_changeable(&self, folder: Record) -> Result<(), Failure> {
        if folder.get(Field::MODE) & Record::READ_ONLY != 0 {
            return Err(self.for_lack_of_folder(EROFS));
        }
        require(folder, MAY_WRITE | MAY_SEARCH)
    }

    /// The same `error`, of which the user is to be told if the job has no folder.
    fn for_lack_of_folder(&self, error: Failure) -> Failure {
        match error {
            Failure::Error(number) if !self.task.file_store().has_folder() => {
                Failure::NoFolder(number)
            }
            _ => error,
        }
    }

    /// The permissions of a new file, for which the program has `asked`.
    fn permissions(&self, asked: u64) -> u32 {
        asked as u32 & Record::PERMISSIONS & !Process::of(self.task).umask.load(Acquire)
    }
}

impl From<Full> for Failure {
    fn from(_: Full) -> Self {
        ENOSPC
    }
}

/// Checks that `file` allows all that is `wanted`. The program's user owns every file.
fn require(file: Record, wanted: u32) -> Result<(), Failure> {
    let allowed = file.get(Field::MODE) >> 6;
    if wanted & !allowed == 0 { Ok(()) } else { Err(EACCES) }
}

/// The time, as a record has it.
fn now() -> i64 {
    tod::since_1970(time_of_day::now()).as_nanos() as i64
}

/// Notes that `file` has been changed just now.
fn touch(file: Record) {
    file.set_time(Time::Changed, now());
}

/// Gives a new `file` its times.
fn stamp(file: Record) {
    let now = now();
    file.set_time(Time::Changed, now);
    file.set_time(Time::Read, now);
}
