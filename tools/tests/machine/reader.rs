//! While the kernel has a deck in hand, a CPU fails, or the operator gives the card reader a new one.

use crate::jobs::nothing_is_left;
use crate::support::{
    break_in, config, eventually, expect, first_within, held_cpu, machine_test, test, wait_for_all,
    with_harness,
};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::cpus::CpuSet;
use logic::message::{Id, ReturnCode::Ok as Done};
use upper_logic::elf;
use upper_logic::job::{CARD, REAL_AREA};
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::features::stress::{Fate, Harness};
use vs2mp::{Image, Machine, Program, SHIPPED_ELF};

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
        test("reader::is_looked_at_before_the_system_is_ready", first_look),
        test("reader::a_deck_outlives_its_cpu", || {
            with_harness(&config(2), |harness| lose_cpus(harness, &deck(3 * PIECE + 7, 5), "RC=5"))
        }),
        test("reader::a_refusal_outlives_its_cpu", || {
            let mut bad = deck(3 * PIECE + 7, 5);
            bad[19] = 62; // it is for another architecture
            with_harness(&config(2), |harness| lose_cpus(harness, &bad, "another architecture"))
        }),
    ]
}

/// A later look could fall between a deck's being put in and the news of it, and have the deck refused.
fn first_look() -> Result<()> {
    let mut machine = Machine::power_on(&config(1), &Image::shipped(), |_| ())?;
    machine.hercules(&break_in(&["operator::serve"])?)?;
    machine.begin_ipl(0)?;
    machine.wait_for(Id::Ipl.as_str())?;
    let patience = machine.config().patience();
    eventually("the first command's wait", patience, || machine.has_stopped(0).unwrap_or(false))?;
    let pieces =
        machine.real_storage(Program::from_elf(SHIPPED_ELF)?.data("jobs::reader::PIECE")?)?;
    ensure!(pieces != [0; 8], "the system is ready before the reader has been looked at");
    Ok(())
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

/// Job entry loses its CPU as it is about to read each piece of `deck`. The deck must then
/// be dealt with once, with a message that has `outcome`.
fn lose_cpus(harness: &mut Harness, deck: &[u8], outcome: &str) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let address = first_within(&info, &["Reader::at_piece"])?;
    for passes in 0..4 {
        harness.recover_only(CpuSet::NONE)?;
        harness.forget();
        harness.set_breakpoint(address, passes)?;
        harness.machine.load_reader(deck)?;
        harness.expect("the breakpoint", |harness| harness.is_at_breakpoint())?;
        let Some(victim) = harness.remove_breakpoint()? else { anyhow::bail!("no CPU is held") };
        harness.fail_at_breakpoint(victim, Fate::Gone)?;
        harness.recover_only(CpuSet::ALL)?;
        let ends = |harness: &Harness| {
            let said = harness.said(Id::JobEnded).chain(harness.said(Id::DeckRefused));
            said.map(str::to_owned).collect::<Vec<_>>()
        };
        harness.expect("the deck's end", |it| it.has_recovered(victim) && !ends(it).is_empty())?;
        harness.victim = None;
        harness.replace_cpus()?;
        harness.bring_online(victim)?;
        let ends = ends(harness);
        ensure!(
            matches!(&ends[..], [only] if only.contains(outcome)),
            "at piece {passes}: {ends:?}"
        );
    }
    nothing_is_left(&mut harness.machine)
}
