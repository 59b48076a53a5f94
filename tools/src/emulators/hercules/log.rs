//! Turns the emulator's log into events.
//!
//! The kernel's lines and the emulator's own share one log. Hercules 3.13
//! builds some of its lines from several writes, so a kernel line, which is
//! always one write, can land in the middle of one.

use crate::emulators::Event;
use crate::formats::Message;
use logic::message::Id;
use std::mem;

#[derive(Default)]
pub struct Decoder {
    /// The start of an emulator line that a kernel line cut short.
    unfinished: String,
    /// 3.13 names the CPU in a disabled wait on one line, and its PSW on a later one.
    waiting_cpu: Option<u16>,
}

impl Decoder {
    pub fn decode(&mut self, line: &str) -> Vec<Event> {
        if let Some((before, message)) = split_at_message(line) {
            self.unfinished.push_str(before);
            return vec![Event::Message(message)];
        }
        let line = mem::take(&mut self.unfinished) + line;
        let wait = self.wait(&line);
        [Event::Emulator(line)].into_iter().chain(wait).collect()
    }

    fn wait(&mut self, line: &str) -> Option<Event> {
        if let Some((_, rest)) = line.split_once("HHCCP011I CPU") {
            self.waiting_cpu = cpu_number(rest);
            None
        } else if let Some((_, rest)) = line.split_once("HHC00809I Processor CP") {
            let (_, psw) = rest.split_once("wait state ")?;
            Some(Event::Wait { cpu: cpu_number(rest)?, address: wait_address(psw)? })
        } else {
            let address = wait_address(line.trim_start().strip_prefix("PSW=")?)?;
            Some(Event::Wait { cpu: self.waiting_cpu.take()?, address })
        }
    }
}

fn cpu_number(text: &str) -> Option<u16> {
    u16::from_str_radix(text.split_once(':')?.0, 16).ok()
}

/// The address in an ESA/390 or z/Architecture PSW, if its wait bit is on.
fn wait_address(psw: &str) -> Option<u64> {
    let digits: String = psw.split_whitespace().collect();
    let bits = u128::from_str_radix(&digits, 16).ok()?;
    let (mask, address) = match digits.len() {
        16 => (bits >> 32, bits as u64 & 0x7FFF_FFFF),
        32 => (bits >> 96, bits as u64),
        _ => return None,
    };
    (mask & 0x0002_0000 != 0).then_some(address)
}

/// Finds a kernel message, and whatever the emulator had written before it.
fn split_at_message(line: &str) -> Option<(&str, Message)> {
    if only_quotes(line.trim_start()) {
        return None;
    }
    // A trace has millions of lines, so only likely places are tried.
    let starts = ["VMP", "IEE", "IEA"].into_iter().flat_map(|start| line.match_indices(start));
    let found = starts.filter_map(|(at, _)| Some((at, Id::parse(&line[at..])?)));
    let (at, (id, text)) = found.min_by_key(|&(at, _)| at)?;
    if line[..at].contains(":K:") && line[at..].len() <= 16 {
        return None; // It is in the 16 bytes of storage shown for a traced instruction.
    }
    // Hyperion marks 3215 and SCLP lines, and 3.13 gives SCLP lines a colour.
    let before = line[..at].trim_end_matches('/').trim_end_matches("HHC00001I ");
    let before = before.split_once("<pnl,").map_or(before, |(before, _)| before);
    Some((before, Message { id, text: text.trim_end().to_owned() }))
}

/// Whether this is an echo, a storage display or a channel trace, where a message id is not a message.
fn only_quotes(line: &str) -> bool {
    const STARTS_IN_3_13: [&str; 7] = [".", "*", "/(", "R:", "V:", "HHCCP048I", "HHCCP075I"];
    // Hyperion writes its lines whole, and numbers them. Number 1 is the guest's SCLP output.
    let number = line.strip_prefix("HHC").and_then(|rest| rest.get(..5)?.parse::<u32>().ok());
    number > Some(1) || STARTS_IN_3_13.iter().any(|start| line.starts_with(start))
}

/// Whether a line of standard error is a status report for a graphical front end.
pub fn is_status(line: &str) -> bool {
    line.split_once('=').is_some_and(|(name, _)| !name.contains(' '))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(log: &str) -> Vec<Event> {
        let mut decoder = Decoder::default();
        log.lines().flat_map(|line| decoder.decode(line)).collect()
    }

    fn ready() -> Event {
        Event::Message(Message { id: Id::Ready, text: "SYSTEM READY".into() })
    }

    #[test]
    fn a_message_loses_its_decoration() {
        for mark in ["", "/", "HHC00001I ", "<pnl,color(green,black)>"] {
            let events = decode(&format!("{mark}VMP001I SYSTEM READY\nnext"));
            assert_eq!(events, [ready(), Event::Emulator("next".into())]);
        }
    }

    #[test]
    fn a_message_inside_another_line_leaves_both_whole() {
        let events = decode("R0=0000 VMP001I SYSTEM READY\nR1=0001");
        assert_eq!(events, [ready(), Event::Emulator("R0=0000 R1=0001".into())]);
    }

    #[test]
    fn a_quoted_id_is_no_message() {
        for line in [
            ".S VMP001I",
            "HHCCP048I 0009:CCW=09200014 00059090=>E5D4D7F0 VMP001I SYSTEM R",
            "HHC00160I SCP command: S VMP001I",
            "R:00:K:06=E5  VMP001I SYS",
        ] {
            assert_eq!(decode(line), [Event::Emulator(line.into())]);
        }
    }

    #[test]
    fn waits_are_found_in_both_dialects() {
        for log in [
            "HHCCP011I CPU0001: Disabled wait state\n   PSW=00020001 80000000 0000000000000E0D",
            "HHCCP011I CPU0001: Disabled wait state\n   PSW=000A0000 80000E0D",
            "HHCCP011I CPU0001: Disabled wait state\n   VMP001I SYSTEM READY\nPSW=000A0000 00000E0D",
            "HHCCP011I CPU0001: Disabled wait state\n   PSW=00080000 00001234\nPSW=000A0000 00000E0D",
            "HHC00809I Processor CP01: disabled wait state 0002000180000000 0000000000000E0D",
        ] {
            let mut events = decode(log);
            events.retain(|event| matches!(event, Event::Wait { .. }));
            assert_eq!(events, [Event::Wait { cpu: 1, address: 0xE0D }], "{log}");
        }
    }
}
