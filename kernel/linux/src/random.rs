//! Random bytes. They are the ChaCha20 cipher's, under a key that the launcher has taken from the host.
//!
//! With no launcher the key is a constant, and only the clock makes one run differ from the next. So
//! there the randomness is modelled, and is not for secrets.

use crate::errno::{Answer, EINVAL};
use crate::user;
use chacha20::ChaCha20Rng;
use chacha20::rand_core::{Rng, SeedableRng};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::AcqRel;
use jobs::UserTask;
use supervisor::clock;
use upper_logic::svc::{Area, Fault};

/// A generator whose bytes no other has given.
#[inline(never)]
pub fn generator() -> ChaCha20Rng {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    // The count tells it from the others of this IPL, and the clock from those of an earlier one.
    let mut key = jobs::host_note().seed;
    for (byte, time) in key.iter_mut().zip(clock::hardware().to_be_bytes()) {
        *byte ^= time;
    }
    let mut generator = ChaCha20Rng::from_seed(key);
    generator.set_stream(COUNT.fetch_add(1, AcqRel));
    generator
}

pub fn getrandom(task: &UserTask, address: u64, length: u64, flags: u64) -> Answer {
    const KNOWN_FLAGS: u32 = 7;
    if flags as u32 & !KNOWN_FLAGS != 0 {
        return Err(EINVAL);
    }
    user::by_page(task, address, length, &mut |area| {
        task.make_room()?;
        fill(task, area)?;
        Ok(area.length)
    })
}

/// Fills an `area` of the program's with random bytes.
pub fn fill(task: &UserTask, area: Area) -> Result<(), Fault> {
    let mut generator = generator();
    let mut bytes = [0; 256];
    for offset in (0..area.length).step_by(bytes.len()) {
        let bytes = &mut bytes[..(area.length - offset).min(256)];
        generator.fill_bytes(bytes);
        task.space().store(area.address + offset, bytes)?;
    }
    Ok(())
}
