//! A job's threads in words: where each is, how it came there, and what it waits for.

use crate::formats::job::{Symbols, printable};
use std::collections::HashMap;
use upper_logic::debug::{Doing, Thread};

/// The stack is fetched in pieces of this size, each of which serves several frames.
const PIECE: u64 = 1024;
/// In a mutex of glibc's, the id of the thread that holds it is so far after the futex.
const OWNER: u64 = 8;

/// Fetches up to so many bytes from an address of the job's.
type Fetch<'a> = &'a mut dyn FnMut(u64, usize) -> Vec<u8>;

pub struct Report<'a, 'elf> {
    threads: &'a [Thread],
    symbols: Option<Symbols<'elf>>,
    fetch: Fetch<'a>,
    pieces: HashMap<u64, Vec<u8>>,
}

/// The name that `thread` has been given, which is safe to print. A task of VS2's has none.
pub fn name_of(thread: &Thread) -> String {
    let name = thread.identity.name.split(|&byte| byte == 0).next().unwrap_or_default();
    printable(name).replace(['\n', '\t'], " ")
}

/// The futex that `thread` waits on, if it does: as the end of one of the `others`, or by its name.
pub fn describe_wait(
    thread: &Thread,
    others: &[Thread],
    symbols: Option<&Symbols>,
) -> Option<String> {
    let futex = Some(thread.identity.awaited).filter(|&address| address != 0)?;
    if let Some(other) = others.iter().find(|other| other.identity.end_word == futex) {
        return Some(format!("waits for thread {} to end", other.identity.id));
    }
    let variable = symbols.and_then(|symbols| symbols.variable(futex));
    Some(format!("waits for {}", variable.unwrap_or_else(|| format!("the word at {futex:X}"))))
}

impl<'a, 'elf> Report<'a, 'elf> {
    pub fn new(threads: &'a [Thread], symbols: Option<Symbols<'elf>>, fetch: Fetch<'a>) -> Self {
        Self { threads, symbols, fetch, pieces: HashMap::new() }
    }

    /// The lines for every thread.
    pub fn of_all(&mut self) -> Vec<String> {
        self.threads.iter().flat_map(|thread| self.of(thread)).collect()
    }

    /// A line about `thread`, and one for each function in its backtrace.
    pub fn of(&mut self, thread: &Thread) -> Vec<String> {
        let frames = self.frames(thread);
        let mut title = format!("thread {}", thread.identity.id);
        if !name_of(thread).is_empty() {
            title += &format!(" ({})", name_of(thread));
        }
        let state = match (describe_wait(thread, self.threads, self.symbols.as_ref()), thread.doing)
        {
            (Some(wait), _) => wait + &self.holder(thread, &frames).unwrap_or_default(),
            (None, Doing::Call) => "waits in a system call".into(),
            (None, Doing::Program) => "is running".into(),
            (None, Doing::Failure) => "has failed".into(),
        };
        [format!("{title} {state}:")].into_iter().chain(frames).collect()
    }

    fn frames(&mut self, thread: &Thread) -> Vec<String> {
        let Self { symbols: Some(symbols), fetch, pieces, .. } = self else {
            return vec![format!("{:10X}", thread.address())];
        };
        let mut word = |address: u64| {
            let start = address - address % PIECE;
            let piece = pieces.entry(start).or_insert_with(|| fetch(start, PIECE as usize));
            Some(u64::from_be_bytes(*piece.get((address - start) as usize..)?.first_chunk()?))
        };
        let mut frames = Vec::new();
        for call in symbols.backtrace(thread, &mut word) {
            let mut places = symbols.places(call).into_iter();
            frames.push(format!("{call:10X}  {}", places.next().as_deref().unwrap_or("?")));
            frames.extend(places.map(|place| format!("{:10}  {place}", "")));
        }
        frames
    }

    /// Says which thread holds the mutex that `thread` waits for, if its `frames` show that it is glibc's.
    fn holder(&mut self, thread: &Thread, frames: &[String]) -> Option<String> {
        frames.first().filter(|frame| frame.contains("lll_lock_wait"))?;
        frames.iter().take(3).find(|frame| frame.contains("pthread_mutex_lock"))?;
        let owner =
            u32::from_be_bytes(*(self.fetch)(thread.identity.awaited + OWNER, 4).first_chunk()?);
        let has_ended = !self.threads.iter().any(|other| other.identity.id == owner);
        match owner {
            0 => None,
            _ if has_ended => Some(format!(", which thread {owner} has ended with")),
            _ => Some(format!(", which thread {owner} holds")),
        }
    }
}
