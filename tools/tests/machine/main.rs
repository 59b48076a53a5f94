//! Tests that boot the kernel under Hercules. Each topic is a module with a
//! `tests` function. VS2MP_HERCULES names another Hercules, and VS2MP_QEMU another QEMU.
//!
//! To add a topic, write a module whose `tests` uses `support::machine_test`, and list it here.
//! A test's machine has 8 MB, the most that a Model 158 MP had, unless the test is of scale or needs
//! the usual V=R area, the full trace table or a complex.

mod bench;
mod boot;
mod busy;
mod checks;
mod compilers;
mod complex;
mod complex_waits;
mod console;
mod core_image;
mod debugging;
mod demos;
mod devices;
mod disk_ipl;
mod display;
mod dump;
mod failure;
mod fairness;
mod faults;
mod fence;
mod files;
mod formats;
mod gdb;
mod habits;
mod hardware;
mod hosts;
mod install;
mod instructions;
mod io_races;
mod jobs;
mod labs;
mod launcher;
mod lecture;
mod linkers;
mod linux;
mod misbehaviour;
mod once;
mod operator;
mod oracle;
mod own_configuration;
mod partner;
mod patience;
mod power;
mod qemu;
mod quick;
mod reach;
mod reader;
mod refusals;
mod rollback;
mod safeguards;
mod script;
mod selftest;
mod step;
mod storage;
mod stress;
mod submit;
mod support;
mod terminal;
mod trace;
mod typing;
mod vectors;
mod waiting;
mod wrong_volume;

use libtest_mimic::Arguments;
use std::process::ExitCode;

/// A test waits for about half of its time, so this many keep two cores busy. With many more, a
/// test that computes could run out of time.
const THREADS: usize = 3;

fn main() -> ExitCode {
    if let Some(status) = support::short_timeout::launch_if_asked() {
        return status;
    }
    let mut arguments = Arguments::from_args();
    arguments.test_threads.get_or_insert(THREADS);
    let topics = [
        // First, so that its minute-long pause passes while others run.
        failure::tests,
        fairness::tests,
        bench::tests,
        boot::tests,
        busy::tests,
        checks::tests,
        compilers::tests,
        complex::tests,
        complex_waits::tests,
        console::tests,
        core_image::tests,
        debugging::tests,
        demos::tests,
        devices::tests,
        display::tests,
        disk_ipl::tests,
        dump::tests,
        faults::tests,
        files::tests,
        fence::tests,
        formats::tests,
        gdb::tests,
        habits::tests,
        hardware::tests,
        hosts::tests,
        install::tests,
        instructions::tests,
        io_races::tests,
        jobs::tests,
        labs::tests,
        launcher::tests,
        lecture::tests,
        linkers::tests,
        linux::tests,
        misbehaviour::tests,
        once::tests,
        operator::tests,
        oracle::tests,
        own_configuration::tests,
        partner::tests,
        patience::tests,
        power::tests,
        qemu::tests,
        quick::tests,
        reach::tests,
        reader::tests,
        refusals::tests,
        rollback::tests,
        safeguards::tests,
        script::tests,
        selftest::tests,
        step::tests,
        storage::tests,
        stress::tests,
        submit::tests,
        terminal::tests,
        trace::tests,
        typing::tests,
        vectors::tests,
        waiting::tests,
        wrong_volume::tests,
    ];
    let conclusion =
        libtest_mimic::run(&arguments, topics.iter().flat_map(|tests| tests()).collect());
    // A failure is to be the last thing printed.
    if !conclusion.has_failed() {
        support::timing::report();
    }
    conclusion.exit_code()
}
