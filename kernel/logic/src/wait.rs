//! Wait codes: how a CPU says why it has halted, when it may have no console.
//!
//! It loads a PSW (program status word) that waits with every interruption masked: a *disabled
//! wait*. The code is in place of the instruction's address, where the operator can read it.

/// Defines [`WaitCode`]. A row has a variant, its code, and its meaning for the operator.
macro_rules! wait_codes {
    ($($name:ident = $code:literal, $meaning:literal;)*) => {
        /// Why a CPU is in a disabled wait.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u16)]
        pub enum WaitCode {
            $(
                #[doc = concat!("Wait `", stringify!($code), "`: ", $meaning, ".")]
                $name = $code,
            )*
        }

        impl WaitCode {
            /// Every wait code.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// What the code means, in a few words for the operator.
            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$name => $meaning,)*
                }
            }
        }
    };
}

wait_codes! {
    EndOfDay = 0xE0D, "the operator ended the system with Z EOD";
    Quiesced = 0xCCC, "the system is quiesced until the restart key is pressed";
    NotOnline = 0xA27, "a CPU that is not online was started";
    NoConsole = 0x007, "there is neither a 3215 console nor SCLP line mode";
    TooLittleStorage = 0x010, "the machine has too little storage";
    WrongMachine = 0x011, "the IPL CPU cannot run z/Architecture, or its address is above 7";
    ProgramCheck = 0x014, "a program check in the supervisor had no recovery routine";
    Panic = 0x015, "a panic or abend in the supervisor had no recovery routine";
    FenceFailed = 0x050, "a failed CPU could not be reset";
    RepairFailed = 0x051, "a damaged kernel structure could not be repaired";
    EndlessSpin = 0x052, "under a predecessor's locks (modelled), a spin would never have ended";
}

impl WaitCode {
    /// The code that a waiting PSW with this address shows, if it is one of the kernel's.
    pub fn from_address(address: u64) -> Option<Self> {
        Self::ALL.iter().copied().find(|&code| code as u64 == address)
    }

    /// Whether the system has ended for good, rather than paused or refused one CPU.
    pub const fn ends_system(self) -> bool {
        !matches!(self, Self::Quiesced | Self::NotOnline)
    }
}
