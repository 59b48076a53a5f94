//! The launcher on hosts that are unlike the usual one, or that are short of room.

use crate::support::{Outcome, Running, built, config, emulator_of, launcher, machine_test};
use crate::support::{project_root, test};
use anyhow::{Context, Result, bail, ensure};
use libtest_mimic::Trial;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, PipeWriter, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use vs2mp::Machine;

pub fn tests() -> Vec<Trial> {
    vec![
        case("shared_offsets::disks_outlast_ipl_and_attach", shared_offsets),
        case("the_clock_steps_back", clock_steps_back),
        machine_test("hosts::no_thread_has_real_time_priority", config(2), no_real_time_priority),
        case("odd_names_for_the_temporary_folder", odd_temporary_folders),
        case("full_disk::at_the_start", full_at_the_start),
        case("full_disk::under_a_dump", full_under_a_dump),
        case("full_disk::under_the_paging_volume", full_under_paging),
        case("full_disk::under_the_printer", full_under_the_printer),
        case("full_disk::a_limit_on_the_size_of_files", size_limit),
        case("full_disk::under_standard_output", full_standard_output),
        case("little_memory::a_large_program", large_program),
        case("little_memory::a_large_dump", large_dump),
        case("little_memory::a_large_kernel", large_kernel),
        case("a_disk_that_is_still_locked", still_locked),
        case("the_spool_is_synced_before_a_job_is_accepted", spool_is_synced),
        case("weak_order::hercules_is_kept_on_one_core", on_one_core),
        case("weak_order::where_it_cannot_be", with_no_choice_of_cores),
        case("restarts_do_not_use_up_the_descriptors", few_descriptors),
        case("a_closed_pipe_is_quiet", closed_pipe),
    ]
}

/// `body` gets a folder, in which are the programs that it may submit.
fn case(name: &str, body: fn(&Path) -> Result<()>) -> Trial {
    test(format!("hosts::{name}"), move || {
        let folder = tempfile::tempdir()?;
        for program in ["exercise", "journal", "nap", "trial"] {
            std::os::unix::fs::symlink(built(program)?, folder.path().join(program))?;
        }
        body(folder.path())
    })
}

fn launcher_in(folder: &Path, arguments: &str) -> Command {
    let mut command = launcher(&arguments.split(' ').collect::<Vec<_>>());
    command.current_dir(folder);
    command
}

fn with_script(command: Command, script: &str) -> Result<Outcome> {
    let mut running = Running::start(command)?;
    running.send(script)?;
    running.finish()
}

/// The launcher and its emulator, with `support/host.c` loaded into both.
fn on_simulated_host(folder: &Path, arguments: &str) -> Result<Command> {
    let library = folder.join("host.so");
    let mut compile = Command::new("cc");
    compile.args(["-shared", "-fPIC", "-o"]).arg(&library);
    compile.arg(project_root().join("tools/tests/machine/support/host.c")).arg("-ldl");
    Outcome::of(compile)?.is(0, &[])?;
    let mut command = launcher_in(folder, arguments);
    command.env("LD_PRELOAD", library);
    Ok(command)
}

fn shared_offsets(folder: &Path) -> Result<()> {
    Outcome::of(launcher_in(folder, "disk work --size 1"))?.is(0, &[])?;
    for options in ["--printer paper", "--printer paper2 --disk work --ipl-from disk"] {
        let mut command = on_simulated_host(folder, &format!("run --storage 8 {options}"))?;
        command.env("HOST_SHARES_OFFSETS", "1");
        let mut console = Running::start(command)?;
        // Reading every block leaves the offset at the end of the file.
        let read_all = "submit trial -- read 100\nwait\n";
        console.send(format!("{read_all}ipl\n{read_all}"))?;
        for text in ["block 255 is full", "SYSTEM READY", "block 255 is full", "RC=0"] {
            console.expect(text)?;
        }
        console.send("herc detach 0130\nherc detach 0230\nattach 0130\nipl\n")?;
        console.send(format!("{read_all}submit journal -- 3 130 print\nwait\n"))?;
        console.send("herc detach 000E\nattach 000E\nipl\nsubmit journal -- 2 130 print\n")?;
        let outcome = console.finish()?;
        outcome.is(0, &[])?;
        outcome.has(0, "VMP010E")?;
        outcome.has(3, "block 255 is full")?;
    }
    let paper = fs::read_to_string(folder.join("paper"))?;
    // Attaching the printer empties its file, and the journal goes on from its third number.
    ensure!(paper == "0000000004\n0000000005\n", "the printer has printed {paper:?}");
    Ok(())
}

fn clock_steps_back(folder: &Path) -> Result<()> {
    let mark = folder.join("stepped");
    let mut command = on_simulated_host(folder, "run --storage 8")?;
    command.env("HOST_CLOCK_MARK", &mark);
    let mut console = Running::start(command)?;
    console.expect("SYSTEM READY")?;
    File::create(mark)?;
    // The launcher sees the step while it waits for the first answer.
    console.send("VERIFY\nD T\npause 1\nD T\nsubmit nap -- 100 rested\n")?;
    let outcome = console.finish()?;
    let clocks = outcome.output.split(", TOD ").skip(1);
    let clocks: Vec<_> = clocks.flat_map(|rest| u64::from_str_radix(&rest[..16], 16)).collect();
    let [before, after] = clocks[..] else { bail!("D T gave no time:\n{}", outcome.output) };
    let milliseconds = (after - before) / 4_096_000;
    ensure!(milliseconds >= 990, "in a second, the TOD clock went on by {milliseconds} ms");
    outcome.is(0, &["NAP: rested"])
}

/// The test stands in for the emulator of a launcher that has just been killed.
fn still_locked(folder: &Path) -> Result<()> {
    Outcome::of(launcher_in(folder, "disk work --size 1"))?.is(0, &[])?;
    let disk = File::open(folder.join("work"))?;
    disk.lock()?;
    let mut command = on_simulated_host(folder, "run --storage 8 --disk work")?;
    command.env("HOST_TELLS_OF_LOCKS", "1");
    let mut console = Running::start(command)?;
    console.expect("host: the file is locked")?;
    disk.unlock()?;
    console.finish()?.is(0, &["SYSTEM READY"])
}

/// Writes `pair.toml`, the panel of a complex of two systems with a small spool.
fn write_panel(folder: &Path) -> Result<()> {
    let mut panel = "cpus = 2\nstorage_units = 2\nunit_megabytes = 16\nspool_jobs = 2\n".to_owned();
    for (n, name, role) in [(0, "SY1", "global"), (1, "SY2", "local")] {
        panel += &format!("[[system]]\nname = '{name}'\nrole = '{role}'\nmode = 'UP'\n");
        panel += &format!("cpus = [{n}]\nstorage = [{n}]\n");
    }
    Ok(fs::write(folder.join("pair.toml"), panel)?)
}

fn spool_is_synced(folder: &Path) -> Result<()> {
    write_panel(folder)?;
    let submit = |syncs| {
        let mut command = on_simulated_host(folder, "complex pair.toml")?;
        command.env("HOST_TELLS_OF_SYNCS", syncs);
        with_script(command, "submit nap -- 0 rested\n")
    };
    let outcome = submit("work")?;
    outcome.is(0, &["> submit", "host: synced spool", "J0000001 NAP is in the spool"])?;
    outcome.is(0, &["host: synced listing", "host: synced output", "J0000001| rested"])?;

    let outcome = submit("fail")?;
    outcome.is(3, &["cannot sync the spool", "Input/output error"])?;
    outcome.has(0, "is in the spool")
}

/// As [`on_simulated_host`], with a stand-in for `uname` that names the architecture.
fn on_architecture(name: &str, folder: &Path, arguments: &str) -> Result<Command> {
    let uname = folder.join("uname");
    fs::write(&uname, format!("#!/bin/sh\necho {name}\n"))?;
    fs::set_permissions(&uname, fs::Permissions::from_mode(0o755))?;
    let mut command = on_simulated_host(folder, arguments)?;
    command.env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH")?));
    Ok(command)
}

/// The cores that any thread of a process may run on.
fn cores_of(process: Pid) -> Result<BTreeSet<usize>> {
    let mut all = BTreeSet::new();
    for thread in fs::read_dir(format!("/proc/{process}/task"))? {
        let thread = Pid::from_raw(thread?.file_name().to_string_lossy().parse()?);
        // A device's thread may have ended meanwhile.
        let Ok(cores) = sched_getaffinity(thread) else { continue };
        all.extend((0..CpuSet::count()).filter(|&core| cores.is_set(core) == Ok(true)));
    }
    Ok(all)
}

fn on_one_core(folder: &Path) -> Result<()> {
    let all = cores_of(Pid::this())?.len();
    for (host, arguments, cores, remarks) in [
        ("aarch64", "run", 1, &["kept on one core"][..]),
        ("aarch64", "run --allow-weak-order", all, &["a lock can fail"]),
        ("x86_64", "run", all, &[]),
    ] {
        let mut console = Running::start(on_architecture(host, folder, arguments)?)?;
        console.expect("SYSTEM READY")?;
        let found = cores_of(emulator_of(&console)?)?;
        ensure!(found.len() == cores, "'{arguments}' on {host} has the cores {found:?}");
        let outcome = console.finish()?;
        outcome.has(remarks.len(), "stores out of order")?;
        outcome.is(0, remarks)?;
    }
    Ok(())
}

fn with_no_choice_of_cores(folder: &Path) -> Result<()> {
    let outcome_of = |arguments, script| {
        let mut command = on_architecture("arm64", folder, arguments)?;
        command.env("HOST_CHOOSES_CORES", "1");
        with_script(command, script)
    };
    outcome_of("run", "herc psw\n")?.is(0, &["QEMU is run instead", "herc needs Hercules"])?;
    outcome_of("demo prefix", "")?.is(0, &["QEMU is run instead", "PREFIX PASSED"])?;
    for arguments in ["submit nap", "run --printer paper", "demo partition", "step", "selftest"] {
        let outcome = outcome_of(arguments, "")?;
        outcome.is(3, &["this arm64 host", "give --allow-weak-order"])?;
        outcome.has(0, "SYSTEM READY")?;
    }
    ensure!(!folder.join("paper").exists(), "the printer's file would be in the way next time");
    outcome_of("submit nap --allow-weak-order -- 0 rested", "")?.is(0, &["can fail", "rested"])
}

/// On 3.13, each start of SY2 costs SY1's emulator some descriptors for good.
fn few_descriptors(folder: &Path) -> Result<()> {
    write_panel(folder)?;
    let is_hyperion = with_script(launcher_in(folder, "run"), "herc version\n")?;
    let is_hyperion = is_hyperion.output.contains("Hyperion");
    let command = after(&["sh"], "ulimit -n 80", folder, "complex pair.toml");
    let restarts = "kill sy2\nstart sy2\npause 0.2\n".repeat(if is_hyperion { 3 } else { 12 });
    let outcome = with_script(command, &(restarts + "drain sy1\nsubmit nap -- 0 rested\n"))?;
    outcome.is(0, &["J0000001| rested", "NAP on SY2"])?;
    outcome.has(usize::from(!is_hyperion), "SY1's emulator has no descriptors left")
}

/// Hyperion asks for it, and gets it if it is run by root.
fn no_real_time_priority(machine: &mut Machine) -> Result<()> {
    const ORDINARY: &str = "0";
    machine.order(2, "cf on")?;
    machine.command("V CPU(2),ONLINE")?;
    // Hyperion starts threads for its devices as it needs them, and says nothing of that.
    machine.command("DEMO CLEARIO")?;
    let mut checked = 0;
    for thread in fs::read_dir(format!("/proc/{}/task", machine.pid()))? {
        let Ok(status) = fs::read_to_string(thread?.path().join("stat")) else { continue };
        let (name, fields) = status.rsplit_once(") ").context("a thread has no name")?;
        let policy = fields.split(' ').nth(38).context("a thread has no policy")?;
        ensure!(policy == ORDINARY, "{name}) has scheduling policy {policy}");
        // Only Hyperion names its threads.
        if name.contains("Processor") || name.ends_with("hercules") {
            checked += 1;
        }
    }
    ensure!(checked >= 3, "only {checked} CPUs' threads were found");
    Ok(())
}

fn odd_temporary_folders(folder: &Path) -> Result<()> {
    let long = "long".repeat(60);
    for name in ["café #1".as_bytes(), b"a \"b\" $(c) \xFF", long.as_bytes()] {
        let temporary = folder.join(OsStr::from_bytes(name));
        fs::create_dir(&temporary)?;
        let mut command = launcher_in(folder, "dump --storage 8 --dumps .");
        command.env("TMPDIR", &temporary);
        with_script(command, "")?.is(0, &["the dump is in", "== Queues"])?;
        ensure!(fs::read_dir(&temporary)?.next().is_none(), "a file was left behind");
    }
    Ok(())
}

/// Runs the launcher from a shell, once `preparation` has succeeded there.
fn after(shell: &[&str], preparation: &str, folder: &Path, arguments: &str) -> Command {
    let launcher = launcher_in(folder, arguments);
    let mut command = Command::new(shell[0]);
    command.args(&shell[1..]).args(["-c", &format!("{preparation} && exec \"$@\""), "sh"]);
    command.arg(launcher.get_program()).args(launcher.get_args()).current_dir(folder);
    command.envs(launcher.get_envs().filter_map(|(name, value)| Some((name, value?))));
    command
}

/// The launcher alone sees the folder `small` as a disk of that size, which is its TMPDIR.
fn with_small_disk(folder: &Path, size: &str, arguments: &str) -> Command {
    let mount = format!("mkdir -p small && mount -t tmpfs -o size={size} none small");
    let mut command = after(&["unshare", "-rm", "sh"], &mount, folder, arguments);
    command.env("TMPDIR", folder.join("small"));
    command
}

const NO_SPACE: &str = "No space left on device";

fn full_at_the_start(folder: &Path) -> Result<()> {
    Outcome::of(with_small_disk(folder, "64k", "run"))?.is(3, &["small", NO_SPACE])?;
    Outcome::of(with_small_disk(folder, "2m", "run"))?.is(3, &["scratch", "small", NO_SPACE])?;
    Outcome::of(with_small_disk(folder, "64k", "disk small/work"))?.is(3, &["work", NO_SPACE])
}

fn full_under_a_dump(folder: &Path) -> Result<()> {
    let command = with_small_disk(folder, "4m", "run --storage 8");
    let script = "dump kept\nherc cpu 0\nherc psw\nVERIFY\n";
    with_script(command, script)?.is(0, &["VMP010E", "small", NO_SPACE, "VERIFY OK"])?;
    ensure!(!folder.join("kept").exists(), "a part of a dump was left");

    let mut command = with_small_disk(folder, "64k", "run --storage 8");
    command.env("TMPDIR", folder);
    let said = ["VMP010E cannot write small/kept", NO_SPACE, "VERIFY OK"];
    with_script(command, "dump small/kept\nVERIFY\n")?.is(0, &said)
}

fn full_under_paging(folder: &Path) -> Result<()> {
    let command = with_small_disk(folder, "4m", "submit exercise --storage 5 -- 2048");
    let outcome = Outcome::of(command)?;
    outcome.is(3, &["paging volume", "small", NO_SPACE])?;
    // The job would have been given pages of zeros.
    outcome.has(0, "has ended")
}

fn full_under_the_printer(folder: &Path) -> Result<()> {
    let script = "herc devinit 000e /dev/full\nsubmit journal -- 1 130 print\nwait\nVERIFY\n";
    with_script(launcher_in(folder, "run --storage 8 --printer paper"), script)?
        .is(1, &["vs2mp: the printer's file", NO_SPACE, "RC=8", "VERIFY OK"])
}

fn size_limit(folder: &Path) -> Result<()> {
    let limited = |arguments| Outcome::of(after(&["sh"], "ulimit -f 8192", folder, arguments));
    limited("run")?.is(3, &["paging volume", "File too large"])?;
    limited("disk work --size 16")?.is(3, &["cannot make work", "File too large"])?;
    ensure!(!folder.join("work").exists(), "a part of a volume was left");
    Ok(())
}

const NO_MEMORY: &str = "the host has not enough memory";

fn with_little_memory(folder: &Path, arguments: &str) -> Command {
    after(&["sh"], "ulimit -v 150000", folder, arguments)
}

/// Writes a copy of `nap` whose last segment has so many megabytes, all of them in the file.
fn write_large_program(folder: &Path, name: &str, megabytes: u64) -> Result<()> {
    // An ELF file's program headers, and the fields of one.
    const HEADERS: usize = 64;
    const HEADER: usize = 56;
    const LOADED: [u8; 4] = [0, 0, 0, 1];
    const SIZES_IN_FILE_AND_STORAGE: [usize; 2] = [32, 40];
    let mut elf = fs::read(folder.join("nap"))?;
    let count = usize::from(u16::from_be_bytes([elf[56], elf[57]]));
    let mut headers = elf[HEADERS..][..count * HEADER].chunks_mut(HEADER);
    let last = headers.rfind(|it| it.starts_with(&LOADED)).context("nap has no segment")?;
    for at in SIZES_IN_FILE_AND_STORAGE {
        last[at..at + 8].copy_from_slice(&(megabytes << 20).to_be_bytes());
    }
    let mut file = File::create(folder.join(name))?;
    file.write_all(&elf)?;
    Ok(file.set_len((megabytes + 1) << 20)?)
}

fn large_program(folder: &Path) -> Result<()> {
    write_large_program(folder, "large", 50)?;
    write_large_program(folder, "huge", 200)?;
    for name in ["large", "huge"] {
        let outcome = Outcome::of(with_little_memory(folder, &format!("submit {name}")))?;
        outcome.is(126, &[&format!("{name} is refused"), NO_MEMORY])?;
    }
    // With memory enough, nothing is wrong with it.
    Outcome::of(launcher_in(folder, "deck large large.deck"))?.is(0, &[])?;
    let three = with_little_memory(folder, "submit large.deck large.deck large.deck");
    Outcome::of(three)?.is(126, &["large.deck is refused", NO_MEMORY])
}

fn large_dump(folder: &Path) -> Result<()> {
    let mut file = File::create(folder.join("large.dump"))?;
    file.write_all(b"VS2MP DUMP 1\n")?;
    // A gzip header, and then blocks that are stored as they are. Holes serve for their zeros.
    file.write_all(&[0x1F, 0x8B, 8, 0, 0, 0, 0, 0, 0, 3])?;
    for _ in 0..3000 {
        file.write_all(&[0, 0xFF, 0xFF, 0, 0])?;
        file.seek_relative(0xFFFF)?;
    }
    let outcome = Outcome::of(with_little_memory(folder, "dump large.dump"))?;
    outcome.is(3, &["cannot read large.dump", NO_MEMORY])?;
    outcome.has(0, "damaged")
}

/// The first is too large to read. The second is read, and then there is no room for a copy.
fn large_kernel(folder: &Path) -> Result<()> {
    for megabytes in [200, 70] {
        let mut file = File::create(folder.join("kernel"))?;
        file.write_all(vs2mp::SHIPPED_ELF)?;
        file.set_len(megabytes << 20)?;
        Outcome::of(with_little_memory(folder, "chaos --kernel kernel"))?.is(3, &[NO_MEMORY])?;
    }
    Ok(())
}

/// One command for each way in which the launcher prints, and its status once its reader has gone.
const PRINTING: [(&str, i32); 7] = [
    ("run", 141),
    ("submit nap -- 0 rested", 141),
    ("chaos --faults 0 --storage 12", 141),
    ("complex --bench", 141),
    ("step", 0),
    ("dump version-1.dump", 0),
    ("--help", 0),
];

/// The outcome has only what the launcher wrote on standard error.
fn printing_to(output: impl Into<Stdio>, folder: &Path, arguments: &str) -> Result<Outcome> {
    fs::copy(crate::formats::path_of("version-1.dump"), folder.join("version-1.dump"))?;
    let mut command = launcher_in(folder, arguments);
    let mut child = command.stdin(Stdio::null()).stdout(output).stderr(Stdio::piped()).spawn()?;
    let errors = child.stderr.take().expect("it is piped");
    Running::attach(child, io::sink(), errors).finish()
}

fn full_standard_output(folder: &Path) -> Result<()> {
    PRINTING.into_iter().try_for_each(|(arguments, _)| {
        let full = File::options().write(true).open("/dev/full")?;
        printing_to(full, folder, arguments)?.is(3, &["standard output", NO_SPACE])
    })
}

fn pipe_with_no_reader() -> Result<PipeWriter> {
    let (reader, mut writer) = io::pipe()?;
    drop(reader);
    // A program that another test is starting has a copy of the reader for a moment.
    while writer.write_all(b"?").is_ok() {}
    Ok(writer)
}

fn closed_pipe(folder: &Path) -> Result<()> {
    for (arguments, status) in PRINTING {
        let outcome = printing_to(pipe_with_no_reader()?, folder, arguments)?;
        outcome.is(status, &[])?;
        for complaint in ["pipe", "panicked", "cannot"] {
            outcome.has(0, complaint)?;
        }
    }
    // As with 2>&1, where the first line goes to standard error.
    let mut missing = launcher_in(folder, "dump missing");
    let status = missing.stderr(pipe_with_no_reader()?).status()?;
    ensure!(status.code() == Some(3), "with no reader for its complaint, it gave {status}");
    Ok(())
}
