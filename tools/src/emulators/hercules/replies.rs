//! Reading what Hercules logs, in the wording of both 3.13 and Hyperion.

use crate::formats::Psw;

/// Whether `store` was refused because the CPU is running.
pub fn has_refused_store_status(line: &str) -> bool {
    line.starts_with("HHCPN035E") || line.starts_with("HHC02224E")
}

pub fn is_about(line: &str, device: u16) -> bool {
    line.contains(&format!(":{device:04X} "))
}

/// Whether a line of the channel trace shows that the 3215 has raised attention.
pub fn is_attention(line: &str) -> bool {
    line.ends_with(": attention")
}

/// Whether it is the answer to an `i` command that has had its effect.
pub fn has_raised_attention(line: &str) -> bool {
    line.ends_with("attention request raised")
}

/// Whether a CPU has check-stopped, which happens only on 3.13.
pub fn is_check_stop(line: &str) -> bool {
    line.contains("HHCCP018I")
}

/// The CPU that has check-stopped, if the line tells of one.
pub fn check_stopped_cpu(line: &str) -> Option<u16> {
    let (_, rest) = line.split_once("HHCCP018I CPU")?;
    u16::from_str_radix(rest.get(..4)?, 16).ok()
}

/// The CPU that another has reset by SIGP, if the line is 3.13's log of that.
pub fn reset_cpu(line: &str) -> Option<u16> {
    let (_, rest) = line.split_once("(0B) CPU").or_else(|| line.split_once("(0C) CPU"))?;
    u16::from_str_radix(rest.get(..4)?, 16).ok().filter(|_| line.contains("CC 0"))
}

/// The TOD clock, if the line is the one that gives it in an answer to the `clocks` command.
pub fn tod_clock(line: &str) -> Option<u64> {
    let (_, rest) = line.split_once("I tod = ")?;
    u64::from_str_radix(rest.get(..16)?, 16).ok()
}

/// The operands of a disassembled instruction, which Hercules gives in decimal.
pub fn operands(disassembly: &str) -> Vec<i64> {
    disassembly.split([' ', ',', '(', ')']).filter_map(|word| word.parse().ok()).collect()
}

/// A disassembled instruction, with its operands in hex as all else is.
pub fn in_hex(disassembly: &str) -> String {
    let Some((mnemonic, operands)) = disassembly.split_once(' ') else {
        return disassembly.to_owned();
    };
    let is_mark = |letter: char| !letter.is_ascii_alphanumeric();
    let mut text = format!("{mnemonic} ");
    for piece in operands.split_inclusive(is_mark) {
        let word = piece.trim_end_matches(is_mark);
        match word.parse::<u64>() {
            Ok(number) => text += &format!("{number:X}{}", &piece[word.len()..]),
            Err(_) => text += piece,
        }
    }
    text
}

/// Whether the start-up script has ended, which it does once the CPUs exist.
pub fn has_started(line: &str) -> bool {
    line.contains("HHCPN013I") || line.contains("HHC02264I")
}

/// Whether a reset or an IPL was refused because some CPU has not stopped yet.
pub fn came_too_soon(line: &str) -> bool {
    line.contains("HHCPN053E") || line.contains("HHC02236E")
}

/// Whether the line has a message id that ends in E (error) or S (severe).
pub fn is_error(line: &str) -> bool {
    line.starts_with("HHC") && matches!(line.as_bytes().get(8..10), Some(b"E " | b"S "))
}

/// Whether the line tells the operator nothing about `command`: its echo,
/// Hyperion's note of its own source line, or the log of some CPU's SIGP.
pub fn is_noise(line: &str, command: &str) -> bool {
    line == command.trim()
        || line.contains(": SIGP ")
        || ["HHC01603I", "HHC00007I", "HHC00814I"].iter().any(|id| line.starts_with(id))
}

/// Whether a line of the `devlist` command shows a channel program running on this device.
pub fn shows_busy(line: &str, device: u16) -> bool {
    is_about(line, device) && line.contains(" busy")
}

/// Whether the line refuses a command because the selected CPU has not stopped.
pub fn is_not_stopped(line: &str) -> bool {
    line.contains("not stopped")
}

/// The CPU and address of each traced instruction or breakpoint that the line shows.
/// Hercules 3.13 writes such a line in two parts, so another can land inside it.
pub fn traced_instructions(line: &str) -> impl Iterator<Item = (u16, u64)> {
    line.match_indices(" INST=").filter_map(|(at, _)| {
        let (who, digits) = line[..at].rsplit_once("PSW=")?;
        let cpu = who.trim_end().strip_suffix(':')?.chars().last()?.to_digit(16)?;
        Some((cpu as u16, psw_from(digits)?.address()))
    })
}

/// The address in such a line from a machine with only one CPU, where the line names none.
pub fn lone_cpus_instruction(line: &str) -> Option<u64> {
    Some(lone_cpus_psw(line)?.address())
}

/// The whole PSW in such a line.
pub fn lone_cpus_psw(line: &str) -> Option<Psw> {
    let (before, _) = line.trim_start_matches("HHC02324I ").split_once(" INST=")?;
    psw_from(before.trim_start().strip_prefix("PSW=")?)
}

/// The mnemonic and operands in such a line, unless another has landed inside it.
pub fn disassembly(line: &str) -> Option<String> {
    code_after_hex(line.split_once(" INST=")?.1)
}

/// The mnemonic and operands, if the line is an answer to the `u` command.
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

/// The PSW, if the line is an answer to the `psw` command.
pub fn psw(line: &str) -> Option<Psw> {
    psw_from(line.split_once("PSW=").or_else(|| line.split_once("status word: "))?.1)
}

fn psw_from(text: &str) -> Option<Psw> {
    let mut bits = 0u128;
    let mut digits = 0;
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

/// The prefix, if the line is an answer to the `pr` command.
pub fn prefix(line: &str) -> Option<u64> {
    let (_, digits) =
        line.split_once("Prefix=").or_else(|| line.split_once("Prefix register: "))?;
    u64::from_str_radix(digits.trim(), 16).ok()
}

/// The numbers and values of the registers in a line that answers the `gpr` command.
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
    // On 3.13, a CPU that is logging a breakpoint may have written any part of its own line first.
    let rest = if line.starts_with("CPU") {
        line.split_once(" R:")?.1
    } else {
        line.trim_start_matches("HHC02290I ").strip_prefix("R:")?
    };
    // The address has 16 digits, or 8 until the IPL has switched to z/Architecture.
    let (address, rest) = rest.split_at(rest.find([':', ' '])?);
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
        || echo == "start"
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
            assert!(traced_instructions(line).eq([(1, 0x1016C)]));
            assert_eq!(disassembly(line).as_deref(), Some("CLI 1016(0),0"));
        }
    }

    #[test]
    fn two_breakpoints_in_one_line_are_both_found() {
        let line = "CPU0000:  PSW=0704C001 80000000 000000000003C8C0 INST=B2220010     \
                    CPU0001:  PSW=00000001 80000000 0000000000010068 INST=B21203FA     IPM   1,0";
        assert!(traced_instructions(line).eq([(0, 0x3C8C0), (1, 0x10068)]));
        assert_eq!(disassembly(line), None);
    }

    #[test]
    fn an_instruction_whose_line_was_spoilt_is_found_by_asking() {
        let answer =
            "R0000000000010000: A7180001     LHI   1,1                    load_halfword_immediate";
        assert_eq!(disassembled(answer).as_deref(), Some("LHI 1,1"));
        assert_eq!(disassembled("u R10000.2"), None);
    }

    #[test]
    fn operands_are_put_in_hex() {
        assert_eq!(in_hex("STG 12,424(0,15)"), "STG C,1A8(0,F)");
        assert_eq!(in_hex("AGHI 15,-160"), "AGHI F,-A0");
        assert_eq!(in_hex("BRC 8,*+30"), "BRC 8,*+1E");
        assert_eq!(in_hex("SAM64"), "SAM64");
    }

    #[test]
    fn storage_is_found_in_both_dialects() {
        for line in [
            "R:0000000000010000:K:06=A7180001 A74803E8 AE000012 A784000F  x...x..Y....xd..",
            "CPU0001:  R:0000000000010000:K:06=A7180001 A74803E8 AE000012 A784000F  x...x..Y....xd..",
            "CPU0002:  PSW=0704E001 80000000 000000000005FEAA INST=B9160000     \
             R:0000000000010000:K:06=A7180001 A74803E8 AE000012 A784000F  x...x..Y....xd..",
            "HHC02290I R:0000000000010000  A7180001 A74803E8 AE000012 A784000F  x...x..Y....xd..",
        ] {
            let bytes = 0xA7180001_A74803E8_AE000012_A784000F_u128.to_be_bytes();
            assert_eq!(storage(line), Some((0x10000, bytes)));
        }
    }
}
