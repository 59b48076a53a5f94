//! Telling from Hercules's log whether it has refused a command.
//!
//! Hercules gives no return code, and its CPUs and devices write to the same log at any time.
//! So a refusal is an error from its command processor that names no device but the command's own.

use super::{replies, syntax};

/// How the ids of the command processor's messages begin: two in 3.13, and then Hyperion's.
const OF_COMMANDS: [&str; 6] = ["HHCPN", "HHCCF", "HHC014", "HHC016", "HHC022", "HHC0238"];
/// Errors of commands whose ids are in other ranges: a restart, and two of a store.
const OTHER_ERRORS: [&str; 3] = ["HHC00818E", "HHC02327E", "HHC02328E"];
/// The length of an id, whose last letter gives the severity.
const ID: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The device is busy, or a CPU has yet to stop. The command may be given again.
    TooSoon,
    NoSuchDevice,
    Other,
}

pub struct Refusal {
    pub cause: Cause,
    /// What to tell the user.
    pub text: String,
}

/// The refusal of `command`, if there is one in what Hercules logged while it ran.
pub fn find(command: &str, log: &[String]) -> Option<Refusal> {
    let line = log.iter().find(|line| refuses(command, line))?;
    let text = format!("Hercules refused '{command}': {line}");
    Some(Refusal { cause: cause_in(line), text })
}

/// Whether Hercules has dropped a line for the SCLP console, because no kernel is listening there.
pub fn has_dropped_sclp_line(line: &str) -> bool {
    line.contains("HHCCP037E") || line.contains("HHC00002E")
}

fn refuses(command: &str, line: &str) -> bool {
    if is_about_another_device(command, line) {
        return false;
    }
    if line.contains("HHCPN160W") || line.contains("processor is not online") {
        // The selected CPU is absent. To start or stop it does nothing, of which only Hyperion tells.
        return !matches!(syntax::words(command)[..], ["start" | "stop"]);
    }
    if has_dropped_sclp_line(line) {
        // Nothing waits for the operator's lines, so this may be about an earlier one.
        return command.starts_with('.');
    }
    // On 3.13 the id may come after a part of some CPU's line.
    let mut ids = line.match_indices("HHC").filter_map(|(at, _)| line.get(at..at + ID));
    ids.any(is_error_of_a_command)
}

fn is_error_of_a_command(id: &str) -> bool {
    let is_of_a_command = OF_COMMANDS.iter().any(|start| id.starts_with(start));
    is_of_a_command && id.ends_with(['E', 'S']) || OTHER_ERRORS.contains(&id)
}

/// When a peer dies, Hyperion gives itself commands for the adapter, and may refuse those.
fn is_about_another_device(command: &str, line: &str) -> bool {
    let number = |digits: &str| u16::from_str_radix(digits, 16).ok();
    let named = line.split(' ').find_map(|word| number(word.strip_prefix("0:")?));
    let Some(device) = named else { return false };
    !command.split([' ', '+', '-', ':']).any(|word| number(word) == Some(device))
}

fn cause_in(line: &str) -> Cause {
    const NO_SUCH_DEVICE: [&str; 5] =
        ["HHCPN181E", "HHCCF047E", "HHCCF048E", "HHC02200E", "HHC01464E"];
    if line.contains("busy or interrupt pending") || replies::came_too_soon(line) {
        Cause::TooSoon
    } else if NO_SUCH_DEVICE.iter().any(|id| line.contains(id)) {
        Cause::NoSuchDevice
    } else {
        Cause::Other
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cause(command: &str, line: &str) -> Option<Cause> {
        find(command, &[line.to_owned()]).map(|refusal| refusal.cause)
    }

    #[test]
    fn a_busy_adapter_is_not_a_busy_reader() {
        let load = |line| cause("devinit 000c /dev/fd/4", line);
        let too_soon = Some(Cause::TooSoon);
        assert_eq!(load("HHCPN096E Device 0:000C busy or interrupt pending"), too_soon);
        assert_eq!(load("HHC02231E 0:000C busy or interrupt pending"), too_soon);
        assert_eq!(load("HHC02231E 0:0E00 busy or interrupt pending"), None);
    }

    #[test]
    fn the_error_of_a_device_at_work_refuses_no_command() {
        assert_eq!(cause("stop", "HHCCT074E 0E01 CTCE: Error writing: Broken pipe"), None);
        assert_eq!(cause("stop", "HHCCP037E SCP not receiving commands"), None);
        assert_eq!(cause("stop 000E", "HHC01250E 0:000E Printer: error in function write()"), None);
    }

    #[test]
    fn a_refusal_is_found_inside_a_cpus_line() {
        let line = "CPU0001:  PSW=04040001 HHCCF048E Device 0:0132 does not exist";
        assert_eq!(cause("define 0132 0F32", line), Some(Cause::NoSuchDevice));
    }
}
