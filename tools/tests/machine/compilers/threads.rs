//! A program that uses Rust's standard library: threads, a hash map, unwinding and printing.

use std::collections::HashMap;
use std::{panic, thread};

fn main() {
    let threads: Vec<_> = (1..=3).map(|n| thread::spawn(move || (n, n * n))).collect();
    let squares: HashMap<u32, u32> = threads.into_iter().map(|it| it.join().unwrap()).collect();
    let is_caught = panic::catch_unwind(|| panic::resume_unwind(Box::new(()))).is_err();
    println!("{} {is_caught}", squares.values().sum::<u32>());
}
