//! The books of the LEDGER workload, in a form that the host can audit from storage.
//!
//! LEDGER shows whether recovery works. Tasks, the *clerks*, move money between accounts under a
//! lock, while CPUs are made to fail. A clerk's nth transfer is a function of the clerk and n. So
//! the counts of finished transfers give every balance, and a transfer that is lost, repeated or
//! half done shows.

use core::sync::atomic::AtomicI64;
use core::sync::atomic::Ordering::{Acquire, Release};

/// How many accounts the books have.
pub const ACCOUNTS: usize = 16;
/// How many clerks they keep a count for.
pub const CLERKS: usize = 25;
/// What each account has at first.
pub const OPENING_BALANCE: i64 = 1_000_000;
/// What the accounts must add up to, whenever no transfer is under way.
pub const TOTAL: i64 = OPENING_BALANCE * ACCOUNTS as i64;

/// The first doubleword of the books, by which they are found in storage.
pub const EYE_CATCHER: i64 = i64::from_be_bytes(*b"LEDGER01");

// The books are doublewords, in this order:
const BALANCES: usize = 1;
const COUNTS: usize = BALANCES + ACCOUNTS;
/// Not zero while a transfer is under way.
const OPEN: usize = COUNTS + CLERKS;
/// Three pairs: a word that the transfer changes, and its old value.
const UNDO: usize = OPEN + 1;
/// The size of the books, in doublewords.
pub const WORDS: usize = UNDO + 6;

/// Transfers repeat after this many.
const PERIOD: i64 = 240;

/// One movement of money.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    /// The account that it is taken from.
    pub from: usize,
    /// The account that it is added to, which is another.
    pub to: usize,
    /// How much is moved.
    pub amount: i64,
}

impl Transfer {
    /// The transfer that `clerk` makes after it has made `n`.
    fn number(n: i64, clerk: usize) -> Self {
        let n = (n % PERIOD) as usize;
        let from = (n + clerk) % ACCOUNTS;
        Self { from, to: (from + 1 + n % 15) % ACCOUNTS, amount: 1 + ((7 * n + clerk) % 30) as i64 }
    }
}

/// The balances, the clerks' counts, and a record from which to undo a transfer. Its words are
/// atomic only so that they are stored in the order written.
#[repr(transparent)]
pub struct Books([AtomicI64; WORDS]);

impl Books {
    /// Books of all zeros, for a static.
    pub const fn unopened() -> Self {
        Self([const { AtomicI64::new(0) }; WORDS])
    }

    /// Gives each account its opening balance and each clerk a count of zero, and then marks the
    /// books as open.
    pub fn open(&mut self) {
        for at in 0..WORDS {
            let is_balance = (BALANCES..COUNTS).contains(&at);
            self.set(at, if is_balance { OPENING_BALANCE } else { 0 });
        }
        self.set(0, EYE_CATCHER);
    }

    /// How many transfers `clerk` has finished.
    pub fn count(&self, clerk: usize) -> i64 {
        self.get(COUNTS + clerk)
    }

    /// Makes the clerk's next transfer. `midway` is called while the money is in neither account.
    #[inline(never)] // so that a debugger or the sweep can find it by name
    pub fn transfer(&mut self, clerk: usize, midway: impl FnOnce(Transfer)) {
        let transfer = Transfer::number(self.count(clerk), clerk);
        let debit = BALANCES + transfer.from;
        let credit = BALANCES + transfer.to;
        let count = COUNTS + clerk;
        // Note the old values of the three words, and only then that the note is in force.
        for (n, at) in [debit, credit, count].into_iter().enumerate() {
            self.set(UNDO + 2 * n, at as i64);
            self.set(UNDO + 2 * n + 1, self.get(at));
        }
        self.set(OPEN, 1);
        self.set(debit, self.get(debit) - transfer.amount);
        midway(transfer);
        self.set(credit, self.get(credit) + transfer.amount);
        self.set(count, self.get(count) + 1);
        // With this one store the transfer is finished, and will not be undone.
        self.set(OPEN, 0);
    }

    /// Undoes a transfer that is under way. It can be cut short and run again.
    #[inline(never)]
    pub fn roll_back(&mut self) {
        if self.get(OPEN) != 0 {
            for pair in [UNDO, UNDO + 2, UNDO + 4] {
                self.set(self.get(pair) as usize % WORDS, self.get(pair + 1));
            }
            self.set(OPEN, 0);
        }
    }

    /// What each account has.
    pub fn balances(&self) -> impl Iterator<Item = i64> {
        (BALANCES..COUNTS).map(|at| self.get(at))
    }

    /// What the accounts add up to, which should be [`TOTAL`].
    pub fn total(&self) -> i64 {
        self.balances().sum()
    }

    /// How many transfers all the clerks have finished.
    pub fn transfers(&self) -> i64 {
        (0..CLERKS).map(|clerk| self.count(clerk)).sum()
    }

    /// Whether [`Books::open`] has been done.
    pub fn is_open(&self) -> bool {
        self.get(0) == EYE_CATCHER
    }

    /// Whether every balance is what the finished transfers make it.
    pub fn balances_are_right(&self) -> bool {
        let mut expected = [OPENING_BALANCE; ACCOUNTS];
        for clerk in 0..CLERKS {
            let rounds = self.count(clerk) / PERIOD;
            let rest = self.count(clerk) % PERIOD;
            for n in 0..PERIOD {
                let Transfer { from, to, amount } = Transfer::number(n, clerk);
                let moved = amount * (rounds + i64::from(n < rest));
                expected[from] -= moved;
                expected[to] += moved;
            }
        }
        self.balances().eq(expected)
    }

    /// A copy, to audit at leisure.
    pub fn copy(&self) -> Self {
        Self::from_words(self.0.each_ref().map(|word| word.load(Acquire)))
    }

    /// Makes books from their words as they lie in storage.
    pub fn from_words(words: [i64; WORDS]) -> Self {
        Self(words.map(AtomicI64::new))
    }

    fn get(&self, at: usize) -> i64 {
        self.0[at].load(Acquire)
    }

    fn set(&self, at: usize, value: i64) {
        self.0[at].store(value, Release);
    }
}
