//! The rest of a complex, around one system whose machine somebody else runs: the sweep.

use super::printers::{Listing, Printers};
use super::spool::Spool;
use super::{cables, namespace};
use crate::emulators::Config;
use crate::emulators::hercules::Server;
use crate::formats::Image;
use crate::host::TemporaryFolder;
use crate::machine::Machine;
use anyhow::{Result, ensure};
use logic::name::Name;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;
use upper_logic::membership::Membership;

const SLOTS: usize = 4;
/// The places of the two systems in the complex.
const SWEPT: usize = 0;
const PEER: usize = 1;

pub struct Surroundings {
    peer: Option<Machine>,
    server: Server,
    spool: Spool,
    printers: Printers,
    /// Those that have been delivered.
    pub listings: Vec<Listing>,
    /// Whether the spool was empty at the last look.
    pub is_idle: bool,
    _folder: TemporaryFolder,
}

impl Surroundings {
    /// Makes a spool and its server, and changes `config` to that of the system. Its name is SWEPT.
    pub fn new(config: &mut Config) -> Result<Self> {
        ensure!(namespace::is_private(), "a complex needs a private network");
        let folder = TemporaryFolder::new()?;
        let spool = Spool::open(folder.path(), SLOTS)?;
        let server = namespace::with_private_tmp(|| Server::start(config, spool.file()?))?;
        server.lift_the_limit(); // a system that is being traced keeps the disk for a long time
        let mut printers = Printers::open(folder.path())?;
        config.printer = Some(printers.new_file(SWEPT)?);
        config.membership = Some(Membership { place: SWEPT, name: Name::new("SWEPT"), main: None });
        let listings = Vec::new();
        Ok(Self { peer: None, server, spool, printers, listings, is_idle: true, _folder: folder })
    }

    /// Starts a second system, called PEER, and cables it to `swept`.
    pub fn add_peer(&mut self, swept: &mut Machine, image: &Image) -> Result<()> {
        let config = Config {
            cpus: 1,
            printer: Some(self.printers.new_file(PEER)?),
            membership: Some(Membership { place: PEER, name: Name::new("PEER"), main: None }),
            ..swept.config().clone()
        };
        let mut peer = Machine::boot(&config, image)?;
        // Otherwise it would take over from a system that is only being traced.
        peer.command("SET ACR=OFF")?;

        // The ports of an earlier pair may not be free yet.
        static ADAPTERS_LAID: AtomicU16 = AtomicU16::new(0);
        let first = ADAPTERS_LAID.fetch_add(2, Relaxed);
        cables::lay_adapter(first, [(SWEPT, &mut *swept), (PEER, &mut peer)])?;
        cables::lay_adapter(first + 1, [(PEER, &mut peer), (SWEPT, swept)])?;
        self.peer = Some(peer);
        Ok(())
    }

    /// Looks at the peer, the spool and the printer again.
    pub fn look(&mut self) -> Result<()> {
        self.server.check()?;
        if let Some(peer) = &mut self.peer {
            while peer.poll(Duration::ZERO)?.is_some() {}
            peer.check_running()?;
        }
        self.is_idle = self.spool.index()?.in_use().count() == 0;
        self.printers.collect_listings(|_| true, |listing| self.listings.push(listing))
    }
}
