//! The configurations and hosts that hobbyists have.

use crate::support::{PlainHercules, Running, built, documented_commands, eventually, test};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

const TYPEWRITER: &str = "0009      3215-C /";
const READER: &str = "000C      3505";
const CONSOLE_PORT: &str = "#CNSLPORT 127.0.0.1:3270";

pub fn tests() -> Vec<Trial> {
    vec![
        test("own_configuration::devices_at_other_numbers", other_numbers),
        test("own_configuration::the_usual_numbers_come_first", usual_numbers),
        test("own_configuration::other_devices_at_the_usual_numbers", other_devices),
        test("own_configuration::a_telnet_console_comes_late_and_again", telnet_console),
        test("own_configuration::a_printer_on_a_socket_with_no_client", socket_printer),
        test("own_configuration::engines_for_linux", engines_for_linux),
        test("own_configuration::a_clock_past_2042", late_clock),
        test("own_configuration::loadcore_and_restart", loadcore),
    ]
}

/// Types a command on the service processor's console, and waits for `answer` and its end.
fn command(hercules: &mut Running, line: &str, answer: &str) -> Result<()> {
    hercules.send(format!(".{line}\n"))?;
    hercules.expect(answer)?;
    hercules.expect("VMP002I DONE")
}

/// Hercules refuses a deck while the kernel is still looking at the empty reader, just after IPL.
fn load_reader(hercules: &mut Running, command: &str) -> Result<()> {
    let mut times_given = 0;
    eventually("the reader to take the deck", hercules.patience, || {
        let said = String::from_utf8_lossy(&hercules.bytes()).into_owned();
        if said.matches("busy or interrupt pending").count() == times_given {
            times_given += 1;
            let _ = hercules.send(format!("{command}\n"));
        }
        said.contains("is started")
    })
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port())
}

/// Has the consoles listen on a free port of the loopback interface.
fn listen(plain: &PlainHercules) -> Result<u16> {
    let port = free_port()?;
    plain.configure(CONSOLE_PORT, &format!("CNSLPORT 127.0.0.1:{port}"))?;
    Ok(port)
}

fn other_numbers() -> Result<()> {
    let plain = PlainHercules::new()?;
    let port = listen(&plain)?;
    plain.configure(TYPEWRITER, "001F 3215-C /\n00C0 3270\n0002 1403 paper\n0130 9336 work")?;
    plain.configure(READER, "0012 3505")?;
    plain.vs2mp(&["disk", "work"])?;
    let journal = built("journal")?;
    let journal = journal.to_str().context("its path is not text")?;
    plain.vs2mp(&["deck", journal, "job", "--", "3", "130", "print"])?;

    let mut hercules = plain.start("ipl 0012\n")?;
    hercules.expect("3215 console 001F; 3270 console 00C0; card reader 0012; printer 0002")?;
    hercules.expect("SYSTEM READY")?;
    load_reader(&mut hercules, "devinit 0012 job ebcdic eof")?;
    hercules.expect("has ended: RC=0")?;
    let paper = fs::read_to_string(plain.path("paper"))?;
    ensure!(paper.lines().eq((1..=3).map(|n| format!("{n:010}"))), "the paper has: {paper}");
    command(&mut hercules, "V 001F,OFFLINE", "001F is offline")?;
    command(&mut hercules, "V 001F,ONLINE", "messages now go to the 3215 at 001F")?;

    let mut terminal = Running::start(Command::new("s3270"))?;
    terminal.send(format!("Connect(127.0.0.1:{port})\n"))?;
    eventually("the 3270's command line", terminal.patience, || {
        let _ = terminal.send("Ascii()\n");
        String::from_utf8_lossy(&terminal.bytes()).contains("==>")
    })?;
    terminal.send("String(\"VERIFY\")\nEnter()\n")?;
    hercules.expect("VERIFY OK")
}

fn usual_numbers() -> Result<()> {
    let plain = PlainHercules::new()?;
    plain.configure(TYPEWRITER, &format!("0008 3215-C +\n000A 3505\n{TYPEWRITER}"))?;
    let mut hercules = plain.start("ipl 000c\n")?;
    hercules.expect("3215 console 0009; no 3270 console; card reader 000C; no printer")?;
    hercules.expect("SYSTEM READY")?;
    hercules.send("attach 030E 1403 paper\n")?;
    hercules.expect("030E is a printer")?;

    // The subchannel is used again, and must not be remembered as a printer's.
    fs::write(plain.path("disk"), vec![0; 1 << 20])?;
    hercules.send("detach 030E\nattach 030E 9336 disk\n")?;
    hercules.expect("030E is left alone: it is not a printer")
}

fn socket_printer() -> Result<()> {
    let plain = PlainHercules::new()?;
    let printers = format!("0002 1403 paper\n000E 1403 127.0.0.1:{} sockdev", free_port()?);
    plain.configure(TYPEWRITER, &format!("{TYPEWRITER}\n{printers}"))?;
    let mut hercules = plain.start("ipl 000c\n")?;
    hercules.expect("SYSTEM READY")?;
    let log = String::from_utf8_lossy(&hercules.bytes()).into_owned();
    ensure!(log.contains("; printer 000E"), "another printer is taken:\n{log}");
    Ok(())
}

/// A disk is given no console's commands, and a printer no disk's.
fn other_devices() -> Result<()> {
    let plain = PlainHercules::new()?;
    let contents = vec![b'x'; 1 << 20];
    let mut statements = "001F 3215-C /\n0130 3525 cards\n0120 3525 more".to_owned();
    for number in ["0009", "000E", "0700"] {
        fs::write(plain.path(number), &contents)?;
        statements += &format!("\n{number} 9336 {number}");
    }
    plain.configure(TYPEWRITER, &statements)?;
    let mut hercules = plain.start("ipl 000c\n")?;
    hercules.expect("0130 is left alone: it is not a fixed-block disk")?;
    hercules.expect("0009 is left alone: it is not a 3215 console")?;
    hercules.expect("3215 console 001F; no 3270 console; card reader 000C; no printer")?;
    hercules.expect("SYSTEM READY")?;
    command(&mut hercules, "V 000E,ONLINE", "there is no such device")?;
    for number in ["0009", "000E", "0700"] {
        ensure!(fs::read(plain.path(number))? == contents, "{number} has been written");
    }
    Ok(())
}

fn telnet_console() -> Result<()> {
    let plain = PlainHercules::new()?;
    let port = listen(&plain)?;
    plain.configure(TYPEWRITER, "0009 3215")?;
    let mut hercules = plain.start("ipl 000c\n")?;
    hercules.expect("SYSTEM READY")?;
    for _ in 0..3 {
        command(&mut hercules, "D M", "0009 3215 console, not ready")?;
        let mut terminal = Telnet::connect(port)?;
        terminal.expect(b"messages now go to the 3215 at 0009")?;
        terminal.enter("VERIFY", "VERIFY OK")?;
        terminal.hang_up()?;
        // The kernel learns that nobody is there from a line that it cannot write.
        command(&mut hercules, "D T", "IEE136I")?;
    }
    Ok(())
}

/// A telnet client that tells its terminal type, and refuses all other options.
struct Telnet {
    stream: TcpStream,
    text: Vec<u8>,
}

impl Telnet {
    fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self { stream, text: Vec::new() })
    }

    fn byte(&mut self) -> Result<u8> {
        let mut byte = [0];
        let read = self.stream.read_exact(&mut byte);
        read.with_context(|| format!("telnet has: {}", String::from_utf8_lossy(&self.text)))?;
        Ok(byte[0])
    }

    fn expect(&mut self, text: &[u8]) -> Result<()> {
        const COMMAND: u8 = 255;
        const TYPE: u8 = 24;
        let [end, begin, will, wont, r#do, dont] = [240, 250, 251, 252, 253, 254];
        while !self.text.ends_with(text) {
            let byte = self.byte()?;
            if byte != COMMAND {
                self.text.push(byte);
                continue;
            }
            let answer = match (self.byte()?, self.byte()?) {
                (verb, TYPE) if verb == r#do => vec![COMMAND, will, TYPE],
                (verb, option) if verb == r#do => vec![COMMAND, wont, option],
                (verb, option) if verb == will => vec![COMMAND, dont, option],
                (verb, TYPE) if verb == begin => {
                    while self.byte()? != end {}
                    [&[COMMAND, begin, TYPE, 0], &b"XTERM"[..], &[COMMAND, end]].concat()
                }
                _ => Vec::new(),
            };
            self.stream.write_all(&answer)?;
        }
        Ok(())
    }

    /// Returns once Hercules has noticed. A line that it wrote before that would be lost in the socket.
    fn hang_up(mut self) -> Result<()> {
        self.stream.shutdown(Shutdown::Write)?;
        Ok(self.stream.read_to_end(&mut self.text).map(drop)?)
    }

    fn enter(&mut self, line: &str, answer: &str) -> Result<()> {
        self.stream.write_all(format!("{line}\r\n").as_bytes())?;
        self.expect(answer.as_bytes())?;
        self.expect(b"VMP002I DONE")
    }
}

fn engines_for_linux() -> Result<()> {
    let plain = PlainHercules::new()?;
    plain.configure("NUMCPU    2", "NUMCPU 2\nENGINES 2*IL")?;
    let mut hercules = plain.start("ipl 000c\n")?;
    hercules.expect("SYSTEM READY, with 2 of 8 CPUs")?;
    command(&mut hercules, "DEMO LOCKS", "PASSED")
}

fn late_clock() -> Result<()> {
    let years = Command::new("date").args(["-u", "+%Y"]).output()?.stdout;
    let offset = 2065 - String::from_utf8(years)?.trim().parse::<i32>()?;
    for cpus in [1, 2] {
        let plain = PlainHercules::new()?;
        plain.configure("NUMCPU    2", &format!("NUMCPU {cpus}\nYROFFSET {offset:+}"))?;
        let mut hercules = plain.start("ipl 000c\n")?;
        hercules.expect("SYSTEM READY")?;
        command(&mut hercules, "DEMO DISPATCH", "DISPATCH PASSED")?;
        command(&mut hercules, "D T", "IEE136I 206")?;
    }
    Ok(())
}

fn loadcore() -> Result<()> {
    let plain = PlainHercules::new()?;
    let commands = documented_commands("restart")?;
    let mut hercules = plain.start(&commands)?;
    hercules.expect("SYSTEM READY, with 2 of 8 CPUs")?;
    command(&mut hercules, "VERIFY", "VERIFY OK")
}
