//! The operator's commands that concern the upper layers. The supervisor has the rest.

mod vary;

use crate::terminal;
use core::ops::Range;
use logic::command::{Command, Subject, Vary};
use logic::dispatch::Census;
use logic::message::ReturnCode;
use logic::name::Name;
use paging::vary::Standing;
use supervisor::operator::command::Decision;
use supervisor::operator::{Catalog, display, help, shown, verify};
use supervisor::{answer, wto};

/// Carries out `command`, or gives `None` to leave it to the supervisor.
pub(crate) fn carry_out(command: Command, line: &[u8], catalog: &Catalog) -> Option<ReturnCode> {
    let code = match command {
        Command::Vary(cpu, Vary::Offline) => return vary::keep_last_path(cpu),
        Command::Cancel(name) => return cancel(name, catalog),
        Command::VaryDevice(number, way) => vary::device(number, way),
        Command::VaryDevices(list, way) => vary::devices(list, way),
        Command::VaryPath(number, from, online) => vary::path(number, from, online),
        Command::VaryStorage(start, end, online) => vary::storage(start..end, online),
        Command::Swap(from, to) => vary::swap(from, to),
        Command::Drain(name, on) => jes3::drain(name, on),
        Command::Reply(number, start) => jobs::reply(number, &line[start..]),
        Command::Display(Subject::Systems) => jes3::display_systems(),
        Command::Display(Subject::Queue) => jes3::display_queue(),
        Command::Display(Subject::Machine) => shown(display_machine),
        Command::Display(Subject::Storage) => shown(display_storage),
        Command::Display(Subject::Devices) => shown(ios::display),
        Command::Display(Subject::Questions) => shown(jobs::display_questions),
        Command::Erase if terminal::is_present() => shown(terminal::erase),
        Command::Display(Subject::Active) => shown(display_active),
        Command::Verify => verify::verify(catalog, jobs::verify, summarise_jobs),
        Command::Help => help(catalog, |_| true),
        _ => return None,
    };
    Some(code)
}

/// Walks every queue, lock and pool of the kernel, once any recovery under way has ended.
pub fn verify_nucleus() -> Result<Census, &'static str> {
    verify::check_kernel(jobs::verify)
}

fn summarise_jobs() {
    wto!(VerifyDetail, "jobs: {}; {}", jobs::count(), paging::paging());
}

/// Cancels a job in the spool, or else a job that is running here. A workload is the supervisor's.
fn cancel(name: Name, catalog: &Catalog) -> Option<ReturnCode> {
    if let Some(code) = jes3::cancel(name) {
        return Some(code);
    }
    let refuse = |why: &str| Some(answer!(Refused, JobRefused, "{name} {why}"));

    // A job of that name which starts later is not the one that the operator meant.
    static NEWEST: Decision = Decision::new();
    let newest = NEWEST.make(|| jobs::newest_serial(name));
    if newest != 0 {
        if jobs::cancel_and_wait(name, newest) {
            return Some(ReturnCode::Ok);
        }
        return refuse("has not ended; D A shows what it is doing");
    }
    if jes3::is_member() && !catalog.has_workload(name) {
        return refuse("is not a job that is queued or running; D Q lists them");
    }
    None
}

/// D M.
fn display_machine() {
    display::cpus();
    display::automatic_recovery();
    display_storage();
    ios::display();
}

/// D M=STOR.
fn display_storage() {
    display::main_storage(paging::resident());
    wto!(Machine, "{}", paging::paging());
    let area = paging::real_area();
    if area.is_empty() {
        wto!(Machine, "there is no V=R area");
    } else {
        wto!(Machine, "V=R area {:X}-{:X}", area.start, area.end - 1);
    }
    for (Range { start, end }, standing) in paging::vary::stretches() {
        let standing = match standing {
            Standing::Permanent => "permanent",
            Standing::Online => "online",
            Standing::Offline => "offline",
        };
        wto!(Storage, "storage {}K-{}K is {standing}", start >> 10, end >> 10);
    }
}

/// D A.
fn display_active() {
    display::active();
    jobs::display();
}
