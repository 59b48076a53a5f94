//! The on-target tests, which are the "demos" of a kernel built for testing.

use crate::support::{CPU_COUNTS, built, config, skippable_test, test, with_machine};
use anyhow::{Result, bail, ensure};
use libtest_mimic::{Completion, Trial};
use logic::message::{Id, ReturnCode};
use std::fs;
use vs2mp::{Config, Image, Machine};

pub fn tests() -> Vec<Trial> {
    let (image, names) = match build_and_list() {
        Ok(found) => found,
        Err(error) => return vec![test("checks::list", || Err(error))],
    };
    let mut tests = Vec::new();
    for name in names {
        for cpus in CPU_COUNTS {
            let name = name.clone();
            let image = image.clone();
            let title = format!("checks::{}::cpus_{cpus}", name.to_lowercase());
            tests.push(skippable_test(title, move || {
                // To run out of address spaces, it needs more tasks than a small machine has.
                let storage = if name == "LIMITS" { 64 } else { config(cpus).storage };
                with_machine(&Config { storage, ..config(cpus) }, &image, |machine| {
                    check(machine, &name)
                })
            }));
        }
    }
    tests
}

pub fn image() -> Result<Image> {
    Image::from_elf(&fs::read(built("checks")?)?)
}

fn build_and_list() -> Result<(Image, Vec<String>)> {
    let image = image()?;
    let names = with_machine(&config(1), &image, Machine::demos)?;
    ensure!(!names.is_empty(), "the checks kernel lists no checks");
    Ok((image, names))
}

fn check(machine: &mut Machine, name: &str) -> Result<Completion> {
    let answer = machine.command(&format!("DEMO {name}"))?;
    let result = answer.texts(Id::DemoResult).last().unwrap_or_default();
    match (answer.code, result.split_once(" SKIPPED: ")) {
        (ReturnCode::Ok, None) if result == format!("DEMO {name} PASSED") => {
            Ok(Completion::Completed)
        }
        (ReturnCode::Refused, Some((_, why))) => Ok(Completion::ignored_with(why)),
        (code, _) => bail!("the check ended {code:?}: {result}"),
    }
}
