//! What the loader needs from a static s390x ELF file, the usual format of an executable.
//!
//! The file has a header, which leads to a table of *program headers*. Each of those may describe a
//! *segment*: a part of the file that is to be put at some address.

use crate::job::PROGRAM_ADDRESSES;
use core::fmt;
use core::ops::Range;

/// The most segments that a program may have to load.
pub const MAX_SEGMENTS: usize = 8;
/// The program headers must end within this many bytes.
pub const HEADER_BYTES: usize = 4096;

/// A big-endian number in a header: its offset there, and its length.
#[derive(Clone, Copy)]
struct Field(usize, usize);

// The file's header: its size, and its fields.
const FILE_HEADER: usize = 64;
const MAGIC: &[u8; 4] = b"\x7FELF";
const CLASS_AND_BYTE_ORDER: Field = Field(4, 2);
const FORMAT_VERSION: Field = Field(6, 1);
const FILE_TYPE: Field = Field(16, 2);
const MACHINE: Field = Field(18, 2);
const ENTRY: Field = Field(24, 8);
const TABLE_OFFSET: Field = Field(32, 8);
const TABLE_ENTRY_SIZE: Field = Field(54, 2);
const TABLE_ENTRIES: Field = Field(56, 2);

// Values of those fields.
const BIG_ENDIAN_64: usize = 0x0202;
const EXECUTABLE: usize = 2;
const SHARED_OBJECT: usize = 3;
const S390: usize = 22;

// A program header: its size, and its fields.
const PROGRAM_HEADER: usize = 56;
const SEGMENT_TYPE: Field = Field(0, 4);
const FLAGS: Field = Field(4, 4);
const OFFSET: Field = Field(8, 8);
const ADDRESS: Field = Field(16, 8);
const FILE_SIZE: Field = Field(32, 8);
const SIZE: Field = Field(40, 8);

// Values of those fields.
const LOADABLE: usize = 1;
const DYNAMIC: usize = 2;
const INTERPRETER: usize = 3;
const NOTES: usize = 4;
const EXECUTABLE_SEGMENT: usize = 1;
const WRITABLE: usize = 2;
const ALL_RIGHTS: usize = 7;

/// The note by which a C library says that the program is for Linux: the lengths of a name and
/// of its data, the type "ABI tag", the name, and the number of the operating system.
const LINUX_NOTE: &[u8; 20] = b"\0\0\0\x04\0\0\0\x10\0\0\0\x01GNU\0\0\0\0\0";

/// A part of a program that is to be loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    /// Where it goes in the address space.
    pub address: usize,
    /// How many bytes it has there.
    pub size: usize,
    /// Where its bytes are in the file.
    pub offset: usize,
    /// How many of them the file has. The rest of `size` is zeros.
    pub file_size: usize,
    /// Whether the program may store into it.
    pub writable: bool,
    /// Whether its file says that it has code. The machine would execute any segment.
    pub executable: bool,
}

/// A program whose headers have been checked. Its segments are in order of address, do not overlap,
/// and lie in [`PROGRAM_ADDRESSES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Program {
    /// The address of its first instruction, which is in one of its segments.
    pub entry: usize,
    segments: [Segment; MAX_SEGMENTS],
    count: usize,
    /// Where in the file its program headers are, and how many it has.
    table: (usize, usize),
    is_for_linux: bool,
}

/// Why a file cannot be run. Its `Display` is the reason for the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// It does not begin as an ELF file does.
    NotElf,
    /// It is not for 64-bit s390x.
    WrongArchitecture,
    /// It needs a dynamic linker, or to be relocated.
    Dynamic,
    /// It is some other kind of ELF file, such as an object file.
    NotExecutable,
    /// It ends before something that its headers promise.
    Truncated,
    /// It has more than [`MAX_SEGMENTS`] to load.
    TooManySegments,
    /// A segment does not lie within [`PROGRAM_ADDRESSES`].
    Oversized,
    /// Its headers make no sense, for the reason that is given.
    Malformed(&'static str),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = PROGRAM_ADDRESSES;
        match self {
            Self::NotElf => f.write_str("it is not an ELF file"),
            Self::WrongArchitecture => {
                f.write_str("it is for another architecture than 64-bit s390x")
            }
            Self::Dynamic => {
                f.write_str("it is dynamic or position-independent; link it with -static -no-pie")
            }
            Self::NotExecutable => f.write_str("it is not an executable; link it first"),
            Self::Truncated => f.write_str("it is truncated"),
            Self::TooManySegments => write!(f, "it has more than {MAX_SEGMENTS} segments"),
            Self::Oversized => write!(
                f,
                "it is oversized or misplaced: a program lies between {start:X} and {end:X}"
            ),
            Self::Malformed(what) => write!(f, "it is malformed: {what}"),
        }
    }
}

impl Field {
    /// Its value in the header that is at the offset `header` in `file`.
    fn read(self, file: &[u8], header: usize) -> Result<usize, Error> {
        let Self(offset, length) = self;
        let at = header + offset;
        let bytes = file.get(at..at + length).ok_or(Error::Truncated)?;
        Ok(bytes.iter().fold(0, |value, &byte| value << 8 | usize::from(byte)))
    }

    fn write(self, header: &mut [u8], value: usize) {
        let Self(offset, length) = self;
        header[offset..offset + length].copy_from_slice(&value.to_be_bytes()[8 - length..]);
    }
}

impl Program {
    /// Reads and checks a file's headers. `head` is its first [`HEADER_BYTES`], or all of it if it
    /// is shorter.
    pub fn parse(head: &[u8]) -> Result<Self, Error> {
        if !head.starts_with(MAGIC) {
            return Err(Error::NotElf);
        }
        let read = |field: Field| field.read(head, 0);
        if read(CLASS_AND_BYTE_ORDER)? != BIG_ENDIAN_64 || read(MACHINE)? != S390 {
            return Err(Error::WrongArchitecture);
        }
        match read(FILE_TYPE)? {
            EXECUTABLE => {}
            SHARED_OBJECT => return Err(Error::Dynamic),
            _ => return Err(Error::NotExecutable),
        }
        let table = read(TABLE_OFFSET)?;
        let count = read(TABLE_ENTRIES)?;
        if read(TABLE_ENTRY_SIZE)? != PROGRAM_HEADER
            || table.saturating_add(count * PROGRAM_HEADER) > HEADER_BYTES
        {
            return Err(Error::Malformed("its program headers are not in its first 4096 bytes"));
        }
        let mut program = Self {
            entry: read(ENTRY)?,
            segments: [Segment::default(); _],
            count: 0,
            table: (table, count),
            is_for_linux: false,
        };
        for number in 0..count {
            let read = |field: Field| field.read(head, table + number * PROGRAM_HEADER);
            let segment = Segment {
                offset: read(OFFSET)?,
                address: read(ADDRESS)?,
                file_size: read(FILE_SIZE)?,
                size: read(SIZE)?,
                writable: read(FLAGS)? & WRITABLE != 0,
                executable: read(FLAGS)? & EXECUTABLE_SEGMENT != 0,
            };
            match read(SEGMENT_TYPE)? {
                LOADABLE if segment.size > 0 => program.add(segment)?,
                DYNAMIC | INTERPRETER => return Err(Error::Dynamic),
                NOTES => {
                    let notes = head[..head.len().min(HEADER_BYTES)].get(segment.offset..);
                    let notes = notes.unwrap_or_default().windows(LINUX_NOTE.len());
                    program.is_for_linux |=
                        notes.take(segment.file_size).any(|it| it == LINUX_NOTE);
                }
                _ => {}
            }
        }
        let holds_entry = |segment: &Segment| segment.addresses().contains(&program.entry);
        if !program.segments().iter().any(holds_entry) {
            return Err(Error::Malformed("its entry point is in none of its segments"));
        }
        Ok(program)
    }

    /// Checks a segment, and adds it after the others.
    fn add(&mut self, segment: Segment) -> Result<(), Error> {
        let Range { start, end } = PROGRAM_ADDRESSES;
        if segment.address < start || segment.address.saturating_add(segment.size) > end {
            return Err(Error::Oversized);
        }
        if segment.file_size > segment.size || segment.offset > u32::MAX as usize {
            return Err(Error::Malformed("a segment's sizes disagree"));
        }
        if self.segments().last().is_some_and(|last| last.addresses().end > segment.address) {
            return Err(Error::Malformed("its segments overlap or are out of order"));
        }
        *self.segments.get_mut(self.count).ok_or(Error::TooManySegments)? = segment;
        self.count += 1;
        Ok(())
    }

    /// Whether it has the note that Linux's C library puts in a program.
    pub fn is_for_linux(&self) -> bool {
        self.is_for_linux
    }

    /// Where its program headers are once it is loaded, or zero if they are not; the size of one;
    /// and how many there are. A C library finds its thread-local storage through them.
    pub fn program_headers(&self) -> [usize; 3] {
        let (offset, count) = self.table;
        let address = self.place(offset, &[0]).next().map_or(0, |(address, _)| address);
        [address, PROGRAM_HEADER, count]
    }

    /// The segments to load, in order of address.
    pub fn segments(&self) -> &[Segment] {
        &self.segments[..self.count]
    }

    /// From the start of its first segment to the end of its last.
    pub fn addresses(&self) -> Range<usize> {
        self.segments[0].address..self.segments[self.count - 1].addresses().end
    }

    /// How much of the file is needed. Symbols and debugging information come later.
    pub fn file_bytes(&self) -> usize {
        let loaded = self.segments().iter().filter(|segment| segment.file_size > 0);
        loaded.map(|segment| segment.offset + segment.file_size).max().unwrap_or(0)
    }

    /// Says where to load `chunk`, the part of the file that begins at `offset`. For each piece of
    /// it that is in a segment, gives the address and the bytes.
    pub fn place<'a>(
        &self,
        offset: usize,
        chunk: &'a [u8],
    ) -> impl Iterator<Item = (usize, &'a [u8])> {
        self.segments().iter().filter_map(move |segment| {
            let start = segment.offset.max(offset);
            let end = (segment.offset + segment.file_size).min(offset + chunk.len());
            (start < end).then(|| {
                (segment.address + start - segment.offset, &chunk[start - offset..end - offset])
            })
        })
    }
}

impl Segment {
    /// The addresses that it takes up when it is loaded.
    pub fn addresses(&self) -> Range<usize> {
        self.address..self.address + self.size
    }
}

/// Makes the headers of a file that is one writable segment at `address`. They are to be followed
/// by `length` bytes of code, which is entered at its start.
pub fn headers(address: usize, length: usize) -> [u8; FILE_HEADER + PROGRAM_HEADER] {
    let mut bytes = [0; _];
    let code_offset = bytes.len();
    let (file, segment) = bytes.split_at_mut(FILE_HEADER);

    file[..MAGIC.len()].copy_from_slice(MAGIC);
    CLASS_AND_BYTE_ORDER.write(file, BIG_ENDIAN_64);
    FORMAT_VERSION.write(file, 1);
    FILE_TYPE.write(file, EXECUTABLE);
    MACHINE.write(file, S390);
    ENTRY.write(file, address);
    TABLE_OFFSET.write(file, FILE_HEADER);
    TABLE_ENTRY_SIZE.write(file, PROGRAM_HEADER);
    TABLE_ENTRIES.write(file, 1);

    SEGMENT_TYPE.write(segment, LOADABLE);
    FLAGS.write(segment, ALL_RIGHTS);
    OFFSET.write(segment, code_offset);
    ADDRESS.write(segment, address);
    FILE_SIZE.write(segment, length);
    SIZE.write(segment, length);
    bytes
}
