//! Checks that what the operator is told comes once, although a CPU failed in the middle of it.

use crate::features::stress::workload::{Action, IDLE_DISK, SPARE};
use crate::formats::{Fact, Message};
use anyhow::{Result, anyhow, ensure};
use logic::message::{Id, ReturnCode};

/// The operator is told once of a device or a CPU that the workload has taken away.
pub fn check_told_once(action: Action, messages: &[Message]) -> Result<()> {
    let count =
        |is_it: fn(&Fact) -> bool| messages.iter().filter_map(Message::fact).filter(is_it).count();
    let check = |news: &str, is_it| {
        let times = count(is_it);
        ensure!(times == 1, "{news} has been reported {times} times");
        Ok(())
    };
    // The message that ends an action can be heard before its writer has come to the breakpoint.
    // The next action has then begun, and it is there that the message would come again.
    let check_not_again = |news: &str, is_it| {
        ensure!(count(is_it) == 0, "{news} has been reported again");
        Ok(())
    };
    let is_loss = |fact: &Fact| *fact == Fact::PathLost { device: IDLE_DISK };
    let is_return = |fact: &Fact| *fact == Fact::Mounted { device: IDLE_DISK };
    match action {
        Action::Plug(false) => {
            check("the detaching", |fact| *fact == Fact::Detached { device: IDLE_DISK })?;
            check_not_again("the disk's return", is_return)?;
            check("the disk's loss", is_loss)
        }
        Action::Plug(true) => {
            check("the attaching", |fact| *fact == Fact::Attached { device: IDLE_DISK })?;
            check_not_again("the disk's loss", is_loss)?;
            check("the disk's return", is_return)
        }
        Action::BadDeck(_) | Action::BadJob(_) => {
            check("the refusal", |fact| matches!(fact, Fact::DeckRefused))
        }
        Action::Ipl => check_said_once(Id::Ready, messages),
        Action::Tape(true) => {
            check_said_once(Id::ChannelReport, messages)?;
            check_said_once(Id::VolumeRefused, messages)
        }
        Action::Tape(false) => check_said_once(Id::ChannelReport, messages),
        Action::Fail(_) | Action::RemoveIn(_) => {
            check("the spare CPU's failure", |fact| {
                matches!(fact, Fact::CpuFailed { cpu: SPARE, .. })
            })?;
            check("the spare CPU's recovery", |fact| *fact == Fact::Recovered { cpu: SPARE })
        }
        _ => Ok(()),
    }
}

fn check_said_once(id: Id, messages: &[Message]) -> Result<()> {
    let times = messages.iter().filter(|message| message.id == id).count();
    ensure!(times == 1, "message {} has come {times} times", id.as_str());
    Ok(())
}

/// A command that was interrupted ends once, and has its effect once. Only a display may come twice.
/// `messages` are those of that command, and of the one that the harness gave after it.
pub fn check_answered_once(
    action: Action,
    messages: &[Message],
    may_be_refused: bool,
) -> Result<()> {
    use Id::*;
    let count = |ids: &[Id]| messages.iter().filter(|message| ids.contains(&message.id)).count();
    let ends = count(&[Done]) - 1;
    ensure!(ends == 1, "the command has ended {ends} times");

    if matches!(action, Action::Refused(_)) {
        let code = messages.iter().find(|message| message.id == Done).and_then(Message::fact);
        ensure!(code != Some(Fact::Done(ReturnCode::Ok)), "the command has not been refused");
    }

    let effects = [
        Started,
        Ended,
        Replied,
        Online,
        Offline,
        Swapped,
        StorageOnline,
        StorageOffline,
        DemoResult,
        Resumed,
    ];
    let refusals = [JobRefused, DeviceRefused, LastPath, StorageNeeded, NoAnswer, VaryRefused];
    // A list of devices has an answer for each.
    let varied = || messages.iter().filter(|it| matches!(it.id, PathOnline | PathOffline));
    let for_one_device = varied().map(|one| varied().filter(|&it| it == one).count()).max();
    let answers = count(&effects) + for_one_device.unwrap_or(0) + count(&refusals);
    ensure!(answers <= 1, "the command has been answered {answers} times");
    // A job's abend withdraws its question.
    let may_be_refused = may_be_refused || action == Action::Reply;
    let refusal = messages.iter().find(|message| refusals.contains(&message.id) && !may_be_refused);
    refusal.map_or(Ok(()), |refusal| Err(anyhow!("{refusal}")))
}
