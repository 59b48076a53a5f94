//! Which emulator to run on a host such as ARM, and what to tell the user of that.

use crate::{Action, Options, check};
use clap::ArgMatches;
use std::io::{self, Write};
use vs2mp::host::memory_order::{self, Order};

/// Takes QEMU in place of Hercules, if only that is safe and it can do what is asked.
/// If it cannot, the library will refuse to start Hercules.
pub fn choose_emulator(options: &mut Options, matches: &ArgMatches) {
    let remark = match memory_order::of_this_host() {
        Order::Kept => return,
        _ if options.config.allow_weak_order => "It is run all the same, so a lock can fail",
        Order::KeptOnOneCore => "It is kept on one core, which is safe but slower",
        Order::NotKept => {
            options.config.qemu = true;
            if !is_for_one_console(&options.action) || check(options, matches).is_err() {
                options.config.qemu = false;
                return;
            }
            "QEMU is run instead"
        }
    };
    let host = memory_order::architecture();
    // If standard error cannot be written, there is nowhere to say so.
    let _ = writeln!(
        io::stderr(),
        "vs2mp: on this {host} host, Hercules can let one CPU see another's stores out of order. {remark}."
    );
}

fn is_for_one_console(action: &Action) -> bool {
    match action {
        Action::Run(_) => true,
        Action::Demo(demos) => matches!(demos.of_several_machines(), Ok(None)),
        _ => false,
    }
}
