//! The loader, and the checks on service arguments.

#[path = "../../logic/tests/common/mod.rs"]
mod common;

use logic::cpus::CpuSet;
use logic::name::Name;
use proptest::prelude::*;
use vs2mp_upper_logic::elf::{self, Program};
use vs2mp_upper_logic::job::*;
use vs2mp_upper_logic::svc::{self, Area, Call};

const ORIGIN: usize = 0x100_0000;

fn file(code: &[u8]) -> Vec<u8> {
    [&elf::headers(ORIGIN, code.len())[..], code].concat()
}

fn deck(card: &str, file: &[u8]) -> Vec<u8> {
    [format!("{card:80}").as_bytes(), file].concat()
}

/// Values near the edges that matter.
fn edgy() -> impl Strategy<Value = u64> {
    let edges = [0, 32, 4096, ORIGIN as u64, SPACE_BYTES as u64, 1 << 32, 1 << 63];
    (prop::sample::select(edges.to_vec()), -9i64..9)
        .prop_map(|(edge, by)| edge.wrapping_add_signed(by))
}

proptest! {
    #![proptest_config(common::seeded(3000))]

    #[test]
    fn a_damaged_file_is_refused_or_stays_within_bounds(
        damage in prop::collection::vec((0..15usize, edgy()), 0..4),
        flips in prop::collection::vec((0..120usize, any::<u8>()), 0..3),
        length in 0..400usize,
    ) {
        let mut bytes = file(&[7; 200]);
        damage.into_iter().for_each(|(word, value)| bytes[8 * word..][..8].copy_from_slice(&value.to_be_bytes()));
        flips.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        bytes.truncate(length);
        if let Ok(Deck { program, .. }) = Deck::parse(&bytes) {
            let all = program.addresses();
            prop_assert!(PROGRAM_ADDRESSES.start <= all.start && all.end <= PROGRAM_ADDRESSES.end && all.contains(&program.entry));
            for (address, piece) in program.place(0, &bytes) {
                let fits = |s: &elf::Segment| s.address <= address && address + piece.len() <= s.addresses().end;
                prop_assert!(program.segments().iter().any(fits));
            }
        }
    }

    #[test]
    fn a_file_loads_the_same_in_pieces_of_any_size(code in prop::collection::vec(any::<u8>(), 1..300), size in 1..200usize) {
        let (bytes, mut storage) = (file(&code), vec![0; code.len()]);
        let program = Program::parse(&bytes).unwrap();
        for (n, chunk) in bytes.chunks(size).enumerate() {
            for (address, piece) in program.place(n * size, chunk) {
                storage[address - ORIGIN..][..piece.len()].copy_from_slice(piece);
            }
        }
        prop_assert_eq!(storage, code);
    }

    #[test]
    fn a_job_card_comes_back_as_it_was_punched(name in "[A-Z0-9]{1,8}", priority in PRIORITIES, cpus in 1..=255u8, seconds in 0..1_000_000u32, real: bool, size in 121..=u32::MAX as usize) {
        let card = JobCard { name: Name::new(&name), priority, cpus: CpuSet(cpus), seconds, real, argument_bytes: 1040, size: Some(size) };
        let cards = deck(&card.to_string(), &[vec![0; 1040], file(&[0])].concat());
        prop_assert_eq!(Deck::parse(&cards).map(|deck| deck.card), Ok(card));
    }

    #[test]
    fn any_job_card_is_read_or_refused_in_one_line(card in "//[ -~]{0,12}( JOB )?((V|PRTY|ARGS|SIZE|REAL)=?[0-9]{0,5},){0,4}") {
        let cards = deck(&card, &file(&[0]));
        match Deck::parse(&cards) {
            Ok(deck) => prop_assert!(deck.arguments(&cards).count() <= MAX_ARGUMENT_BYTES),
            Err(why) => prop_assert!(why.to_string().len() < 120),
        }
    }

    #[test]
    fn a_service_is_never_given_storage_beyond_the_space(number: u8, known in 0..8usize, arguments in prop::array::uniform5(edgy())) {
        let number = [number, svc::WAIT, svc::POST, svc::FREEMAIN, svc::WTO, svc::WTOR, svc::ENQ, svc::ATTACH][known];
        let inside = |area: Area, longest| area.length <= longest && area.address + area.length <= SPACE_BYTES;
        prop_assert!(match Call::decode(number, arguments) {
            Ok(Call::Wait { ecb } | Call::Post { ecb, .. } | Call::Attach { ecb: Some(ecb), .. }) => ecb % 4 == 0 && ecb < SPACE_BYTES,
            Ok(Call::Freemain(area)) => inside(area, SPACE_BYTES),
            Ok(Call::Wto(text)) => inside(text, svc::MAX_TEXT),
            Ok(Call::Wtor { text, reply }) => inside(text, svc::MAX_TEXT) && inside(reply, svc::MAX_TEXT),
            Ok(Call::Enq { name, .. } | Call::Deq { name, .. }) => name.length > 0 && inside(name, svc::MAX_RESOURCE_NAME),
            _ => true,
        }, "SVC {}", number);
    }
}

#[test]
fn a_refusal_names_its_cause() {
    let altered = |at: usize, byte| {
        let mut bytes = file(&[0; 8]);
        bytes[at] = byte;
        bytes
    };
    for (cards, cause) in [
        (b"#!/bin/sh".to_vec(), "not an ELF file"),
        (altered(19, 62), "another architecture"),
        (altered(4, 1), "another architecture"),
        (altered(17, 3), "dynamic"),
        (altered(67, 3), "dynamic"),
        (altered(17, 1), "not an executable"),
        (altered(108, 0x40), "oversized"),
        (altered(29, 0x40), "entry point"),
        (file(&[0; 8])[..100].to_vec(), "truncated"),
        (deck("//A JOB SIZE=124", &file(&[0; 8])), "truncated"),
        (deck("//A JOB V=5", &file(&[0; 8])), "version"),
        (deck("//A JOB PRTY=10", &file(&[0; 8])), "PRTY is 1 to 9"),
        (deck("//A EXEC", &file(&[0; 8])), "JOB must follow"),
        (deck("//A JOB PRTY=3 TIM=5", &file(&[0; 8])), "'TIM' is not an option"),
        (deck("//A JOB RAEL", &file(&[0; 8])), "'RAEL' is not an option"),
        (deck("//A JOB PRTY=7 RAEL", &file(&[0; 8])), "'RAEL' is not an option"),
        (deck("//A JOB PRTY 7", &file(&[0; 8])), "'PRTY' is not an option"),
        (deck("//A JOB 1 SMITH X PRTY=7", &file(&[0; 8])), "'X' is not an option"),
        (deck("//A JOB PRTY=3,FAST", &file(&[0; 8])), "'FAST' is not an option"),
        (deck("//A JOB 1,'J SMITH,PRTY=3", &file(&[0; 8])), "not closed"),
        (b"//A JOB\n//STEP1 EXEC PGM=IEFBR14\n".to_vec(), "it is JCL"),
        (b"\x61\x61\xC1\x40\xD1\xD6\xC2".to_vec(), "it is JCL"),
    ] {
        let why = Deck::parse(&cards).unwrap_err().to_string();
        assert!(why.contains(cause), "{why}");
    }
}

#[test]
fn what_mvs_users_add_to_a_job_card_changes_nothing() {
    let card = |text: &str| Deck::parse(&deck(text, &file(&[0; 8]))).expect(text).card;
    for text in [
        "//A JOB PRTY=3 TIME=5",
        "//A   JOB (12,'A B'),'O''NEIL, J',CLASS=A,MSGLEVEL=(1,1),PRTY=3,TIME=5",
        "//A JOB ,SMITH,PRTY=3,MSGCLASS=X,TIME=5   it's (my job, PRTY=9",
        "//A JOB 1234,NEAL,PRTY=3,TIME=5  real quick",
        "//A JOB PRTY=3,TIME=5   PRTY=9 was too high",
        "//A JOB PRTY=3 TIME=5 my job",
        &format!("{:72}00000010", "//A JOB PRTY=3,TIME=5,"),
    ] {
        assert_eq!(card(text), card("//A JOB PRTY=3,TIME=5"));
    }
    assert!(card("//A JOB REAL").real && card("//A JOB TIME=5 REAL PRTY=3").real);
}
