//! `vs2mp complex --bench`: how fast one, two and three systems empty a full spool.

use super::demos::nap;
use crate::emulators::Config;
use crate::features::Exit;
use crate::features::complex::{Complex, Panel, enter_private_network};
use crate::formats::Image;
use crate::host::TemporaryFolder;
use anyhow::{Result, anyhow};
use std::path::Path;
use std::time::Instant;
use upper_logic::spool::MAX_SLOTS;

const SYSTEMS: usize = 3;
const ROUNDS: usize = 3;

pub fn run(config: &Config, image: &Image) -> Result<Exit> {
    enter_private_network()?;
    let system = |n| {
        let role = if n == 0 { "global" } else { "local" };
        format!(
            "[[system]]\nname = 'SY{n}'\nmode = 'UP'\nrole = '{role}'\ncpus = [{n}]\nstorage = [{n}]\n"
        )
    };
    let text = format!(
        "cpus = {SYSTEMS}\nstorage_units = {SYSTEMS}\nunit_megabytes = 16\n{}",
        (0..SYSTEMS).map(system).collect::<String>()
    );
    let folder = TemporaryFolder::new()?;
    let mut complex =
        Complex::new(Panel::parse(&text, Path::new(""))?, config, image, folder.path())?;
    println!(
        "Jobs per second, from a spool of {MAX_SLOTS} until all are printed: medians of {ROUNDS}, and their ratios.\n"
    );
    println!("{:10}{:>22}{:>22}", "systems", "jobs that do nothing", "jobs that wait 100 ms");
    let mut alone = None;
    for count in 1..=SYSTEMS {
        complex.start(count - 1)?;
        let mut rate = |milliseconds| {
            let rates = (0..ROUNDS).map(|_| empty_the_spool(&mut complex, count, milliseconds));
            let mut rates = rates.collect::<Result<Vec<_>>>()?;
            rates.sort_by(f64::total_cmp);
            anyhow::Ok(rates[ROUNDS / 2])
        };
        let rates = [rate(0)?, rate(100)?];
        let alone = *alone.get_or_insert(rates);
        let cells = [0, 1]
            .map(|n| format!("{:>22}", format!("{:.1} ({:.2}x)", rates[n], rates[n] / alone[n])));
        println!("{count:<10}{}", cells.concat());
    }
    Ok(Exit::Passed)
}

fn empty_the_spool(complex: &mut Complex, systems: usize, milliseconds: u32) -> Result<f64> {
    let drain = |complex: &mut Complex, how: &str| {
        let global = complex.await_global()?;
        for n in 0..systems {
            complex.machine(global)?.command(&format!("DRAIN SY{n}{how}"))?;
        }
        anyhow::Ok(())
    };
    drain(complex, "")?;
    for _ in 0..MAX_SLOTS {
        complex.submit(&nap("NAP", milliseconds, "done")?)?.map_err(|why| anyhow!("{why}"))?;
    }
    let start = Instant::now();
    drain(complex, ",OFF")?;
    complex.wait_until("the jobs to be printed", Complex::is_idle)?;
    complex.news()?;
    Ok(MAX_SLOTS as f64 / start.elapsed().as_secs_f64())
}
