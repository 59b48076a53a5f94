//! The demos that need several machines: PARTITION and COMPLEX.

use super::console::show;
use crate::emulators::Config;
use crate::features::Exit;
use crate::features::complex::{Complex, Listing, NAP, News, Panel, enter_private_network};
use crate::features::console::screen::Screen;
use crate::formats::job::JobOptions;
use crate::formats::{Fact, Image};
use crate::host::{Deadline, TemporaryFolder};
use anyhow::{Context, Result, anyhow};
use logic::name::Name;
use std::path::Path;
use std::time::Duration;
use upper_logic::job::Ending;

pub const DEMOS: [(&str, &str); 2] = [
    ("PARTITION", "one machine as two uniprocessors, which share no fate"),
    ("COMPLEX", "a global and two locals lose a system, and then the global"),
];

/// Longer than a system takes to be given up for dead.
const STALL: Duration = Duration::from_secs(5);

struct Demo<'a> {
    complex: Complex,
    screen: &'a Screen,
    listings: Vec<Listing>,
    has_failed: bool,
}

pub fn nap(name: &str, milliseconds: u32, text: &str) -> Result<Vec<u8>> {
    let arguments = vec![milliseconds.to_string(), text.into()];
    JobOptions { name: Name::parse(name), arguments, ..JobOptions::default() }.deck(NAP)
}

/// It must be called before this process has a second thread.
pub fn run(
    name: &str,
    is_off: bool,
    config: &Config,
    image: &Image,
    screen: &Screen,
) -> Result<Exit> {
    let text = match name {
        "PARTITION" => include_str!("../../../../examples/partition.toml"),
        _ => include_str!("../../../../examples/complex.toml"),
    };
    let panel = Panel::parse(text, Path::new(""))?;
    let folder = TemporaryFolder::new()?;
    screen.say(&panel);
    if panel.spool_jobs.is_some() {
        enter_private_network()?;
    }
    let complex = Complex::new(panel, config, image, folder.path())?;
    let mut demo = Demo { complex, screen, listings: Vec::new(), has_failed: false };
    demo.complex.start_all()?;
    let shown =
        if name == "PARTITION" { demo.partition(is_off) } else { demo.loose_coupling(is_off) };
    demo.attend().and(shown)?;
    screen.say(format_args!("DEMO {name} {}", if demo.has_failed { "FAILED" } else { "PASSED" }));
    Ok(Exit::passed_if(!demo.has_failed))
}

impl Demo<'_> {
    fn attend(&mut self) -> Result<()> {
        for news in self.complex.news()? {
            show(&self.complex, &news, self.screen);
            if let News::Delivered(listing) = news {
                self.listings.push(listing);
            }
        }
        Ok(())
    }

    fn say(&mut self, text: &str) -> Result<()> {
        self.attend().map(|()| self.screen.say(text))
    }

    fn check(&mut self, holds: bool, observed: String) -> Result<()> {
        self.has_failed |= !holds;
        self.say(&format!("{} {observed}", if holds { "ok" } else { "FAILED" }))
    }

    fn partition(&mut self, is_off: bool) -> Result<()> {
        self.say("Each side of the machine has been IPLed with its own copy of the kernel (modelled by an emulator for each).")?;
        let mut sizes = Vec::new();
        for place in 0..2 {
            let display = self.complex.machine(place)?.command("D M")?;
            let size = display.facts().find_map(|fact| match fact {
                Fact::StorageSize { installed, .. } => Some(installed),
                _ => None,
            });
            sizes.push(size.context("D M gave no size")?);
            let cpus = display.facts().filter(|&it| it == Fact::Cpu { is_online: true }).count();
            self.complex.news()?;
            self.check(
                cpus == 1,
                format!(
                    "{} finds {cpus} CPU, and {}K from address 0",
                    self.complex.name(place),
                    sizes[place]
                ),
            )?;
        }
        self.check(
            sizes[1] == 3 * sizes[0],
            format!("the storage is split 1:{}", sizes[1] / sizes[0]),
        )?;

        self.say("A production job runs on the large side. The small side is for testing, and its system crashes.")?;
        if is_off {
            self.say("OFF: the job runs on the side that is being tested, as it would with no partition.")?;
        }
        let home = usize::from(!is_off);
        let job = self
            .complex
            .machine(home)?
            .submit(&nap("PAYROLL", 1000, "all are paid")?)?
            .map_err(|why| anyhow!("{why}"))?;
        self.complex.kill(0);
        let ending = self
            .complex
            .machine(home)
            .and_then(|machine| machine.wait_for(&format!("{job} PAYROLL has ended")));
        match ending {
            Ok(message) => {
                let has_succeeded = matches!(
                    message.fact(),
                    Some(Fact::JobEnded { ending: Ending::Returned(0), .. })
                );
                self.check(has_succeeded, message.text)?;
            }
            Err(why) => self.check(false, why.to_string())?,
        }
        self.complex.start(0)?;
        let answer = self.complex.machine(1)?.command("VERIFY")?;
        let verified = answer.facts().any(|fact| fact == Fact::VerifyEnded { has_passed: true });
        self.check(verified, "the small side is IPLed again, and the large one is whole".into())
    }

    fn loose_coupling(&mut self, is_off: bool) -> Result<()> {
        const JOBS: usize = 12;
        if is_off {
            self.say("OFF: no system gives another up for dead.")?;
            for place in 0..3 {
                self.complex.machine(place)?.command("SET ACR=OFF")?;
            }
        }
        self.say("Twelve jobs enter at the global. It spools them on the shared disk, and sends each where there is room.")?;
        for n in 1..=JOBS {
            self.complex
                .submit(&nap("WORK", 1000, &format!("this is job {n}"))?)?
                .map_err(|why| anyhow!("{why}"))?;
        }
        self.complex.wait_until("SY2 to have a job", |complex| {
            Ok(complex.index()?.is_some_and(|index| {
                index.running_on(1).count() > 0 || index.in_use().count() == 0
            }))
        })?;
        self.say("The local SY2 loses its power in mid-job, and so does the global SY1.")?;
        self.complex.kill(0);
        self.complex.kill(1);

        let deadline = Deadline::new(STALL);
        self.complex.wait_until("a new global", |complex| {
            Ok(complex.global()?.is_some() || is_off && deadline.has_run_out())
        })?;
        let global = self.complex.global()?.map(|place| self.complex.name(place));
        self.check(
            global.is_some(),
            format!("the spool's global is now {}", global.as_deref().unwrap_or("dead")),
        )?;
        if global.is_some() {
            self.say("SY1 and SY2 are started again, and join as locals.")?;
            self.complex.start(0)?;
            self.complex.start(1)?;
            self.complex.wait_until("the jobs to be printed", Complex::is_idle)?;
            self.complex.machine(2)?.command("D SYSTEMS")?;
        }
        self.attend()?;
        let copies = |n| {
            self.listings
                .iter()
                .filter(|it| it.output == format!("this is job {n}\n").as_bytes())
                .count()
        };
        let once = (1..=JOBS).filter(|&n| copies(n) == 1).count();
        let rerun = self.listings.iter().filter(|it| it.was_run_again()).count();
        self.check(
            once == JOBS && self.listings.len() == JOBS,
            format!(
                "{once} of {JOBS} jobs were delivered exactly once; {rerun} had been run again"
            ),
        )
    }
}
