//! A unit's task: carries out its requests, by whatever paths are good.
//!
//! It can be restarted anywhere. A request stays first in its queue until it is
//! finished; a block can be moved again, and a line is printed under the request's serial.

use crate::fba::Direction;
use crate::mounting;
use crate::path::{PATHS, Path};
use crate::unit::{Unit, Wish};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;
use logic::cpus::CpuSet;
use logic::io::{Operation, Request, Trouble};
use logic::tod;
use supervisor::io::{Attachment, Fault};
use supervisor::wto_once;
use supervisor::{clock, dispatch};

/// How soon the task looks again, when nothing tells it that a job has ended.
const GLANCE: Duration = Duration::from_millis(100);

pub fn serve(unit: &'static Unit) {
    unit.task.store(dispatch::current_unit().to_bits() + 1, Release);
    // An earlier life may have ended while it was bound to a CPU.
    let _ = dispatch::set_affinity(CpuSet::ALL);
    loop {
        unit.is_called.swap(false, AcqRel);
        let asked = unit.asked.load(Acquire);
        if asked != unit.answered.load(Acquire) {
            mounting::check_volume(unit);
        }
        mounting::survey(unit);
        unit.answered.store(asked, Release);

        let request = unit.ucb.obtain().oldest();
        match request.and_then(|request| Some((request, perform(unit, request)?))) {
            Some((request, outcome)) => {
                let waiter = unit.ucb.obtain().finish(request, outcome);
                waiter.into_iter().for_each(dispatch::wake_up);
            }
            None if unit.is_called.load(Acquire) => {}
            None => {
                let must_watch = request.is_some() || unit.wish() == Wish::Draining;
                dispatch::await_wakeup(must_watch.then(|| clock::steady() + tod::units(GLANCE)));
            }
        }
    }
}

/// Gives `None` if the request must wait for the operator.
fn perform(unit: &'static Unit, request: Request) -> Option<Result<(), Trouble>> {
    if let (Operation::Read { block } | Operation::Write { block }, Some(label)) =
        (request.operation, unit.label())
        && block >= label.blocks
    {
        return Some(Err(Trouble::BeyondEnd));
    }
    let mut written = [false; PATHS];
    for (path, known) in unit.good_paths() {
        match attempt(unit, request, path, known) {
            Ok(()) if matches!(request.operation, Operation::Write { .. }) => {
                written[path.index] = true
            }
            Ok(()) => return Some(Ok(())),
            Err(Fault::Stuck) => {
                // What it has in hand might yet be written, over anything newer.
                wto_once!(
                    unit.going_offline(),
                    DeviceFailed,
                    "{unit} is taken offline: {} will not clear",
                    path.device
                );
                return Some(Err(Trouble::Offline));
            }
            Err(Fault::PermanentError) if unit.good_paths().count() == 1 => {
                return Some(Err(Trouble::PermanentError));
            }
            Err(why) => mounting::lose(unit, path, why),
        }
    }
    match request.operation {
        Operation::Write { block } if written.contains(&true) => {
            mounting::note_write(unit, block, &written);
            Some(Ok(()))
        }
        _ if unit.wish() == Wish::Offline || unit.owner().is_none() => Some(Err(Trouble::Offline)),
        _ => None,
    }
}

fn attempt(
    unit: &'static Unit,
    request: Request,
    path: &Path,
    known: Attachment,
) -> Result<(), Fault> {
    let fill =
        || path.with_buffer(|buffer| unit.ucb.obtain().data(request).map(|data| *buffer = *data));
    let volume = || unit.label().ok_or(Fault::NotReady);
    match request.operation {
        Operation::Read { block } => {
            path.transfer(volume()?, Direction::Read, block, known)?;
            path.with_buffer(|buffer| unit.ucb.obtain().data(request).map(|data| *data = *buffer))?;
        }
        Operation::Write { block } => {
            fill()?;
            path.transfer(volume()?, Direction::Write, block, known)?;
        }
        Operation::Print { length } => {
            fill()?;
            path.print(length, request.serial, known)?;
        }
    }
    Ok(())
}
