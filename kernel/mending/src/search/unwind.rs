//! Reading the *unwind table*, in which a compiler lists its functions for exceptions and debuggers.
//!
//! It is the section `.eh_frame`, and stripping leaves it in. It is a chain of records. An FDE (frame
//! description entry) gives the addresses of one function. It points back at a CIE (common
//! information entry), which says how those are written. A deck does not say where the table is, so
//! the reading begins at whatever looks like a CIE, and ends at the first record that is not sound.

use super::Search;
use super::notes::List;
use core::ops::Range;

/// A function that the table lists.
pub struct Function {
    pub addresses: Range<usize>,
    /// An exception may enter it at places that no branch leads to.
    pub has_handlers: bool,
}

/// What a CIE says of its FDEs.
#[derive(Clone, Copy)]
struct Heading {
    address: usize,
    /// How their addresses are written.
    encoding: u8,
    has_handlers: bool,
}

/// How far the table has been read.
#[derive(Default)]
pub struct Reader {
    /// The next record, or zero between tables.
    at: usize,
    /// Where the last sound record ended.
    end: usize,
    /// How many items of [`List::Headings`] have been used.
    headings_used: usize,
    last_heading: Option<Heading>,
}

/// An encoding with this in its upper half gives an address as a distance from itself.
const RELATIVE: u8 = 1;

/// How many bytes a number has, by the lower half of its encoding.
fn length_of(encoding: u8) -> Option<usize> {
    match encoding & 7 {
        3 => Some(4),
        0 | 4 => Some(8),
        _ => None,
    }
}

impl Reader {
    /// The next function in the table.
    pub fn next(&mut self, search: &mut Search) -> Option<Function> {
        loop {
            while self.at == 0 {
                let heading = search.item(List::Headings, self.headings_used)?;
                self.headings_used += 1;
                // One that is within the last table has been read with it.
                if heading >= self.end {
                    self.at = heading;
                }
            }
            // A record begins with its length, and then how far back its CIE is, or in a CIE zero.
            let record = core::mem::take(&mut self.at);
            let length = search.cache.number(record, 4);
            let back = search.cache.number(record + 4, 4);
            let heading = if back == 0 { record } else { (record + 4).wrapping_sub(back as usize) };
            if self.last_heading.is_none_or(|last| last.address != heading) {
                self.last_heading = read_heading(search, heading);
            }
            let Some(heading) = self.last_heading.filter(|_| length > 8) else { continue };
            let function = if back == 0 { None } else { read_function(search, record, heading) };
            self.at = record + 4 + length as usize;
            if function.is_some() {
                self.end = self.at;
                return function;
            }
        }
    }
}

fn read_heading(search: &mut Search, address: usize) -> Option<Heading> {
    let [1, b'z', letters @ ..] = search.cache.bytes(address.checked_add(8)?) else { return None };
    if search.cache.number(address + 4, 4) != 0 {
        return None;
    }
    let letters = &letters[..letters.iter().position(|&letter| letter == 0)?];
    // Four small numbers come after the name, and then the data of each of its letters.
    let mut at = address + 10 + letters.len() + 1 + 4;
    let mut heading = Heading { address, encoding: 0, has_handlers: false };
    for letter in letters {
        let [encoding, ..] = search.cache.bytes(at);
        match letter {
            b'R' => heading.encoding = encoding,
            b'L' => heading.has_handlers = true,
            b'P' => at += length_of(encoding)?,
            b'S' => continue,
            _ => return None,
        }
        at += 1;
    }
    Some(heading)
}

fn read_function(search: &mut Search, record: usize, heading: Heading) -> Option<Function> {
    let (field, length) = (record + 8, length_of(heading.encoding)?);
    let origin = if heading.encoding >> 4 == RELATIVE { field } else { 0 };
    let start = origin.wrapping_add_signed(search.cache.number(field, length));
    let end = start.checked_add(search.cache.number(field + length, length) as usize)?;
    let is_own_code =
        search.is_in_code(start) && end <= search.span.end && end <= search.other_program;
    is_own_code.then_some(Function { addresses: start..end, has_handlers: heading.has_handlers })
}
