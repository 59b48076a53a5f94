//! A CPU's PSW and registers, as the emulator shows them.

use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CpuStatus {
    pub cpu: u16,
    pub running: bool,
    pub psw: Psw,
    pub prefix: u64,
    pub registers: [u64; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Psw {
    /// ESA/390's, which a machine has until its IPL has switched it.
    Short(u64),
    Long(u64, u64),
}

impl Psw {
    /// Bits are numbered from the left, as in the manuals.
    fn bits(self, first: u32, count: u32) -> u64 {
        let (Self::Short(mask) | Self::Long(mask, _)) = self;
        mask << first >> (64 - count)
    }

    pub fn address(self) -> u64 {
        match self {
            Self::Short(_) => self.bits(33, 31),
            Self::Long(_, address) => address,
        }
    }

    /// As an initial reset leaves it.
    pub fn is_zero(self) -> bool {
        matches!(self, Self::Short(0) | Self::Long(0, 0))
    }

    pub fn is_enabled(self) -> bool {
        self.bits(7, 1) == 1
    }

    pub fn is_wait(self) -> bool {
        self.bits(14, 1) == 1
    }

    pub fn is_problem_state(self) -> bool {
        self.bits(15, 1) == 1
    }

    pub fn condition_code(self) -> u64 {
        self.bits(18, 2)
    }

    /// In under 40 characters.
    pub fn describe(self) -> String {
        let mode = match (self, self.bits(31, 2)) {
            (Self::Short(_), _) => "ESA",
            (_, 3) => "z/64",
            (_, 1) => "z/31",
            _ => "z/24",
        };
        let dat = if self.bits(5, 1) == 1 { "DAT" } else { "real" };
        let state = if self.is_problem_state() { "prob" } else { "sup" };
        let masks = if self.is_enabled() { "enabled" } else { "disabled" };
        let last =
            if self.is_wait() { "wait".into() } else { format!("cc{}", self.condition_code()) };
        format!("{mode} {dat} key {} {state} {masks} {last}", self.bits(8, 4))
    }
}

impl fmt::Display for Psw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Short(bits) => write!(f, "{:08X} {:08X}", bits >> 32, bits as u32),
            Self::Long(mask, address) => write!(f, "{mask:016X} {address:016X}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_are_decoded() {
        let ipl = Psw::Short(0x0008_0000_8001_0000);
        let job = Psw::Long(0x0785_1001_8000_0000, 6);
        assert_eq!((ipl.address(), &*ipl.describe()), (0x10000, "ESA real key 0 sup disabled cc0"));
        assert_eq!((job.address(), &*job.describe()), (6, "z/64 DAT key 8 prob enabled cc1"));
    }
}
