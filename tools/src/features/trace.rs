//! `vs2mp trace`: runs a demo or a job with its fast paths recorded, and draws the result.

use crate::debugger::timeline::{Table, Timeline};
use crate::emulators::Config;
use crate::features::console::screen::Screen;
use crate::features::dump::Dumper;
use crate::features::submit::faults;
use crate::features::{Exit, submit};
use crate::formats::Program;
use crate::formats::folder::Folder;
use crate::formats::job::{JobOptions, ProgramFile, printable};
use crate::host::files;
use crate::machine::Machine;
use anyhow::{Result, bail, ensure};
use logic::message::{Id, ReturnCode};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

#[derive(clap::Args)]
pub struct Options {
    /// A demo's name, or a program to run as a job
    #[arg(value_name = "DEMO|FILE", default_value = "FAILOVER")]
    subject: PathBuf,

    /// Where to write the page
    #[arg(short, long, value_name = "FILE", default_value = "trace.html")]
    output: PathBuf,

    /// Also write Chrome trace JSON, for Perfetto
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Stop this CPU under the job. The record ends when it has been recovered from
    #[arg(long, value_name = "CPU", conflicts_with = "fail")]
    stop: Option<u16>,

    /// How long the job runs before that
    #[arg(long, value_name = "MS", default_value_t = 20, requires = "stop")]
    after: u16,

    #[command(flatten)]
    faults: faults::Options,

    #[command(flatten)]
    job: JobOptions,
}

impl Options {
    /// Whether the subject is a demo, rather than a job.
    pub fn is_demo(&self) -> bool {
        self.subject.to_string_lossy().bytes().all(|byte| byte.is_ascii_alphanumeric())
            && !self.subject.is_file()
    }

    pub fn check(&self, config: &Config) -> Result<()> {
        self.faults.check(config)?;
        ensure!(
            self.faults.fail.is_none() || !self.is_demo(),
            "--fail is for a job; ROLLBACK is the demo in which one is rolled back"
        );
        let Some(cpu) = self.stop else { return Ok(()) };
        ensure!(!self.is_demo(), "--stop is for a job; FAILOVER is the demo in which a CPU dies");
        ensure!(cpu < config.cpus, "there is no CPU {cpu} to stop");
        ensure!(config.cpus > 1, "--stop needs a second CPU, to carry on");
        Ok(())
    }
}

pub fn run(
    config: &Config,
    program: &Program,
    options: &Options,
    screen: &Screen,
    dumper: Dumper,
) -> Result<Exit> {
    let Options { subject, output, json, .. } = options;
    ensure!(Some(output) != json.as_ref(), "the page and the JSON need a file each");
    let marks = ["<title>vs2mp trace</title>", r#""format":"vs2mp-trace""#];
    for path in [output].into_iter().chain(json) {
        files::check_replaceable(path, "trace", &marks)?;
    }
    let name = subject.to_string_lossy();
    let is_demo = options.is_demo();
    let files = if is_demo { &[] } else { std::slice::from_ref(subject) };
    let submit::Prepared { mut decks, folder } = submit::prepare(&options.job, files)?;

    let config = &submit::machine_for(config, &decks);
    let shown = screen.clone();
    let mut machine = Machine::power_on(config, &program.image, move |event| match is_demo {
        true => shown.show(event),
        false => submit::show(event, shown.verbose),
    })?;
    machine.ipl(config.ipl_cpu)?;
    let (title, verdict) = match decks.pop() {
        Some(deck) => (
            format!("Job {name}"),
            dumper.watch(&mut machine, |machine| job(machine, deck, folder, options)),
        ),
        None => {
            let name = name.to_uppercase();
            let known = screen.quietly(|| machine.demos())?;
            if !known.contains(&name) {
                bail!(
                    "'{}' is neither a file nor a demo; the demos are {}",
                    subject.display(),
                    known.join(", ")
                );
            }
            let command = format!("DEMO {name}");
            let verdict = dumper.watch(&mut machine, |machine| demo(machine, &command));
            (command, verdict)
        }
    };

    // The page is written even after a failure, which is when it is most wanted.
    let table = machine.paused(program, |machine, _| {
        Table::read(program, |range| machine.absolute_storage(range))
    });
    let timeline = match table {
        Ok(table) if is_demo => Timeline::new(&table, &ProgramFile::default()),
        Ok(table) => Timeline::new(&table, &ProgramFile::read(subject)),
        Err(why) => return verdict.and(Err(why)),
    };
    let title = printable(title.as_bytes());
    files::write(output, &timeline.page(&title))?;
    if let Some(path) = json {
        files::write(path, &timeline.chrome_json(&title))?;
    }
    let lost = match timeline.overwritten {
        0 => String::new(),
        count => format!("; {count} earlier ones were overwritten"),
    };
    eprintln!("vs2mp: {} shows {} events{lost}", output.display(), timeline.events);
    verdict
}

fn demo(machine: &mut Machine, command: &str) -> Result<Exit> {
    machine.command("SET TRACE=ON")?;
    let code = machine.command(command)?.code;
    machine.command("SET TRACE=OFF")?;
    Ok(Exit::passed_if(code == ReturnCode::Ok))
}

fn job(
    machine: &mut Machine,
    deck: Vec<u8>,
    folder: Option<Arc<Folder>>,
    options: &Options,
) -> Result<Exit> {
    machine.command("SET TRACE=ON")?;
    let status = submit::run_decks(machine, &[deck], folder, options.faults.faults(), |machine| {
        let Some(cpu) = options.stop else { return Ok(()) };
        let moment = Instant::now() + Duration::from_millis(options.after.into());
        while let Some(rest) = moment.checked_duration_since(Instant::now()) {
            machine.poll(rest)?;
        }
        machine.controls().stop(cpu)?;
        machine.wait_for(Id::Recovered.as_str())?;
        // Recording ends here, so that the rest of the job does not overwrite the failure.
        machine.command("SET TRACE=OFF").map(drop)
    })?;
    machine.command("SET TRACE=OFF")?;
    Ok(Exit::Status(status))
}
