//! The launcher's side of a job's [stops](upper_logic::debug): it hears of them, and gives orders.

use crate::machine::Machine;
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;
use std::sync::mpsc::Receiver;
use std::time::Duration;
use upper_logic::debug::{ANSWER_BYTES, MOST_STORED, ORDER_BYTES, Order, Thread};
use upper_logic::link::{Header, Kind};

/// How long a wait blocks before the machine is looked at again.
const GLANCE: Duration = Duration::from_millis(5);

/// What crosses the link.
pub type Piece = (Header, Vec<u8>);

pub struct Orders {
    send: Box<dyn Fn(Piece)>,
    pieces: Receiver<Piece>,
    last_order: u64,
    /// For each job, its last stop, and the last that it has been let go on from.
    stops: HashMap<u32, (u64, u64)>,
}

impl Orders {
    /// `send` puts a piece on the link, and `pieces` are those from the link that are about stops.
    pub fn new(send: impl Fn(Piece) + 'static, pieces: Receiver<Piece>) -> Self {
        Self { send: Box::new(send), pieces, last_order: 0, stops: HashMap::new() }
    }

    /// Waits up to `limit` for some job to have stopped, and gives its number.
    pub fn next_stop(&mut self, limit: Duration) -> Option<u32> {
        while self.hear(Duration::ZERO).is_some() {}
        if self.stopped_job().is_none() {
            self.hear(limit);
        }
        self.stopped_job()
    }

    fn stopped_job(&self) -> Option<u32> {
        self.stops.keys().copied().find(|&job| self.is_stopped(job))
    }

    fn is_stopped(&self, job: u32) -> bool {
        self.stops.get(&job).is_some_and(|(begun, ended)| begun > ended)
    }

    /// Asks `job` to stop, and does not wait for that.
    pub fn ask_to_stop(&mut self, job: u32) {
        self.give(job, Order::Stop);
    }

    /// Stops `job`. It is an error if that takes longer than the machine's timeout.
    pub fn stop(&mut self, machine: &mut Machine, job: u32) -> Result<()> {
        let deadline = machine.deadline();
        self.ask_to_stop(job);
        while !self.is_stopped(job) {
            self.hear(GLANCE);
            machine.poll(Duration::ZERO)?;
            ensure!(!deadline.has_run_out(), machine.timeout("the job to stop"));
        }
        Ok(())
    }

    /// Lets a job go on that has stopped. If a task is to run `alone`, that is its unit.
    pub fn go_on(&mut self, job: u32, alone: Option<u32>) {
        let (begun, ended) = self.stops.entry(job).or_default();
        *ended = *begun;
        let stop = *begun;
        self.give(job, Order::GoOn { stop, alone });
    }

    fn give(&mut self, job: u32, order: Order) {
        self.last_order += 1;
        let bytes = order.write(&mut [0; ORDER_BYTES]).to_vec();
        let header =
            Header { kind: Kind::Order, job, offset: self.last_order, length: bytes.len() };
        (self.send)((header, bytes));
    }

    /// Takes the next piece, if one comes within `limit`, and notes any stop that it tells of.
    fn hear(&mut self, limit: Duration) -> Option<Piece> {
        let (header, bytes) = self.pieces.recv_timeout(limit).ok()?;
        if header.kind == Kind::Stopped {
            self.stops.entry(header.job).or_default().0 = header.offset;
        }
        Some((header, bytes))
    }
}

/// A job that has stopped.
pub struct StoppedJob<'a> {
    pub machine: &'a mut Machine,
    pub orders: &'a mut Orders,
    pub number: u32,
}

impl StoppedJob<'_> {
    /// Gives an `order`, and waits for its answer. An earlier answer may come again first.
    fn ask(&mut self, order: Order) -> Result<Vec<u8>> {
        self.orders.give(self.number, order);
        let deadline = self.machine.deadline();
        loop {
            match self.orders.hear(GLANCE) {
                Some((Header { kind: Kind::Order, offset, .. }, answer))
                    if offset == self.orders.last_order =>
                {
                    return Ok(answer);
                }
                _ => self.machine.poll(Duration::ZERO).map(drop)?,
            }
            self.machine.check_running()?;
            ensure!(!deadline.has_run_out(), self.machine.timeout("a stopped job's answer"));
        }
    }

    /// Its threads, in order of their ids.
    pub fn threads(&mut self) -> Result<Vec<Thread>> {
        let mut threads = Vec::<Thread>::new();
        loop {
            let answer =
                self.ask(Order::Describe(threads.last().map_or(0, |last| last.unit + 1)))?;
            for bytes in answer.chunks(Thread::BYTES) {
                threads
                    .push(Thread::parse(bytes).context("the kernel's answer describes no thread")?);
            }
            if answer.len() + Thread::BYTES <= ANSWER_BYTES {
                threads.sort_by_key(|thread| thread.identity.id);
                return Ok(threads);
            }
        }
    }

    /// Gives `thread` the registers that it has here.
    pub fn set_registers(&mut self, thread: &Thread) -> Result<()> {
        let answer = self.ask(Order::SetRegisters(thread.to_bytes().as_flattened()))?;
        ensure!(
            !answer.is_empty(),
            "a thread's registers cannot be changed in a system call, or after a fault"
        );
        Ok(())
    }

    /// Up to `length` bytes from `address` on. They are fewer if the program could read no more.
    pub fn fetch(&mut self, address: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < length {
            let wanted = ANSWER_BYTES.min(length - bytes.len());
            let piece = self.ask(Order::Fetch(address.wrapping_add(bytes.len() as u64), wanted))?;
            bytes.extend(&piece);
            if piece.len() < wanted {
                break;
            }
        }
        Ok(bytes)
    }

    /// Changes its storage, even where the program could only read.
    pub fn store(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        for (number, piece) in bytes.chunks(MOST_STORED).enumerate() {
            let address = address.wrapping_add((number * MOST_STORED) as u64);
            let answer = self.ask(Order::Store(address, piece))?;
            ensure!(!answer.is_empty(), "the job has no storage at {address:#x}");
        }
        Ok(())
    }
}
