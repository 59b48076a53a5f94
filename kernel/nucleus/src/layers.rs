//! The upper layers, plugged into the supervisor.

use crate::{operator, terminal};
use logic::command::Command;
use logic::message::ReturnCode;
use logic::policy::Policy;
use supervisor::Layers;
use supervisor::dispatch::Tcb;
use supervisor::io::{self, Device};
use supervisor::operator::Catalog;
use upper_logic::membership::Membership;

/// The I/O supervisor, paging, jobs, Linux's calls and JES3.
pub struct AllLayers;

impl Layers for AllLayers {
    const LOAD_PARAMETERS: &str = "VS2, M65, M67 or a system such as 1EAST";
    const LEAST_STORAGE: usize = supervisor::storage::LEAST;

    fn devices() -> &'static [&'static Device] {
        &ios::ALL_DEVICES
    }

    fn is_in_complex(load_parameter: &str) -> bool {
        Membership::parse(load_parameter).is_some()
    }

    fn locks_named_in(load_parameter: &str) -> &str {
        match Membership::parse(load_parameter) {
            Some(membership) => membership.main.map_or("", Policy::name),
            None => load_parameter,
        }
    }

    fn reserve_storage(load_parameter: &str) {
        jobs::open(); // the tables of jobs and their tasks
        linux::open(); // a table of threads, for Linux's programs
        ios::open(); // a queue for each disk and the printer
        if let Some(membership) = Membership::parse(load_parameter) {
            jes3::open(membership); // buffers for the spool, which only a complex pays for
        }
        paging::open(jobs::free_copies); // all that is left becomes frames for jobs
    }

    fn start_tasks() {
        paging::start_pager();
        io::start(after_scan); // returns when the volumes' labels have been read
        jes3::start();
        jobs::start_link();
        jobs::start_job_entry(); // last, as a job may need any of the others
    }

    #[inline(always)]
    fn serve_at_once(number: u8, tcb: &'static Tcb) {
        jobs::serve_at_once(number, tcb);
    }

    fn carry_out(command: Command, line: &[u8], catalog: &'static Catalog) -> Option<ReturnCode> {
        operator::carry_out(command, line, catalog)
    }
}

/// Devices may have been attached or detached.
fn after_scan() {
    ios::after_scan();
    terminal::after_scan();
}
