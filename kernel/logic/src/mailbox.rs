//! What travels with a signal between CPUs.
//!
//! SIGP, the instruction that signals, carries no data, and Hercules can lose a signal. So storage
//! holds the request, and the signal only says "look". As in VS2, there are two kinds:
//!
//! - An *immediate* request asks one CPU to run a routine now, while the sender spins. It is in the
//!   sender's [`Mailbox`], and comes with an emergency signal.
//! - A *pendable* request is a bit in the receiver's [`Pending`], and the sender goes on. It comes
//!   with an external call.

use crate::cpus::{Cpu, MAX_CPUS};
use crate::sync::{AtomicU32, AtomicU64, constructor};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// A sender's one immediate request: a routine and its parameter, for one target.
///
/// The sender [posts](Self::post) it, the target [takes](Self::take) and
/// [answers](Self::answer) it, and the sender watches its [`Phase`].
pub struct Mailbox {
    /// A [`State`].
    state: AtomicU64,
    routine: AtomicU64,
    parameter: AtomicU64,
    /// One for each target, so that a late answer cannot overwrite another's.
    results: [AtomicU64; MAX_CPUS],
}
constructor!(
    /// A mailbox with no request in it.
    Mailbox = Self {
        state: AtomicU64::new(0),
        routine: AtomicU64::new(0),
        parameter: AtomicU64::new(0),
        results: [
            AtomicU64::new(0),
            AtomicU64::new(0),
            AtomicU64::new(0),
            AtomicU64::new(0),
            AtomicU64::new(0),
            AtomicU64::new(0),
            AtomicU64::new(0),
            AtomicU64::new(0)
        ],
    }
);

/// How far a request has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// There is none, or the sender has withdrawn it.
    Empty,
    /// It waits for its target to notice it.
    Posted,
    /// The target has taken it, and can no longer be kept from running the routine.
    Taken,
    /// The routine has returned, and its result is there.
    Done,
    /// The routine abended: it ended abnormally.
    Failed,
}

/// A request that a receiver has taken.
pub struct Request {
    /// The address of the routine to run.
    pub routine: u64,
    /// The routine's argument.
    pub parameter: u64,
    /// The mailbox's state for as long as this request is in it, unanswered.
    state: State,
}

/// A request's serial number, its [`Phase`] and its target, in one word so that they change
/// together. The number keeps a slow receiver from taking or answering a request that has been
/// replaced.
///
/// The last byte is the target, the one before it the phase, and the rest the number.
#[derive(Clone, Copy)]
struct State(u64);

impl State {
    const PHASE_SHIFT: u32 = 8;
    /// What is added to the word to count one more request.
    const ONE_REQUEST: u64 = 1 << 16;

    /// The state with the next serial number, which is empty.
    const fn next(self) -> Self {
        Self((self.0 / Self::ONE_REQUEST + 1) * Self::ONE_REQUEST)
    }

    /// This state, which must be empty, with a request posted for `target`.
    const fn posted_for(self, target: Cpu) -> Self {
        Self(self.0 | target.address() as u64).in_phase(Phase::Posted)
    }

    /// One comparison of the last two bytes, as every external interruption asks it of every mailbox.
    const fn is_posted_for(self, target: Cpu) -> bool {
        self.0 as u16 == Self(0).posted_for(target).0 as u16
    }

    const fn target(self) -> Cpu {
        Cpu::from_bits(self.0)
    }

    const fn phase(self) -> Phase {
        match (self.0 >> Self::PHASE_SHIFT) as u8 {
            1 => Phase::Posted,
            2 => Phase::Taken,
            3 => Phase::Done,
            4 => Phase::Failed,
            _ => Phase::Empty,
        }
    }

    const fn in_phase(self, phase: Phase) -> Self {
        Self(self.0 & !(0xFF << Self::PHASE_SHIFT) | (phase as u64) << Self::PHASE_SHIFT)
    }
}

impl Mailbox {
    /// For the sender: leaves a request for `target`, in place of any earlier one.
    pub fn post(&self, target: Cpu, routine: u64, parameter: u64) {
        // Empty the mailbox first, so that no receiver can take half of each request.
        let empty = State(self.state.load(Relaxed)).next();
        self.state.swap(empty.0, AcqRel);
        self.routine.store(routine, Release);
        self.parameter.store(parameter, Release);
        self.state.store(empty.posted_for(target).0, Release);
    }

    /// For the sender: takes the request back, and tells whether it could. It cannot once the
    /// receiver has taken it.
    pub fn withdraw(&self) -> bool {
        let posted = State(self.state.load(Relaxed)).in_phase(Phase::Posted);
        self.advance(posted, Phase::Empty)
    }

    /// How far the request has got.
    pub fn phase(&self) -> Phase {
        State(self.state.load(Acquire)).phase()
    }

    /// What the routine returned, once the phase is [`Phase::Done`].
    pub fn result(&self) -> u64 {
        let target = State(self.state.load(Relaxed)).target();
        self.results[target.index()].load(Relaxed)
    }

    /// For a receiver: takes the request, if there is one and it is for `me`.
    #[inline]
    pub fn take(&self, me: Cpu) -> Option<Request> {
        let state = State(self.state.load(Acquire));
        if !state.is_posted_for(me) {
            return None;
        }
        let routine = self.routine.load(Acquire);
        let parameter = self.parameter.load(Acquire);
        let request = Request { routine, parameter, state: state.in_phase(Phase::Taken) };
        // If the state is still the same, what was just read belongs to this request.
        let is_taken = self.advance(state, Phase::Taken);
        is_taken.then_some(request)
    }

    /// For the receiver: reports the routine's result, or with `None` that it abended. If the
    /// sender has gone on to another request, that one's phase is left alone.
    pub fn answer(&self, request: &Request, result: Option<u64>) {
        self.results[request.state.target().index()].store(result.unwrap_or(0), Relaxed);
        let phase = if result.is_some() { Phase::Done } else { Phase::Failed };
        self.advance(request.state, phase);
    }

    /// Moves the request to the phase `to` if the state is still `from`, and tells whether it was.
    fn advance(&self, from: State, to: Phase) -> bool {
        self.state.compare_exchange(from.0, from.in_phase(to).0, AcqRel, Relaxed).is_ok()
    }
}

bitflags::bitflags! {
    /// Pendable requests: those that need no answer, and can wait until the receiver is enabled.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Pendable: u32 {
        /// See whether to switch to other work: something more important may be ready.
        const SWITCH = 1 << 0;
        /// Start any console I/O that is waiting.
        const START_IO = 1 << 1;
    }
}

/// The pendable requests that one CPU has yet to act on. A request that is made twice is acted on
/// once.
pub struct Pending(AtomicU32);
constructor! {
    /// No requests.
    Pending = Self(AtomicU32::new(0))
}

impl Pending {
    /// For a sender: adds `requests` to those that are pending.
    #[inline]
    pub fn add(&self, requests: Pendable) {
        self.0.fetch_or(requests.bits(), AcqRel);
    }

    /// The requests that are pending, which stay so.
    pub fn peek(&self) -> Pendable {
        Pendable::from_bits_retain(self.0.load(Acquire))
    }

    /// For the receiver: takes all the pending requests.
    #[inline]
    pub fn take(&self) -> Pendable {
        // There are usually none, and a load is cheaper than an interlocked update.
        if self.peek().is_empty() {
            return Pendable::empty();
        }
        Pendable::from_bits_retain(self.0.swap(0, AcqRel))
    }
}
