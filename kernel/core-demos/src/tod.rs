//! DEMO TOD: every CPU gives the same TOD (time of day), even while their clocks go wrong.

use crate::kit::{LIMIT, Options, Report, go_to, judge_with_two};
use crate::{check, part, say};
use logic::cpus::{Cpu, CpuSet};
use logic::tod::{Comparison, MICROSECOND, TimeOfDay};
use supervisor::operator::Outcome;
use supervisor::time_of_day::model::{self, Reading};
use supervisor::{cpu, disabled, dispatch, time_of_day};

pub fn run(options: Options) -> Outcome {
    judge_with_two(options, |report, subject, master| {
        part!("One time of day");
        say!(
            "Each CPU of a real machine has its own TOD (time of day) clock. A task moves between CPUs, so the clocks must agree."
        );
        say!(
            "Hercules has one clock, so the separate clocks and their faults are modelled. Reading it (STCK), setting it (SCK) and signals are real."
        );
        for cpu in cpu::online().iter() {
            let comparison = time_of_day::compare(cpu);
            check!(report, comparison == Comparison::InSync, "the clock of {cpu} is {comparison}");
        }
        one_image(report, [master, subject]);
        low_word_skew(report, [master, subject], options.broken);
        high_word_skew(report, [master, subject]);
        damage(report, [master, subject]);
    })
}

/// Reads the time on each CPU in turn. It must never go back, nor stand still throughout a visit.
fn one_image(report: &mut Report, cpus: [Cpu; 2]) {
    const MOVES: usize = 100;
    let is_before = |one: u64, other: u64| (one.wrapping_sub(other) as i64) < 0;
    let mut last = time_of_day::now();
    let (mut backward, mut stalled) = (0, 0);
    for cpu in cpus.into_iter().cycle().take(MOVES) {
        go_to(cpu);
        let first = time_of_day::now();
        let second = time_of_day::now();
        backward += usize::from(is_before(first, last) || is_before(second, first));
        stalled += usize::from(second == last);
        last = second;
    }
    let time = TimeOfDay(last);
    check!(
        report,
        backward + stalled == 0,
        "a task changed CPU {MOVES} times, up to {time}: time went back {backward} times and stood still {stalled} times"
    );
}

/// How far the second clock is behind the first, in milliseconds. It is read second, so 0 if they agree.
fn lag(cpus: [Cpu; 2]) -> u64 {
    match cpus.map(model::store_clock) {
        [Reading::Running(master), Reading::Running(other)] => {
            (master.wrapping_sub(other) as i64).max(0) as u64 / MICROSECOND / 1000
        }
        _ => u64::MAX,
    }
}

/// Sets a clock back by a part of a second. The hardware notices that, with a *sync check*.
#[inline(never)] // so that the stepper can stop here
fn low_word_skew(report: &mut Report, cpus @ [_, subject]: [Cpu; 2], masked: bool) {
    part!("A clock slips");
    say!(
        "The low word of a clock counts parts of a second. If two CPUs' low words differ, the hardware interrupts with a sync check."
    );
    say!(
        "The kernel then sets the clock under sync control: it stays stopped until the good clock's next second begins."
    );
    if masked {
        say!("OFF: the sync-check interruption is masked.");
    }
    model::mask_sync_check(masked);
    model::skew(subject, -300_000 * MICROSECOND as i64);
    say!(
        "The clock of {subject} slips {} ms behind (modelled). A task there asks for the time.",
        lag(cpus)
    );
    go_to(subject);
    // Disabled, this CPU asks for the time before it can be asked for its own, and the stepper
    // finds the two in that order.
    disabled(time_of_day::now);
    dispatch::wait_until(LIMIT, || time_of_day::good().contains(subject));
    check!(report, lag(cpus) == 0, "the clock of {subject} is now {} ms behind", lag(cpus));
    one_image(report, cpus);
    model::mask_sync_check(false);
    time_of_day::synchronise(CpuSet::only(subject));
}

/// Sets a clock back in its high word alone, which only the kernel's own test can find.
#[inline(never)] // so that the stepper can stop here
fn high_word_skew(report: &mut Report, cpus @ [master, subject]: [Cpu; 2]) {
    go_to(master);
    part!("A slip that the hardware cannot see");
    model::skew(subject, -3 << 32);
    say!(
        "Now it slips {} ms, in its high word only, which counts seconds (modelled). The kernel finds that by comparing the clocks itself.",
        lag(cpus)
    );
    let found = time_of_day::compare(subject);
    check!(report, found == Comparison::HighWordOff, "the comparison finds the clock {found}");
    time_of_day::synchronise(CpuSet::only(subject));
    check!(report, lag(cpus) == 0, "the clock of {subject} is now {} ms behind", lag(cpus));
}

/// Makes a clock unreadable, so that its CPU has to ask another for the time.
fn damage(report: &mut Report, cpus @ [_, subject]: [Cpu; 2]) {
    part!("A clock fails");
    say!("Now the clock of {subject} is damaged (modelled), and cannot be read at all.");
    model::damage(subject);
    one_image(report, cpus);
    let good = time_of_day::good();
    check!(report, !good.contains(subject), "the time came from {}", good.in_words());
    model::replace(subject);
    time_of_day::synchronise(CpuSet::only(subject));
    check!(
        report,
        time_of_day::good().contains(subject),
        "with a new clock, {subject} passes the test again"
    );
}
