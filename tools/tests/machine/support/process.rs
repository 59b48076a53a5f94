//! Runs programs as a user would, with a limit on every wait.

use super::{config, eventually};
use anyhow::{Context, Result, ensure};
use nix::unistd::Pid;
use std::fs;
use std::io::{self, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Longer than the launcher's own timeout, so that its message comes first.
const PATIENCE: Duration = Duration::from_secs(90);

pub fn launcher(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vs2mp"));
    command.args(arguments).env("VS2MP_HERCULES", config(1).hercules);
    // Many tests stop the system on purpose, and should not litter the checkout.
    command.env("VS2MP_DUMPS", "/dev/null");
    command
}

/// Pipes `script` to `vs2mp run`.
pub fn run_script(options: &[&str], script: impl AsRef<[u8]>) -> Result<Outcome> {
    let mut running = Running::start(launcher(&[&["run"], options].concat()))?;
    running.send(script)?;
    running.finish()
}

/// Waits until the launcher has started Hercules or QEMU, and finds it.
pub fn emulator_of(launcher: &Running) -> Result<Pid> {
    let is_emulator = |pid: &i32| {
        let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
        read("status").contains(&format!("\nPPid:\t{}\n", launcher.pid()))
            && ["EXTERNALGUI", "sclplmconsole"].iter().any(|word| read("cmdline").contains(word))
    };
    let mut found = None;
    eventually("the launcher to start an emulator", PATIENCE, || {
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let mut pids = processes.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        found = pids.find(is_emulator);
        found.is_some()
    })?;
    found.map(Pid::from_raw).context("it has just been found")
}

/// An orphan stays a zombie until init notices, but a zombie has no command line.
pub fn has_ended(process: Pid) -> bool {
    fs::read(format!("/proc/{process}/cmdline")).unwrap_or_default().is_empty()
}

/// Stops the kernel in this file, and requires its dump to show calls, lines and control blocks.
pub fn shows_a_dump(kernel: &str) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut dump = launcher(&["dump", "--kernel", kernel, "--dumps"]);
    dump.arg(folder.path());
    let mut running = Running::start(dump)?;
    running.send("Z EOD\n")?;
    let parts = ["system::stop (supervisor/src/system.rs:", "operator::serve", "COMMAND (ESTAE)"];
    running.finish()?.is(0, &parts)
}

/// A program whose output, of both kinds, is being collected. Dropping it kills the program.
pub struct Running {
    child: Child,
    input: Option<Box<dyn Write>>,
    output: Arc<Mutex<Vec<u8>>>,
    collector: JoinHandle<()>,
    /// How much of the output [`Self::expect`] has passed.
    seen: usize,
    pub patience: Duration,
}

impl Running {
    pub fn start(mut command: Command) -> Result<Self> {
        let (output, writer) = io::pipe()?;
        command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer);
        let mut child = command.spawn().with_context(|| format!("cannot run {command:?}"))?;
        let input = child.stdin.take().expect("it is piped");
        Ok(Self::attach(child, input, output))
    }

    pub fn attach(
        child: Child,
        input: impl Write + 'static,
        mut source: impl Read + Send + 'static,
    ) -> Self {
        let output = Arc::<Mutex<Vec<u8>>>::default();
        let collected = output.clone();
        let collector = thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = source.read(&mut buffer) {
                collected.lock().unwrap().extend(&buffer[..count]);
            }
        });
        Self { child, input: Some(Box::new(input)), output, collector, seen: 0, patience: PATIENCE }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        let input = self.input.as_mut().expect("only finish closes the input");
        match input.write_all(bytes.as_ref()) {
            // The program has ended, and its outcome says why.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            result => Ok(result?),
        }
    }

    /// Waits for `text` to appear after whatever was last expected.
    pub fn expect(&mut self, text: &str) -> Result<()> {
        let mut found = None;
        let waited = eventually(&format!("'{text}'"), self.patience, || {
            let ended = self.collector.is_finished();
            let output = self.output.lock().unwrap();
            found = output[self.seen..].windows(text.len()).position(|w| w == text.as_bytes());
            found.is_some() || ended
        });
        let at = waited.and_then(|()| found.with_context(|| format!("it ended without '{text}'")));
        self.seen += at.with_context(|| self.text())? + text.len();
        Ok(())
    }

    /// Closes the program's input and waits for its end.
    pub fn finish(mut self) -> Result<Outcome> {
        self.input = None;
        eventually("the program to end", self.patience, || {
            self.collector.is_finished() && !matches!(self.child.try_wait(), Ok(None))
        })
        .with_context(|| self.text())?;
        Ok(Outcome { status: self.child.wait()?.code(), output: self.text() })
    }

    /// All its output so far.
    pub fn bytes(&self) -> Vec<u8> {
        self.output.lock().unwrap().clone()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes()).into_owned()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Outcome {
    /// None if a signal ended the program.
    pub status: Option<i32>,
    pub output: String,
}

impl Outcome {
    pub fn of(command: Command) -> Result<Self> {
        Running::start(command)?.finish()
    }

    /// Requires this exit status, and these texts in this order.
    pub fn is(&self, status: i32, texts: &[&str]) -> Result<()> {
        let Self { status: actual, output } = self;
        ensure!(*actual == Some(status), "exit status {actual:?}, not {status}:\n{output}");
        texts.iter().try_fold(output.as_str(), |rest, text| {
            let found = rest.split_once(text).map(|(_, rest)| rest);
            found.with_context(|| format!("'{text}' is missing or out of order:\n{output}"))
        })?;
        Ok(())
    }

    pub fn has(&self, count: usize, text: &str) -> Result<()> {
        let actual = self.output.matches(text).count();
        ensure!(actual == count, "'{text}' came {actual} times, not {count}:\n{}", self.output);
        Ok(())
    }
}
