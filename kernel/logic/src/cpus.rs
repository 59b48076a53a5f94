//! CPU addresses and sets of them.
//!
//! A CPU's *address* is its number. It has two uses. A *physical* CPU is the hardware. A *logical*
//! CPU is a prefix area with its stacks, its locks and its current work. Each normally runs on the
//! physical CPU of the same address, its *home*. If that fails, the logical CPU is an *orphan*,
//! which a survivor runs until it holds nothing more.

use core::fmt;
use core::sync::atomic::{AtomicU32, Ordering};

/// The most CPUs that the kernel can use. A [`CpuSet`] has a bit for each.
pub const MAX_CPUS: usize = 8;

/// A CPU address below [`MAX_CPUS`]. It names a physical CPU, or the logical
/// CPU whose home that is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cpu(u8);

impl Cpu {
    /// The CPU with this address, unless the address is too high for the kernel.
    pub const fn new(address: u16) -> Option<Self> {
        if address < MAX_CPUS as u16 { Some(Self(address as u8)) } else { None }
    }

    /// The CPU in the low bits of a word that was made from [`Cpu::address`].
    pub const fn from_bits(bits: u64) -> Self {
        Self((bits % MAX_CPUS as u64) as u8)
    }

    /// Its address, as the hardware's instructions take it.
    pub const fn address(self) -> u16 {
        self.0 as u16
    }

    /// Its place in a table that has [`MAX_CPUS`] entries.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CPU {}", self.0)
    }
}

/// A set of CPUs, such as a task's *affinity*: those on which it may run. CPU `n` is the bit of
/// value `1 << n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CpuSet(pub u8);

impl CpuSet {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// Every CPU that there could be. As an affinity, it means that the work is not bound.
    pub const ALL: Self = Self(u8::MAX);

    /// The set that has only `cpu`.
    pub const fn only(cpu: Cpu) -> Self {
        Self(1 << cpu.0)
    }

    /// Whether `cpu` is in the set.
    pub const fn contains(self, cpu: Cpu) -> bool {
        self.0 & 1 << cpu.0 != 0
    }

    /// A copy of the set with `cpu` in it.
    pub const fn with(self, cpu: Cpu) -> Self {
        Self(self.0 | 1 << cpu.0)
    }

    /// A copy of the set with `cpu` left out.
    pub const fn without(self, cpu: Cpu) -> Self {
        Self(self.0 & !(1 << cpu.0))
    }

    /// The CPUs that are in both sets.
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// Whether the set has no CPU.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// How many CPUs it has.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The one with the lowest address.
    pub fn first(self) -> Option<Cpu> {
        self.iter().next()
    }

    /// Its CPUs, from the lowest address up.
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Cpu> {
        // The bits that are yet to be looked at, of which the lowest is for CPU `next`.
        let mut left = u32::from(self.0);
        let mut next = 0;
        core::iter::from_fn(move || {
            while left != 0 {
                let cpu = Cpu(next);
                let is_member = left & 1 != 0;
                left >>= 1;
                next += 1;
                if is_member {
                    return Some(cpu);
                }
            }
            None
        })
    }
}

impl FromIterator<Cpu> for CpuSet {
    fn from_iter<I: IntoIterator<Item = Cpu>>(cpus: I) -> Self {
        cpus.into_iter().fold(Self::NONE, Self::with)
    }
}

impl CpuSet {
    /// The set as words for a sentence: `CPU 0`, `CPUs 0,1` or `no CPU`.
    pub fn in_words(self) -> impl fmt::Display {
        fmt::from_fn(move |f| match self.len() {
            0 => f.write_str("no CPU"),
            1 => write!(f, "CPU {self}"),
            _ => write!(f, "CPUs {self}"),
        })
    }
}

impl fmt::Display for CpuSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.write_str("none");
        }
        for (n, cpu) in self.iter().enumerate() {
            write!(f, "{}{}", if n == 0 { "" } else { "," }, cpu.0)?;
        }
        Ok(())
    }
}

/// A set of CPUs that any CPU may change with no lock. Each change is one atomic update.
#[derive(Default)]
pub struct SharedCpuSet(AtomicU32);

impl SharedCpuSet {
    /// An empty set.
    pub const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// The set as it is at this moment.
    #[inline]
    pub fn get(&self) -> CpuSet {
        CpuSet(self.0.load(Ordering::Acquire) as u8)
    }

    /// Whether `cpu` is in the set at this moment.
    #[inline]
    pub fn contains(&self, cpu: Cpu) -> bool {
        self.0.load(Ordering::Acquire) & 1 << cpu.0 != 0
    }

    /// Adds `cpu`, and tells whether it is new to the set.
    pub fn insert(&self, cpu: Cpu) -> bool {
        let before = CpuSet(self.0.fetch_or(1 << cpu.0, Ordering::AcqRel) as u8);
        !before.contains(cpu)
    }

    /// Takes `cpu` out, and tells whether it was in the set.
    pub fn remove(&self, cpu: Cpu) -> bool {
        let before = CpuSet(self.0.fetch_and(!(1 << cpu.0), Ordering::AcqRel) as u8);
        before.contains(cpu)
    }
}
