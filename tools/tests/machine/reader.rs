//! The operator gives the card reader a new deck, with `devinit`, while the kernel has one in hand.

use crate::jobs::nothing_is_left;
use crate::support::{break_in, config, expect, held_cpu, machine_test, wait_for_all};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::elf;
use logic::job::{CARD, REAL_AREA};
use logic::message::ReturnCode::Ok as Done;
use vs2mp::Machine;

/// The kernel reads this many cards at a time.
const PIECE: usize = 100;

pub fn tests() -> Vec<Trial> {
    vec![
        machine_test("reader::a_deck_that_is_cut_off_is_refused", config(2), cut_off),
        machine_test("reader::a_new_deck_comes_just_after_the_end", config(2), |machine| {
            both_run(machine, PIECE / 2)
        }),
        // The kernel has had every card, but has not yet found that there are no more.
        machine_test("reader::a_new_deck_comes_just_before_the_end", config(2), |machine| {
            both_run(machine, PIECE)
        }),
    ]
}

/// A bare ELF file of just so many cards. It runs through them all, and then returns `code`.
fn deck(cards: usize, code: u8) -> Vec<u8> {
    const NO_OPERATION: u8 = 0x07;
    let exit = [0xA7, 0x29, 0x00, code, 0x0A, 0x03]; // LGHI 2,code; SVC 3
    let headers = |code_bytes| elf::headers(REAL_AREA.start, code_bytes);
    let mut deck = headers(cards * CARD - headers(0).len()).to_vec();
    deck.resize(cards * CARD - exit.len(), NO_OPERATION);
    deck.extend(exit);
    deck
}

/// Holds job entry when it has read one piece of the `first` deck, and puts in the `second`.
fn change_decks(machine: &mut Machine, first: &[u8], second: &[u8]) -> Result<()> {
    expect(machine, "SET ACR=OFF", Done, "")?;
    machine.hercules(&break_in(&["loader::start_from_cards"])?)?;
    machine.load_reader(first)?;
    let cpu = held_cpu(machine)?;
    machine.load_reader(second)?;
    machine.order(cpu, "start")?;
    Ok(())
}

fn count(machine: &Machine, id: &str) -> usize {
    machine.transcript().filter(|line| line.contains(id)).count()
}

fn cut_off(machine: &mut Machine) -> Result<()> {
    change_decks(machine, &deck(3 * PIECE, 1), &deck(3 * PIECE, 2))?;
    let end = machine.wait_for("VMP085I")?;
    ensure!(end.text.ends_with("RC=2"), "{end}");
    let refusal =
        "VMP086E JOB is refused: the card reader was changed while its deck was being read";
    ensure!(count(machine, refusal) == 1, "the first deck is not refused, or not for that reason");
    nothing_is_left(machine)?;
    ensure!(count(machine, "VMP086E") == 1, "some cards were taken for a third deck");
    Ok(())
}

fn both_run(machine: &mut Machine, cards: usize) -> Result<()> {
    change_decks(machine, &deck(cards, 1), &deck(3 * PIECE, 2))?;
    wait_for_all(machine, &["has ended: RC=1", "has ended: RC=2"])?;
    nothing_is_left(machine)?;
    ensure!(count(machine, "VMP086E") == 0, "a deck is refused");
    Ok(())
}
