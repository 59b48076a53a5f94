//! What surrounds a complex of just one system, whose machine somebody else runs: the sweep.

use super::namespace;
use super::printers::{Listing, Printers};
use super::spool::Spool;
use crate::emulators::hercules::Server;
use crate::emulators::{Config, Membership};
use crate::host::TemporaryFolder;
use anyhow::{Result, ensure};

const SLOTS: usize = 4;

pub struct Lone {
    server: Server,
    spool: Spool,
    printers: Printers,
    /// Those that have been delivered.
    pub listings: Vec<Listing>,
    /// Whether the spool was empty at the last look.
    pub is_idle: bool,
    _folder: TemporaryFolder,
}

impl Lone {
    /// Makes a spool and its server, and changes `config` to that of the system. Its name is LONE.
    pub fn new(config: &mut Config) -> Result<Self> {
        ensure!(namespace::is_private(), "a complex needs a private network");
        let folder = TemporaryFolder::new()?;
        let spool = Spool::open(folder.path(), SLOTS)?;
        let server = namespace::with_private_tmp(|| Server::start(config, spool.file()?))?;
        server.lift_the_limit(); // no other system wants the disk
        let mut printers = Printers::open(folder.path())?;
        config.printer = Some(printers.new_file(0)?);
        config.membership = Some(Membership { place: 0, name: "LONE".into() });
        Ok(Self { server, spool, printers, listings: Vec::new(), is_idle: true, _folder: folder })
    }

    /// Looks at the spool and the printer again.
    pub fn look(&mut self) -> Result<()> {
        self.server.check()?;
        self.is_idle = self.spool.index()?.in_use().count() == 0;
        self.printers.collect_listings(|_| true, |listing| self.listings.push(listing))
    }
}
