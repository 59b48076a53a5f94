//! The index as this system last read it, for the tasks that do not read the disk themselves.

use crate::member::THIS_SYSTEM;
use supervisor::lock::{Level, SpinLock};
use supervisor::wto;
use upper_logic::spool::Index;

/// Guards the buffer `ThisSystem::known`. It needs no repair, as the next round replaces it all.
static KNOWN: SpinLock<()> = SpinLock::repaired_by(Level::TpDncb, (), |()| {});

/// Calls `look` with the index, under a spin lock. Gives `None` if this system is on its own.
pub fn with_index<T>(look: impl FnOnce(&mut Index) -> T) -> Option<T> {
    let me = THIS_SYSTEM.get()?;
    let _guard = KNOWN.obtain();
    // SAFETY: only this function uses the buffer, and it holds `KNOWN` until `look` has returned.
    Some(look(unsafe { me.known.get() }))
}

/// Keeps an index that the system in place `me` has just read, and tells the operator what is new.
pub fn update(index: &Index, me: usize) {
    with_index(|known| {
        announce(known, index, me);
        *known = *index;
    });
}

/// Tells the operator of systems that have joined, failed or become the global.
fn announce(before: &Index, now: &Index, me: usize) {
    let name = now.members[me].name;
    if before.members[me].is_active && !now.members[me].is_active {
        wto!(
            SystemNews,
            "{name} finds that it was given up for dead; it drops its jobs and joins again"
        );
    }
    // Every system sees the rest, so only the global says it.
    if now.global() != Some(me) {
        return;
    }
    let is_new_global = before.epoch != now.epoch;
    if is_new_global {
        wto!(SystemNews, "{name} is the global; jobs in the spool: {}", now.in_use().count());
    }
    for (old, new) in before.members.iter().zip(&now.members) {
        if new.name == name {
            continue;
        }
        if old.is_active && !new.is_active {
            wto!(
                SystemFailed,
                "{} has stopped answering; the jobs that it had are run again",
                new.name
            );
        } else if new.is_active && !is_new_global && (!old.is_active || old.life != new.life) {
            wto!(SystemNews, "{} has joined", new.name);
        }
    }
}
