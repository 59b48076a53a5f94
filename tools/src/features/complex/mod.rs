//! Several systems at once: a partitioned machine, or a loosely-coupled complex.
//!
//! The host is only the machine room. It lays cables, feeds the global's card reader
//! and collects what it prints. The kernels do the scheduling.

mod bench;
mod cables;
pub mod command;
pub mod console;
pub mod demos;
mod namespace;
pub mod panel;
mod printers;
mod spool;
pub(crate) mod surroundings;

pub use namespace::enter_private_network;
pub(crate) use namespace::is_private;
pub use panel::Panel;
pub use printers::Listing;

use crate::emulators::hercules::Server;
use crate::emulators::{Config, Event};
use crate::formats::{Image, Message};
use crate::machine::Machine;
use anyhow::{Context, Result, bail, ensure};
use logic::message::Id;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use printers::Printers;
use spool::Spool;
use std::collections::{BTreeSet, VecDeque};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;
use upper_logic::membership::Membership;
use upper_logic::spool::Index;

pub enum News {
    /// From the system in that place.
    Said(usize, Event),
    /// That system has ended by itself, for this reason.
    Lost(usize, String),
    Delivered(Listing),
    /// That system's emulator has no room for more adapters, so a peer has been left without any to it.
    OutOfAdapters(usize),
}

impl News {
    fn accepts_a_job(&self) -> bool {
        matches!(self, Self::Said(_, Event::Message(message)) if message.id == Id::Spooled)
    }
}

#[derive(Default)]
struct System {
    machine: Option<Machine>,
    is_frozen: bool,
    /// The systems to which its adapters are cabled.
    cabled: BTreeSet<usize>,
    /// On 3.13: how many ends of adapters it has been given, the retired ones included.
    adapter_ends: usize,
    /// The operator has been told that it can be given no more.
    is_out_of_adapters: bool,
}

/// What the systems of a complex share.
struct Coupling {
    spool: Spool,
    printers: Printers,
    server: Server,
    /// How many adapters have been laid. Each has ports of its own.
    adapters: u16,
}

/// Dropping it ends every emulator.
pub struct Complex {
    pub panel: Panel,
    config: Config,
    image: Image,
    systems: Vec<System>,
    coupling: Option<Coupling>,
    /// Every machine sends its events here as they are read.
    sender: Sender<News>,
    receiver: Receiver<News>,
    /// What [`Complex::news`] has yet to give.
    news: VecDeque<News>,
}

impl Complex {
    /// Starts no system yet. A complex keeps its spool and its output in `folder`,
    /// and must be in a private network.
    pub fn new(panel: Panel, config: &Config, image: &Image, folder: &Path) -> Result<Self> {
        let couple = |slots| {
            ensure!(namespace::is_private(), "a complex needs a private network");
            let spool = Spool::open(folder, slots)?;
            let server = namespace::with_private_tmp(|| Server::start(config, spool.file()?))?;
            anyhow::Ok(Coupling { printers: Printers::open(folder)?, spool, server, adapters: 0 })
        };
        let (sender, receiver) = mpsc::channel();
        Ok(Self {
            coupling: panel.spool_jobs.map(couple).transpose()?,
            systems: panel.systems.iter().map(|_| System::default()).collect(),
            panel,
            config: config.clone(),
            image: image.clone(),
            sender,
            receiver,
            news: VecDeque::new(),
        })
    }

    /// In a new spool the first system to join is the global, so that one goes first.
    pub fn start_all(&mut self) -> Result<()> {
        let mut places: Vec<_> = (0..self.systems.len()).collect();
        places.sort_by_key(|&place| !self.panel.systems[place].is_global);
        for place in places {
            self.start(place)?;
        }
        Ok(())
    }

    /// Changes the timeout, of the complex and of each system, for the waits that start from now on.
    pub fn set_timeout(&mut self, seconds: u32) {
        self.config.timeout = seconds;
        for machine in self.systems.iter_mut().filter_map(|system| system.machine.as_mut()) {
            machine.set_timeout(seconds);
        }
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
        let name = self.name(place);
        let mut config = self.panel.config(place, &self.config);
        ensure!(self.systems[place].machine.is_none(), "{name} is running already");
        // The spool counts how often each system has joined.
        let life =
            |complex: &Self| anyhow::Ok(complex.index()?.map(|index| index.members[place].life));
        let earlier_life = life(self)?;
        if let Some(coupling) = &mut self.coupling {
            config.printer = Some(coupling.printers.new_file(place)?);
            let panel::System { name, main, .. } = self.panel.systems[place];
            config.membership = Some(Membership { place, name, main });
        }
        let sender = self.sender.clone();
        let observer = move |event: &Event| _ = sender.send(News::Said(place, event.clone()));
        let boot = Machine::power_on(&config, &self.image, observer)
            .and_then(|mut machine| machine.ipl(0).map(|()| machine));
        self.systems[place].machine = Some(boot.with_context(|| format!("{name} did not start"))?);
        self.cable_new_system(place)?;
        self.wait_until(&format!("{name} to join"), |complex| {
            Ok(earlier_life.is_none() || life(complex)? != earlier_life)
        })
    }

    /// As if its power had failed.
    pub fn kill(&mut self, place: usize) {
        self.systems[place] = System::default();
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
        let can_be_global =
            |place: usize| self.is_running(place) && self.panel.systems[place].main.is_none();
        ensure!(
            (0..self.systems.len()).any(can_be_global),
            "only mains are running, and a main never becomes the global"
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
            let from = self.news.len();
            let mut refusal = None;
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
                _ if now.last_number != before.last_number => {
                    self.sync_spool()?;
                    return Ok(Ok(now.last_number));
                }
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
        let deadline = self.config.deadline();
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

    fn sync_spool(&mut self) -> Result<()> {
        self.coupling.as_mut().map_or(Ok(()), |coupling| coupling.spool.sync())
    }

    /// Reads what every system has said and printed, and switches off any that has failed.
    fn take_in(&mut self) -> Result<()> {
        for place in 0..self.systems.len() {
            let drain = |machine: &mut Machine| {
                while machine.poll(Duration::ZERO)?.is_some() {}
                anyhow::Ok(machine.check_running()?)
            };
            if let Some(Err(why)) = self.systems[place].machine.as_mut().map(drain) {
                self.kill(place);
                let _ = self.sender.send(News::Lost(place, format!("{why:#}")));
            }
        }
        let news: Vec<_> = self.receiver.try_iter().collect();
        // Nobody is told that a job is accepted until it is on the host's disk.
        if news.iter().any(News::accepts_a_job) {
            self.sync_spool()?;
        }
        self.news.extend(news);
        if let Some(Coupling { printers, server, .. }) = &mut self.coupling {
            server.check()?;
            let is_on = |place: usize| self.systems[place].machine.is_some();
            printers
                .collect_listings(is_on, |listing| self.news.push_back(News::Delivered(listing)))?;
        }
        Ok(())
    }
}

impl Drop for Complex {
    /// Removes the printers' files, or a later launcher might deliver their listings again.
    fn drop(&mut self) {
        self.systems.clear();
        if let Some(coupling) = &mut self.coupling {
            let _ = coupling.printers.collect_listings(|_| false, drop);
        }
    }
}
