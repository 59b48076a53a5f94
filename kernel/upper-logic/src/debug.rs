//! What the launcher and the kernel say to each other about a job that is being looked into.
//!
//! A job *stops* when all its tasks stand still for the launcher. The kernel tells of each stop over
//! the [link](crate::link). The launcher then gives [`Order`]s, one at a time, and lastly lets the job go on.

/// The instruction that the launcher plants for a breakpoint, as on Linux. No machine has it.
pub const BREAKPOINT: [u8; 2] = [0x00, 0x01];
/// The most bytes in an order.
pub const ORDER_BYTES: usize = 512;
/// The most in an answer. The two fit in one page.
pub const ANSWER_BYTES: usize = 3328;
/// An order begins with three doublewords: its kind, and two numbers.
const HEAD_BYTES: usize = 24;
/// The most bytes that one order can store.
pub const MOST_STORED: usize = ORDER_BYTES - HEAD_BYTES;

/// When the jobs of a machine stop by themselves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stops {
    /// Never.
    #[default]
    Never,
    /// When a task is about to end with an abend that is the program's own doing.
    AtFailures,
    /// Also before their first instruction, and at each [`BREAKPOINT`].
    ForGdb,
}

/// What the launcher asks of a job. The first two get no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order<'a> {
    /// Stop as soon as you can.
    Stop,
    /// Go on from the stop with this number.
    GoOn {
        /// Stops are numbered upward, with gaps.
        stop: u64,
        /// Until the next stop, only the task with this [`Thread::unit`] may run its program.
        alone: Option<u32>,
    },
    /// Describe as many threads as fit, from this [`Thread::unit`] up.
    Describe(u32),
    /// Give the thread that these bytes describe the registers that they have. The answer is empty if it is refused.
    SetRegisters(&'a [u8]),
    /// Give so many bytes from this address, or as many of them as the job has.
    Fetch(u64, usize),
    /// Put these bytes at this address, even in code. The answer is empty if the job has no such storage.
    Store(u64, &'a [u8]),
}

impl<'a> Order<'a> {
    /// Puts the order in `buffer`, and gives the part that it fills.
    pub fn write(self, buffer: &mut [u8; ORDER_BYTES]) -> &[u8] {
        let (head, rest): ([u64; 3], &[u8]) = match self {
            Self::Stop => ([0, 0, 0], &[]),
            Self::GoOn { stop, alone } => ([1, stop, alone.map_or(u64::MAX, u64::from)], &[]),
            Self::Describe(from) => ([2, from.into(), 0], &[]),
            Self::SetRegisters(thread) => ([3, 0, 0], thread),
            Self::Fetch(address, length) => ([4, address, length as u64], &[]),
            Self::Store(address, bytes) => ([5, address, 0], bytes),
        };
        buffer[..HEAD_BYTES].copy_from_slice(head.map(u64::to_be_bytes).as_flattened());
        buffer[HEAD_BYTES..][..rest.len()].copy_from_slice(rest);
        &buffer[..HEAD_BYTES + rest.len()]
    }

    /// Undoes [`Order::write`].
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (head, rest) = bytes.split_at_checked(HEAD_BYTES)?;
        let [kind, first, second] = doublewords(head)?;
        Some(match kind {
            0 => Self::Stop,
            1 => Self::GoOn { stop: first, alone: second.try_into().ok() },
            2 => Self::Describe(first as u32),
            3 => Self::SetRegisters(rest),
            4 => Self::Fetch(first, ANSWER_BYTES.min(second as usize)),
            _ => Self::Store(first, rest),
        })
    }
}

/// What a task was doing when its job stopped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Doing {
    /// It is in a service call, or waits for a page. Its PSW is at that instruction.
    #[default]
    Call,
    /// It is between two of its program's instructions. Only then can its registers be changed.
    Program,
    /// It is about to end with an abend.
    Failure,
}

/// One task of a job that has stopped.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Thread {
    /// Its number in the dispatcher.
    pub unit: u32,
    /// See [`Doing`].
    pub doing: Doing,
    /// For a failure, the code of the abend.
    pub abend: u16,
    /// What its program knows of it.
    pub identity: Identity,
    /// Its PSW: the mask, and the address of its next instruction.
    pub psw: [u64; 2],
    /// Its general registers.
    pub general: [u64; 16],
    /// Its floating-point registers.
    pub floating: [u64; 16],
    /// Its access registers.
    pub access: [u32; 16],
    /// Its floating-point control register.
    pub control: u32,
}

/// What a Linux program knows of one of its threads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// Its id. The first has 1.
    pub id: u32,
    /// Its name, and then zeros.
    pub name: [u8; 16],
    /// The address of the futex that it waits on, or zero.
    pub awaited: u64,
    /// The address of the futex on which others wait for its end, or zero.
    pub end_word: u64,
}

impl Thread {
    const DOUBLEWORDS: usize = 59;
    /// How long a description is.
    pub const BYTES: usize = 8 * Self::DOUBLEWORDS;

    /// Where its next instruction is.
    pub fn address(&self) -> u64 {
        self.psw[1]
    }

    /// The description as it crosses the link.
    pub fn to_bytes(&self) -> [[u8; 8]; Self::DOUBLEWORDS] {
        let Identity { id, name, awaited, end_word } = self.identity;
        let name = u128::from_be_bytes(name);
        let mut words = [0; _];
        words[..5].copy_from_slice(
            &[self.unit, self.doing as u32, self.abend.into(), id, self.control].map(u64::from),
        );
        words[5..9].copy_from_slice(&[(name >> 64) as u64, name as u64, awaited, end_word]);
        words[9..11].copy_from_slice(&self.psw);
        words[11..27].copy_from_slice(&self.general);
        words[27..43].copy_from_slice(&self.floating);
        words[43..].copy_from_slice(&self.access.map(u64::from));
        words.map(u64::to_be_bytes)
    }

    /// Undoes [`Thread::to_bytes`].
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let words: [u64; Self::DOUBLEWORDS] = doublewords(bytes)?;
        let [unit, doing, abend, id, control, name_start, name_end, awaited, end_word, ..] = words;
        let name = (u128::from(name_start) << 64 | u128::from(name_end)).to_be_bytes();
        Some(Self {
            unit: unit as u32,
            doing: *[Doing::Call, Doing::Program, Doing::Failure].get(doing as usize)?,
            abend: abend as u16,
            identity: Identity { id: id as u32, name, awaited, end_word },
            psw: *words[9..].first_chunk()?,
            general: *words[11..].first_chunk()?,
            floating: *words[27..].first_chunk()?,
            access: words[43..].first_chunk()?.map(|word| word as u32),
            control: control as u32,
        })
    }
}

fn doublewords<const N: usize>(bytes: &[u8]) -> Option<[u64; N]> {
    Some(bytes.as_chunks().0.first_chunk()?.map(u64::from_be_bytes))
}
