//! Hosts that keep storage in a weaker order than z/Architecture does, such as ARM.
//!
//! Hercules makes each guest load and store a plain one of the host. The compiler counts on
//! z/Architecture's order for every lock and flag, so no fence in the kernel could make up for that.
//! But threads that share a core see each other's stores in order.

use std::process::Command;
use std::sync::LazyLock;

pub(crate) use system::keep_on_one_core;

/// As `uname -m` names them.
const STRONGLY_ORDERED: [&str; 7] = ["x86_64", "amd64", "x86", "i386", "i686", "s390x", "sparc64"];

/// When the threads of one process see each other's stores in the order in which they were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Kept,
    KeptOnOneCore,
    /// The host has no way to keep a process on one core.
    NotKept,
}

pub fn of_this_host() -> Order {
    if STRONGLY_ORDERED.contains(&architecture()) {
        Order::Kept
    } else if system::can_choose_cores() {
        Order::KeptOnOneCore
    } else {
        Order::NotKept
    }
}

/// The host's own name for it, or else the one that the launcher was compiled for.
pub fn architecture() -> &'static str {
    static NAME: LazyLock<String> =
        LazyLock::new(|| match Command::new("uname").arg("-m").output() {
            Ok(uname) if uname.status.success() => {
                String::from_utf8_lossy(&uname.stdout).trim().into()
            }
            _ => std::env::consts::ARCH.into(),
        });
    &NAME
}

#[cfg(target_os = "linux")]
mod system {
    use anyhow::Result;
    use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
    use nix::unistd::Pid;
    use std::os::unix::process::CommandExt;
    use std::process::{self, Command};
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    const THIS_THREAD: Pid = Pid::from_raw(0);

    /// A container may forbid it. To choose the cores that we have already changes nothing.
    pub fn can_choose_cores() -> bool {
        let cores = sched_getaffinity(THIS_THREAD);
        cores.and_then(|cores| sched_setaffinity(THIS_THREAD, &cores)).is_ok()
    }

    /// Has `command` run on one of our cores. Each such command gets the next.
    pub fn keep_on_one_core(command: &mut Command) -> Result<()> {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let ours = sched_getaffinity(THIS_THREAD)?;
        let ours: Vec<_> =
            (0..CpuSet::count()).filter(|&core| ours.is_set(core) == Ok(true)).collect();
        // Counting from our process id keeps launchers from all choosing the first core.
        let turn = process::id() as usize + STARTED.fetch_add(1, Relaxed);
        let mut chosen = CpuSet::new();
        chosen.set(ours[turn % ours.len()])?;
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe { command.pre_exec(move || Ok(sched_setaffinity(THIS_THREAD, &chosen)?)) };
        Ok(())
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn can_choose_cores() -> bool {
        false
    }

    pub fn keep_on_one_core(_: &mut std::process::Command) -> anyhow::Result<()> {
        anyhow::bail!("only Linux can keep a process on one core")
    }
}
