//! What a running machine says.

use crate::formats::Message;
use logic::wait::WaitCode;
use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A line from the kernel.
    Message(Message),
    /// A CPU has loaded a disabled-wait PSW with this address.
    Wait { cpu: u16, address: u64 },
    /// A line from the emulator itself, or one from the guest that is no kernel's message.
    Emulator(String),
}

impl Event {
    /// What to tell the user, if this shows trouble that the machine can outlive.
    pub fn warning(&self) -> Option<String> {
        let Self::Emulator(line) = self else { return None };
        if super::hercules::has_dropped_sclp_line(line) {
            return Some("Hercules refused the command, as no kernel is listening; IPL one".into());
        }
        let cause = super::hercules::refused_to_printer(line)?;
        Some(format!("the printer's file cannot be written: {cause}"))
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message(message) => message.fmt(f),
            Self::Emulator(line) => f.write_str(line),
            Self::Wait { cpu, address } => {
                let meaning = WaitCode::from_address(*address).map_or("unknown", WaitCode::meaning);
                write!(f, "CPU {cpu} is in wait {address:03X}: {meaning}")
            }
        }
    }
}
