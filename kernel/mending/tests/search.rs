//! The search, on programs that no compiler would write. The tests under Hercules have real ones.

mod loaded;

use loaded::Loaded;
use proptest::prelude::*;
use upper_logic::elf;
use vs2mp_mending::search::Finding;

const START: usize = 0x10_0000;
const FENCE: u16 = 0x07E0;
const RETURN: u16 = 0x07FE;
/// LR 1,2.
const COPY: u16 = 0x1812;

fn load(code: &[u16]) -> Loaded {
    let bytes = code.iter().flat_map(|halfword| halfword.to_be_bytes());
    let file: Vec<_> = elf::headers(START, 2 * code.len()).into_iter().chain(bytes).collect();
    Loaded::new(&file).unwrap()
}

/// The numbers of the halfwords that would be changed.
fn mended(code: &[u16]) -> Vec<usize> {
    let findings = load(code).search().into_iter().filter(|&(_, it)| it != Finding::InDoubt);
    findings.map(|(address, _)| (address - START) / 2).collect()
}

fn pointer_to(halfword: usize) -> [u16; 4] {
    let address = START + 2 * halfword;
    [0, 0, (address >> 16) as u16, address as u16]
}

#[test]
fn data_after_a_jump_is_left_and_reported() {
    let code = [0xA7F4, 4, FENCE, RETURN, FENCE, RETURN];
    assert_eq!(mended(&code), [4]);
    assert_eq!(load(&code).search()[0], (START + 4, Finding::InDoubt));
}

#[test]
fn a_pointer_must_lead_to_a_whole_function() {
    let with = |function: [u16; 4]| {
        mended(&[[0xA7F4, 12, 0, 0], function, pointer_to(4), [RETURN; 4]].concat())
    };
    assert_eq!(with([FENCE, COPY, COPY, RETURN]), [4]);
    assert_eq!(with([FENCE, COPY, COPY, COPY]), []);
    assert_eq!(with([FENCE, 0xA7F4, 0x7000, RETURN]), []);
}

#[test]
fn the_unwind_table_of_a_program_that_is_carried_as_data_is_not_believed() {
    let cie = [0, 16, 0, 0, 0x017A, 0x5200, 0x0178, 0x0E01, 0x1B00, 0];
    let fde = [0, 16, 0, 24, 0xFFFF, -32i16 as u16, 0, 4, 0, 0];
    let with =
        |header: [u16; 3]| mended(&[&[RETURN][..], &header, &[FENCE, RETURN], &cie, &fde].concat());
    assert_eq!(with([0; 3]), [4]);
    assert_eq!(with([0x7F45, 0x4C46, 0x0202]), []);
}

#[test]
fn the_work_keeps_in_step_with_the_size() {
    // Each pointer leads into one long run, which fails only at its end.
    let work = |length: usize| {
        let mut code = vec![0xC0F4, 0, 0, 0, FENCE];
        code.resize(length, COPY);
        code.extend([0; 4]);
        code.extend((4..length).step_by(4).flat_map(pointer_to));
        (code[1], code[2]) = ((code.len() >> 16) as u16, code.len() as u16);
        code.push(RETURN);
        let mut loaded = load(&code);
        assert_eq!(loaded.search(), [(START + 8, Finding::InDoubt)]);
        loaded.fetches
    };
    let (small, large) = (work(8_000), work(32_000));
    assert!(large < 5 * small, "{small} fetches, and then {large}");
}

proptest! {
    #[test]
    fn any_bytes_at_all_are_safe_to_search(code in proptest::collection::vec(halfword(), 1..300)) {
        for at in mended(&code) {
            prop_assert!(matches!(code[at] >> 8, 0x07 | 0xB3 | 0xEC | 0xED));
        }
    }
}

fn halfword() -> impl Strategy<Value = u16> {
    let common =
        [FENCE, RETURN, COPY, 0x07F1, 0xA774, 0xC010, 0xC0E5, 0xC600, 0x017A, 0x5200, 0, 0xFFFF];
    prop_oneof![4 => proptest::sample::select(common.to_vec()), 2 => 0..40u16, 1 => any::<u16>()]
}
