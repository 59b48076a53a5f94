//! The smaller rules and formats.

use std::time::Duration;
use vs2mp_logic::abend::Abend;
use vs2mp_logic::cpus::Cpu;
use vs2mp_logic::dispatch::{Awaits, UnitId};
use vs2mp_logic::line::Line;
use vs2mp_logic::line_queue::LineQueue;
use vs2mp_logic::lock::{Held, Level};
use vs2mp_logic::message::MAX_LINE;
use vs2mp_logic::name::Name;
use vs2mp_logic::ring::{Ring, Slot, View};
use vs2mp_logic::spelling::is_near_miss;
use vs2mp_logic::tod::{self, Comparison, Date, Patience, TimeOfDay};
use vs2mp_logic::trace::{Entry, Event, UnitKey};

const CPU: Cpu = Cpu::new(3).unwrap();

#[test]
fn the_held_bits_are_those_of_vs2() {
    let bits = [Held::DISP, Held::SALLOC, Held::IOSUCB, Held::SRM, Held::CMS, Held::LOCAL];
    assert_eq!(bits.map(|held| held.bits()), [0x1000, 0x400, 0x80, 4, 2, 1]);
}

#[test]
fn a_request_is_in_order_only_above_all_that_is_held() {
    for held in (0..1 << 13).map(Held::from_bits_retain) {
        for level in Level::ALL {
            let above = held.levels().all(|other| other < level);
            assert_eq!(held.permits(level), above && (level != Level::Cms || held == Held::LOCAL));
        }
    }
}

#[test]
fn clock_values_become_dates_and_times() {
    let show = |tod| format!("{} {}", Date(tod), TimeOfDay(tod));
    assert_eq!(show(1 << 63), "1971-05-11 11:56:53.685248");
    assert_eq!(show(u64::MAX), "2042-09-17 23:53:47.370495");
    assert_eq!(show(0), "2042-09-17 23:53:47.370496");
    assert_eq!(show((1 << 63) - 1), "2114-01-26 11:50:41.055743");
    let leap_day = 0xB361_183F_4800_0000 + tod::units(Duration::from_secs(60 * 86_400)) - 1;
    assert_eq!(show(leap_day), "2000-02-29 23:59:59.999999");
}

#[test]
fn clocks_are_compared_only_within_one_carry() {
    let at = |high: u64, low: u64| high << 32 | low;
    assert_eq!(Comparison::of(at(5, 1), at(5, 2), at(5, 3), false), Comparison::InSync);
    assert_eq!(Comparison::of(at(5, 1), at(5, 2), at(5, 3), true), Comparison::LowWordOff);
    assert_eq!(Comparison::of(at(5, 1), at(4, 2), at(5, 3), false), Comparison::HighWordOff);
    assert_eq!(Comparison::of(at(5, 1), at(6, 0), at(6, 1), false), Comparison::TooSlow);
    assert_eq!([at(5, 0), at(5, 9)].map(tod::next_carry), [at(6, 0); 2]);
}

#[test]
fn patience_outlasts_a_pause_and_a_clock_set_back() {
    let ms = |n| tod::units(Duration::from_millis(n));
    let mut patience = Patience::new(Duration::from_millis(250));
    let verdicts = [0, 60_000, 10, 110, 159, 160].map(|now| patience.has_run_out(ms(now)));
    assert_eq!(verdicts, [false, false, false, false, false, true]);
}

#[test]
fn lines_leave_a_queue_in_order_and_once() {
    let queue = LineQueue::<2>::new();
    let push = |text| queue.push(CPU, &Line::format(format_args!("{text}")));
    assert_eq!([push("a"), push("b"), push("refused")], [true, true, false]);
    let (first, _) = queue.oldest().unwrap();
    queue.remove(first);
    assert!(push("c"));
    queue.remove(first);
    let take = || queue.oldest().map(|(ticket, line)| (queue.remove(ticket), line.to_string()).1);
    assert_eq!(std::iter::from_fn(take).collect::<String>(), "bc");
}

#[test]
fn a_long_line_is_cut() {
    assert_eq!(Line::format(format_args!("{:x<500}", "")).as_bytes(), [b'x'; MAX_LINE]);
}

#[test]
fn a_ring_keeps_its_newest_records() {
    let ring = Ring::<4>::new();
    (0..10).for_each(|n| ring.view().push([n; 4]));
    let from = |first| ring.view().since(first).map(|record| record[3]).collect::<Vec<_>>();
    assert_eq!((from(0), from(8), from(10)), (vec![6, 7, 8, 9], vec![8, 9], vec![]));
}

#[test]
fn a_ring_that_is_lengthened_keeps_its_records() {
    let (count, slots) = (0.into(), [const { Slot::new() }; 16]);
    (0..10).for_each(|n| View::new(&count, &slots[..4]).push([n; 4]));
    let longer = View::new(&count, &slots);
    (10..13).for_each(|n| longer.push([n; 4]));
    assert!(longer.since(0).map(|record| record[3]).eq(6..13));
}

#[test]
fn a_trace_entry_survives_its_encoding() {
    let event = Event::Abend { code: Abend::CPU_FAILED, unit: Name::new("teller") };
    let entry = Entry { time: 7, logical: CPU, physical: Cpu::new(0).unwrap(), event };
    assert_eq!(Entry::decode(entry.encode()), Some(entry));
    assert_eq!(entry.to_string(), "CPU 0, as CPU 3, gives abend 0F3 to TELLER");
    assert_eq!(Entry::decode([0; 4]), None);

    let id = UnitId::from_bits(1119);
    let waits = [Awaits::Time, Awaits::Notification, Awaits::End(id)];
    for awaits in waits.into_iter().chain([Awaits::Ecb(0x1FFF_FFFC), Awaits::Lock(8)]) {
        let entry = Entry { event: Event::Wait { key: UnitKey::new(id, 70_000), awaits }, ..entry };
        assert_eq!(Entry::decode(entry.encode()), Some(entry));
    }
}

#[test]
fn one_slip_is_near_and_two_are_not() {
    for typed in ["verfy", "VERIFFY", "VERIFI", "EVRIFY", "ERIFY", "VERI"] {
        assert!(is_near_miss(typed, "VERIFY"), "{typed}");
    }
    for typed in ["VRFY", "VE", "VARYFY", "VERIFYING", ""] {
        assert!(!is_near_miss(typed, "VERIFY"), "{typed}");
    }
}
