//! An image as a deck of cards that IPLs.

use super::{CCW_START, CHAIN_COMMAND, CODE_START, PSW, SUPPRESS_LENGTH, ccw, transfer_to};

const CARD: usize = 80;
/// A card holds ten CCWs, and two of them lead to the next such card.
const READS_PER_CARD: usize = 8;
/// Cards of CCWs go to these places in turn, so that none overwrites itself.
const CCW_BUFFERS: [usize; 2] = [CCW_START, CCW_START + CARD];

/// The deck is one channel program that reads itself in. IPL reads the
/// first card, whose CCWs read a card of CCWs. Those read eight cards of
/// the program and then the next card of CCWs, and so on.
pub fn punch_all(flat: &[u8]) -> Vec<u8> {
    let mut deck = Vec::new();
    punch(&mut deck, &[&flat[..PSW], &continue_at(CCW_BUFFERS[0])].concat());

    let mut address = CODE_START;
    for (n, group) in flat[CODE_START..].chunks(READS_PER_CARD * CARD).enumerate() {
        let mut ccws = Vec::new();
        for card in group.chunks(CARD) {
            let is_last = address + card.len() == flat.len();
            ccws.extend(read(address, card.len(), !is_last));
            address += card.len();
        }
        if address < flat.len() {
            ccws.extend(continue_at(CCW_BUFFERS[(n + 1) % 2]));
        }
        punch(&mut deck, &ccws);
        for card in group.chunks(CARD) {
            punch(&mut deck, card);
        }
    }
    deck
}

fn punch(deck: &mut Vec<u8>, card: &[u8]) {
    deck.extend(card);
    deck.resize(deck.len().next_multiple_of(CARD), 0);
}

/// Two CCWs: read a card of CCWs into `buffer`, and go there.
fn continue_at(buffer: usize) -> Vec<u8> {
    [read(buffer, CARD, true), transfer_to(buffer)].concat()
}

fn read(address: usize, count: usize, chain: bool) -> [u8; 8] {
    const READ: u8 = 0x02;
    ccw(READ, address, SUPPRESS_LENGTH | if chain { CHAIN_COMMAND } else { 0 }, count)
}

#[cfg(test)]
mod tests {
    use super::super::tests::flat;
    use super::*;

    /// Does what a channel does at IPL, to storage that is full of ones.
    fn load(deck: &[u8], size: usize) -> Vec<u8> {
        let mut storage = vec![0xFF; size];
        let mut cards = deck.chunks(CARD);
        storage[..24].copy_from_slice(&cards.next().unwrap()[..24]);
        let mut next = 8;
        loop {
            let ccw = u64::from_be_bytes(storage[next..next + 8].try_into().unwrap());
            let address = (ccw >> 32) as usize & 0xFF_FFFF;
            let count = ccw as usize & 0xFFFF;
            if ccw >> 56 == 0x08 {
                next = address;
                continue;
            }
            storage[address..address + count].copy_from_slice(&cards.next().unwrap()[..count]);
            if ccw & 0x4000_0000 == 0 {
                assert_eq!(cards.next(), None);
                return storage;
            }
            next += 8;
        }
    }

    #[test]
    fn a_deck_loads_its_image_and_spares_the_prefix_area() {
        for program in [1, 79, 80, 81, 639, 640, 641, 1280, 900_000] {
            let flat = flat(program);
            let deck = punch_all(&flat);
            assert_eq!(deck.len() % CARD, 0);
            let storage = load(&deck, flat.len());
            assert!(storage[..PSW] == flat[..PSW] && storage[CODE_START..] == flat[CODE_START..]);
            assert!(storage[24..0x2000].iter().all(|&byte| byte == 0xFF));
        }
    }
}
