//! Lab 5. A CPU can die after any instruction, of a sale or of its repair.
//!
//! All that a death leaves is the theatre, as it was in storage at that moment. So the judge runs a
//! sale one instruction at a time, and notes each state that the theatre is in. It gives each of
//! those to the repair routine, and notes the states on the way in the same manner, until no new
//! one turns up. Last, it has a CPU really die.

use super::{bring_back, hint_unless};
use crate::theatre::{self, EMPTY, PRICE, SEATS, THEATRE, Theatre};
use core::fmt;
use core_demos::kit::{
    Options, Report, go_anywhere, judge_with_two, outcome, start, task_on, with_recovery,
};
use core_demos::{check, say};
use logic::cpus::Cpu;
use supervisor::cpu::fault;
use supervisor::disabled;
use supervisor::operator::Outcome;
use zarch::single_step::{self, Next};

/// A sale, and the seats that were sold before it.
#[derive(Clone, Copy)]
struct Sale {
    earlier: &'static [usize],
    seat: usize,
}

const SALES: [Sale; 4] = [
    Sale { earlier: &[0], seat: 1 },
    Sale { earlier: &[], seat: 0 },
    Sale { earlier: &[1, 2, 6], seat: 3 },
    Sale { earlier: &[0, 1, 2, 3, 4, 5, 6], seat: 7 },
];

/// The states that one sale and its repairs have left, each only once.
struct States {
    all: [Theatre; 96],
    count: usize,
}

impl States {
    /// One for which there is no room is not judged.
    fn note(&mut self, state: Theatre) {
        if !self.all[..self.count].contains(&state) && self.count < self.all.len() {
            self.all[self.count] = state;
            self.count += 1;
        }
    }
}

pub fn run(options: Options) -> Outcome {
    judge_with_two(options, |report, victim, _| {
        let Some(repair) = THEATRE.repair_routine() else {
            check!(report, false, "the theatre's lock has no repair routine");
            say!(
                "Hint: make THEATRE with SpinLock::repaired_by, in kernel/images/labs/theatre.rs."
            );
            return;
        };
        if SALES.into_iter().all(|sale| survives_every_death(report, sale, repair)) {
            die_for_real(report, victim, SALES[0]);
        }
    })
}

fn survives_every_death(report: &mut Report, sale: Sale, repair: fn(&mut Theatre)) -> bool {
    let seat = sale.seat;
    let mut states = States { all: [EMPTY; _], count: 0 };
    let in_storage = sale.prepare();
    step_through(in_storage, &mut || theatre::sell(seat), &mut |state| {
        states.note(state);
        Next::GoOn
    });
    let finished = *THEATRE.obtain();
    if !(finished.is_sold[seat] && sale.fault_in(&finished).is_none()) {
        return check!(
            report,
            false,
            "with no death at all, the sale of seat {seat} leaves {finished}"
        );
    }

    let left_by_the_sale = states.count;
    let mut next = 0;
    while next < states.count {
        let found = states.all[next];
        let mut repaired = found;
        let place = &raw mut repaired;
        // SAFETY: nothing else refers to `repaired` meanwhile, but for the volatile reads.
        step_through(place, &mut || repair(unsafe { &mut *place }), &mut |state| {
            states.note(state);
            Next::GoOn
        });
        if let Some(fault) = sale.fault_in(&repaired) {
            let is_first_death = next < left_by_the_sale;
            let again = if is_first_death { "" } else { ", and another in its repair" };
            say!("A CPU dies in the sale of seat {seat}{again}. That leaves {found}.");
            say!("The repair routine then makes it {repaired}.");
            let hint = if is_first_death {
                "one field is changed by a single store, and so can be trusted. Work the others out from it."
            } else {
                "the routine may be cut short too. It must not change the field that it trusts."
            };
            return hint_unless(check!(report, false, "{fault}"), hint);
        }
        next += 1;
    }
    check!(
        report,
        true,
        "the sale of seat {seat} and its repairs can leave {next} states, and each is mended"
    )
}

/// Has `victim` check-stop as soon as the sale has changed anything.
fn die_for_real(report: &mut Report, victim: Cpu, sale: Sale) {
    extern "C" fn die() -> ! {
        fault::check_stop()
    }
    say!("Now {victim} really dies, after the first store of a sale.");
    let sell = move || {
        disabled(|| {
            go_anywhere();
            let in_storage = sale.prepare();
            let before = *THEATRE.obtain();
            let mut die_in_time =
                |state| if state == before { Next::GoOn } else { Next::Call(die) };
            step_through(in_storage, &mut || theatre::sell(sale.seat), &mut die_in_time);
        })
    };
    with_recovery(true, || {
        let _ = outcome(start(task_on("SELLER", victim), sell));
        bring_back(report, victim);
    });
    let left = *THEATRE.obtain();
    check!(report, sale.fault_in(&left).is_none(), "recovery leaves {left}");
}

/// Runs `body`, and after each of its instructions gives `look` the theatre that is at `place`.
fn step_through(
    place: *const Theatre,
    body: &mut dyn FnMut(),
    look: &mut dyn FnMut(Theatre) -> Next,
) {
    // SAFETY: `place` is a theatre that outlasts this call.
    let mut after_each = || look(unsafe { place.read_volatile() });
    // SAFETY: it is disabled, only one demo runs at a time, and `body` shares only the theatre.
    disabled(|| unsafe { single_step::run(body, &mut after_each) });
}

impl Sale {
    /// Makes the earlier sales, in an empty theatre. Returns where that theatre is.
    fn prepare(self) -> *const Theatre {
        *THEATRE.obtain() = EMPTY;
        for &seat in self.earlier {
            theatre::sell(seat);
        }
        &raw const *THEATRE.obtain()
    }

    /// What is wrong with `theatre`, if anything. The sale itself may stand or be undone.
    fn fault_in(self, theatre: &Theatre) -> Option<&'static str> {
        let sold = theatre.is_sold.iter().filter(|&&is_sold| is_sold).count();
        if self.earlier.iter().any(|&seat| !theatre.is_sold[seat]) {
            Some("a sale that was finished earlier is lost")
        } else if sold > self.earlier.len() + usize::from(theatre.is_sold[self.seat]) {
            Some("a seat is sold that nobody has bought")
        } else if theatre.free != SEATS - sold || theatre.takings != sold as u32 * PRICE {
            Some("the books do not agree")
        } else {
            None
        }
    }
}

impl fmt::Display for Theatre {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sold = (0..SEATS).filter(|&seat| self.is_sold[seat]);
        f.write_str("the seats ")?;
        f.debug_list().entries(sold).finish()?;
        write!(f, " sold, {} free and takings of {}", self.free, self.takings)
    }
}
