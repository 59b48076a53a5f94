//! The emulator's process. It leaves nothing behind, however this one ends.

use crate::host::Deadline;
use crate::host::temporary::NamelessFile;
use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::Signal;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, ChildStderr, ChildStdout, Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

/// How long a process may take to end, once it has closed its output.
const TIME_TO_END: Duration = Duration::from_secs(5);

/// A shell that cleans up after us when its input ends. The system ends that input even if we
/// die by SIGKILL. The shell leads a process group of its own, so Ctrl-C does not reach it.
pub struct Cleaner(Child);

impl Cleaner {
    /// The command finds `paths` in "$@".
    pub fn start(command: &str, paths: &[&Path]) -> Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &format!("read -r _; {command}"), "sh"]).args(paths).process_group(0);
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        shell.spawn().map(Self).context("cannot run /bin/sh")
    }

    /// One that kills the process of `command`, and all that this starts in its turn.
    pub fn killing(command: &mut Command) -> Result<Self> {
        let cleaner = Self::start("kill -s KILL 0", &[])?;
        command.process_group(cleaner.0.id().try_into()?);
        Ok(cleaner)
    }
}

impl Drop for Cleaner {
    fn drop(&mut self) {
        // Waiting closes the shell's input first.
        let _ = self.0.wait();
    }
}

pub struct Process {
    emulator: Child,
    _cleaner: Cleaner,
}

impl Process {
    /// Runs `command` with `files` open. `cannot_run` explains why it would not start.
    pub fn start(
        mut command: Command,
        files: &[&NamelessFile],
        cannot_run: impl FnOnce(io::Error) -> anyhow::Error,
    ) -> Result<(Self, ChildStdout, ChildStderr)> {
        // Hercules 3.13 can hang in an orderly shutdown, and has nothing to save.
        let cleaner = Cleaner::killing(&mut command)?;
        command.env("LC_ALL", "C");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        inherit(&mut command, files);
        #[cfg(target_os = "linux")]
        forbid_real_time_priority(&mut command);
        let mut emulator = command.spawn().map_err(cannot_run)?;
        let stdout = emulator.stdout.take().expect("it is piped");
        let stderr = emulator.stderr.take().expect("it is piped");
        Ok((Self { emulator, _cleaner: cleaner }, stdout, stderr))
    }

    pub fn pid(&self) -> u32 {
        self.emulator.id()
    }

    pub fn kill(&mut self) {
        let _ = self.emulator.kill();
        let _ = self.emulator.wait();
    }

    /// How it has ended. Call this when its output has. `None` if it runs on all the same.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let deadline = Deadline::new(TIME_TO_END);
        loop {
            let status = self.emulator.try_wait().ok()?;
            if status.is_some() || deadline.has_run_out() {
                return status;
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// A write fails only if the emulator has ended, and the end of its output tells of that.
    pub fn send(&mut self, line: &str) {
        let stdin = self.emulator.stdin.as_mut().expect("it is piped");
        let _ = stdin.write_all(format!("{line}\n").as_bytes());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Says how a process has ended, from its [`Process::exit_status`].
pub fn describe_end(status: Option<ExitStatus>) -> String {
    let Some(status) = status else { return "it has closed its output".to_owned() };
    let Some(number) = status.signal() else {
        return format!("its exit status is {}", status.code().unwrap_or_default());
    };
    match Signal::try_from(number) {
        Ok(Signal::SIGKILL) => {
            "it was killed by SIGKILL, which a host also sends when it is out of memory".to_owned()
        }
        Ok(signal) => format!("it was killed by {signal}"),
        Err(_) => format!("it was killed by signal {number}"),
    }
}

/// Keeps `files` open in this child, and in no other that a thread may be starting.
fn inherit(command: &mut Command, files: &[&NamelessFile]) {
    let descriptors: Vec<_> = files.iter().map(|file| file.0.as_raw_fd()).collect();
    let keep_open = move || {
        for &descriptor in &descriptors {
            // SAFETY: the caller holds the files open until it has spawned the command.
            let descriptor = unsafe { std::os::fd::BorrowedFd::borrow_raw(descriptor) };
            fcntl(descriptor, FcntlArg::F_SETFD(FdFlag::empty()))?;
        }
        Ok(())
    };
    // SAFETY: the closure calls only fcntl, which is safe between fork and exec.
    unsafe { command.pre_exec(keep_open) };
}

/// Leaves this child unable to take real-time priority, which Hyperion asks for. With it, one busy
/// thread can starve the emulator's others, and the launcher can hardly hear Ctrl-C.
///
/// A filter refuses that one system call. To take root's privilege away would also cost
/// Hercules 3.13 the high ordinary priority that it gives its timer.
#[cfg(target_os = "linux")]
fn forbid_real_time_priority(command: &mut Command) {
    use nix::libc::{self, BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, c_ulong, sock_filter};
    let step = |code: u32, k: u32, skip: u8| sock_filter { code: code as u16, jt: 0, jf: skip, k };
    let mut steps = [
        // Load the call's number. If it is another's, skip the refusal.
        step(BPF_LD | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, libc::SYS_sched_setscheduler as u32, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let forbid = move || {
        let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        let mode = c_ulong::from(libc::SECCOMP_SET_MODE_FILTER);
        // A host that has no such filters can still run the emulator, so failures are ignored.
        let _ = nix::sys::prctl::set_no_new_privs();
        // SAFETY: the call only reads the filter and its steps, which outlive it.
        unsafe {
            libc::syscall(libc::SYS_seccomp, mode, libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW, &filter)
        };
        Ok(())
    };
    // SAFETY: the closure only makes system calls, which is safe between fork and exec.
    unsafe { command.pre_exec(forbid) };
}

/// The lines of an emulator's output, until it ends.
pub fn lines(output: impl Read) -> impl Iterator<Item = String> {
    let lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
    lines.map(|line| String::from_utf8_lossy(&line).trim_end().to_owned())
}
