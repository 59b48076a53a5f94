//! What a machine may do, and the emulators do not. Most tests change the kernel's image or its
//! storage, so that the kernel gets the answer which such a machine would give.

use crate::checks;
use crate::support::{
    config, eventually, expect, first_within, is_hyperion, test, verify, with_machine,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::{Id, ReturnCode};
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::{Config, Image, Machine, SHIPPED_ELF};

const STCK: [u8; 2] = [0xB2, 0x05];
const SCK: [u8; 2] = [0xB2, 0x04];
const IPM: [u8; 2] = [0xB2, 0x22];

/// The year in which the clock wraps, and so the one that is shown for a value near zero.
const YEAR_OF_ZERO: u32 = 2042;

pub fn tests() -> Vec<Trial> {
    vec![
        test("hardware::a_stopped_clock_still_shows_the_time", stopped_clock),
        test("hardware::a_clock_that_is_not_set_is_set", clock_that_is_not_set),
        test("hardware::storage_in_the_second_fields", storage_in_the_second_fields),
        test("hardware::only_hyperion_does_without_csch", only_hyperion_does_without_csch),
    ]
}

/// The addresses of the instructions that begin with `operation`.
fn places_of(info: &DebugInfo, operation: [u8; 2]) -> impl Iterator<Item = usize> {
    let program = &info.program;
    let all = program.functions.iter().flat_map(|function| program.instructions(function));
    all.map(|at| at as usize).filter(move |&at| program.image.flat()[at..].starts_with(&operation))
}

/// The kernel, with each STCK within `functions` seeming to give the condition `code`. The IPM that
/// would fetch the true code becomes an IILH, which inserts this one into the same register.
fn with_clock_state(info: &DebugInfo, functions: &[&str], code: u8) -> Result<Vec<u8>> {
    let mut flat = info.program.image.flat().to_vec();
    for stck in places_of(info, STCK).filter(|&at| info.is_within(at as u64, functions)) {
        let next = &mut flat[stck + 4..stck + 8];
        if next.starts_with(&IPM) {
            let register = next[3] & 0xF0;
            next.copy_from_slice(&[0xA5, register | 2, code << 4, 0]);
        }
    }
    ensure!(
        flat != info.program.image.flat(),
        "no code in {functions:?} asks for the clock's state"
    );
    Ok(flat)
}

/// The year that `D T` shows.
fn year(machine: &mut Machine) -> Result<u32> {
    let answer = expect(machine, "D T", ReturnCode::Ok, "")?;
    let text = answer.texts(Id::Time).next().unwrap_or_default();
    let year =
        text.split([' ', '-', '.']).find(|word| word.len() == 4 && word.starts_with(['1', '2']));
    Ok(year.unwrap_or(text).parse()?)
}

/// A clock is stopped for a moment while another CPU sets it under sync control.
fn stopped_clock() -> Result<()> {
    const STOPPED: u8 = 3;
    let flat = with_clock_state(&DebugInfo::new(SHIPPED_ELF)?, &["store_clock"], STOPPED)?;
    with_machine(&config(2), &Image::from_flat(flat)?, |machine| {
        let complaint = machine.transcript().find(|line| line.contains("damaged"));
        ensure!(complaint.is_none(), "{complaint:?}");
        let year = year(machine)?;
        ensure!(year != YEAR_OF_ZERO, "the time is zero");
        verify(machine)
    })
}

/// Each SCK is changed to take its value from address zero, so the date shows whether one has run.
/// With one CPU, none is needed for any other reason.
fn clock_that_is_not_set() -> Result<()> {
    const SET: u8 = 0;
    const NOT_SET: u8 = 1;
    let info = DebugInfo::new(SHIPPED_ELF)?;
    for state in [SET, NOT_SET] {
        let mut flat = with_clock_state(&info, &["steady::open"], state)?;
        for sck in places_of(&info, SCK) {
            flat[sck + 2..sck + 4].fill(0);
        }
        let year = with_machine(&config(1), &Image::from_flat(flat)?, year)?;
        ensure!((year == YEAR_OF_ZERO) == (state == NOT_SET), "in state {state}, it is {year}");
    }
    Ok(())
}

/// The service processor gives zeros in its first fields for the size of storage if either number
/// is too large for them. The test puts half of the true size in the second fields.
fn storage_in_the_second_fields() -> Result<()> {
    const PAGE: usize = 4096;
    const READ_COMPLETE: [u8; 2] = [0x00, 0x10];
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let consoles = info.program.data("supervisor::console::DEVICES")?;
    let mut machine =
        Machine::power_on(&Config { storage: 24, ..config(1) }, &Image::shipped(), |_| ())?;
    let before_it_looks = first_within(&info, &["storage_bytes"])?;
    machine.hercules(&format!("b {before_it_looks:x}"))?;
    machine.begin_ipl(0)?;
    eventually("the breakpoint", machine.config().patience(), || {
        let is_there =
            machine.psw(0).ok().flatten().is_some_and(|it| it.address() == before_it_looks);
        is_there && machine.has_stopped(0).unwrap_or(false)
    })?;
    machine.hercules("b-")?;

    let has_response =
        |&page: &u64| machine.real_storage(page..page + 8).is_ok_and(|it| it[6..] == READ_COMPLETE);
    let block = consoles.step_by(PAGE).find(has_response).context("there is no response")?;
    machine.hercules(&format!("r {:x}=000000", block + 8))?;
    // Increments of 4 MB, and three of them.
    machine.hercules(&format!("r {:x}=000000040000000000000003", block + 100))?;
    machine.order(0, "stop")?;
    machine.await_stop(0)?;
    machine.order(0, "start")?;
    machine.wait_for("SYSTEM READY")?;
    expect(&mut machine, "D M", ReturnCode::Ok, "12288K").map(drop)
}

/// QEMU is a newer machine too, and is not Hyperion.
fn only_hyperion_does_without_csch() -> Result<()> {
    let on_hercules = if is_hyperion()? { "a clear is modelled" } else { "a clear is by CSCH" };
    for (qemu, said) in [(false, on_hercules), (true, "a clear is by CSCH")] {
        with_machine(&Config { qemu, ..config(1) }, &checks::image()?, |machine| {
            expect(machine, "S CLEARING", ReturnCode::Ok, said)?;
            verify(machine)
        })?;
    }
    Ok(())
}
