//! Reaching single words and instructions in the storage of a task's job.

use crate::task::UserTask;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use mending::Code;
use paging::Access;
use supervisor::dispatch::problem;
use supervisor::recovery::Step;
use upper_logic::instruction;
use upper_logic::svc::Fault;
use zarch::dat::PAGE;
use zarch::key;

impl UserTask {
    /// Fetches an aligned word of its job's storage.
    pub fn fetch_word(&self, address: usize) -> Result<u32, Fault> {
        if let Some(value) = with_resident_word(address, |word| word.load(Acquire)) {
            return Ok(value);
        }
        let mut bytes = [0; 4];
        self.space().fetch(address, &mut bytes)?;
        Ok(u32::from_be_bytes(bytes))
    }

    /// Stores an aligned word in its job's storage, with one instruction.
    pub fn store_word(&self, address: usize, value: u32) -> Result<(), Fault> {
        if with_resident_word(address, |word| word.store(value, Release)).is_some() {
            return Ok(());
        }
        self.update_word(address, &|_| value).map(drop)
    }

    /// Applies `change` to such a word by compare and swap (CS), and returns what it held before.
    pub fn update_word(&self, address: usize, change: &dyn Fn(u32) -> u32) -> Result<u32, Fault> {
        self.update_word_as(address, None, change)
    }

    /// As [`UserTask::update_word`]. If there is a `step`, the same instruction marks it done.
    pub(crate) fn update_word_as(
        &self,
        address: usize,
        step: Option<Step<'_>>,
        change: &dyn Fn(u32) -> u32,
    ) -> Result<u32, Fault> {
        loop {
            let changed = self.space().reach(address, Access::Store, |real, key| {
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

    /// The bytes of the program's instruction at `at`.
    pub(crate) fn fetch_instruction(&self, at: u64) -> Result<Code, Fault> {
        let (at, mut code) = (at as usize, Code::default());
        // The next page may not be the job's, so it is touched only if the instruction goes on there.
        let in_page = code.len().min(PAGE - at % PAGE);
        self.space().fetch(at, &mut code[..in_page])?;
        let length = instruction::length(code[0]);
        if length > in_page {
            self.space().fetch(at, &mut code[..length])?;
        }
        Ok(code)
    }
}

/// Calls `work` with an aligned word of the calling task's job, if that can be had with no lock.
fn with_resident_word<T>(address: usize, work: impl FnOnce(&AtomicU32) -> T) -> Option<T> {
    assert!(address.is_multiple_of(4));
    supervisor::disabled(|| {
        // SAFETY: the word is aligned, and `touch_resident` keeps its page there meanwhile.
        let with_word = |real| work(unsafe { AtomicU32::from_ptr(real as *mut u32) });
        // SAFETY: the CPU is disabled. A `UserTask` stays on its own task's stack, and serves calls
        // only once that task has entered its job's space.
        unsafe { paging::touch_resident(problem::own().space(), address, with_word) }
    })
}
