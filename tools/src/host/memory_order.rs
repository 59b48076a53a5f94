//! The warning for a host that keeps storage in a weaker order than z/Architecture does.
//!
//! Hercules makes each guest load and store a plain one of the host. The compiler counts on
//! z/Architecture's order for every lock and flag, so no fence in the kernel could make up for that.

use std::process::Command;

/// As `uname -m` names them.
const STRONGLY_ORDERED: [&str; 6] = ["x86_64", "amd64", "i386", "i686", "s390x", "sparc64"];

pub fn warn_if_weak() {
    let Ok(uname) = Command::new("uname").arg("-m").output() else { return };
    let host = String::from_utf8_lossy(&uname.stdout).trim().to_owned();
    if !STRONGLY_ORDERED.contains(&host.as_str()) && !is_held_to_one_core() {
        eprintln!(
            "vs2mp: warning: on this {host} host, Hercules lets one CPU see another's stores out of order, \
             so a lock can fail. To be safe, use one core, as with `taskset -c 0 vs2mp ...`, or --qemu."
        );
    }
}

/// Threads that share a core see each other's stores in order. The emulator inherits this.
#[cfg(target_os = "linux")]
fn is_held_to_one_core() -> bool {
    use nix::sched::{CpuSet, sched_getaffinity};
    sched_getaffinity(nix::unistd::Pid::this()).is_ok_and(|cores| {
        (0..CpuSet::count()).filter(|&core| cores.is_set(core) == Ok(true)).count() == 1
    })
}

#[cfg(not(target_os = "linux"))]
fn is_held_to_one_core() -> bool {
    false
}
