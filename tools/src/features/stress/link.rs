//! A harness's end of a link that carries streams. It gives each job the same input, keeps what the
//! job writes, and looks into it whenever it stops, as gdb would.

use crate::emulators::{LinkPipes, ToReader};
use crate::formats::carried::LINUX_COPY;
use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSymbol};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread;
use upper_logic::debug::{BREAKPOINT, Doing, ORDER_BYTES, Order, Stops, Thread};
use upper_logic::link::{Header, Kind, MOST_BYTES, Stream};

/// It takes two pieces, and twice as much is more than a job's buffer for output holds.
pub fn input() -> Vec<u8> {
    (0..18_000_u32).map(|n| (n % 251) as u8).collect()
}

/// What has come from one job.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Heard {
    pub output: Vec<u8>,
    pub errors: Vec<u8>,
    /// How often it has stopped at its start or at the breakpoint.
    pub stops: usize,
}

#[derive(Default)]
struct Job {
    heard: Heard,
    has_ended: bool,
    last_request: Option<u64>,
    last_stop: u64,
    /// The code that the breakpoint has replaced.
    replaced: Option<Vec<u8>>,
    /// The order whose answer is awaited.
    asked: Option<Asked>,
}

/// At a job's first stop, the breakpoint is planted. At its second, that is taken out.
enum Asked {
    Threads,
    Registers,
    Code,
    Change,
}

#[derive(Default)]
struct Book {
    jobs: HashMap<u32, Job>,
    complaint: Option<String>,
}

pub struct Link(Arc<Mutex<Book>>);

impl Link {
    pub fn serve(LinkPipes { to_reader, mut from_punch }: LinkPipes, stops: Stops) -> Result<Self> {
        let symbol =
            object::File::parse(LINUX_COPY)?.symbol_by_name("has_read_all").map(|it| it.address());
        let breakpoint = symbol.context("the program has no place for a breakpoint")?;
        let mut server = Server { to_reader, stops, breakpoint, last_order: 0 };
        let shared = Arc::<Mutex<Book>>::default();
        let book = shared.clone();
        thread::spawn(move || {
            while let Ok(Some((header, bytes))) = from_punch.next_piece() {
                let mut book = book.lock().expect("no holder panics");
                let job = book.jobs.entry(header.job).or_default();
                if let Err(why) = server.take(job, header, bytes) {
                    book.complaint.get_or_insert(why.to_string());
                }
            }
        });
        Ok(Self(shared))
    }

    /// All that has come from `job`, once it has ended. It is an error if any piece has been wrong.
    pub fn heard(&self, job: &str) -> Result<Option<Heard>> {
        let book = self.0.lock().expect("no holder panics");
        ensure!(book.complaint.is_none(), book.complaint.clone().unwrap_or_default());
        let job = book.jobs.get(&job.trim_start_matches('J').parse()?);
        Ok(job.filter(|job| job.has_ended).map(|job| job.heard.clone()))
    }
}

struct Server {
    to_reader: ToReader,
    stops: Stops,
    breakpoint: u64,
    last_order: u64,
}

impl Server {
    /// Acts on a piece. Any may come again, if a CPU has died.
    fn take(&mut self, job: &mut Job, header: Header, bytes: &[u8]) -> Result<()> {
        let offset = header.offset as usize;
        match header.kind {
            Kind::Bytes(Stream::Output) => add(&mut job.heard.output, offset, bytes)?,
            Kind::Bytes(_) => add(&mut job.heard.errors, offset, bytes)?,
            Kind::Request if job.last_request.replace(header.offset) != Some(header.offset) => {
                let piece: Vec<_> = input().into_iter().skip(offset).take(MOST_BYTES).collect();
                let kind = Kind::Bytes(Stream::Input);
                self.to_reader.send(Header { kind, length: piece.len(), ..header }, &piece);
            }
            Kind::Stopped if header.offset > job.last_stop => {
                job.last_stop = header.offset;
                job.asked = Some(Asked::Threads);
                self.give(header.job, Order::Describe(0));
            }
            Kind::Order if header.offset == self.last_order => {
                self.go_on(job, header.job, bytes)?
            }
            Kind::End => job.has_ended = true,
            _ => {}
        }
        Ok(())
    }

    /// Gives the order that follows from the last one's `answer`.
    fn go_on(&mut self, job: &mut Job, number: u32, answer: &[u8]) -> Result<()> {
        ensure!(!answer.is_empty(), "a stopped job has refused an order");
        let go_on = Order::GoOn { stop: job.last_stop, alone: None };
        let (order, asked) = match (job.asked.take(), &job.replaced) {
            (Some(Asked::Threads), _) => {
                let thread = Thread::parse(answer).context("a stopped job has no thread")?;
                let is_first = job.replaced.is_none() && self.stops == Stops::ForGdb;
                if thread.doing == Doing::Program
                    && (is_first || thread.address() == self.breakpoint)
                {
                    job.heard.stops += 1;
                    (Order::SetRegisters(answer), Some(Asked::Registers))
                } else {
                    // It has failed. Or a rollback has taken it back from where it was to stop.
                    (go_on, None)
                }
            }
            (Some(Asked::Registers), None) => (Order::Fetch(self.breakpoint, 2), Some(Asked::Code)),
            (Some(Asked::Registers), Some(code)) => {
                (Order::Store(self.breakpoint, code), Some(Asked::Change))
            }
            (Some(Asked::Code), _) => {
                job.replaced = Some(answer.to_vec());
                (Order::Store(self.breakpoint, &BREAKPOINT), Some(Asked::Change))
            }
            (Some(Asked::Change) | None, _) => (go_on, None),
        };
        self.give(number, order);
        job.asked = asked;
        Ok(())
    }

    fn give(&mut self, job: u32, order: Order) {
        self.last_order += 1;
        let buffer = &mut [0; ORDER_BYTES];
        let bytes = order.write(buffer);
        let header =
            Header { kind: Kind::Order, job, offset: self.last_order, length: bytes.len() };
        self.to_reader.send(header, bytes);
    }
}

/// Adds the `bytes` that a stream has at `offset`. Any that have come before must be the same again.
fn add(stream: &mut Vec<u8>, offset: usize, bytes: &[u8]) -> Result<()> {
    let known = stream.get(offset..).context("some of a job's output has been lost")?;
    let overlap = known.len().min(bytes.len());
    ensure!(known[..overlap] == bytes[..overlap], "a job has taken back some of its output");
    stream.extend(&bytes[overlap..]);
    Ok(())
}
