//! DUMP. The kernel cannot save itself, so it asks the launcher, or tells the operator how to.

use super::command::ReturnCode;
use crate::{answer, storage, wto};
use core::fmt::Display;
use logic::command::NO_LAUNCHER;

/// The launcher finds this in the image, and makes it zeros.
static mut MARK: [u8; NO_LAUNCHER.len()] = NO_LAUNCHER;

fn has_launcher() -> bool {
    // SAFETY: nothing stores into it after IPL. The read is volatile, as the compiler would
    // otherwise take it to hold what the source says.
    let mark = unsafe { (&raw const MARK).read_volatile() };
    mark[0] == 0
}

pub(super) fn request(title: impl Display) -> ReturnCode {
    if has_launcher() {
        return answer!(Ok, DumpWanted, "the launcher is asked for a dump: {title}");
    }
    let last = storage::usable() - 1;
    wto!(
        DumpByHand,
        "To save the storage, type: /SET ACR=OFF; stopall; savecore vs2mp.core 0 {last:X}"
    );
    wto!(
        DumpByHand,
        "Then for the registers of each CPU #: cpu #; store; savecore vs2mp.core.# 1200 13FF"
    );
    wto!(DumpByHand, "To go on: startall; /SET ACR=ON");
    answer!(
        Refused,
        DumpByHand,
        "no launcher is here to take a dump. Type each of those commands by itself, and read the files with: vs2mp dump vs2mp.core"
    )
}
