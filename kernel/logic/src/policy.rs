//! Whose locks the kernel uses: VS2's, or a MODEL of a predecessor's software.
//!
//! IBM's earlier multiprocessors had one lock, or a few, where VS2 has many. The kernel can lay
//! those coarse locks over its own, so that the benchmarks show what the finer ones gain.

use crate::lock::Level;
use core::fmt;

/// A way of locking the supervisor, which is chosen at IPL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// VS2's hierarchy of locks, and nothing more.
    #[default]
    Vs2,
    /// The System/360 Model 65 multiprocessor's: one lock for the whole supervisor.
    Model65,
    /// The System/360 Model 67 Duplex's: a few locks, each of which covers some levels.
    Model67,
}

/// The most locks that a predecessor has.
pub const COARSE_LOCKS: usize = 4;

impl Policy {
    /// Every policy, in the order of the variants.
    pub const ALL: [Self; 3] = [Self::Vs2, Self::Model65, Self::Model67];

    /// The IPL's load parameter that chooses it.
    pub const fn name(self) -> &'static str {
        ["VS2", "M65", "M67"][self as usize]
    }

    /// The policy with this [name](Self::name), in either letter case.
    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|policy| policy.name().eq_ignore_ascii_case(name))
    }

    /// Which of a predecessor's locks covers the spin locks at `level`. They
    /// come in the order of the levels, so they cannot deadlock either.
    pub fn coarse_lock(self, level: Level) -> usize {
        let boundaries = [Level::IosLch, Level::Salloc, Level::Disp];
        match self {
            Self::Model67 => boundaries.iter().filter(|&&first| level >= first).count(),
            _ => 0,
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["OS/VS2", "Model 65 MP (modelled)", "Model 67 Duplex (modelled)"][*self as usize])
    }
}
