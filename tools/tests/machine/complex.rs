//! The configuration panel, partitions and the complex, through `vs2mp complex`.

use crate::support::{Outcome, Running, built, launcher, project_root, test};
use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use logic::message::Id;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use tempfile::TempDir;
use vs2mp::host::Deadline;

pub fn tests() -> Vec<Trial> {
    let demo = |name: &'static str, is_off: bool| {
        let title =
            format!("complex::demo::{name}::{}", if is_off { "fails_when_off" } else { "passes" });
        test(title, move || {
            let outcome =
                Outcome::of(launcher(&["demo", name, "--off"][..2 + usize::from(is_off)]))?;
            let word = if is_off { "FAILED" } else { "PASSED" };
            outcome.is(is_off.into(), &[&format!("DEMO {} {word}", name.to_uppercase())])
        })
    };
    vec![
        test("complex::two_hundred_jobs_and_twenty_kills", many_kills),
        demo("partition", false),
        demo("partition", true),
        demo("complex", false),
        demo("complex", true),
        test("complex::panel::is_read_as_it_is_saved", saved_variously),
        test("complex::panel::is_refused_whole", bad_panels),
        test("complex::partitions_are_independent", partitions),
        test("complex::start_is_for_a_workload_or_a_system", || {
            let script = "start ledger\nkill prod\nstart prod\nstart nobody\n";
            let outcome = Room::new()?.run(&example("partition"), script)?;
            outcome
                .is(1, &["LEDGER is started", "> start prod", "READY", "no system \"nobody\""])?;
            outcome.has(0, Id::Help.as_str())
        }),
        test("complex::a_main_runs_jobs_and_never_leads", mains),
        test("complex::scheduling", scheduling),
        test("complex::a_paused_global_corrupts_nothing", paused_global),
        test("complex::short_pauses_under_load", short_pauses),
        test("complex::warm_start", warm_start),
        test("complex::a_killed_disk_server", || {
            let room = Room::new()?;
            let mut console = room.start(&example("complex"), "")?;
            console.expect("SY3 has joined")?;
            kill(emulators(&console)[0], Signal::SIGKILL)?;
            console.expect("the disk server has ended: it was killed by SIGKILL")?;
            console.finish()?.is(3, &["the spool is kept"])
        }),
        test("complex::bad_spools", bad_spools),
        test("complex::is_in_a_private_network", private_network),
    ]
}

/// A folder with the programs in it, to run a complex in.
pub struct Room(TempDir);

pub fn example(name: &str) -> PathBuf {
    project_root().join("examples").join(name).with_extension("toml")
}

impl Room {
    pub fn new() -> Result<Self> {
        let room = Self(tempfile::tempdir()?);
        for name in ["nap", "trial"] {
            fs::copy(built(name)?, room.0.path().join(name))?;
        }
        Ok(room)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn start(&self, panel: &Path, script: &str) -> Result<Running> {
        let mut command = launcher(&["complex", "--folder", "f"]);
        command.arg(panel).current_dir(&self.0);
        let mut running = Running::start(command)?;
        running.send(script).map(|()| running)
    }

    pub fn run(&self, panel: &Path, script: &str) -> Result<Outcome> {
        self.start(panel, script)?.finish()
    }

    /// Jobs 1 to `count` must each have been shown once in `shown`, and filed with their own text.
    fn has_delivered(&self, count: usize, shown: &str) -> Result<()> {
        for n in 1..=count {
            let listing = fs::read_to_string(self.path(&format!("f/output/J{n:07}.txt")));
            let listing = listing.with_context(|| format!("job {n} is lost:\n{shown}"))?;
            let log = fs::read_to_string(self.path(&format!("f/output/J{n:07}.log")))?;
            ensure!(listing == format!("text{n}\n") && log.ends_with("RC=0\n"), "{listing}{log}");
            let times = shown.matches(&format!("printer J{n:07}| text{n}\n")).count();
            ensure!(times == 1, "job {n} was delivered {times} times:\n{shown}");
        }
        ensure!(
            fs::read_dir(self.path("f/output"))?.count() == 2 * count,
            "there are listings of other jobs"
        );
        Ok(())
    }
}

fn naps(numbers: impl Iterator<Item = usize>, milliseconds: u32) -> String {
    numbers.map(|n| format!("submit nap -- {milliseconds} text{n}\n")).collect()
}

/// The emulators that a launcher has started, oldest first. The first is the disk's server.
fn emulators(launcher: &Running) -> Vec<Pid> {
    let tasks =
        fs::read_dir(format!("/proc/{}/task", launcher.pid())).into_iter().flatten().flatten();
    let children: String =
        tasks.filter_map(|task| fs::read_to_string(task.path().join("children")).ok()).collect();
    let stat = |pid| {
        fs::read_to_string(format!("/proc/{pid}/stat"))
            .ok()
            .filter(|stat| !stat.contains("(sh)") && !stat.contains(") Z"))
    };
    let with_age = |pid: &str| {
        Some((stat(pid.to_owned())?.rsplit(' ').nth(30)?.parse::<u64>().ok()?, pid.parse().ok()?))
    };
    let mut pids: Vec<(u64, i32)> = children.split_whitespace().filter_map(with_age).collect();
    pids.sort();
    pids.into_iter().map(|(_, pid)| Pid::from_raw(pid)).collect()
}

/// The kills come from outside, at any moment, and also while decks are being read.
fn many_kills() -> Result<()> {
    let room = Room::new()?;
    let mut random = fastrand::Rng::with_seed(1974);
    let mut console = room.start(&example("complex"), "")?;
    console.expect("SY3 has joined")?;
    for round in 0..20 {
        let first = 10 * round + 1;
        let victim = emulators(&console)[random.usize(1..4)];
        console.send(naps(first..first + 10, random.u32(..60)))?;
        console.expect("> submit nap")?;
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..150)));
        kill(victim, Signal::SIGKILL)?;
        console.expect(" is off: ")?;
        // The spool has room for a few rounds only.
        console.send(format!("start all\n{}D Q\n", if round % 4 == 3 { "wait\n" } else { "" }))?;
        console.expect("> D Q")?;
        console.expect("jobs in the spool: ")?;
    }
    let outcome = console.finish()?;
    outcome.is(0, &[])?;
    room.has_delivered(200, &outcome.output)
}

fn check(text: impl AsRef<[u8]>) -> Result<Outcome> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("p.toml"), text)?;
    let mut command = launcher(&["complex", "--check", "p.toml"]);
    command.current_dir(&folder);
    Outcome::of(command)
}

fn saved_variously() -> Result<()> {
    let text = fs::read_to_string(example("partition"))?;
    let wide: Vec<_> =
        format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let windows = format!("\u{FEFF}{}", text.replace('\n', " \r\n"));
    for bytes in [
        text.to_uppercase().into(),
        text.to_lowercase().into(),
        windows.into(),
        text.trim().into(),
        wide,
    ] {
        check(bytes)?
            .is(0, &["TEST    UP    0 ", "PROD    UP    1 ", "1: 0-4M, 2: 4-8M, 3: 8-12M"])?;
    }
    check(fs::read(example("mp"))?)?.is(0, &["SY1     MP    0,1"])
}

fn bad_panels() -> Result<()> {
    let partition = [
        ("cpus = [1]", "cpus = [0]", "CPU 0 is given twice: to TEST and to PROD"),
        ("[1, 2, 3]", "[0, 2]", "storage unit 0 is given twice"),
        ("[1, 2, 3]", "[1, 4]", "storage unit 4 is not installed"),
        ("[1, 2, 3]", "[]", "between 4 and 512 MB, not 0"),
        ("cpus = [1]", "cpus = [1, 2]", "a uniprocessor has one CPU, not 2"),
        ("\"UP\"", "\"MP\"", "a multiprocessor has 2 to 8 CPUs"),
        ("\"UP\"", "\"XP\"", "a mode is UP or MP"),
        ("PROD", "test", "the name TEST is given twice"),
        ("PROD", "<b>", "a name is 1 to 7 letters"),
        ("mode", "mood", "unknown field `mood`"),
        ("cpus = 2", "cpus = 2\nCPUS = 3", "spelled in two ways"),
        ("cpus = 2", "cpus = ", "line 2"),
        ("cpus = [1]", "cpus = [1]\ndisks = ['p.toml']", "not a vs2mp disk volume"),
        ("cpus = [1]", "cpus = [1]\nprinter = 'p.toml'", "exists"),
    ];
    let complex = [
        ("\"local\"", "\"global\"", "one global, not 3"),
        ("role = \"global\"", "", "every system needs a role"),
        ("= 16", "= 8", "between 16 and 512 MB"),
        ("= 16", "= 16\nspool_jobs = 65", "spool_jobs is 1 to 64"),
    ];
    let mains = [
        ("m65", "m66", "a policy is vs2, m65 or m67"),
        ("\"main\"", "\"local\"", "only a main has a policy"),
        ("OLD", "ANCIENT", "a name is 1 to 6 letters"),
    ];
    for (name, changes) in [("partition", &partition[..]), ("complex", &complex), ("mains", &mains)]
    {
        let text = fs::read_to_string(example(name))?;
        for (old, new, cause) in changes {
            check(text.replace(old, new))?.is(3, &["p.toml is refused", cause])?;
        }
    }
    check([0xC3, 0x28])?.is(3, &["line 1 has", "a byte that is not UTF-8"])
}

fn partitions() -> Result<()> {
    let room = Room::new()?;
    let mut console =
        room.start(&example("partition"), "@prod submit trial -- ask\n@test Z EOD\n")?;
    console.expect("TEST is off")?;
    console.send("wait\n@prod R 0,hello\nwait\nstart test\n@all D Q\n@nobody D T\n")?;
    let texts = [
        "PROD    VMP081I J0000001 TRIAL: <hello>",
        "SYSTEM READY",
        "not one of a complex",
        "there is no system",
    ];
    console.finish()?.is(1, &texts)
}

fn mains() -> Result<()> {
    let room = Room::new()?;
    let mut console = room.start(&example("mains"), "")?;
    let mut step = |lines: &str, texts: &[&str]| {
        console.send(lines)?;
        texts.iter().try_for_each(|text| console.expect(text))
    };
    step("@old D LOCKS\n", &["the locks of the Model 65 MP (modelled)"])?;
    step("submit nap --affinity 1 -- 0 text1\nwait\n", &["J0000001 NAP on OLD"])?;
    // The main gives up the dead global, and does not take its place.
    step("kill sy2\nkill sy1\nsubmit nap\n", &["only mains are running"])?;
    let is_alone = |console: &mut Running| {
        console.send("@old D SYSTEMS\n")?;
        console.expect("OLD      main (modelled)")?;
        console.expect("SY2 ")?;
        anyhow::Ok(String::from_utf8_lossy(&console.bytes()).contains("SY1      failed"))
    };
    let deadline = Deadline::new(Duration::from_secs(30));
    while !is_alone(&mut console)? {
        ensure!(!deadline.has_run_out(), "the main does not give up the global");
        std::thread::sleep(Duration::from_millis(100));
    }
    console.send("start sy2\n")?;
    console.expect("SY2 is the global")?;
    console.send("submit nap --affinity 1 -- 0 text2\nwait\n")?;
    let outcome = console.finish()?;
    outcome.has(0, "OLD is the global")?;
    outcome.is(1, &["J0000002 NAP on OLD"])?;
    room.has_delivered(2, &outcome.output)
}

fn scheduling() -> Result<()> {
    let room = Room::new()?;
    let text = fs::read_to_string(example("complex"))?.replace("= 16", "= 16\nspool_jobs = 3");
    fs::write(room.path("small.toml"), text)?;
    let mut console = room.start(&room.path("small.toml"), "")?;
    let mut step = |lines: &str, texts: &[&str]| {
        console.send(format!("{lines}\n"))?;
        texts.iter().try_for_each(|text| console.expect(text))
    };
    step(
        "submit nap --affinity 1 -- 0 '* END J0000009 FORGED'\nwait",
        &["printer J0000001| * END", "J0000001 NAP on SY3"],
    )?;
    step(
        "drain sy1\n@sy3 drain sy3\nsubmit trial -- store 0\nwait",
        &["printer J0000002 abend 0C4", "TRIAL on SY2, run 1: ABEND=0C4"],
    )?;
    step("submit trial -- flood\nwait", &["TRIAL on SY2, run 1: ABEND=722"])?;
    step(
        "submit nap --affinity 5\nsubmit trial -- idle\nsubmit nap --real\nsubmit nap",
        &["the spool is full (its size is 3)"],
    )?;
    step("D Q", &["queued: no system has the CPUs", "jobs in the spool: 3 of 3"])?;
    step("C J0000004\nC NAP\n@sy3 C TRIAL\nwait\nD Q", &["jobs in the spool: 0 of 3"])?;
    step(
        "D SYSTEMS",
        &["SY1      global", "drained", "SY2      local", "SY3      local  CPUs 0,1"],
    )?;
    // Messages pass once both ends of an adapter have knocked, which takes a beat or two.
    crate::support::eventually(
        "a message over the adapters",
        std::time::Duration::from_secs(60),
        || {
            let asked = console
                .send("@sy2 D SYSTEMS\n")
                .and_then(|()| console.expect("SY2     VMP124I SY3"));
            let text = String::from_utf8_lossy(&console.bytes()).into_owned();
            let line = text
                .lines()
                .rfind(|line| line.starts_with("SY2     VMP124I SY1"))
                .unwrap_or_default()
                .to_owned();
            asked.is_ok() && !line.contains(" 0 to it") && !line.contains(" 0 from it")
        },
    )?;
    let outcome = console.finish()?;
    outcome.has(3, ": ABEND=222")?;
    ensure!(!room.path("f/output/J0000009.txt").exists(), "a job has forged a listing");
    outcome.is(1, &[])
}

fn paused_global() -> Result<()> {
    let room = Room::new()?;
    let mut console = room.start(&example("complex"), "")?;
    // The whole emulator, and then only its CPUs.
    for (round, (pause, resume)) in
        [("freeze global", "thaw all"), ("herc stopall", "@all herc startall")]
            .into_iter()
            .enumerate()
    {
        console.send(format!("{}{pause}\n", naps(20 * round + 1..20 * round + 11, 200)))?;
        console.expect(&format!("> {pause}"))?;
        console.expect("is the global")?;
        console.send(format!("{}{resume}\n", naps(20 * round + 11..20 * round + 21, 200)))?;
        console.expect("given up for dead")?;
    }
    console.send("wait\n@all VERIFY\n")?;
    let outcome = console.finish()?;
    outcome.is(0, &[])?;
    room.has_delivered(40, &outcome.output)
}

/// Each is long enough to lose the disk, often in mid-program, but not to be given up for dead.
fn short_pauses() -> Result<()> {
    let room = Room::new()?;
    let mut random = fastrand::Rng::with_seed(1974);
    let mut console = room.start(&example("complex"), "")?;
    console.expect("SY3 has joined")?;
    for round in 0..6 {
        console.send(naps(10 * round + 1..10 * round + 11, 0))?;
        console.expect(&format!("> submit nap -- 0 text{}\n", 10 * round + 4))?;
        let victim = emulators(&console)[random.usize(1..4)];
        kill(victim, Signal::SIGSTOP)?;
        std::thread::sleep(std::time::Duration::from_millis(650));
        kill(victim, Signal::SIGCONT)?;
    }
    let outcome = console.finish()?;
    outcome.is(0, &[])?;
    room.has_delivered(60, &outcome.output)
}

fn warm_start() -> Result<()> {
    let room = Room::new()?;
    let mut first = room.start(&example("complex"), &naps(1..31, 300))?;
    first.expect("J0000030 NAP is in the spool")?;
    room.run(&example("complex"), "")?.is(3, &["another complex is using it"])?;
    let left = emulators(&first);
    kill(Pid::from_raw(first.pid().try_into()?), Signal::SIGKILL)?;
    first.finish()?;
    let has_gone = |pid: &Pid| {
        fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z"))
    };
    crate::support::eventually("the emulators to end", std::time::Duration::from_secs(60), || {
        left.iter().all(has_gone)
            && fs::File::open(room.path("f/spool")).is_ok_and(|it| it.try_lock().is_ok())
    })?;

    let filed: Vec<_> =
        fs::read_dir(room.path("f/output"))?.flatten().map(|entry| entry.path()).collect();
    let filed = filed
        .iter()
        .filter(|path| path.extension().is_some_and(|it| it == "txt"))
        .collect::<Vec<_>>();
    let numbers = filed
        .iter()
        .filter_map(|path| path.file_stem()?.to_str()?.strip_prefix('J')?.parse::<u32>().ok());
    let before: String = numbers.map(|n| format!("printer J{n:07}| text{n}\n")).collect();
    let second = room.run(&example("complex"), "")?;
    second.is(0, &[])?;
    room.has_delivered(30, &(before + &second.output))
}

fn bad_spools() -> Result<()> {
    // Where the two copies of the index begin in version 1.
    const COPIES: [u64; 2] = [541, 4645];
    let room = Room::new()?;
    let run = || room.run(&example("complex"), "");
    room.run(
        &example("complex"),
        "drain sy1\ndrain sy2\ndrain sy3\nsubmit nap -- 0 text1\nkill sy3\nstart sy3\nquit\n",
    )?
    .is(0, &[])?;
    let spool = fs::File::options().read(true).write(true).open(room.path("f/spool"))?;
    let flip = |offset: u64, copies: &[u64]| {
        copies.iter().try_for_each(|copy| {
            let mut byte = [0];
            spool.read_exact_at(&mut byte, copy + offset)?;
            spool.write_all_at(&[byte[0] ^ 2], copy + offset)
        })
    };
    for (offset, cause) in [
        (8, "not a vs2mp spool"),
        (23, "its format is not one"),
        (100, "both copies of its index are damaged"),
    ] {
        flip(offset, &COPIES)?;
        run()?.is(3, &["cannot use f/spool", cause])?;
        flip(offset, &COPIES)?;
    }
    // One torn copy loses only the last write.
    flip(100, &COPIES[..1])?;
    let outcome = room.run(&example("complex"), "drain sy3,off\n")?;
    room.has_delivered(1, &outcome.output)?;

    // Listings that have been taken away do not come again, and a new spool is not mixed with the old one's.
    fs::rename(room.path("f/output"), room.path("taken"))?;
    run()?.has(0, "text1")?;
    fs::rename(room.path("taken"), room.path("f/output"))?;
    fs::remove_file(room.path("f/spool"))?;
    run()?.is(3, &["a new spool needs an empty 'output'"])
}

fn private_network() -> Result<()> {
    let room = Room::new()?;
    let mut console = room.start(&example("complex"), "")?;
    console.expect("SY3 has joined")?;
    let pids = emulators(&console);
    let ours = fs::read_link("/proc/self/ns/net")?;
    ensure!(pids.len() == 4, "there are {} emulators", pids.len());
    for pid in &pids {
        ensure!(
            fs::read_link(format!("/proc/{pid}/ns/net"))? != ours,
            "an emulator is in the host's network"
        );
        ensure!(
            fs::read_to_string(format!("/proc/{pid}/net/route"))?.lines().count() <= 1,
            "it has a route"
        );
    }
    ensure!(
        !Path::new("/tmp/hercules_shared.3990").exists(),
        "the server's socket is in the host's /tmp"
    );
    console.finish()?.is(0, &[])?;
    ensure!(pids.iter().all(|&pid| kill(pid, None).is_err()), "an emulator is left");

    // A user namespace of the test's own, in which no network namespace may be made.
    let mut confined = Command::new("unshare");
    let launcher = launcher(&[]);
    confined.args([
        "-r",
        "sh",
        "-c",
        "echo 0 >/proc/sys/user/max_net_namespaces && exec \"$0\" complex \"$1\"",
    ]);
    confined.arg(launcher.get_program()).arg(example("complex")).current_dir(&room.0);
    Outcome::of(confined)?
        .is(3, &["cannot make a private network namespace", "the complex is not started"])?;
    ensure!(!room.path("vs2mp-complex").exists(), "it made a spool all the same");
    Ok(())
}
