//! Users' jobs, as the kernel runs them.

use crate::support::{CPU_COUNTS, built, config, expect, machine_test, verify, wait_for_all};
use anyhow::{Result, anyhow, ensure};
use libtest_mimic::Trial;
use logic::cpus::Cpu;
use logic::message::Id;
use logic::message::ReturnCode::{Ok as Done, Refused};
use std::fs;
use vs2mp::formats::job::JobOptions;
use vs2mp::{Config, Machine};

/// What the trial program is told to do, and the abend that it must get for it.
const BAD_JOBS: &[(&str, &str)] = &[
    ("store 0", "0C4"),
    ("store 10000", "0C4"),
    ("store 1FF00000", "0C4"),
    ("fetch 200", "0C4"),
    ("fetch 1FF01000", "0C4"),
    ("fetch 8000000000000000", "0C4"),
    ("store-code", "0C4"),
    ("privileged", "0C2"),
    ("check-stop", "0C2"),
    ("dispatcher", "F00"),
    ("recurse", "0FE"),
    ("panic", "U0101"),
    ("wait 1000001", "201"),
    ("freemain 1000000", "A0A"),
    ("estae 4000", "0C4"),
    ("loop", "322"),
    ("flood", "722"),
    ("getmain", "80A"),
    ("attach-forever", "52A"),
    ("hold", "438"),
    ("secondary", "0D3"),
];

pub fn tests() -> Vec<Trial> {
    let small = |paging| Config { paging, ..config(2) };
    let large = || Config { storage: 64, ..config(2) };
    let mut tests = vec![
        machine_test("jobs::bad::pointers", config(2), bad_pointers),
        machine_test("jobs::bad::random_arguments", config(2), |machine| {
            (1..=4).try_for_each(|seed| ends(machine, &format!("trial fuzz {seed}"), "RC=0"))?;
            nothing_is_left(machine)
        }),
        machine_test("jobs::bad::decks", config(1), bad_decks),
        machine_test("jobs::a_subtasks_overflow_ends_it_alone", config(1), |m| {
            ends(m, "trial recurse-subtask", "RC=254")
        }),
        machine_test("jobs::affinity", config(4), affinity),
        machine_test("jobs::reply", config(2), reply),
        machine_test("jobs::cancel_a_starved_job", config(1), cancel_a_starved_job),
        machine_test("jobs::a_bare_elf_file_is_a_deck", config(1), |machine| {
            let job =
                machine.submit(&fs::read(built("pipeline")?)?)?.map_err(|why| anyhow!("{why}"))?;
            has_ended(machine, &job, "RC=0")
        }),
        // Its programs are at the linker's default address, which is 16 MB.
        machine_test("jobs::real", large(), real),
        machine_test("jobs::partners_share_one_cpu_and_can_be_cancelled", config(1), |machine| {
            start(machine, "rally")?;
            machine.wait_for("every pair has moved on")?;
            ends(machine, "philosophers", "RC=0")?;
            verify(machine)?;
            expect(machine, "C RALLY", Done, "ABEND=222")?;
            nothing_is_left(machine)
        }),
        machine_test("jobs::paging::four_times_the_storage", small(64), |machine| {
            ends(machine, "exercise 8192", "RC=0")?;
            nothing_is_left(machine)
        }),
        machine_test("jobs::paging::several_at_once", Config { cpus: 4, ..small(64) }, |machine| {
            (0..4).try_for_each(|_| start(machine, "exercise 2000").map(drop))?;
            all_end_well(machine, 4)
        }),
        machine_test("jobs::paging::no_volume", small(0), |machine| {
            ends(machine, "exercise 300", "RC=0")?;
            ends(machine, "trial churn", "RC=0")?;
            ends(machine, "exercise 2048", "ABEND=U0101")?;
            nothing_is_left(machine)
        }),
        machine_test("jobs::paging::the_volume_fails", small(64), |machine| {
            machine.hercules("detach 0120")?;
            ends(machine, "exercise 2048", "ABEND=028")?;
            ends(machine, "exercise 100", "RC=0")?;
            nothing_is_left(machine)
        }),
        machine_test("jobs::scale::ten_thousand_in_a_row", config(2), |machine| {
            let deck = deck("trial exit", JobOptions::default())?;
            for _ in 0..10_000 {
                let job = machine.submit(&deck)?.map_err(|why| anyhow!("{why}"))?;
                has_ended(machine, &job, "RC=0")?;
            }
            nothing_is_left(machine)
        }),
        machine_test("jobs::scale::a_thousand_tasks_in_a_hundred_spaces", large(), crowd),
        machine_test("jobs::outlives_a_cpu::stopped", config(3), outlives_a_stopped_cpu),
        machine_test("jobs::outlives_a_cpu::gone", config(3), outlives_a_removed_cpu),
    ];
    for &(what, code) in BAD_JOBS {
        let name = format!("jobs::bad::{}", what.replace([' ', '-'], "_"));
        tests.push(machine_test(name, config(2), move |machine| {
            harms_only_itself(machine, what, code)
        }));
    }
    for cpus in CPU_COUNTS {
        for program in
            ["sum", "pipeline", "philosophers", "retry", "exercise", "trial registers 200"]
        {
            let name = format!("jobs::{}::cpus_{cpus}", program.replace(' ', "_"));
            tests.push(machine_test(name, config(cpus), move |machine| {
                ends(machine, program, "RC=0")?;
                nothing_is_left(machine)
            }));
        }
    }
    tests
}

/// `line` is a program's name and its arguments.
fn deck(line: &str, options: JobOptions) -> Result<Vec<u8>> {
    let mut words = line.split(' ').map(str::to_owned);
    let program = built(&words.next().unwrap_or_default())?;
    JobOptions { arguments: words.collect(), ..options }.deck_from(&program)
}

pub fn start_with(machine: &mut Machine, line: &str, options: JobOptions) -> Result<String> {
    machine.submit(&deck(line, options)?)?.map_err(|why| anyhow!("{why}"))
}

pub fn start(machine: &mut Machine, line: &str) -> Result<String> {
    start_with(machine, line, JobOptions::default())
}

pub fn has_ended(machine: &mut Machine, job: &str, how: &str) -> Result<()> {
    let message = machine.wait_for(&format!("VMP085I {job}"))?;
    ensure!(format!("{} ", message.text).contains(&format!("ended: {how} ")), "{message}");
    Ok(())
}

pub fn ends(machine: &mut Machine, line: &str, how: &str) -> Result<()> {
    let job = start(machine, line)?;
    has_ended(machine, &job, how)
}

fn all_end_well(machine: &mut Machine, jobs: usize) -> Result<()> {
    for _ in 0..jobs {
        let message = machine.wait_for("VMP085I")?;
        ensure!(message.text.ends_with("RC=0"), "{message}");
    }
    nothing_is_left(machine)
}

pub fn nothing_is_left(machine: &mut Machine) -> Result<()> {
    let answer = expect(machine, "VERIFY", Done, "jobs: 0; frames in use: 0 ")?;
    ensure!(
        answer.contains("slots in use: 0 ") && answer.contains("SQA blocks in use: 0"),
        "storage has leaked"
    );
    crate::support::eventually("the jobs' tasks to go", machine.config().patience(), || {
        machine.command("D A").is_ok_and(|answer| !answer.contains("job J0"))
    })
}

/// The job's tasks go on checking their registers until it has its reply, so it cannot end too soon.
fn outlives_a_stopped_cpu(machine: &mut Machine) -> Result<()> {
    let job = start(machine, "trial registers-until-reply 8000")?;
    machine.wait_for("awaits a reply")?;
    machine.order(1, "stop")?;
    machine.wait_for("IEA858I")?;
    expect(machine, "R 0,enough", Done, &job)?;
    has_ended(machine, &job, "RC=0")?;
    nothing_is_left(machine)
}

fn outlives_a_removed_cpu(machine: &mut Machine) -> Result<()> {
    let job = start(machine, "sum 60000000")?;
    // Once it has three subtasks, the sum's first task waits, and only they are at risk.
    crate::support::eventually("the sum's subtasks", machine.config().patience(), || {
        let is_sum = |line: &&str| line.contains("SUM      task");
        let answer = machine.command("D A");
        answer.is_ok_and(|answer| answer.texts(Id::Active).filter(is_sum).count() >= 4)
    })?;
    machine.order(1, "cf off")?;
    wait_for_all(machine, &["IEA858I", &format!("VMP085I {job} SUM has ended: RC=0")])?;
    nothing_is_left(machine)
}

fn harms_only_itself(machine: &mut Machine, what: &str, code: &str) -> Result<()> {
    let bystander = start(machine, "trial ask")?;
    machine.wait_for("VMP083A")?;
    let job = start_with(
        machine,
        &format!("trial {what}"),
        JobOptions { time: if what == "loop" { 1 } else { 0 }, ..JobOptions::default() },
    )?;
    let abend = machine.wait_for(&format!("{job} TRIAL: abend {code} ("))?;
    ensure!(abend.text.contains(") at "), "the message has no address");
    has_ended(machine, &job, &format!("ABEND={code}"))?;
    machine.send("R 0,still here")?;
    has_ended(machine, &bystander, "RC=0")?;
    machine.answer()?;
    ends(machine, "philosophers", "RC=0")?;
    nothing_is_left(machine)
}

fn bad_pointers(machine: &mut Machine) -> Result<()> {
    // The kernel, the common area's protected page, and an address that other jobs may have.
    for address in ["10000", "1FF01000", "1080000"] {
        for service in ["wto", "wtor", "wait", "post", "enq", "deq", "attach"] {
            let job = start(machine, &format!("trial {service} {address}"))?;
            let abend = machine.wait_for(&format!("{job} TRIAL: abend 0C4"))?;
            ensure!(abend.text.contains(&format!("near {address};")), "{abend}");
            has_ended(machine, &job, "ABEND=0C4")?;
        }
    }
    nothing_is_left(machine)
}

/// These go past the launcher's own checks.
fn bad_decks(machine: &mut Machine) -> Result<()> {
    let good = deck("trial exit", JobOptions::default())?;
    let elf = fs::read(built("trial")?)?;
    let huge = upper_logic::elf::headers(0x100_0000, 200 << 20);
    let elsewhere = deck(
        "trial exit",
        JobOptions { affinity: Cpu::new(5).into_iter().collect(), ..JobOptions::default() },
    )?;
    for (cards, cause) in [
        (&good[..good.len() - 800], "truncated"),
        (&elf[..5000], "truncated"),
        (&huge[..], "truncated"),
        (&fs::read("/bin/sh")?, "another architecture"),
        (&b"//NAME JOB PRTY=0".repeat(1000), "JOB card is wrong"),
        (b"hello", "not an ELF file"),
        (&elsewhere, "no such CPU"),
    ] {
        let refusal = machine
            .submit(cards)?
            .err()
            .ok_or_else(|| anyhow!("a deck that is {cause} was taken"))?;
        ensure!(refusal.text.contains(cause), "{refusal}");
        ends(machine, "trial exit 7", "RC=7")?;
    }
    nothing_is_left(machine)
}

fn affinity(machine: &mut Machine) -> Result<()> {
    let on =
        |cpu| JobOptions { affinity: Cpu::new(cpu).into_iter().collect(), ..JobOptions::default() };
    start_with(machine, "trial where", on(3))?;
    machine.wait_for("TRIAL: on CPU 3")?;
    ends(machine, "trial hop", "RC=0")?;
    let job = start_with(machine, "trial hold 1", on(2))?;
    machine.wait_for("TRIAL: held")?;
    expect(machine, "V CPU(2),OFFLINE", Refused, "IEE718I")?;
    machine.hercules("cpu 2")?;
    machine.hercules("stop")?;
    has_ended(machine, &job, "ABEND=072")?;
    nothing_is_left(machine)
}

fn reply(machine: &mut Machine) -> Result<()> {
    expect(machine, "R 0,early", Refused, "no job has asked")?;
    let job = start(machine, "trial ask")?;
    machine.wait_for("R 0,text")?;
    expect(machine, "D A", Done, "it awaits R 0,text")?;
    expect(machine, r#"r 00,Mixed  case, (a=b) # "quoted"; *"#, Done, &job)?;
    machine.wait_for(r#"TRIAL: <Mixed  case, (a=b) # "quoted"; *>"#)?;
    ensure!(machine.send("R 0,$(HOME)").is_err(), "Hercules was left to expand a symbol");
    has_ended(machine, &job, "RC=0")
}

fn cancel_a_starved_job(machine: &mut Machine) -> Result<()> {
    let named = |name, priority| JobOptions {
        name: logic::name::Name::parse(name),
        priority,
        time: 0,
        ..JobOptions::default()
    };
    start_with(machine, "trial loop", named("HOG", 9))?;
    let starved = start_with(machine, "trial exit", named("MASTER", 1))?;
    expect(machine, "D A", Done, "priority 9")?;
    expect(machine, &format!("C {starved}"), Done, "MASTER has ended: ABEND=222")?;
    expect(machine, "c hog", Done, "HOG has ended: ABEND=222")?;
    expect(machine, "C HOG", Refused, "not a job that is running")?;
    nothing_is_left(machine)
}

fn real(machine: &mut Machine) -> Result<()> {
    let real = || JobOptions { real: true, ..JobOptions::default() };
    let job = start_with(machine, "philosophers", real())?;
    machine.wait_for("in key 9")?;
    has_ended(machine, &job, "RC=0")?;
    start_with(machine, "trial idle", real())?;
    let refusal = start_with(machine, "sum", real()).err().map(|why| why.to_string());
    ensure!(
        refusal.is_some_and(|why| why.contains("another V=R job")),
        "two jobs have the same real storage"
    );
    expect(machine, "C TRIAL", Done, "ABEND=222")?;
    nothing_is_left(machine)
}

fn crowd(machine: &mut Machine) -> Result<()> {
    let gate = start(machine, "trial hold 1")?;
    machine.wait_for("TRIAL: held")?;
    for _ in 0..100 {
        let job = start(machine, "trial crowd")?;
        machine.wait_for(&format!("{job} TRIAL: gathered"))?;
    }
    let active = expect(machine, "D A", Done, "job J0000101")?;
    let tasks = active.messages.iter().filter(|line| line.text.contains("TRIAL    task")).count();
    ensure!(tasks == 1001, "there are {tasks} tasks");
    machine.send(&format!("C {gate}"))?;
    for _ in 0..101 {
        let message = machine.wait_for("VMP085I")?;
        ensure!(message.text.ends_with("RC=0") || message.text.starts_with(&gate), "{message}");
    }
    machine.answer()?;
    nothing_is_left(machine)
}

/// A test of paging shows nothing if its jobs fit in storage.
pub fn has_paged(machine: &mut Machine) -> Result<()> {
    ensure!(!machine.command("D M=STOR")?.contains("pages in: 0,"), "no page has been read back");
    Ok(())
}
