//! `vs2mp step`, as text and in a terminal; and the same walk in plain Hercules.

use crate::support::{Outcome, Running, config, eventually, in_terminal, launcher, test};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use std::fs;
use vs2mp::step::WALKS;
use vs2mp::{Image, Machine};

const LEFT: &str = "\x1B[D";
const ESCAPE: &str = "\x1B";

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        test("step::keys", keys),
        test("step::every_stop_fits_80_by_24", fits),
        test("step::uses_a_larger_terminal", || {
            session("ipl", [50, 132], |screen| {
                screen.press("nnn", &["4/15 SPX", "spx 0(", "set_prefix(&AREAS", "I/O new PSW"])
            })
        }),
        test("step::asks_for_a_larger_terminal", || {
            session("ipl", [20, 60], |screen| screen.press("", &["needs 80x24, not 60x20"]))
        }),
        test("step::refuses_what_it_cannot_show", || {
            Outcome::of(launcher(&["step", "--cpus", "4"]))?.is(2, &["two CPUs"])?;
            Outcome::of(launcher(&["step", "--policy", "m65"]))?.is(3, &["VS2's own locks"])?;
            Outcome::of(launcher(&["step", "nowhere"]))?.is(2, &["ipl, locks, failover"])
        }),
        test("step::in_plain_hercules", in_plain_hercules),
    ];
    for walk in WALKS {
        for ipl in [0, 1] {
            tests.push(test(format!("step::{}::ipl_on_{ipl}", walk.name), move || {
                let outcome =
                    Outcome::of(launcher(&["step", walk.name, "--ipl-cpu", &ipl.to_string()]))?;
                outcome
                    .is(0, &walk.shown().map(|milestone| milestone.title).collect::<Vec<_>>())?;
                let facts = facts(walk.name, ipl, 1 - ipl);
                outcome.is(0, &facts.split('|').collect::<Vec<_>>())
            }));
        }
    }
    tests
}

/// What the emulator must have shown, in order.
pub fn facts(walk: &str, ipl: u16, peer: u16) -> String {
    match walk {
        "ipl" => format!(
            "PSW 00080000 80010000|SIGP 0,0,18|z/31|CPU {ipl} has executed|SPX|= absolute 0-1FFF\
             |locks = IOSUCB|current = MASTER|absolute 0 *restart new PSW|CPU {peer} running\
             |stap  {{own}}|CPU {peer} has executed|SCK|external code = 1201|SYSTEM READY"
        ),
        "locks" => format!(
            "TPDNCB (lockword|: CPU {ipl})|SPINNER|STOSM|external code = 1201|: free)|: CPU {peer})|LOCKS PASSED"
        ),
        _ => {
            format!("DOOMED, holds TPNCB|as CPU {peer}|abend = 0F3|: free)|IEA858I|FAILOVER PASSED")
        }
    }
}

struct Screen<'a> {
    terminal: &'a mut Running,
    size: [u16; 2],
}

impl Screen<'_> {
    fn contents(&self) -> String {
        let [rows, columns] = self.size.map(|n| n.try_into().expect("it is not zero"));
        let mut parser = vt100::Parser::new(rows, columns, 0);
        parser.process(&self.terminal.bytes());
        parser.screen().rows(0, self.size[1]).collect::<Vec<_>>().join("\n")
    }

    /// Presses keys, and waits until the screen shows all of `texts` at once.
    fn press(&mut self, keys: &str, texts: &[&str]) -> Result<()> {
        self.terminal.send(keys)?;
        let shows = || texts.iter().all(|text| self.contents().contains(text));
        eventually(&format!("{texts:?}"), self.terminal.patience, shows)
            .with_context(|| self.contents())
    }
}

fn session(walk: &str, size: [u16; 2], body: impl FnOnce(&mut Screen) -> Result<()>) -> Result<()> {
    in_terminal(launcher(&["step", walk]), size, |terminal| {
        let mut screen = Screen { terminal, size };
        screen.press("", &["q quit"])?;
        body(&mut screen)?;
        screen.terminal.send("q")
    })
}

fn keys() -> Result<()> {
    session("ipl", [24, 80], |screen| {
        screen.press("i", &["one instruction", "has executed  10000", "R1 1*"])?;
        screen.press("ci", &["CPU 1 is not running the kernel"])?;
        screen.press("nnn", &["4/15 SPX", "> CPU 0"])?;
        // Real address 0 is another place for each CPU, and only CPU 1's has the IPL PSW.
        screen.press("s0\r", &["addresses of CPU 0", "0  00000000 00000000"])?;
        screen.press("c", &["addresses of CPU 1", "0  00080000 80010000"])?;
        screen.press("sFFFFFFFF\r", &["storage ends at 4000000"])?;
        screen.press("p", &["What has changed", "PSA 1      *logical CPU = 1"])?;
        screen.press(ESCAPE, &["R7 "])?;
        screen.press(LEFT, &["3/15 STAP", "Looking back"])?;
        screen.press("n", &["5/15 The first lock"])?;
        screen.press("r", &["the end", "The system is ready"])?;
        screen.press("1i", &["one instruction", "> CPU 1"])
    })
}

fn fits() -> Result<()> {
    for walk in WALKS {
        session(walk.name, [24, 80], |screen| {
            for (n, milestone) in walk.shown().enumerate() {
                let key = if n == 0 { "" } else { "n" };
                screen.press(key, &[milestone.title, "R7 ", "real 0-1FFF", "q quit"])?;
                let contents = screen.contents();
                let marks = ["PSA", "absolute 0 *", "No field"];
                let has_changes = |line: &str| marks.iter().any(|mark| line.starts_with(mark));
                ensure!(
                    contents.lines().any(has_changes),
                    "the changes are off the screen:\n{contents}"
                );
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// As docs/step.md tells it.
fn in_plain_hercules() -> Result<()> {
    let folder = tempfile::tempdir()?;
    Outcome::of(launcher(&["images", folder.path().to_str().context("it is text")?]))?
        .is(0, &[])?;
    let list = fs::read_to_string(folder.path().join("vs2mp.milestones"))?;
    let address = |title: &str| {
        let line = list.lines().find(|line| line.ends_with(title));
        line.and_then(|line| line.split_whitespace().nth(1))
            .with_context(|| format!("{title}:\n{list}"))
    };
    let mut machine = Machine::power_on(&config(2), &Image::shipped(), |_| ())?;
    machine.hercules(&format!("b {}", address("SPX: a prefix area of its own")?))?;
    machine.begin_ipl(0)?;
    machine.await_stop(0)?;
    machine.hercules(&format!("r {}=00", address("vs2mp_automatic_recovery")?))?;
    machine.hercules(&format!("b {}", address("The first lock")?))?;
    let before = machine.status(0)?;
    machine.hercules("start")?;
    machine.await_stop(0)?;
    let prefixes =
        [before, machine.status(0)?].map(|status| status.map(|status| status.prefix != 0));
    ensure!(prefixes == [Some(false), Some(true)], "SPX did not lie between the two breakpoints");
    machine.hercules("b-")?;
    machine.hercules("start")?;
    machine.wait_for("SYSTEM READY, with 2").map(drop)
}
