//! `step tod`: a clock goes wrong, is found out, and is set from another.

use super::*;
use logic::tod::{MICROSECOND, TimeOfDay};

pub const WALK: Walk = Walk {
    name: "tod",
    demo: Some("TOD"),
    milestones: MILESTONES,
    ending: "The test has found that slip too, and the clock has been set again. The demo has then damaged it, \
             served the time from the other, and replaced it. Time never went back.",
    panel,
};

/// COMPARE AND SWAP, of a doubleword, begins so. The model adds to a clock's offset with it.
const CSG: &[u8] = &[0xEB];

#[rustfmt::skip]
const MILESTONES: &[Milestone] = &[
    together(Either, "The clocks agree", Before(Entry("tod::low_word_skew"), ALWAYS),
        "Each CPU of a System/370 has its own clock, and a task may move between them, so they must agree. Hercules has \
         one clock, which runs on while you read. Each CPU's is modelled as an offset from that."),
    together(Either, "A clock slips", After(Opcode(CSG, &["low_word_skew", "model::skew", "atomic_add"]), ALWAYS),
        "The demo has set the clock of CPU {peer} back. The kernel still trusts it. A task that read the time on CPU {ipl} \
         and then on CPU {peer} would see it go back."),
    together(Peer, "The sync check", Before(Entry("time_of_day::report_bad_clock"), ALWAYS),
        "The hardware compares the clocks' low words all the time, and signals a sync check if they differ (modelled). So \
         CPU {peer} has stopped trusting its clock, and is about to create a task, TODSYNC, to set it."),
    together(Peer, "It borrows the time", After(DIRECT, |cast, cpu, sigp| is_order(0x03, cast.ipl, cpu, sigp)),
        "Meanwhile a task on CPU {peer} still wants the time. So this emergency signal, order 03, asks CPU {ipl} to read its \
         own clock, and CPU {peer} will spin for the answer."),
    together(Either, "The clock fails its test", Before(First(&["sync::set", "borrowed_reading"]), ALWAYS),
        "TODSYNC has read the good clock, then the doubtful one, and then the good one again. The middle reading did not lie \
         between the others. It now works out the value of the good clock's next carry."),
    together(Peer, "SET CLOCK, under sync control", After(Opcode(SCK, &["set_clock_in_sync"]), ALWAYS),
        "On System/370 this clock would now stand still at that value, until the good one carried into it, so the two start \
         as one. Hercules moves its one clock there at once. Next the model drops the offset."),
    together(Either, "In step again", Before(Entry("tod::high_word_skew"), ALWAYS),
        "TODSYNC has tested the clock once more, and it is trusted again. IPL and V CPU(n),ONLINE use the same steps."),
    together(Either, "A slip that the hardware misses", After(Opcode(CSG, &["high_word_skew", "model::skew", "atomic_add"]), ALWAYS),
        "This time only the high word is wrong, by three carries. The low words still agree, so there is no sync check. Only \
         the test can find this, which is why VS2 tests every clock before it trusts it."),
];

/// What each CPU's clock shows, and whether the kernel trusts it.
fn panel(snapshot: &Snapshot) -> Result<Vec<String>> {
    let kernel = snapshot.kernel();
    let offsets = kernel.variable("time_of_day::model::OFFSETS")?;
    let trusted = number(&kernel.variable("time_of_day::GOOD")?);
    let describe = |cpu: usize| {
        let offset = number(&offsets[cpu]) as i64;
        let time = TimeOfDay(snapshot.tod.wrapping_add_signed(offset));
        let behind = -offset / MICROSECOND as i64 / 1000;
        let skew = if offset == 0 { "in step".into() } else { format!("{behind} ms behind") };
        let trust = if trusted >> cpu & 1 == 1 { "trusted" } else { "not trusted" };
        format!("The clock of CPU {cpu} (modelled): {time}, {skew}, and {trust}")
    };
    Ok(vec![describe(0), describe(1)])
}
