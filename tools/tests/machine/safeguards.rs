//! That the tests can find faults: each of recovery's safeguards is edited out of a copy of the
//! source in turn, and the test that is named beside it must then fail. `make test-power` runs this.

use crate::support::{copy_of_project, project_root, test};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use std::path::Path;
use std::process::{Command, Output};
use std::{env, fs};

struct Safeguard {
    name: &'static str,
    /// Under `kernel/`.
    file: &'static str,
    /// Text that the file has once, and what takes its place.
    edit: [&'static str; 2],
    noticed_by: Check,
}

enum Check {
    /// The tests whose names have this text.
    Test(&'static str),
    /// A sweep with these options.
    Sweep(&'static str),
}

const SAFEGUARDS: &[Safeguard] = &[
    Safeguard {
        name: "an effect and its note are one instruction",
        file: "supervisor/src/recovery/progress.rs",
        edit: [
            "interlock::swap_and_store(self.word, found, self.value, word, new) == found",
            "(interlock::swap_and_store(&AtomicU64::new(0), 0, 0, word, new) == 0)
                .then(|| self.word.store(self.value, Release)).is_some()",
        ],
        noticed_by: Check::Test("once::a_reply"),
    },
    Safeguard {
        name: "so are a subtask's post and its note",
        file: "jobs/src/access.rs",
        edit: [
            "Some(step) => step.swap_in_page(real, word, change(word)),",
            "Some(step) => {
                let unwatched = supervisor::recovery::Progress::new();
                let found = unwatched.step(1).swap_in_page(real, word, change(word));
                if found == word { step.mark_done() }
                found
            }",
        ],
        noticed_by: Check::Test("once::a_subtasks_post"),
    },
    Safeguard {
        name: "a failure is announced once",
        file: "supervisor/src/cpu/fence.rs",
        edit: [
            r#"wto_once!(announced, CpuFailed, "{victim} {failure}");"#,
            r#"crate::wto!(CpuFailed, "{victim} {failure}"); announced.mark_done();"#,
        ],
        noticed_by: Check::Test("once::another_cpus_failure"),
    },
    Safeguard {
        name: "so is the loss of a path",
        file: "ios/src/mounting.rs",
        edit: [
            r#"wto_once!(dropped, PathLost, "path {device} is lost: {why}; {ucb} has no other"),"#,
            r#"{
                supervisor::wto!(PathLost, "path {device} is lost: {why}; {ucb} has no other");
                dropped.mark_done()
            }"#,
        ],
        noticed_by: Check::Test("once::a_path_is_lost_and_found"),
    },
    Safeguard {
        name: "and a device of the wrong kind",
        file: "supervisor/src/io/scan.rs",
        edit: [
            "let told = device.refusing.step(1);",
            "if device.refusing.step(1).is_done() { return false }
            device.refusing.step(1).mark_done();
            let unwatched = crate::recovery::Progress::new();
            let told = unwatched.step(1);",
        ],
        noticed_by: Check::Sweep("--workload tape --fate gone --function io::scan"),
    },
    Safeguard {
        name: "a new device is news, whichever search meets it",
        file: "supervisor/src/io/scan.rs",
        edit: [
            "identify(subchannel, number).ok() == Some(device.kind)",
            "identify(subchannel, !number).ok() == Some(device.kind)",
        ],
        noticed_by: Check::Test("io_races::a_wrong_device_comes_in"),
    },
    Safeguard {
        name: "so is a wrong device that has been away",
        file: "supervisor/src/io/scan.rs",
        edit: ["forget_refusals();", ""],
        noticed_by: Check::Test("io_races::a_wrong_device_comes_back"),
    },
    Safeguard {
        name: "a channel report is never in a register alone",
        file: "supervisor/src/io/task.rs",
        edit: [
            "channel::take_report_into(place);",
            "place.store(channel::take_report().unwrap_or(0).into(), Relaxed);",
        ],
        noticed_by: Check::Sweep("--workload tape --fate gone --function io::task::serve"),
    },
    Safeguard {
        name: "a device's coming and going is announced once",
        file: "supervisor/src/io/scan.rs",
        edit: [
            r#"wto_once!(announcement(device), ChannelReport, "{device} has been {change}");"#,
            r#"if !announcement(device).is_done() {
                announcement(device).mark_done();
                wto!(ChannelReport, "{device} has been {change}");
            }"#,
        ],
        noticed_by: Check::Test("once::news_of_a_device"),
    },
    Safeguard {
        name: "a clear is told of by a driver that starts again",
        file: "supervisor/src/io/driver.rs",
        edit: ["record_end(status).was_cleared()", "record_end(status).was_cleared() && false"],
        noticed_by: Check::Test("once::news_of_a_clear"),
    },
    Safeguard {
        name: "a clock's setting is told of by a task that starts again",
        file: "supervisor/src/time_of_day/sync.rs",
        edit: ["let mut out = cpus;", "let mut out = cpus; cpus.iter().for_each(forget_setting);"],
        noticed_by: Check::Test("once::news_of_a_clock_that"),
    },
    Safeguard {
        name: "a job's waits are by a time that never goes back",
        file: "supervisor/src/clock/mod.rs",
        edit: ["never_earlier(steady())", "steady()"],
        noticed_by: Check::Test("oracle::stimer_is_long_enough"),
    },
    Safeguard {
        name: "a CPU that is given no work reaches no device",
        file: "supervisor/src/io/device.rs",
        edit: [".and(dispatch::available())", ""],
        noticed_by: Check::Test("reach::an_idle_path"),
    },
    Safeguard {
        name: "a CPU that arrives has the paths looked at",
        file: "supervisor/src/dispatch/mod.rs",
        edit: ["ARRIVALS.fetch_add(1, AcqRel);", ""],
        noticed_by: Check::Test("reach::an_idle_path"),
    },
    Safeguard {
        name: "a path is not blamed for being out of reach",
        file: "ios/src/execute.rs",
        edit: ["or(Err(Fault::OutOfReach))", "or(Err(Fault::Lost))"],
        noticed_by: Check::Test("reach::is_lost_under"),
    },
    Safeguard {
        name: "a stale path is tried again when there is a good one",
        file: "ios/src/mounting.rs",
        edit: ["retry_stale_paths(ucb);", ""],
        noticed_by: Check::Test("reach::a_stale_path"),
    },
    Safeguard {
        name: "a FREEMAIN that is cut short is finished",
        file: "jobs/src/run/mod.rs",
        edit: ["job.space().abandon_change();", ""],
        noticed_by: Check::Test("once::freemain"),
    },
    Safeguard {
        name: "a V STOR that is cut short is not checked again",
        file: "nucleus/src/operator/vary.rs",
        edit: ["command::step(&CHECKED).mark_done();", ""],
        noticed_by: Check::Test("once::the_check_of_a_range_of_storage"),
    },
    Safeguard {
        name: "a change bit that is off is not trusted",
        file: "paging/src/stealing.rs",
        edit: [
            "if self.entry_of(occupant).map(Permission::of) == Some(Permission::Read) {",
            "if true {",
        ],
        noticed_by: Check::Test("oracle::no_store_is_lost_with_its_change_bit"),
    },
    Safeguard {
        name: "a stopped CPU is detained before its registers are stored",
        file: "supervisor/src/cpu/capture.rs",
        edit: [
            "Position::AtWork => send_into_loop(victim),",
            "Position::AtWork => return Registers::Sound,",
        ],
        noticed_by: Check::Test("fence::start_after_each_order"),
    },
    Safeguard {
        name: "a job is not taken for a CPU that is detained",
        file: "zarch/src/detain.rs",
        edit: ["if psw.mask.contains(Mask::PROBLEM_STATE) {", "if false {"],
        noticed_by: Check::Test("fence::a_job_at_the_address_of::zarch_restart"),
    },
    Safeguard {
        name: "nor for one that is adopting",
        file: "zarch/src/park.rs",
        edit: [" && !status.psw.mask.contains(Mask::PROBLEM_STATE)", ""],
        noticed_by: Check::Test("fence::a_job_at_the_address_of::zarch_adopt"),
    },
    Safeguard {
        name: "a displaced fencer is fenced first",
        file: "supervisor/src/cpu/fence.rs",
        edit: ["displaced = displaced.with(other.cpu);", ""],
        noticed_by: Check::Test("fence::a_displaced_fencer_is_fenced_first"),
    },
    Safeguard {
        name: "the last working CPU stays",
        file: "supervisor/src/cpu/monitor.rs",
        edit: [" || super::failure(cpu).is_some()", ""],
        noticed_by: Check::Test("fence::the_last_working_cpu_stays"),
    },
    Safeguard {
        name: "FORCE ends a spin",
        file: "supervisor/src/cpu/monitor.rs",
        edit: ["cause == Cause::Removed && own.state() == State::Parked", "false"],
        noticed_by: Check::Test("misbehaviour::force_ends_a_spin"),
    },
    Safeguard {
        name: "a CPU that is leaving a quiesce is not restarted",
        file: "supervisor/src/cpu/quiesce.rs",
        edit: ["{ Order::Start }", "{ Order::Restart }"],
        noticed_by: Check::Sweep("--workload quiesce --fate stopped --function interrupt::restart"),
    },
    Safeguard {
        name: "a partner is recalled after an error",
        file: "supervisor/src/dispatch/mod.rs",
        edit: ["Some(current) => recall(Some(current.id())),", "Some(_) => repair_queues(),"],
        noticed_by: Check::Test("partner::is_not_lost_with_the_restart_key"),
    },
    Safeguard {
        name: "no channel report comes during an adoption",
        file: "supervisor/src/cpu/monitor.rs",
        edit: ["SUPERVISOR - Mask::MACHINE_CHECK", "SUPERVISOR | Mask::MACHINE_CHECK"],
        noticed_by: Check::Test("fence::a_channel_report_during_an_adoption"),
    },
    Safeguard {
        name: "a victim that has gone back to work is detained again",
        file: "supervisor/src/cpu/capture.rs",
        edit: [
            "if !detain::take(victim.address()) {",
            "if !detain::take(victim.address()) && false {",
        ],
        noticed_by: Check::Test("fence::a_slow_fencer"),
    },
];

pub fn tests() -> Vec<Trial> {
    vec![
        test("safeguards::each_edit_applies", || {
            SAFEGUARDS.iter().try_for_each(|it| it.edited_source(project_root()).map(drop))
        }),
        test("safeguards::each_is_missed", each_is_missed).with_ignored_flag(true),
    ]
}

/// VS2MP_SAFEGUARDS may choose some, by parts of their names, with commas between.
fn each_is_missed() -> Result<()> {
    let copy = copy_of_project()?;
    let wanted = env::var("VS2MP_SAFEGUARDS").unwrap_or_default();
    let is_wanted = |it: &&Safeguard| wanted.split(',').any(|part| it.name.contains(part));
    ensure!(SAFEGUARDS.iter().any(|it| is_wanted(&it)), "no safeguard has '{wanted}' in its name");
    let mut unnoticed = Vec::new();
    for safeguard in SAFEGUARDS.iter().filter(is_wanted) {
        let file = copy.path().join("kernel").join(safeguard.file);
        let original = fs::read(&file)?;
        fs::write(&file, safeguard.edited_source(copy.path())?)?;
        match safeguard.noticed_by.complaint(copy.path())? {
            Some(complaint) => println!("{}: {complaint}", safeguard.name),
            None => unnoticed.push(safeguard.name),
        }
        fs::write(&file, original)?;
    }
    ensure!(unnoticed.is_empty(), "nothing has failed without these: {unnoticed:#?}");
    Ok(())
}

impl Safeguard {
    fn edited_source(&self, tree: &Path) -> Result<String> {
        let source = fs::read_to_string(tree.join("kernel").join(self.file))?;
        let [old, new] = self.edit;
        let count = source.matches(old).count();
        ensure!(count == 1, "{} has '{old}' {count} times", self.file);
        Ok(source.replace(old, new))
    }
}

impl Check {
    /// Builds `tree` and makes the check. Returns the first line of its complaint, if it has one.
    fn complaint(&self, tree: &Path) -> Result<Option<String>> {
        let arguments = match self {
            Self::Test(name) => format!("test -p vs2mp --test machine -- {name}"),
            Self::Sweep(options) => format!("run -p vs2mp -- sweep --timeout 5 --first {options}"),
        };
        let mut cargo = Command::new(tree.join("tools/host-cargo"));
        cargo.current_dir(tree).env("CARGO_TARGET_DIR", tree.join("target"));
        let Output { status, stdout, stderr } = cargo.args(arguments.split(' ')).output()?;
        if status.success() {
            return Ok(None);
        }
        let stdout = String::from_utf8_lossy(&stdout);
        let complaint = match self {
            Self::Test(_) => stdout.lines().skip_while(|line| !line.starts_with("---- ")).nth(1),
            Self::Sweep(_) => stdout.lines().find(|line| line.contains("): ")),
        };
        // Nothing has been found out if the kernel does not build, or the test has missed its place.
        let is_of_a_fault = complaint.is_some_and(|text| !text.contains("trials have come to"));
        ensure!(is_of_a_fault, "{stdout}{}", String::from_utf8_lossy(&stderr));
        Ok(complaint.map(str::to_owned))
    }
}
