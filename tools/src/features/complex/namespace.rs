//! A private network for a complex. Hercules's adapters and its disk server listen on
//! every interface and trust anyone, so the only interface is a loopback of their own.

use anyhow::{Context, Result, anyhow};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static IS_PRIVATE: AtomicBool = AtomicBool::new(false);

pub fn is_private() -> bool {
    IS_PRIVATE.load(Relaxed)
}

/// Moves this process, and all that it starts, there. It must have only one thread.
pub fn enter_private_network() -> Result<()> {
    system::enter().map_err(|why| {
        anyhow!(
            "cannot make a private network namespace: {why:#}. Without one, anyone who can reach this \
             host could read and write the spool, so the complex is not started. It needs Linux with user \
             namespaces: see the sysctls user.max_user_namespaces, user.max_net_namespaces and \
             kernel.apparmor_restrict_unprivileged_userns, or the container's seccomp profile"
        )
    })?;
    IS_PRIVATE.store(true, Relaxed);
    Ok(())
}

/// The disk server also listens on a socket in /tmp, so what `start` starts gets a /tmp of its own.
pub fn with_private_tmp<T: Send>(start: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let on_its_own_thread = || {
        system::hide_tmp()
            .context("cannot give the disk server a private /tmp")
            .and_then(|()| start())
    };
    std::thread::scope(|scope| scope.spawn(on_its_own_thread).join().expect("it does not panic"))
}

#[cfg(target_os = "linux")]
mod system {
    use anyhow::Result;
    use nix::errno::Errno;
    use nix::libc;
    use nix::mount::{MsFlags, mount};
    use nix::sched::{CloneFlags, unshare};
    use nix::unistd::{getegid, geteuid};
    use std::fs;
    use std::os::fd::AsRawFd;
    use std::os::unix::net::UnixDatagram;

    pub fn enter() -> Result<()> {
        let user = geteuid();
        let group = getegid();
        match unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET) {
            Ok(()) => {
                fs::write("/proc/self/setgroups", "deny")?;
                fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
                fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
            }
            Err(_) if user.is_root() => unshare(CloneFlags::CLONE_NEWNET)?,
            Err(why) => return Err(why.into()),
        }
        let socket = UnixDatagram::unbound()?;
        // SAFETY: zeros are a request, and the call only reads it.
        Errno::result(unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_name[..2].copy_from_slice(&b"lo".map(|byte| byte as libc::c_char));
            request.ifr_ifru.ifru_flags = (libc::IFF_UP | libc::IFF_LOOPBACK) as libc::c_short;
            libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
        })?;
        Ok(())
    }

    /// For the calling thread alone.
    pub fn hide_tmp() -> Result<()> {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(
            None::<&str>,
            "/",
            None::<&str>,
            MsFlags::MS_REC | MsFlags::MS_PRIVATE,
            None::<&str>,
        )?;
        mount(Some("tmpfs"), "/tmp", Some("tmpfs"), MsFlags::empty(), None::<&str>)?;
        // Temporary files may have been meant for a folder in the one that is now hidden.
        Ok(fs::create_dir_all(std::env::temp_dir())?)
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn enter() -> anyhow::Result<()> {
        anyhow::bail!("this is not Linux")
    }

    pub use enter as hide_tmp;
}
