//! Reaching a program's storage at an address that it has given, which may be any number.

use crate::errno::{Answer, Failure};
use jobs::UserTask;
use logic::abend::Abend;
use paging::AddressSpace;
use upper_logic::job::COMMON;
use upper_logic::svc::{Area, Fault};
use zarch::dat::PAGE;

/// Checks that some storage lies among the addresses that a program can have.
pub fn area(address: u64, length: usize) -> Result<Area, Fault> {
    let address = address as usize;
    if address.checked_add(length).is_none_or(|end| end > COMMON) {
        return Err(Fault::at(Abend::PROTECTION, address));
    }
    Ok(Area { address, length })
}

#[inline(never)] // many calls use it, and the kernel must be small
pub fn fetch_bytes(space: AddressSpace, address: u64, bytes: &mut [u8]) -> Result<(), Fault> {
    space.fetch(area(address, bytes.len())?.address, bytes)
}

#[inline(never)] // likewise
pub fn store_bytes(space: AddressSpace, address: u64, bytes: &[u8]) -> Result<(), Fault> {
    space.store(area(address, bytes.len())?.address, bytes)
}

/// Fetches so many doublewords. Most of Linux's structures are made of those.
pub fn fetch<const N: usize>(space: AddressSpace, address: u64) -> Result<[u64; N], Fault> {
    let mut words = [[0; 8]; N];
    fetch_bytes(space, address, words.as_flattened_mut())?;
    Ok(words.map(u64::from_be_bytes))
}

pub fn store<const N: usize>(
    space: AddressSpace,
    address: u64,
    words: [u64; N],
) -> Result<(), Fault> {
    store_bytes(space, address, words.map(u64::to_be_bytes).as_flattened())
}

/// As [`store`], for a result that the program may not want. It then gives the address zero.
pub fn store_if_wanted<const N: usize>(
    space: AddressSpace,
    address: u64,
    words: [u64; N],
) -> Result<(), Fault> {
    if address == 0 { Ok(()) } else { store(space, address, words) }
}

/// Fetches as much of a C string as `buffer` holds, and returns that without its zero byte.
pub fn fetch_text(space: AddressSpace, address: u64, buffer: &mut [u8]) -> Result<&[u8], Fault> {
    // It goes in pieces that cross no page, as what follows the string may not be the program's.
    const PIECE: usize = 64;
    let mut start = 0;
    while start < buffer.len() {
        let from = address.wrapping_add(start as u64);
        let end = buffer.len().min(start + PIECE - from as usize % PIECE);
        fetch_bytes(space, from, &mut buffer[start..end])?;
        if let Some(index) = buffer[start..end].iter().position(|&byte| byte == 0) {
            return Ok(&buffer[..start + index]);
        }
        start = end;
    }
    Ok(buffer)
}

/// Cuts the `length` bytes at `address` into areas that each lie in one page, and calls `transfer`
/// with each, up to one of which it does not move all. Returns how many bytes have been moved.
pub fn by_page(
    task: &UserTask,
    address: u64,
    length: u64,
    transfer: &mut dyn FnMut(Area) -> Result<usize, Failure>,
) -> Answer {
    let mut done = 0;
    while done < length {
        if done > 0 {
            task.may_go_on()?;
        }
        let start = address.wrapping_add(done);
        let left_in_page = PAGE - start as usize % PAGE;
        let wanted = left_in_page.min((length - done) as usize);
        let moved = match area(start, wanted).map_err(Failure::from).and_then(&mut *transfer) {
            // What has been moved must be told, so an error after that waits for the next call.
            Err(Failure::Error(_)) if done > 0 => break,
            other => other?,
        };
        done += moved as u64;
        if moved < wanted {
            break;
        }
    }
    Ok(done)
}
