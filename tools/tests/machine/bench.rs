//! That the benchmarks run, and that the policies are what they say. No test here times anything.

use crate::formats;
use crate::support::{Outcome, config, expect, launcher, machine_test, test, verify};
use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use logic::message::ReturnCode;
use logic::policy::Policy;
use logic::wait::WaitCode;
use std::fs;
use vs2mp::{Config, Failure, Image, Machine};

pub fn tests() -> Vec<Trial> {
    let mut tests = vec![
        test("bench::measures_all_but_linux", measures),
        test("bench::refuses_bad_files", refuses_bad_files),
        test("bench::compare", || {
            let outcome = Outcome::of(launcher(&["compare", "--quick"]))?;
            outcome.is(0, &["Model 65 MP (modelled)", "█", "OS/VS2", "dies", "(wait 052): 1"])?;
            outcome.is(0, &["dies", "OS/VS2", "recovers: 1"])?;
            Outcome::of(launcher(&["compare", "--cpus", "1"]))?.is(3, &["nothing to compare"])
        }),
        test("policy::an_unknown_load_parameter_is_named", || {
            let mut machine = Machine::power_on(&config(1), &Image::shipped(), |_| ())?;
            machine.hercules("loadparm M66")?;
            machine.ipl(0)?;
            machine.wait_for("VMP006E LOADPARM M66").map(drop)
        }),
        machine_test(
            "policy::m65_spins_for_ever_on_a_dead_holder",
            Config { policy: Policy::Model65, ..config(2) },
            |machine| {
                let error = machine.command("DEMO FAILOVER").err();
                let failure = error.as_ref().and_then(|error| error.downcast_ref());
                ensure!(failure == Some(&Failure::Wait(WaitCode::EndlessSpin)), "{error:?}");
                Ok(())
            },
        ),
    ];
    for policy in [Policy::Model65, Policy::Model67] {
        let name = format!("policy::{}_runs_the_system", policy.name());
        tests.push(machine_test(name, Config { policy, ..config(3) }, move |machine| {
            machine.wait_for(&format!("the locks are those of {policy}"))?;
            machine.wait_for("a program has set it")?;
            for command in ["S LEDGER", "V CPU(1),OFFLINE", "V CPU(1),ONLINE", "DEMO SPACES"] {
                expect(machine, command, ReturnCode::Ok, "")?;
            }
            expect(machine, "D LOCKS", ReturnCode::Ok, "(modelled)")?;
            verify(machine)
        }));
    }
    tests
}

fn measures() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut bench = launcher(&["bench", "--quick", "--json", "bench.json"]);
    bench.current_dir(&folder);
    Outcome::of(bench)?
        .is(0, &["null service call", "setlock_vs_spin", "Linux was not measured"])?;
    let json: serde_json::Value =
        serde_json::from_slice(&fs::read(folder.path().join("bench.json"))?)?;
    for key in
        ["setlock_vs_spin", "scaling_vs_floor", "dispatch_scaling_vs_floor", "dispatch_1000_vs_10"]
    {
        ensure!(json["ratios"][key].as_f64() > Some(0.0), "{key} is {}", json["ratios"][key]);
    }
    for key in ["svc", "switch", "wake", "vary", "boot"] {
        ensure!(json["ratios"].get(format!("{key}_vs_linux")).is_some_and(|ratio| ratio.is_null()));
        for who in ["vs2mp", "floor"] {
            let median = &json["figures"][format!("{who}.{key}")]["median"];
            ensure!(median.as_f64() > Some(0.0), "{who}.{key} is {median}");
        }
    }
    for key in ["svc_vs_floor", "at_once_vs_in_turn", "rollback_compute", "rollback_storage"] {
        ensure!(json["ratios"][key].as_f64() > Some(0.0), "{key} is {}", json["ratios"][key]);
    }
    // It is a difference, so on a busy host it may have either sign.
    ensure!(json["ratios"]["rollback_ms"].is_f64(), "the ratios are {}", json["ratios"]);
    // This one is a count of instructions, so it does not depend on the host.
    let growth = json["ratios"]["disabled_limits_vs_tenth"].as_f64();
    ensure!(
        growth.is_some_and(|it| it < 1.5),
        "a job's limits make the CPU disabled {growth:?} times as long"
    );
    let profile = json["profiles"].to_string();
    ensure!(profile.contains("supervisor::dispatch"), "the profiles are {profile}");
    formats::check_bench(&json)
}

fn refuses_bad_files() -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("mine"), "precious")?;
    for (arguments, why) in [
        ("bench --json mine", "is not from vs2mp bench"),
        ("bench --json no/such", "there is no folder"),
        ("bench --linux none", "cannot read none"),
        ("bench --linux mine", "not Linux for s390x"),
    ] {
        let mut bench = launcher(&arguments.split(' ').collect::<Vec<_>>());
        bench.current_dir(&folder);
        Outcome::of(bench)?.is(3, &[why])?;
    }
    ensure!(fs::read(folder.path().join("mine"))? == b"precious");
    Ok(())
}
