//! Reaching a program's storage at an address that it has given, which may be any number.

use logic::abend::Abend;
use logic::job::COMMON;
use logic::svc::{Area, Fault};
use paging::AddressSpace;

/// Checks that some storage lies among the addresses that a program can have.
pub fn area(address: u64, length: usize) -> Result<Area, Fault> {
    let address = address as usize;
    if address.checked_add(length).is_none_or(|end| end > COMMON) {
        return Err(Fault::at(Abend::PROTECTION, address));
    }
    Ok(Area { address, length })
}

pub fn fetch_bytes(space: AddressSpace, address: u64, bytes: &mut [u8]) -> Result<(), Fault> {
    space.fetch(area(address, bytes.len())?.address, bytes)
}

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
