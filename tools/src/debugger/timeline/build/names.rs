//! What to call each task. A thread may be named after it has begun, so this is found out first.

use crate::debugger::timeline::Task;
use crate::formats::job::printable;
use logic::name::Name;
use logic::trace::{Entry, Event, UnitKey};
use std::collections::BTreeMap;

/// What the table tells of one unit of work.
#[derive(Default)]
struct Facts {
    /// Its name in the dispatcher, and the number of the entry that first dispatches it.
    unit: Option<(Name, usize)>,
    tid: Option<u64>,
    /// The last name that it had as a thread.
    name: [u64; 2],
}

impl Facts {
    fn thread_name(&self) -> Option<String> {
        let bytes = self.name.map(u64::to_be_bytes).concat();
        let name = bytes.split(|&byte| byte == 0).next().filter(|name| !name.is_empty())?;
        Some(printable(name).replace(['\n', '\t'], " "))
    }
}

/// Every task that is dispatched in `entries`: a program's threads first, and then the rest by name.
pub fn tasks_in(entries: &[Entry]) -> Vec<(UnitKey, Task)> {
    let mut all: BTreeMap<UnitKey, Facts> = BTreeMap::new();
    for (number, entry) in entries.iter().enumerate() {
        match entry.event {
            Event::Dispatch { unit, key } => {
                all.entry(key).or_default().unit.get_or_insert((unit, number));
            }
            Event::Thread { key, tid } => all.entry(key).or_default().tid = Some(tid),
            Event::NameStart { key, bytes } => all.entry(key).or_default().name[0] = bytes,
            Event::NameEnd { key, bytes } => all.entry(key).or_default().name[1] = bytes,
            _ => {}
        }
    }

    let mut tasks = Vec::new();
    for (key, facts) in all {
        let Some((unit, first_entry)) = facts.unit else { continue };
        let unit = unit.to_string();
        let label = facts.thread_name().unwrap_or(unit.clone());
        let order = (facts.tid.unwrap_or(u64::MAX), unit.clone(), first_entry);
        tasks.push((order, key, Task { label, unit, thread: facts.tid, has_row: false }));
    }
    tasks.sort_by(|one, other| one.0.cmp(&other.0));
    let mut tasks: Vec<_> = tasks.into_iter().map(|(_, key, task)| (key, task)).collect();
    number_namesakes(&mut tasks);
    tasks
}

/// Adds a number to each label that several tasks have. For a thread, that is its id.
fn number_namesakes(tasks: &mut [(UnitKey, Task)]) {
    let mut by_label: BTreeMap<String, Vec<&mut Task>> = BTreeMap::new();
    for (_, task) in tasks {
        by_label.entry(task.label.clone()).or_default().push(task);
    }
    for namesakes in by_label.into_values().filter(|namesakes| namesakes.len() > 1) {
        // The threads come first, and the numbers of the others go on from theirs.
        let mut number = 0;
        for task in namesakes {
            number = task.thread.unwrap_or(number + 1);
            task.label += &format!(" #{number}");
        }
    }
}

/// For each word that threads clear at their ends: the entries that say so, by number, with the
/// thread of each. A C library gives a new thread the word of one that has ended.
pub fn end_words(entries: &[Entry]) -> BTreeMap<u64, Vec<(usize, UnitKey)>> {
    let mut words: BTreeMap<u64, Vec<_>> = BTreeMap::new();
    for (number, entry) in entries.iter().enumerate() {
        if let Event::EndWord { key, word } = entry.event {
            words.entry(word).or_default().push((number, key));
        }
    }
    words
}
