//! LEDGER: an endless workload that uses every service, and shows if any work is lost or done
//! twice.
//!
//! Twelve *tellers*, in three address spaces, move money under a spin lock. Now and then each takes
//! the suspend locks, audits the books in the kernel's heap, signals another CPU, or sleeps. Or it
//! has an *errand*: a transfer that it WAITs for while its *courier* makes it. A courier is an SRB
//! (service request block), a short unit of work that cannot wait.
//!
//! VERIFY checks the balances, and that only an abend has dropped or repeated a teller's work.

use crate::kit::{LIMIT, Shared, give_up};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use core::time::Duration;
use logic::dispatch::MAX_SPACES;
use logic::name::Name;
use supervisor::dispatch::{self, Ecb, Refusal, SpaceId, Work};
use supervisor::lock::{self, Level, SpinLock};
use supervisor::operator::Workload;
use supervisor::recovery::{self, Error, Sdwa, Verdict};
use supervisor::{cpu, signal, sqa, wto};
use upper_logic::ledger::{ACCOUNTS, Books, CLERKS, TOTAL};

const NAME: Name = Name::new("LEDGER");
/// Each branch is an address space.
const BRANCHES: usize = 3;
const PER_BRANCH: usize = 4;
const TELLERS: usize = BRANCHES * PER_BRANCH;
/// Below every demo, so that they can run beside it.
const PRIORITY: u8 = 2;
const ABOVE_JOBS: u8 = *upper_logic::job::PRIORITIES.end() + 1;

/// The books count each clerk's transfers. The first clerks are the tellers and the next their
/// couriers. This one is left for a demo.
pub const GUEST: usize = 2 * TELLERS;
const _: () = assert!(GUEST < CLERKS);

/// The name lets the host find the books in storage.
#[unsafe(export_name = "vs2mp_ledger")]
static LEDGER: Ledger = Ledger::new(NAME);
/// A second set of books, for demos that want a load.
static DEMO_LEDGER: Ledger = Ledger::new(Name::new("DEMOLOAD"));

/// The catalog's entry, by which the operator starts, stops and verifies the ledger.
pub const WORKLOAD: Workload = Workload {
    name: NAME,
    summary: "transfers between accounts, on all CPUs",
    start: || LEDGER.start(),
    stop: || LEDGER.stop(),
    verify: || LEDGER.verify(dispatch::is_active(NAME)),
};

/// A set of books, its tellers, and the counts by which their work is checked.
pub struct Ledger {
    /// The accounts. A transfer takes this lock.
    pub books: SpinLock<Books>,
    /// The job that the tellers belong to.
    job: Name,
    tellers: [Teller; TELLERS],
    running: AtomicBool,
    /// Gives each teller's task a number of its own.
    tickets: Shared,
    /// The teller that last took each space's LOCAL lock, and the CMS (cross-memory services) lock.
    /// A holder that finds another's number there shows that the lock has failed.
    in_space: [Shared; MAX_SPACES],
    in_bank: Shared,
    /// Errands that an SRB found done already.
    repeats: Shared,
    /// Audits, signals and suspend locks that gave a wrong result.
    faults: Shared,
    /// The system's count of abends when the books were opened.
    abends_before: Shared,
}

/// What is kept of one teller outside its task, which may start again.
struct Teller {
    /// The ticket of the one task that is this teller.
    ticket: AtomicU64,
    /// How many transfers it has begun. Each is counted first, outside the lock.
    begun: Shared,
    /// How many errands it has asked for, counted in the same way.
    asked: Shared,
    errand_done: Ecb,
}

impl Ledger {
    const fn new(job: Name) -> Self {
        const fn teller() -> Teller {
            Teller {
                ticket: AtomicU64::new(0),
                begun: Shared::new(),
                asked: Shared::new(),
                errand_done: Ecb::new(),
            }
        }
        Self {
            // VS2 has this lock for teleprocessing, which this system lacks, so it is free to use.
            books: SpinLock::new(Level::TpNcb, Books::unopened()),
            job,
            tellers: [const { teller() }; _],
            running: AtomicBool::new(false),
            tickets: Shared::new(),
            in_space: [const { Shared::new() }; _],
            in_bank: Shared::new(),
            repeats: Shared::new(),
            faults: Shared::new(),
            abends_before: Shared::new(),
        }
    }

    /// Opens fresh books, and starts the tellers. No task of an earlier start may be left.
    pub fn start(&'static self) -> Result<(), Refusal> {
        self.books.obtain().open();
        for teller in &self.tellers {
            teller.ticket.store(0, Ordering::Release);
            teller.begun.set(0);
            teller.asked.set(0);
        }
        self.repeats.set(0);
        self.faults.set(0);
        self.abends_before.set(recovery::abend_count());
        self.running.store(true, Ordering::Release);
        let open_branch = move |branch: usize| {
            for teller in (0..PER_BRANCH).map(|n| branch * PER_BRANCH + n) {
                let ticket = self.tickets.add(1);
                self.schedule_when_room(Work::task(Name::new("TELLER")), move || {
                    self.teller(teller, ticket)
                });
            }
        };
        Work::task(self.job).job(self.job, PRIORITY).restartable().schedule(move || {
            for branch in 0..BRANCHES {
                self.schedule_when_room(
                    Work::task(Name::new("BRANCH")).priority(PRIORITY),
                    move || open_branch(branch),
                );
            }
        })
    }

    /// Asks the tellers to end, and does not wait for them.
    pub fn stop(&self) {
        self.running.store(false, Ordering::Release);
    }

    fn is_running(&self) -> bool {
        self.running.load(Ordering::Acquire)
    }

    /// Creates a restartable unit, waiting for room if need be. False if the ledger is stopped first.
    fn schedule_when_room(&self, work: Work, body: impl Fn() + Copy + Send + 'static) -> bool {
        while work.restartable().schedule(body).is_err() {
            if !self.is_running() {
                return false;
            }
            dispatch::sleep(Duration::from_millis(10));
        }
        true
    }

    /// The whole of a teller's task. It runs again from the top after the loss of its CPU, so all
    /// its state is in `self`.
    fn teller(&'static self, me: usize, ticket: u64) {
        // Its creator may have been restarted too, and have created it twice. The first
        // task to store its ticket is the teller, and any other ends.
        let teller = &self.tellers[me];
        let _ = teller.ticket.compare_exchange(0, ticket, Ordering::AcqRel, Ordering::Acquire);
        if teller.ticket.load(Ordering::Acquire) != ticket {
            return;
        }
        self.see_errand_done(me);
        while self.is_running() {
            let n = teller.begun.get() + 1;
            teller.begun.set(n);
            let _ = self.update(|books| books.transfer(me, |_| {}));
            match n % 32 {
                0 => dispatch::sleep(Duration::from_micros(500)),
                4 | 20 => self.take_suspend_locks(me),
                8 | 24 => {
                    teller.asked.set(teller.asked.get() + 1);
                    self.see_errand_done(me);
                }
                12 => self.audit(),
                16 => self.signal_a_peer(n),
                _ => {}
            }
        }
    }

    /// Changes the books under their lock, and under the routine that repairs them.
    fn update(&'static self, change: impl FnOnce(&mut Books)) -> Result<(), Error> {
        self.update_with(change, |sdwa| self.repair(sdwa))
    }

    /// Changes the books under their lock. If that fails, `routine` runs with the lock still held,
    /// and then the lock is freed and the error is returned.
    pub fn update_with(
        &'static self,
        change: impl FnOnce(&mut Books),
        routine: impl Fn(&mut Sdwa),
    ) -> Result<(), Error> {
        let recover = |sdwa: &mut Sdwa| {
            routine(sdwa);
            Verdict::Retry
        };
        recovery::protect(
            const { Name::new("LEDGER") },
            || change(&mut self.books.obtain()),
            recover,
        )
    }

    /// For a recovery routine: undoes a half-made transfer, if the code that failed held the lock.
    /// The SDWA (system diagnostic work area) is what such a routine is told about the error.
    pub fn repair(&self, sdwa: &mut Sdwa) {
        if let Some(books) = sdwa.inherited(&self.books) {
            books.roll_back();
        }
    }

    /// Has an SRB make the transfer that the teller has asked for, and waits with
    /// no time limit: a lost wake-up stops the teller, which VERIFY reports.
    fn see_errand_done(&'static self, me: usize) {
        let (teller, courier) = (&self.tellers[me], TELLERS + me);
        let errand = teller.asked.get() as i64;
        let is_done = || self.books.obtain().count(courier) >= errand;
        let run = move || {
            let once = |books: &mut Books| {
                if books.count(courier) < errand {
                    books.transfer(courier, |_| {});
                } else {
                    self.repeats.add(1);
                }
            };
            while self.update(once).is_err() {}
            dispatch::post(&teller.errand_done, 0);
        };
        let name = const { Name::new("COURIER") };
        let srb = if errand % 2 == 0 { Work::global_srb(name) } else { Work::local_srb(name) };
        if is_done() {
            return;
        }
        let is_sent = self.schedule_when_room(srb, run);
        if !is_sent {
            return;
        }
        while !is_done() {
            dispatch::wait(&teller.errand_done);
            teller.errand_done.clear();
        }
    }

    /// Gives up the CPU while it holds LOCAL and CMS, and checks that no other teller got in.
    fn take_suspend_locks(&self, me: usize) {
        let space = dispatch::current_space().map_or(0, SpaceId::index);
        let in_branch = &self.in_space[space];
        let me = me as u64;
        let _local = lock::local();
        in_branch.set(me);
        let _cms = lock::cms();
        self.in_bank.set(me);
        dispatch::yield_now();
        self.fault_unless(in_branch.get() == me && self.in_bank.get() == me);
    }

    /// Copies the balances to a block from the kernel's heap, and checks their total there.
    fn audit(&'static self) {
        let total = sqa::with_block(8 * ACCOUNTS, |slip| {
            let (slip, _) = slip.as_chunks_mut();
            let books = self.books.obtain();
            for (line, balance) in slip.iter_mut().zip(books.balances()) {
                *line = balance.to_be_bytes();
            }
            drop(books);
            slip.iter().map(|&line| i64::from_be_bytes(line)).sum::<i64>()
        });
        self.fault_unless(total.is_err() || total == Ok(TOTAL));
    }

    /// Has another CPU invert the bits of `n`, and checks its answer.
    fn signal_a_peer(&self, n: u64) {
        let peers = cpu::online().without(cpu::id());
        if let Some(peer) = peers.iter().nth((n / 32) as usize % peers.len().max(1))
            && let Ok(answer) = signal::serial(peer, |n| !n, n)
        {
            self.fault_unless(answer == !n);
        }
    }

    fn fault_unless(&self, right: bool) {
        if !right {
            self.faults.add(1);
        }
    }

    /// Waits until every teller has made a transfer, and returns how many have not.
    pub fn stalled_tellers(&'static self) -> usize {
        let before = self.books.obtain().copy();
        let stalled = || {
            let books = self.books.obtain();
            (0..TELLERS).filter(|&teller| books.count(teller) == before.count(teller)).count()
        };
        self.await_tellers(LIMIT / 2, &|| stalled() == 0);
        stalled()
    }

    /// Waits for something that the tellers must do, and tells whether it was done within `limit`.
    ///
    /// A teller that jobs keep from running is not at fault. So the tellers go ahead of all jobs
    /// meanwhile.
    fn await_tellers(&self, limit: Duration, is_done: &dyn Fn() -> bool) -> bool {
        let was_done = dispatch::wait_until(limit, || {
            // This is done at each look, as a branch may have opened since the last.
            dispatch::set_priority(self.job, ABOVE_JOBS);
            is_done()
        });
        dispatch::set_priority(self.job, PRIORITY);
        was_done
    }

    /// Checks the books and, if it should be `running`, the tellers' progress.
    pub fn verify(&'static self, running: bool) -> bool {
        self.report(if running { self.stalled_tellers() } else { 0 })
    }

    /// Checks the books, prints what it finds, and tells whether all is well.
    fn report(&'static self, stalled: usize) -> bool {
        let held = self.books.obtain();
        let books = held.copy();
        let counted =
            self.tellers.each_ref().map(|teller| (teller.begun.get(), teller.asked.get()));
        drop(held);
        if !books.is_open() {
            return true;
        }
        // Each piece of work is done once. Only an abend excuses one that was begun
        // and dropped, or an errand sent twice; and one of each may be under way.
        let excuses = (recovery::abend_count() - self.abends_before.get()) as i64;
        let (mut dropped, mut invented) = (0, 0);
        for (teller, (begun, asked)) in counted.into_iter().enumerate() {
            for unfinished in
                [begun as i64 - books.count(teller), asked as i64 - books.count(TELLERS + teller)]
            {
                dropped += (unfinished - 1).max(0);
                invented += (-unfinished).max(0);
            }
        }
        let (repeats, faults, right) =
            (self.repeats.get() as i64, self.faults.get(), books.balances_are_right());
        wto!(
            VerifyDetail,
            "ledger: total {} of {TOTAL} after {} transfers; balances {}; tellers stalled: {stalled}",
            books.total(),
            books.transfers(),
            if right { "right" } else { "WRONG" }
        );
        wto!(
            VerifyDetail,
            "ledger: steps dropped: {dropped}, repeated: {repeats}; abends that may excuse them: {excuses}; wrong results: {}",
            invented + faults as i64
        );
        right && stalled == 0 && dropped + repeats <= excuses && invented == 0 && faults == 0
    }
}

/// Runs `experiment` while the demos' ledger keeps every CPU busy.
pub fn under_load(experiment: impl FnOnce(&'static Ledger)) {
    let job = DEMO_LEDGER.job;
    let end = || {
        DEMO_LEDGER.stop();
        let has_ended = DEMO_LEDGER.await_tellers(LIMIT, &|| !dispatch::is_active(job));
        if !has_ended {
            give_up("its ledger does not stop");
        }
    };
    end();
    if let Err(why) = DEMO_LEDGER.start() {
        give_up(format_args!("its ledger cannot start: {why}"));
    }
    let stop_it_too = |_: &Error| {
        DEMO_LEDGER.stop();
        Verdict::Percolate
    };
    let _ = recovery::estae(job, || experiment(&DEMO_LEDGER), stop_it_too);
    end();
}

/// How much money the demos' ledger lacks, after an experiment [under load](under_load).
pub fn missing_after_demo() -> i64 {
    TOTAL - DEMO_LEDGER.books.obtain().total()
}
