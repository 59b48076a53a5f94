//! The books of the LEDGER workload.

use vs2mp_upper_logic::ledger::{Books, TOTAL};

#[test]
fn a_half_done_transfer_shows_and_rolls_back() {
    let mut books = Books::unopened();
    books.open();
    (0..1000).for_each(|n| books.transfer(n % 3, |_| ()));
    assert!(books.balances_are_right() && books.transfers() == 1000);
    let dies = std::panic::AssertUnwindSafe(|| books.transfer(1, |_| panic!("the CPU is gone")));
    assert!(std::panic::catch_unwind(dies).is_err());
    assert!(books.total() < TOTAL && !books.balances_are_right());
    books.roll_back();
    books.roll_back();
    assert!(books.balances_are_right() && books.transfers() == 1000);
}
