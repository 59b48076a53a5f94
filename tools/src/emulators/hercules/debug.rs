//! Hercules's commands for stopping, tracing and looking into a machine.

use crate::formats::Psw;
use std::ops::Range;
use std::path::Path;

// These act on the selected CPU.
pub const START: &str = "start";
pub const STOP: &str = "stop";
pub const REMOVE: &str = "cf off";
pub const ADD: &str = "cf on";
pub const RESTART: &str = "restart";
pub const SHOW_PSW: &str = "psw";
pub const SHOW_PREFIX: &str = "pr";
pub const SHOW_REGISTERS: &str = "gpr";

pub const NO_REGISTERS: &str = "traceopt noregs";
pub const TRACE_OFF: &str = "t-";
pub const BREAK_OFF: &str = "b-";

/// A CPU stops before the instruction, but still executes it if it is then
/// reset or removed.
pub fn break_at(address: u64) -> String {
    format!("b {address:x}")
}

/// As [`break_at`], for every instruction from `first` to `last`.
pub fn break_between(first: u64, last: u64) -> String {
    format!("b {first:x}-{last:x}")
}

/// Logs each instruction at these addresses, as it is executed.
pub fn trace_between(addresses: Range<u64>) -> String {
    format!("t+ {:x}-{:x}", addresses.start, addresses.end - 1)
}

/// Slows the TOD clock and the timers.
pub fn slow_clock(factor: u32) -> String {
    format!("toddrag {factor}")
}

/// Types a line on the 3215.
pub fn type_line(text: &str) -> String {
    format!("/{text}")
}

pub fn display(address: u64, length: usize) -> String {
    format!("r {address:x}.{length:x}")
}

pub fn alter(address: u64, bytes: &[u8]) -> String {
    let digits: String = bytes.iter().map(|byte| format!("{byte:02X}")).collect();
    format!("r {address:x}={digits}")
}

/// Writes absolute storage to a file that does not exist yet, and has a plain name. The selected CPU must be stopped.
pub fn save(file: &Path, addresses: &Range<u64>) -> String {
    format!("savecore {} {:x} {:x}", file.display(), addresses.start, addresses.end - 1)
}

/// Does nothing, but is refused in another way while the selected CPU has not stopped.
pub const PROBE: &str = "loadtext /dev/null/none";

/// Whether the line refuses a command because the selected CPU has not stopped.
pub fn is_not_stopped(line: &str) -> bool {
    line.contains("not stopped")
}

/// The CPU and address of each traced instruction or breakpoint that the line shows.
/// Hercules 3.13 writes such a line in two parts, so another can land inside it.
pub fn instructions(line: &str) -> impl Iterator<Item = (u16, u64)> {
    line.match_indices(" INST=").filter_map(|(at, _)| {
        let (who, digits) = line[..at].rsplit_once("PSW=")?;
        let cpu = who.trim_end().strip_suffix(':')?.chars().last()?.to_digit(16)?;
        Some((cpu as u16, psw_from(digits)?.address()))
    })
}

/// The mnemonic and operands in such a line, unless another has landed inside it.
pub fn disassembly(line: &str) -> Option<String> {
    code_after_hex(line.split_once(" INST=")?.1)
}

pub fn disassemble(address: u64) -> String {
    format!("u R{address:x}.2")
}

/// The mnemonic and operands, if the line is an answer to [`disassemble`].
pub fn disassembled(line: &str) -> Option<String> {
    code_after_hex(line.strip_prefix('R')?.split_once(": ")?.1)
}

fn code_after_hex(text: &str) -> Option<String> {
    // After them comes the name of the emulator's routine, in small letters.
    let is_code = |word: &&str| !word.starts_with(char::is_lowercase) && *word != ",";
    let code: Vec<_> = text.split_whitespace().skip(1).take_while(is_code).take(2).collect();
    let mnemonic = code.first().filter(|word| word.len() <= 7)?;
    mnemonic.bytes().all(|byte| byte.is_ascii_alphanumeric()).then(|| code.join(" "))
}

/// The PSW, if the line is an answer to [`SHOW_PSW`].
pub fn psw(line: &str) -> Option<Psw> {
    psw_from(line.split_once("PSW=").or_else(|| line.split_once("status word: "))?.1)
}

fn psw_from(text: &str) -> Option<Psw> {
    let (mut bits, mut digits) = (0u128, 0);
    for word in text.split_whitespace() {
        bits = bits.checked_shl(4 * word.len() as u32)? | u128::from_str_radix(word, 16).ok()?;
        digits += word.len();
    }
    match digits {
        16 => Some(Psw::Short(bits as u64)),
        32 => Some(Psw::Long((bits >> 64) as u64, bits as u64)),
        _ => None,
    }
}

/// The prefix, if the line is an answer to [`SHOW_PREFIX`].
pub fn prefix(line: &str) -> Option<u64> {
    let (_, digits) =
        line.split_once("Prefix=").or_else(|| line.split_once("Prefix register: "))?;
    u64::from_str_radix(digits.trim(), 16).ok()
}

/// The numbers and values of the registers in a line that answers [`SHOW_REGISTERS`].
pub fn registers(line: &str) -> impl Iterator<Item = (usize, u64)> {
    line.split_whitespace().filter_map(|word| {
        let (name, value) = word.split_once('=')?;
        let number = match name.strip_prefix("GR") {
            Some(decimal) => decimal.parse().ok()?,
            None => usize::from_str_radix(name.strip_prefix('R')?, 16).ok()?,
        };
        Some((number, u64::from_str_radix(value, 16).ok()?)).filter(|_| number < 16)
    })
}

/// The address and the 16 bytes in a line of a storage display.
pub fn storage(line: &str) -> Option<(u64, [u8; 16])> {
    let rest = line.trim_start_matches("HHC02290I ").strip_prefix("R:")?;
    let (address, rest) = rest.split_at_checked(16)?;
    let words = rest.strip_prefix(":K:").map_or(Some(rest), |keyed| keyed.get(3..))?;
    let digits: String = words.split_whitespace().take(4).collect();
    let bytes = u128::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 32)?;
    Some((u64::from_str_radix(address, 16).ok()?, bytes.to_be_bytes()))
}

/// Whether the line is a storage display, or only echoes a selection, a start or a comment.
pub fn is_routine(line: &str) -> bool {
    let echo = line.trim_start_matches("HHC01603I ");
    // Hyperion remarks on the start of a CPU that is running, and then on its own remark.
    let is_remark = line.starts_with("HHC00816W") || line.starts_with("HHC00007I");
    is_remark
        || storage(line).is_some()
        || echo == START
        || echo.starts_with("cpu ")
        || echo.starts_with('*')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instructions_are_found_in_both_dialects() {
        for line in [
            "CPU0001:  PSW=04040001 80000000 000000000001016C INST=950003F8     CLI   1016(0),0",
            "HHC02324I CP01: PSW=0404000180000000 000000000001016C INST=950003F8     CLI   1016(0),0",
        ] {
            assert!(instructions(line).eq([(1, 0x1016C)]));
            assert_eq!(disassembly(line).as_deref(), Some("CLI 1016(0),0"));
        }
    }

    #[test]
    fn two_breakpoints_in_one_line_are_both_found() {
        let line = "CPU0000:  PSW=0704C001 80000000 000000000003C8C0 INST=B2220010     \
                    CPU0001:  PSW=00000001 80000000 0000000000010068 INST=B21203FA     IPM   1,0";
        assert!(instructions(line).eq([(0, 0x3C8C0), (1, 0x10068)]));
        assert_eq!(disassembly(line), None);
    }

    #[test]
    fn an_instruction_whose_line_was_spoilt_is_found_by_asking() {
        assert_eq!(disassemble(0x10000), "u R10000.2");
        let answer =
            "R0000000000010000: A7180001     LHI   1,1                    load_halfword_immediate";
        assert_eq!(disassembled(answer).as_deref(), Some("LHI 1,1"));
        assert_eq!(disassembled("u R10000.2"), None);
    }

    #[test]
    fn storage_is_found_in_both_dialects() {
        for line in [
            "R:0000000000010000:K:06=A7180001 A74803E8 AE000012 A784000F  x...x..Y....xd..",
            "HHC02290I R:0000000000010000  A7180001 A74803E8 AE000012 A784000F  x...x..Y....xd..",
        ] {
            let bytes = 0xA7180001_A74803E8_AE000012_A784000F_u128.to_be_bytes();
            assert_eq!(storage(line), Some((0x10000, bytes)));
        }
    }
}
