//! Several systems at once: a partitioned machine, or a loosely-coupled complex.
//!
//! The host is only the machine room. It lays cables, feeds the global's card reader
//! and tears off its printer's paper. The kernels do the scheduling.

mod bench;
pub mod command;
pub mod console;
pub mod demos;
mod namespace;
pub mod panel;
mod paper;
mod spool;

pub use crate::host::Deadline as Patience;
pub use namespace::enter_private_network;
pub use panel::Panel;
pub use paper::Listing;

use crate::emulators::hercules::shared::{self, Server};
use crate::emulators::{Config, Event, Membership};
use crate::formats::{Image, Message};
use crate::host::Deadline;
use crate::machine::Machine;
use anyhow::{Context, Result, bail, ensure};
use logic::message::Id;
use logic::spool::{Index, MAX_SYSTEMS};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use paper::Papers;
use spool::Spool;
use std::collections::{BTreeSet, VecDeque};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

/// A job that sleeps for so many milliseconds, and then says the rest of its arguments.
pub const NAP: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/nap.elf"));

pub enum News {
    /// From the system in that place.
    Said(usize, Event),
    /// That system has ended by itself, for this reason.
    Lost(usize, String),
    Delivered(Listing),
}

#[derive(Default)]
struct System {
    machine: Option<Machine>,
    is_frozen: bool,
    /// The systems to which its adapters are cabled.
    cabled: BTreeSet<usize>,
}

/// What the systems of a complex share.
struct Coupling {
    spool: Spool,
    papers: Papers,
    server: Server,
    /// How many adapters have been laid. Each has ports of its own.
    adapters: u16,
    /// Whether they connect again by themselves, when a system comes back.
    adapters_last: bool,
}

/// Dropping it ends every emulator.
pub struct Complex {
    pub panel: Panel,
    config: Config,
    image: Image,
    systems: Vec<System>,
    coupling: Option<Coupling>,
    heard: (Sender<News>, Receiver<News>),
    news: VecDeque<News>,
}

/// The device numbers of the adapter from one system to another, at each of the two.
fn adapter_numbers(from: usize, to: usize) -> [u16; 2] {
    [0xE00 + to, 0xE00 + MAX_SYSTEMS + from].map(|number| number as u16)
}

impl Complex {
    /// Starts no system yet. A complex keeps its spool and its output in `folder`,
    /// and must be in a private network.
    pub fn new(panel: Panel, config: &Config, image: &Image, folder: &Path) -> Result<Self> {
        let couple = |slots| {
            ensure!(namespace::is_private(), "a complex needs a private network");
            let spool = Spool::open(folder, slots)?;
            let server = namespace::with_private_tmp(|| Server::start(config, spool.file()?))?;
            anyhow::Ok(Coupling {
                papers: Papers::open(folder)?,
                spool,
                server,
                adapters: 0,
                adapters_last: false,
            })
        };
        Ok(Self {
            coupling: panel.spool_jobs.map(couple).transpose()?,
            systems: panel.systems.iter().map(|_| System::default()).collect(),
            panel,
            config: config.clone(),
            image: image.clone(),
            heard: mpsc::channel(),
            news: VecDeque::new(),
        })
    }

    /// In a new spool the first system to join is the global, so that one goes first.
    pub fn start_all(&mut self) -> Result<()> {
        let mut places: Vec<_> = (0..self.systems.len()).collect();
        places.sort_by_key(|&place| !self.panel.systems[place].is_global);
        places.into_iter().try_for_each(|place| self.start(place))
    }

    pub fn name(&self, place: usize) -> String {
        self.panel.systems[place].name.to_string()
    }

    pub fn is_on(&self, place: usize) -> bool {
        self.systems[place].machine.is_some()
    }

    pub fn is_running(&self, place: usize) -> bool {
        self.is_on(place) && !self.systems[place].is_frozen
    }

    pub fn machine(&mut self, place: usize) -> Result<&mut Machine> {
        let name = self.name(place);
        ensure!(!self.systems[place].is_frozen, "{name} is frozen");
        self.systems[place].machine.as_mut().with_context(|| format!("{name} is not running"))
    }

    /// Powers a system on and IPLs it. In a complex, waits until it has joined.
    pub fn start(&mut self, place: usize) -> Result<()> {
        let (name, mut config) = (self.name(place), self.panel.config(place, &self.config));
        ensure!(self.systems[place].machine.is_none(), "{name} is running already");
        let life =
            |complex: &Self| anyhow::Ok(complex.index()?.map(|index| index.members[place].life));
        let earlier_life = life(self)?;
        if let Some(coupling) = &mut self.coupling {
            config.printer = Some(coupling.papers.new_roll(place)?);
            config.membership = Some(Membership { place, name: name.clone() });
        }
        let heard = self.heard.0.clone();
        let observer = move |event: &Event| _ = heard.send(News::Said(place, event.clone()));
        let boot = Machine::power_on(&config, &self.image, observer)
            .and_then(|mut machine| machine.ipl(0).map(|()| machine));
        self.systems[place].machine = Some(boot.with_context(|| format!("{name} did not start"))?);
        self.lay_cables(place)?;
        self.wait_until(&format!("{name} to join"), |complex| {
            Ok(earlier_life.is_none() || life(complex)? != earlier_life)
        })
    }

    fn lay_cables(&mut self, place: usize) -> Result<()> {
        if self.coupling.is_none() {
            return Ok(());
        }
        let adapters_last = self.machine(place)?.is_hyperion()?;
        self.coupling.iter_mut().for_each(|coupling| coupling.adapters_last = adapters_last);
        for peer in (0..self.systems.len()).filter(|&peer| peer != place) {
            let can_be_laid = adapters_last || self.is_running(peer);
            if !can_be_laid || !self.systems[place].cabled.insert(peer) {
                continue;
            }
            if adapters_last {
                self.attach_own_ends(place, peer)?;
            } else {
                self.lay_new_adapters(place, peer)?;
            }
        }
        Ok(())
    }

    /// Hyperion can die if it is given an adapter while another is finding its peer again.
    /// So a system gets its ends as it starts, on ports that never change.
    fn attach_own_ends(&mut self, place: usize, peer: usize) -> Result<()> {
        for (end, (from, to)) in [(place, peer), (peer, place)].into_iter().enumerate() {
            let n = (MAX_SYSTEMS * from + to) as u16;
            let commands = shared::attach_adapter(n, adapter_numbers(from, to));
            self.machine(place)?.hercules(&commands[end])?;
        }
        Ok(())
    }

    fn lay_new_adapters(&mut self, place: usize, peer: usize) -> Result<()> {
        self.systems[peer].cabled.insert(place);
        for (from, to) in [(place, peer), (peer, place)] {
            let coupling = self.coupling.as_mut().expect("only coupled systems have adapters");
            coupling.adapters += 1;
            let ends = shared::adapter(coupling.adapters, adapter_numbers(from, to))?;
            // Both ends must listen before either kernel can see its own.
            for step in 0..ends[0].len() {
                for (system, commands) in [from, to].into_iter().zip(&ends) {
                    self.machine(system)?.hercules(&commands[step])?;
                }
            }
        }
        Ok(())
    }

    /// As if its power had failed.
    pub fn kill(&mut self, place: usize) {
        self.systems[place] = System::default();
        if !self.coupling.as_ref().is_some_and(|coupling| coupling.adapters_last) {
            self.systems.iter_mut().for_each(|system| _ = system.cabled.remove(&place));
        }
    }

    /// Stops or resumes its whole emulator, whose timers and channels then stand still.
    pub fn freeze(&mut self, place: usize, is_frozen: bool) -> Result<()> {
        let machine = self.systems[place]
            .machine
            .as_ref()
            .with_context(|| format!("{} is not running", self.name(place)))?;
        kill(
            Pid::from_raw(machine.pid().try_into()?),
            if is_frozen { Signal::SIGSTOP } else { Signal::SIGCONT },
        )?;
        self.systems[place].is_frozen = is_frozen;
        if is_frozen { Ok(()) } else { self.lay_cables(place) }
    }

    /// The spool's index as it is on the disk; `None` if the systems are not coupled.
    pub fn index(&self) -> Result<Option<Box<Index>>> {
        self.coupling.as_ref().map(|coupling| coupling.spool.index()).transpose()
    }

    /// The system that the spool says is the global, if it is running.
    pub fn global(&self) -> Result<Option<usize>> {
        Ok(self
            .index()?
            .and_then(|index| index.global())
            .filter(|&it| it < self.systems.len() && self.is_running(it)))
    }

    pub fn await_global(&mut self) -> Result<usize> {
        ensure!(
            (0..self.systems.len()).any(|place| self.is_running(place)),
            "no system is running"
        );
        let mut global = None;
        self.wait_until("a global", |complex| {
            global = complex.global()?;
            Ok(global.is_some())
        })?;
        global.context("it has just been seen")
    }

    /// Has the global read a deck. Gives the job's number, or the message that refuses it.
    /// If the global is lost meanwhile, the spool shows whether the deck got there.
    pub fn submit(&mut self, deck: &[u8]) -> Result<Result<u32, Message>> {
        loop {
            let global = self.await_global()?;
            let before = self.index()?.context("the systems are not coupled")?;
            self.take_in()?;
            let (from, mut refusal) = (self.news.len(), None);
            if self.machine(global).and_then(|machine| machine.load_reader(deck)).is_err()
                && self.is_running(global)
            {
                self.take_in()?;
                ensure!(!self.is_running(global), "{} does not take the deck", self.name(global));
            }
            let mut now = before.clone();
            self.wait_until("the deck to be read", |complex| {
                refusal = complex.news.range(from..).find_map(|news| match news {
                    News::Said(place, Event::Message(it))
                        if *place == global && it.id == Id::DeckRefused =>
                    {
                        Some(it.clone())
                    }
                    _ => None,
                });
                now = complex.index()?.context("the systems are not coupled")?;
                Ok(refusal.is_some()
                    || (now.epoch, now.last_number) != (before.epoch, before.last_number))
            })?;
            match refusal {
                _ if now.last_number != before.last_number => return Ok(Ok(now.last_number)),
                Some(message) if now.epoch == before.epoch => return Ok(Err(message)),
                _ => {}
            }
        }
    }

    /// Whether every job in the spool has been printed, and its listing delivered.
    pub fn is_idle(&mut self) -> Result<bool> {
        let is_empty = self.index()?.is_none_or(|index| index.in_use().count() == 0);
        self.take_in().map(|()| is_empty)
    }

    /// Waits for at most the configuration's timeout.
    pub fn wait_until(
        &mut self,
        awaited: &str,
        mut holds: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let deadline = Deadline::new(self.config.patience());
        loop {
            self.take_in()?;
            if holds(self)? {
                return Ok(());
            } else if deadline.has_run_out() {
                bail!("waited {} s for {awaited}", self.config.timeout);
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// All that has happened since the last call.
    pub fn news(&mut self) -> Result<Vec<News>> {
        self.take_in().map(|()| self.news.drain(..).collect())
    }

    fn take_in(&mut self) -> Result<()> {
        for place in 0..self.systems.len() {
            let drain = |machine: &mut Machine| {
                while machine.poll(Duration::ZERO)?.is_some() {}
                anyhow::Ok(machine.check_running()?)
            };
            if let Some(Err(why)) = self.systems[place].machine.as_mut().map(drain) {
                self.kill(place);
                let _ = self.heard.0.send(News::Lost(place, format!("{why:#}")));
            }
        }
        self.news.extend(self.heard.1.try_iter());
        if let Some(Coupling { papers, server, .. }) = &mut self.coupling {
            server.check()?;
            let is_loaded = |place: usize| self.systems[place].machine.is_some();
            papers.tear_off(is_loaded, |listing| self.news.push_back(News::Delivered(listing)))?;
        }
        Ok(())
    }
}

impl Drop for Complex {
    /// Paper that was left would be delivered again, if its listings had been moved away meanwhile.
    fn drop(&mut self) {
        self.systems.clear();
        if let Some(coupling) = &mut self.coupling {
            let _ = coupling.papers.tear_off(|_| false, drop);
        }
    }
}
