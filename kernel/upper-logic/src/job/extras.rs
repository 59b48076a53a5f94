//! The options that versions 2 to 4 of the deck have added to the JOB card.

use core::fmt;
use core::ops::RangeInclusive;

/// How often a job is rolled back to one checkpoint before it is given up.
pub const MAX_TRIES: u64 = 20;
/// The sizes that `STACK` may ask for, in K.
pub const STACK_SIZES: RangeInclusive<usize> = 16..=128 << 10;

/// Whose service calls a program makes. The two sets use the same numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abi {
    /// Those of [`crate::svc`].
    Vs2,
    /// Linux's, as a static C library makes them.
    Linux,
}

/// What a deck asks for beyond its [`JobCard`](super::JobCard). Its `Display` is the text of a card
/// that continues that one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    /// `STACK`: the size of the first task's stack, in K.
    pub stack: Option<usize>,
    /// `RESTART`: if the job is bound to CPUs that fail, it moves to others.
    pub restart: bool,
    /// `ABI`: whose calls it makes, whatever its ELF file says.
    pub abi: Option<Abi>,
    /// `FILE`, of version 3: how many bytes after the arguments hold the name of the program's file.
    pub file_name_bytes: usize,
    /// `NOROLL`, of version 4: the job takes no checkpoints, and a lost CPU gives it abend 0F3.
    pub no_rollback: bool,
    /// `FOLDER`, of version 4: how many blocks of [files](crate::files) the launcher has for the job.
    pub folder_blocks: usize,
}

impl Extras {
    /// None of the options.
    pub const NONE: Self = Self {
        stack: None,
        restart: false,
        abi: None,
        file_name_bytes: 0,
        no_rollback: false,
        folder_blocks: 0,
    };
}

impl fmt::Display for Extras {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("// ")?;
        let mut comma = "";
        let mut add = |option: fmt::Arguments<'_>| {
            write!(f, "{}{option}", core::mem::replace(&mut comma, ","))
        };
        if let Some(stack) = self.stack {
            add(format_args!("STACK={stack}"))?;
        }
        match self.abi {
            Some(Abi::Vs2) => add(format_args!("ABI=VS2"))?,
            Some(Abi::Linux) => add(format_args!("ABI=LINUX"))?,
            None => {}
        }
        if self.restart {
            add(format_args!("RESTART"))?;
        }
        if self.no_rollback {
            add(format_args!("NOROLL"))?;
        }
        if self.folder_blocks > 0 {
            add(format_args!("FOLDER={}", self.folder_blocks))?;
        }
        if self.file_name_bytes > 0 {
            add(format_args!("FILE={}", self.file_name_bytes))?;
        }
        Ok(())
    }
}
