//! Addresses and storage, in hexadecimal.

/// An address as a user types it, with or without `0x`.
pub fn parse_hex(text: &str) -> Result<u64, std::num::ParseIntError> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16)
}

/// Sixteen bytes to a line, in hex and as ASCII.
pub fn hex_lines(address: u64, bytes: &[u8]) -> impl Iterator<Item = String> {
    (address..).step_by(16).zip(bytes.chunks(16)).map(|(address, line)| {
        let word = |word: &[u8]| word.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
        let words: Vec<_> = line.chunks(4).map(word).collect();
        let letter =
            |&byte: &u8| if byte.is_ascii_graphic() || byte == b' ' { byte.into() } else { '.' };
        format!(
            "{address:8X}  {:35}  {}",
            words.join(" "),
            line.iter().map(letter).collect::<String>()
        )
    })
}
