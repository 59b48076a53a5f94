//! The name of a resource.

use crate::svc::MAX_RESOURCE_NAME;
use core::fmt;

/// The name of something that tasks take turns at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Resource {
    /// The number of the job within which the name holds, or zero if it holds in the whole system.
    pub scope: u32,
    /// How many bytes the name has.
    pub length: u8,
    /// The name, padded with zeros.
    pub name: [u8; MAX_RESOURCE_NAME],
}

impl Resource {
    /// All of it, as words to be hashed.
    pub(super) fn words(&self) -> impl Iterator<Item = u64> {
        let name = self.name.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
        name.chain([u64::from(self.scope) << 8 | u64::from(self.length)])
    }
}

impl fmt::Display for Resource {
    /// Its name, with what is not printable written as in a job's output.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &byte in self.name.iter().take(self.length.into()) {
            match byte {
                b' '..=b'~' if byte != b'\\' => write!(f, "{}", char::from(byte))?,
                _ => write!(f, "\\x{byte:02X}")?,
            }
        }
        Ok(())
    }
}
