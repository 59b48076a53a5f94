//! `vs2mp step`, as text and in a terminal; and the same walk in plain Hercules.

use crate::support::{
    Outcome, Running, config, eventually, in_terminal, launcher, project_root, test,
};
use anyhow::{Context, Result, bail, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;
use std::{fs, thread};
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::debugger::step::view::View;
use vs2mp::debugger::step::{Break, Interrupted, Stepper, Stop, WALKS, Walk};
use vs2mp::formats::CpuStatus;
use vs2mp::{Image, Machine, SHIPPED_ELF};

const LEFT: &str = "\x1B[D";
const ESCAPE: &str = "\x1B";

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        test("step::keys", keys),
        test("step::strays_and_comes_back", strays_and_comes_back),
        test("step::a_race_by_hand", a_race_by_hand),
        test("step::a_key_ends_a_wait", a_key_ends_a_wait),
        test("step::every_stop_fits_80_by_24", fits),
        test("step::uses_a_larger_terminal", || {
            session("ipl", [50, 140], |screen| {
                let source = ["set_prefix(&AREAS", "Control register 0 says", "Calls of CPU 0"];
                screen.press("nnn", &[&["4/15 SPX", "I/O new PSW"][..], &source].concat())?;
                screen.press("g9\r", &["9/15", "Console", "is loaded on CPU 0"])
            })
        }),
        test("step::asks_for_a_larger_terminal", || {
            session("ipl", [20, 60], |screen| screen.press("", &["needs 80x24, not 60x20"]))
        }),
        test("step::refuses_what_it_cannot_show", || {
            step("--cpus 4")?.is(2, &["two CPUs"])?;
            step("--policy m65")?.is(3, &["VS2's own locks"])?;
            step("nowhere")?.is(2, &["ipl, locks, failover, race, tod"])?;
            step("locks --from 8")?.is(2, &["the milestones of 'locks' are 1 to 7"])?;
            step("ipl --from 4 --stop 0")?.is(3, &["CPU 0 is not in the system"])
        }),
        test("step::in_plain_hercules", in_plain_hercules),
        test("step::break::a_holder_is_resumed", || {
            let facts = "1/11|CPU 1 is stopped|held by CPU 1|Logical CPU 1 is captured, on CPU 0\
                 |CPU 1 has since been put back|FAILOVER PASSED|VERIFY OK";
            let outcome = step("failover --stop 1")?;
            outcome.is(0, &facts.split('|').collect::<Vec<_>>())
        }),
        test("step::break::a_holder_is_repaired", || {
            let facts = "2/11|CPU 1 is removed|25 is missing|still listed as live|Logical CPU 1 is lost, on CPU 0|Abend 0F3\
                         |Nothing|25 is missing|The lock's data is whole|held by CPU 1|as it should be\
                         |The orphan retires|is 0: free|The demo needed both|VERIFY OK";
            step("failover --from 2 --remove 1")?.is(0, &facts.split('|').collect::<Vec<_>>())
        }),
        test("step::break::a_demo_that_loses_a_task_says_so", || {
            let facts =
                ["needed both CPUs", "FAILED the demo cannot go on", "abend 072", "VERIFY OK"];
            step("race --stop 0")?.is(0, &facts)
        }),
        test("step::break::a_sample", || break_at_milestones(11)),
        test("step::break::everywhere", || break_at_milestones(1)).with_ignored_flag(true),
    ];
    for (seed, walk) in (1974..).zip(WALKS) {
        for ipl in [0, 1] {
            tests.push(test(format!("step::{}::ipl_on_{ipl}", walk.name), move || {
                let outcome = step(&format!("{} --ipl-cpu {ipl}", walk.name))?;
                outcome
                    .is(0, &walk.shown().map(|milestone| milestone.title).collect::<Vec<_>>())?;
                let facts = facts(walk.name, ipl, 1 - ipl);
                outcome.is(0, &facts.split('|').collect::<Vec<_>>())?;
                agrees_with_itself(&outcome.output)
            }));
        }
        tests.push(test(format!("step::{}::nothing_is_cut", walk.name), move || {
            nothing_is_cut(walk)
        }));
        tests.push(test(format!("step::{}::random_keys", walk.name), move || {
            random_keys(walk, seed)
        }));
    }
    tests
}

fn step(arguments: &str) -> Result<Outcome> {
    let arguments: Vec<_> = ["step"].into_iter().chain(arguments.split(' ')).collect();
    Outcome::of(launcher(&arguments))
}

/// No stop has a lock held twice, or held and free; nor a CPU that is both reset and check-stopped.
fn agrees_with_itself(output: &str) -> Result<()> {
    for stop in output.split("=====\n") {
        for lock in ["TPDNCB", "TPNCB"] {
            let holders = stop.matches(&format!(", holds {lock}")).count();
            let name = format!("The lockword of {lock}");
            let is_free = stop.lines().any(|line| line.starts_with(&name) && line.contains("free"));
            ensure!(holders <= usize::from(!is_free), "{lock} has {holders} holders:\n{stop}");
        }
        let is_reset = stop.contains("The dead CPU is reset");
        ensure!(!(is_reset && stop.contains("has check-stopped")), "it is reset:\n{stop}");
    }
    Ok(())
}

/// Stops and removes each CPU at each milestone; or of those, one in every so many.
fn break_at_milestones(every: usize) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let mut trials = 0;
    for walk in WALKS {
        // Elsewhere only one CPU is in the system.
        let milestones = match walk.name {
            "ipl" => 12..=15,
            "failover" => 1..=2,
            _ => 1..=walk.shown().count(),
        };
        let mut stepper = Stepper::power_on(&config(2), &info, walk)?;
        for number in milestones {
            for (cpu, how) in
                [0, 1].into_iter().flat_map(|cpu| [(cpu, Break::Stop), (cpu, Break::Remove)])
            {
                trials += 1;
                if trials % every == 0 {
                    let followed = break_and_follow(&mut stepper, number, cpu, how);
                    followed
                        .with_context(|| format!("{} {number}: CPU {cpu}, {how:?}", walk.name))?;
                }
            }
        }
    }
    Ok(())
}

fn break_and_follow(stepper: &mut Stepper, number: usize, cpu: u16, how: Break) -> Result<()> {
    stepper.go_to(number)?;
    stepper.fail(cpu, how)?;
    let first = stepper.stops.len();
    while !stepper.is_over() {
        stepper.next_milestone()?;
    }
    let titles: Vec<_> = stepper.stops[first..].iter().map(|stop| &stop.title).collect();
    let has_a_lock = stepper.stops[first + 2].cpus[usize::from(1 - cpu)].doing.contains("holds");
    let count = if how == Break::Stop { 5 } else { 6 + usize::from(has_a_lock) };
    ensure!(titles.len() == count, "its stops were {titles:?}");
    stepper.stops[first - 2..]
        .windows(2)
        .try_for_each(|pair| is_shown_whole(&pair[1], &pair[0]))?;
    let console = stepper.stops[stepper.stops.len() - 1].messages.join("\n");
    let recovery = format!("has finished the work of CPU {cpu}");
    ensure!(console.contains(&recovery) && console.ends_with("VERIFY OK"), "{console}");
    ensure!(!console.contains("panic"), "{console}");
    Ok(())
}

/// On terminals of several sizes, no line of the stop is too long, and no word that matters is left out.
fn is_shown_whole(stop: &Stop, before: &Stop) -> Result<()> {
    for (width, height) in [(80, 24), (80, 33), (120, 24), (140, 50)] {
        let view = View { stop, before: Some(before), chosen: Some(0), width };
        let lines = view.lines("walk", height - 1);
        let screen = lines.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n");
        let fits = lines.len() < height && lines.iter().all(|line| line.width() <= width);
        ensure!(fits, "this does not fit {width} by {height}:\n{screen}");

        let shown: Vec<_> = screen.split([' ', '\n', '*', ',']).collect();
        let mut texts = vec![&stop.why, &stop.cpus[0].doing, &stop.cpus[1].doing];
        texts.extend(stop.panel.iter().chain(stop.messages.last()));
        for word in texts.iter().flat_map(|text| text.split([' ', '\t', '*', ','])) {
            ensure!(
                shown.contains(&word),
                "'{word}' is not shown at {width} by {height}:\n{screen}"
            );
        }
    }
    Ok(())
}

fn nothing_is_cut(walk: &'static Walk) -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let mut stepper = Stepper::power_on(&config(2), &info, walk)?;
    while !stepper.is_over() {
        stepper.next_milestone()?;
    }
    is_shown_whole(&stepper.stops[0], &stepper.stops[0])?;
    stepper.stops.windows(2).try_for_each(|pair| is_shown_whole(&pair[1], &pair[0]))
}

/// What the emulator must have shown, in order.
pub fn facts(walk: &str, ipl: u16, peer: u16) -> String {
    match walk {
        "ipl" => format!(
            "PSW 00080000 80010000|SIGP 0,0,12|z/31|CPU {ipl} has executed|SPX|= absolute 0-1FFF\
             |locks = IOSUCB|current = MASTER|,1A8(|absolute 0 *restart new PSW|CPU {peer} running\
             |stap  {{own_address}}|CPU {peer} has executed|SCK|external code = 1201|SYSTEM READY"
        ),
        "locks" => format!(
            "held by CPU {ipl}|SPINNER|held by CPU {ipl}; CPU {peer} waits for it|STOSM\
             |external code = 1201|is 0: free; CPU {peer} waits|held by CPU {peer}|LOCKS PASSED"
        ),
        "failover" => format!(
            "total is 16000000|DOOMED, holds TPNCB|total is 15999975: 25 is missing|The CPU dies\
             |held by CPU {peer}; CPU {ipl} waits for it|as CPU {peer}|Logical CPU {peer} is lost, on CPU {ipl}\
             |abend = 0F3|is 0: free|total is 16000000|IEA858I|FAILOVER PASSED"
        ),
        "race" => "Additions made: 2. Lost: 1|Additions made: 0|The other's swap fails|cc1\
                   |Additions made: 1. Lost: 0|Additions made: 2. Lost: 0|LOCKS PASSED"
            .into(),
        _ => "in step, and trusted|300 ms behind, and trusted|300 ms behind, and not trusted|SCK\
              |In step again|3145 ms behind, and trusted|TOD PASSED"
            .into(),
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

    /// Presses `keys`, waits until they and all before them have been obeyed, and goes back to the CPUs.
    fn obey(&mut self, keys: &str) -> Result<()> {
        // Whatever the page, these lead to the prompt for an address, with just these digits.
        self.press(&format!("{keys}s{}FEDC", "\x7F".repeat(8)), &["in hex: FEDC_"])?;
        self.press(ESCAPE, &["q quit"])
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
        screen.press(
            "s0\r",
            &["addresses of CPU 0", "000  00000000 00000000", "interruption codes"],
        )?;
        screen.press("c", &["addresses of CPU 1", " 0        0  00080000 80010000"])?;
        screen.press("s1A0\r", &["1A0      1A0", "restart new PSW"])?;
        screen.press("0s400\r", &["400  00000000", "logical, held"])?;
        screen.press("?", &["The keys", "Step it to another line"])?;
        screen.press("sFFFFFFFF\r", &["storage ends at 4000000"])?;
        screen.press("p", &["What has changed", "PSA 1      *logical CPU = 1"])?;
        screen.press(ESCAPE, &["R7 "])?;
        screen.press(LEFT, &["3/15 STAP", "Looking back"])?;
        screen.press("n", &["5/15 The first lock"])?;
        screen.press("l", &["one line", "is about to execute"])?;
        screen.press("r", &["the end", "The system is ready"])?;
        screen.press("1i", &["one instruction", "> CPU 1"])?;
        screen.press("k", &["CPU 1 is removed", "registers are lost"])?;
        screen.press("cx", &["CPU 1 is not in the system, so nobody would survive"])?;
        screen.press("n", &["recovery 1/5"])?;
        screen.press("iiiin", &["recovery 2/5"])?;
        screen.press("r", &["the end", "VERIFY OK"])?;
        screen.press("g2\r", &["2/15 The switch"])
    })
}

fn strays_and_comes_back() -> Result<()> {
    session("ipl", [24, 80], |screen| {
        // The third instruction is the SIGP of the second milestone.
        screen.press("iii", &["2/15 The switch"])?;
        screen.press("iin", &["3/15 STAP"])?;
        screen.press("g10\r", &["10/15"])?;
        screen.press("0iiiii1iiin", &["11/15 The peer's SPX"])?;
        screen.press("g", &["11 The peer's SPX  (the last one passed)"])?;
        screen.press("4\r", &["4/15 SPX", "CPU 1 stopped"])
    })
}

fn a_race_by_hand() -> Result<()> {
    session("race", [24, 80], |screen| {
        // Each in turn loses nothing. Then both load first, which does.
        screen.press("0iiii1iiii", &["is 2. Additions made: 2. Lost: 0"])?;
        screen.press("0i1iiii0iii", &["is 3. Additions made: 4. Lost: 1"])?;
        screen.press("g5\r", &["5/8", "Additions made: 0"])?;
        screen.press("0i1iiii0iii", &["is 1. Additions made: 1. Lost: 0", "cc1"])?;
        screen.press("iiii", &["is 2. Additions made: 2. Lost: 0"])
    })
}

fn a_key_ends_a_wait() -> Result<()> {
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let mut stepper = Stepper::power_on(&config(2), &info, &WALKS[1])?;
    stepper.go_to(1)?;
    let is_pressed = Rc::new(Cell::new(true));
    let key = is_pressed.clone();
    stepper.interrupt_when(move || key.get());
    for mover in [Stepper::next_milestone, |it: &mut Stepper| it.go_to(5)] {
        let error = mover(&mut stepper).err().context("the wait has not been interrupted")?;
        ensure!(error.is::<Interrupted>(), error);
    }
    is_pressed.set(false);
    stepper.next_milestone()?;
    let title = &stepper.stops[stepper.stops.len() - 1].title;
    ensure!(title.starts_with("2/7"), "the next milestone was {title}");
    Ok(())
}

/// Whatever has been pressed, and whenever, `n` goes on to a milestone or the end, and `g` goes back.
fn random_keys(walk: &Walk, seed: u64) -> Result<()> {
    const KEYS: [&str; 24] = [
        "n",
        "n",
        "n",
        "i",
        "i",
        "iiiii",
        "iiiiiiiiiiii",
        "l",
        "ll",
        "c",
        "c",
        "0",
        "1",
        "x",
        "k",
        "g",
        "2",
        "\r",
        "s",
        "p",
        "m",
        "?",
        "b",
        "r",
    ];
    let mut random = fastrand::Rng::with_seed(seed);
    session(walk.name, [24, 80], |screen| {
        for round in 1..=2 {
            for _ in 0..12 {
                screen.terminal.send(KEYS[random.usize(..KEYS.len())])?;
                thread::sleep(Duration::from_millis(random.u64(..60)));
            }
            screen.obey("")?;
            screen.obey("n")?;
            let contents = screen.contents();
            let title = contents.lines().next().unwrap_or_default();
            ensure!(title.contains('/') || title.contains("the end"), "n has led to:\n{contents}");
            let count = walk.shown().count();
            screen.press(&format!("g{round}\r"), &[&format!(": {round}/{count}"), "q quit"])?;
        }
        Ok(())
    })
}

/// Some words from the last line of a walk's panel.
fn panel(walk: &str) -> &'static str {
    match walk {
        "ipl" => "= absolute",
        "locks" => "PSA 1 notes",
        "failover" => "Logical CPU 1",
        "race" => "CPU 1 is next",
        _ => "The clock of CPU 1",
    }
}

fn fits() -> Result<()> {
    for walk in WALKS {
        session(walk.name, [24, 80], |screen| {
            for (n, milestone) in walk.shown().enumerate() {
                let key = if n == 0 { "" } else { "n" };
                screen.press(key, &[milestone.title, "R7 ", panel(walk.name), "q quit"])?;
                let contents = screen.contents();
                let marks = ["PSA", "absolute 0 *", "No field"];
                let has_changes = |line: &str| marks.iter().any(|mark| line.starts_with(mark));
                ensure!(
                    contents.lines().any(has_changes),
                    "the changes are off the screen:\n{contents}"
                );
                let has_spoken = walk.name != "ipl" || n >= 12;
                let shows_console = contents.lines().any(|line| Id::parse(line).is_some());
                ensure!(shows_console || !has_spoken, "the console is off the screen:\n{contents}");
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// The addresses that the table in docs/step.md calls for, in order. It writes each as `<name>`.
fn documented_addresses() -> Result<Vec<u64>> {
    let folder = tempfile::tempdir()?;
    Outcome::of(launcher(&["images", folder.path().to_str().context("it is text")?]))?
        .is(0, &[])?;
    let list = fs::read_to_string(folder.path().join("vs2mp.milestones"))?;
    let page = fs::read_to_string(project_root().join("docs/step.md"))?;

    let rows = page.lines().filter(|line| line.starts_with('|'));
    let names = rows.filter_map(|row| Some(row.split_once('<')?.1.split_once('>')?.0));
    let address_of = |name: &str| {
        let line = list.lines().find(|line| line.contains(name));
        let address = line.and_then(|line| line.split_whitespace().nth(1));
        Ok(u64::from_str_radix(address.with_context(|| format!("{name}:\n{list}"))?, 16)?)
    };
    names.map(address_of).collect()
}

/// Starts `cpu`, and gives its registers once the breakpoint has stopped it again.
fn run_to_breakpoint(machine: &mut Machine, cpu: u16) -> Result<CpuStatus> {
    machine.order(cpu, "start")?;
    machine.await_stop(cpu)?;
    machine.status(cpu)?.context("the CPU is in the configuration")
}

/// As docs/step.md tells it.
fn in_plain_hercules() -> Result<()> {
    const RESTART: u64 = 0x06;
    let [spx, recovery, lock, sigp, peers_spx, dispatcher] = documented_addresses()?[..] else {
        bail!("the page does not name six addresses");
    };
    let mut machine = Machine::power_on(&config(2), &Image::shipped(), |_| ())?;
    machine.hercules(&format!("b {spx:X}"))?;
    machine.begin_ipl(0)?;
    machine.await_stop(0)?;
    ensure!(machine.status(0)?.is_some_and(|it| it.prefix == 0), "CPU 0 has a prefix too soon");
    machine.hercules(&format!("r {recovery:X}=00"))?;
    machine.hercules(&format!("b {lock:X}"))?;
    let own_prefix = run_to_breakpoint(&mut machine, 0)?.prefix;
    ensure!(own_prefix != 0, "CPU 0 has no prefix at the first lock");

    // The base register of a SIGP has its order.
    let base = usize::from(machine.absolute_storage(sigp..sigp + 4)?[2] >> 4);
    machine.hercules(&format!("b {sigp:X}"))?;
    while run_to_breakpoint(&mut machine, 0)?.registers[base] & 0xFF != RESTART {}
    machine.hercules("b 0-FFFFFF")?;
    run_to_breakpoint(&mut machine, 0)?;
    // CPU 1 is stopped both before the restart and at the breakpoint. Only its PSW tells which.
    eventually(
        "the restart of CPU 1",
        Duration::from_secs(10),
        || matches!(machine.psw(1), Ok(Some(psw)) if psw.address() != 0),
    )?;
    machine.await_stop(1)?;

    machine.hercules(&format!("b {peers_spx:X}"))?;
    ensure!(run_to_breakpoint(&mut machine, 1)?.prefix == 0, "CPU 1 has a prefix too soon");
    machine.hercules(&format!("b {dispatcher:X}"))?;
    let peers_prefix = run_to_breakpoint(&mut machine, 1)?.prefix;
    ensure!(![0, own_prefix].contains(&peers_prefix), "CPU 1 has no prefix of its own");
    machine.hercules("b-")?;
    machine.hercules("startall")?;
    machine.wait_for("SYSTEM READY, with 2").map(drop)
}
