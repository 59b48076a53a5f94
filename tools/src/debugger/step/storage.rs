//! Storage as lines of hex, with each line's absolute address and the names of what is in it.

use super::stop::{CLASSES, NEW_PSWS, OLD_PSWS};
use crate::debugger::debuginfo::DebugInfo;
use anyhow::Result;
use logic::cpus::MAX_CPUS;

const AREA_BYTES: u64 = 0x2000;
const LINE_BYTES: usize = 16;

/// The fields of a prefix area that the hardware or `zarch` uses, other than the PSWs of interruptions.
const FIELDS: &[(u64, &str)] = &[
    (0x0, "IPL PSW"),
    (0x86, "interruption codes"),
    (0xA8, "failing page"),
    (0xB8, "I/O subchannel"),
    (0xE8, "machine-check code"),
    (0x200, "saved registers"),
    (0x280, "saved PSW"),
    (0x290, "registers at a check"),
    (0x310, "PSW at a check"),
    (0x320, "registers at a restart"),
    (0x3A0, "PSW at a restart"),
    (0x3D0, "the window's way back"),
    (0x3F0, "window"),
    (0x3FA, "STAP result"),
    (0xFA0, "handlers and stacks"),
    (0x1200, "stored status"),
];

/// What prefixing makes of a real address.
fn absolute(real: u64, prefix: u64) -> u64 {
    match real / AREA_BYTES * AREA_BYTES {
        0 => real + prefix,
        block if block == prefix => real - prefix,
        _ => real,
    }
}

/// `bytes` are from the real address `start`, of a CPU with that prefix.
pub fn lines(info: &DebugInfo, prefix: u64, start: u64, bytes: &[u8]) -> Result<Vec<String>> {
    let mut lines = vec![format!("{:>8} {:>8}", "real", "absolute")];
    let mut last_names = String::new();
    for (real, line) in (start..).step_by(LINE_BYTES).zip(bytes.chunks(LINE_BYTES)) {
        let hex = |word: &[u8]| word.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
        let words: Vec<_> = line.chunks(4).map(hex).collect();
        let absolute = absolute(real, prefix);
        // A variable that fills many lines is named on the first. The others show their text.
        let names = names_at(info, absolute)?.join(", ");
        let remark =
            if names.is_empty() || names == last_names { as_text(line) } else { names.clone() };
        lines.push(format!("{real:8X} {absolute:8X}  {:35}  {remark}", words.join(" ")));
        last_names = names;
    }
    Ok(lines)
}

fn as_text(bytes: &[u8]) -> String {
    let is_printable = |byte: u8| byte.is_ascii_graphic() || byte == b' ';
    bytes.iter().map(|&byte| if is_printable(byte) { byte.into() } else { '.' }).collect()
}

/// The fields that begin in the line at an absolute address, or else the variable that it is in.
fn names_at(info: &DebugInfo, address: u64) -> Result<Vec<String>> {
    let areas = info.prefix_area(0)?..info.prefix_area(MAX_CPUS as u16)?;
    let is_a_psa = areas.contains(&address);
    if !is_a_psa && address >= AREA_BYTES {
        let variable = info.variable_at(address);
        let last_part = |path: String| path.rsplit("::").next().unwrap_or_default().to_owned();
        return Ok(variable.map(last_part).into_iter().collect());
    }

    let mut fields: Vec<_> = FIELDS.iter().map(|&(at, name)| (at, name.to_owned())).collect();
    for (class, offset) in CLASSES.into_iter().zip((0..).step_by(16)) {
        fields.push((OLD_PSWS + offset, format!("{class} old PSW")));
        fields.push((NEW_PSWS + offset, format!("{class} new PSW")));
    }
    if is_a_psa {
        fields.retain(|&(offset, _)| offset != 0);
        fields.extend(info.psa_fields()?.into_iter().map(|(at, name)| (at, name.to_owned())));
    }
    let line = address % AREA_BYTES..address % AREA_BYTES + LINE_BYTES as u64;
    fields.retain(|(offset, _)| line.contains(offset));
    Ok(fields.into_iter().map(|(_, name)| name).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn prefixing_swaps_two_blocks() {
        let absolute = |real| super::absolute(real, 0xA2000);
        assert_eq!([0x1A0, 0xA31A0, 0xA01A0].map(absolute), [0xA21A0, 0x11A0, 0xA01A0]);
    }
}
