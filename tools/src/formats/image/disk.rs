//! An image as a fixed-block (FBA) volume that IPLs.
//!
//! IPL reads only 24 bytes of block 0. Their two CCWs read that block again,
//! whole, and go into it. It reads a loader from the blocks that follow, and
//! the loader reads the program from the rest.

use super::{CCW_START, CHAIN_COMMAND, CODE_START, PSW, SUPPRESS_LENGTH, ccw, transfer_to};

const BLOCK: usize = 512;
/// What one CCW reads. Its count has 16 bits.
const PIECE: usize = 64 * BLOCK;
const CCW: usize = 8;
/// For each piece there are two CCWs, and the operand of the first.
const PER_PIECE: usize = 3 * CCW;
const IPL_RECORD: usize = PSW + 2 * CCW;
const LOADER: usize = CCW_START + BLOCK;
const _: () = assert!(LOADER + super::CODE_LIMIT / PIECE * PER_PIECE + BLOCK <= CODE_START);

/// It also defines an extent that is the whole volume, which locate needs.
const READ_IPL: u8 = 0x02;
const LOCATE: u8 = 0x43;
const READ: u8 = 0x42;

pub fn volume(flat: &[u8]) -> Vec<u8> {
    let program = in_blocks(flat[CODE_START..].to_vec());
    let loader_blocks = (program.len().div_ceil(PIECE) * PER_PIECE).div_ceil(BLOCK);
    let loader = in_blocks(reads(LOADER, 1 + loader_blocks, program.len(), CODE_START, None));

    let rest = CCW_START + IPL_RECORD;
    let first_block = [
        &flat[..PSW],
        &ccw(READ_IPL, CCW_START, CHAIN_COMMAND | SUPPRESS_LENGTH, BLOCK),
        &transfer_to(rest),
        &reads(rest, 1, loader.len(), LOADER, Some(LOADER)),
    ];
    [in_blocks(first_block.concat()), loader, program].concat()
}

/// A channel program, to lie at `origin`, that reads `length` bytes from
/// `block` on into `address`. Then it goes to `next`, or ends.
fn reads(
    origin: usize,
    block: usize,
    length: usize,
    address: usize,
    next: Option<usize>,
) -> Vec<u8> {
    const TO_READ: [u8; 2] = [0x06, 0];
    let ccw_count = 2 * length.div_ceil(PIECE) + usize::from(next.is_some());
    let mut ccws = Vec::new();
    let mut operands = Vec::new();
    for done in (0..length).step_by(PIECE) {
        let count = PIECE.min(length - done);
        let chain = if done + count < length || next.is_some() { CHAIN_COMMAND } else { 0 };
        ccws.extend(ccw(LOCATE, origin + ccw_count * CCW + operands.len(), CHAIN_COMMAND, 8));
        ccws.extend(ccw(READ, address + done, chain, count));
        operands.extend(TO_READ);
        operands.extend(((count / BLOCK) as u16).to_be_bytes());
        operands.extend(((block + done / BLOCK) as u32).to_be_bytes());
    }
    ccws.extend(next.into_iter().flat_map(transfer_to));
    [ccws, operands].concat()
}

fn in_blocks(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
    bytes
}
