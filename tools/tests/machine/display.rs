//! The 3270 console, with s3270 as the terminal.

use crate::support::{
    Outcome, Running, break_in, config, eventually, expect, held_cpu, is_busy, launcher, test,
    verify, wait_for_all, with_machine,
};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode::Ok as Done;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;
use std::net::TcpListener;
use std::process::Command;
use std::time::Instant;
use vs2mp::formats::Psw;
use vs2mp::{Config, Image, Machine};

pub fn tests() -> Vec<Trial> {
    vec![
        test("display::a_frozen_terminal_holds_up_nothing", || with_display(frozen)),
        test("display::commands_and_live_status", || with_display(commands)),
        test("display::a_command_outlives_the_cpu_that_reads_it", || with_display(reader_dies)),
        test("display::listens_only_when_asked", listens),
    ]
}

fn with_display(body: fn(&mut Machine, u16) -> Result<()>) -> Result<()> {
    // Below the range from which the system gives out ports, and apart for each test.
    static NEXT: std::sync::atomic::AtomicU16 = std::sync::atomic::AtomicU16::new(0);
    let first = 20_000
        + (std::process::id() % 1000) as u16 * 10
        + NEXT.fetch_add(3, std::sync::atomic::Ordering::Relaxed);
    let port = (first..first + 3).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    let port = port.context("no port is free")?;
    with_machine(&Config { tn3270: Some(port), ..config(2) }, &Image::shipped(), |machine| {
        body(machine, port)
    })
}

struct Terminal(Running);

impl Terminal {
    fn connect(machine: &Machine, port: u16) -> Result<Self> {
        eventually("the listener", machine.config().patience(), || !listeners(machine).is_empty())?;
        let mut command = Command::new("s3270");
        command.args(["-model", "3278-2"]);
        let mut terminal = Self(Running::start(command)?);
        terminal.act(&format!("Connect(127.0.0.1:{port})"))?;
        terminal.shows(&["==>"]).map(|()| terminal)
    }

    fn act(&mut self, action: &str) -> Result<String> {
        let before = self.0.bytes().len();
        self.0.send(format!("{action}\n"))?;
        let output = || String::from_utf8_lossy(&self.0.bytes()[before..]).into_owned();
        eventually(action, self.0.patience, || {
            output().ends_with("ok\n") || output().ends_with("error\n")
        })?;
        ensure!(output().ends_with("ok\n"), "{action}: {}", output());
        Ok(output())
    }

    fn shows(&mut self, texts: &[&str]) -> Result<()> {
        let mut screen = String::new();
        let waited = eventually(&format!("{texts:?}"), self.0.patience, || {
            screen = self.act("Ascii()").unwrap_or_default();
            texts.iter().all(|text| screen.contains(text))
        });
        waited.context(screen)
    }

    /// A terminal drops keys while a write has its keyboard locked, so this waits for that.
    fn enter(&mut self, command: &str) -> Result<()> {
        self.act("Wait(InputField)")?;
        self.act(&format!("String(\"{command}\")"))?;
        self.act("Enter()").map(drop)
    }
}

/// The local addresses on which the emulator listens, as Linux shows them.
fn listeners(machine: &Machine) -> Vec<String> {
    let files = fs::read_dir(format!("/proc/{}/fd", machine.pid())).into_iter().flatten().flatten();
    let own: Vec<_> = files.filter_map(|file| fs::read_link(file.path()).ok()).collect();
    let tables = ["tcp", "tcp6"]
        .map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default());
    let rows = tables
        .iter()
        .flat_map(|table| table.lines())
        .map(|row| row.split_whitespace().collect::<Vec<_>>());
    let is_own = |inode| own.iter().any(|link| link.as_os_str() == &*format!("socket:[{inode}]"));
    rows.filter(|row| row[3] == "0A" && is_own(row[9].to_owned()))
        .map(|row| row[1].to_owned())
        .collect()
}

fn commands(machine: &mut Machine, port: u16) -> Result<()> {
    let mut terminal = Terminal::connect(machine, port)?;
    ensure!(
        listeners(machine) == [format!("0100007F:{port:04X}")],
        "it listens on {:?}",
        listeners(machine)
    );
    terminal.shows(&["SYSTEM READY", "CPU 2 offline", "Locks DISP", "MASTER"])?;
    terminal.enter("s ledger")?;
    terminal.shows(&["> s ledger", "LEDGER is started", "TELLER", "IOS      JES      LEDGER"])?;
    machine.wait_for("LEDGER is started")?;
    machine.wait_for("DONE")?;

    // What is being typed outlasts the refreshes.
    terminal.act("String(\"hel\")")?;
    machine.order(1, "stop")?;
    terminal.shows(&["CPU 1 FAILED", "IEA858I", "==> hel"])?;
    terminal.enter("p")?;
    // All of the list is on the screen at once.
    terminal.shows(&["D M, D A", "end the system", "workloads:", "DONE RC=0"])?;
    terminal.act("PF(7)")?;
    terminal.shows(&["> help"])?;
    terminal.act("Clear()")?;
    terminal.shows(&["==>", "end the system"])?;

    drop(terminal);
    machine.wait_for("end the system")?;
    machine.wait_for("DONE")?;
    expect(machine, "P LEDGER", Done, "has ended")?;
    let mut terminal = Terminal::connect(machine, port)?;
    terminal.shows(&["LEDGER has ended"])?;
    terminal.enter("nonsense")?;
    terminal.shows(&["is not a command"])?;

    // A long line is broken between words, and K clears the screen but forgets nothing.
    terminal.enter("help nonsense")?;
    terminal.shows(&["a command, a message id, a", "         code or a term"])?;
    terminal.enter("k")?;
    eventually("the screen to clear", machine.config().patience(), || {
        terminal.act("Ascii()").is_ok_and(|screen| !screen.contains("nonsense"))
    })?;
    terminal.act("PF(7)")?;
    terminal.shows(&["> help nonsense"])
}

/// The CPU is removed when it has seen the Enter key, and is about to read the screen.
fn reader_dies(machine: &mut Machine, port: u16) -> Result<()> {
    let mut terminal = Terminal::connect(machine, port)?;
    expect(machine, "SET ACR=OFF", Done, "")?;
    terminal.shows(&["DONE RC=0"])?;

    // With the clock all but still, the screen is not refreshed, so the next channel program is the read.
    machine.hercules("toddrag 10000")?;
    eventually("the machine to rest", machine.config().patience(), || {
        let waits = |cpu| machine.psw(cpu).is_ok_and(|psw| psw.is_some_and(Psw::is_wait));
        (0..2).all(waits) && !is_busy(machine, 0x700)
    })?;
    machine.hercules(&break_in(&["Device::execute", "!execute_surely"])?)?;
    terminal.act("Wait(InputField)")?;
    terminal.act("String(\"d t\")")?;
    // This action ends only when the keyboard is unlocked again.
    terminal.0.send("Enter()\n")?;
    let cpu = held_cpu(machine)?;
    machine.order(cpu, "cf off")?;
    machine.order(1 - cpu, "toddrag 1")?;
    machine.send("SET ACR=ON")?;
    wait_for_all(machine, &["IEA858I", "IEE136I"])
}

fn frozen(machine: &mut Machine, port: u16) -> Result<()> {
    let mut terminal = Terminal::connect(machine, port)?;
    let pid = Pid::from_raw(terminal.0.pid().try_into()?);
    let messages = machine.subscribe();
    kill(pid, Signal::SIGSTOP)?;
    // Each answer is a new screen, until the connection's buffers are full.
    let deadline = Instant::now() + machine.config().patience();
    while !messages
        .try_iter()
        .any(|message| message.text.starts_with("0700 has given no interruption"))
    {
        ensure!(Instant::now() < deadline, "the terminal never held up a write");
        machine.command("D T")?;
    }
    expect(machine, "V CPU(1),OFFLINE", Done, "")?;
    kill(pid, Signal::SIGCONT)?;
    // The old screens come first. Only one drawn since has that CPU offline.
    terminal.shows(&["CPU 1 offline", "came too fast"])?;
    verify(machine)?;
    terminal.shows(&["VERIFY OK"])
}

fn listens() -> Result<()> {
    with_machine(&config(1), &Image::shipped(), |machine| {
        ensure!(listeners(machine).is_empty(), "it listens on {:?}", listeners(machine));
        Ok(())
    })?;
    let taken = TcpListener::bind("127.0.0.1:0")?;
    let port = taken.local_addr()?.port().to_string();
    Outcome::of(launcher(&["run", "--tn3270", &port]))?.is(3, &["cannot listen on 127.0.0.1"])
}
