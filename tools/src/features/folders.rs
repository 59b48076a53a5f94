//! The launcher's end of the [link](upper_logic::link), for the folders that jobs are given.
//!
//! Each job asks for its folder's image piece by piece. When it has ended, it sends back the pieces
//! that may have changed. A piece has its offset, so one that comes twice does no harm.

use crate::emulators::LinkPipes;
use crate::formats::folder::{Folder, Image, Report};
use crate::host::print;
use anyhow::{Result, ensure};
use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;
use std::{process, thread};
use upper_logic::link::{FOLDER_PIECE, Header, Kind, Left};

/// One job's use of a folder.
pub struct Loan {
    folder: Arc<Folder>,
    /// The image as the job has left it. There is none if nothing has changed.
    after: Option<Image>,
    left: Left,
    has_ended: bool,
}

impl Loan {
    /// What the job has left in its store.
    pub fn image(&self) -> &Image {
        self.after.as_ref().unwrap_or(&self.folder.image)
    }

    /// Makes the changes of that `job` in the folder itself.
    pub fn save(&self, job: &str) -> Report {
        let is_untouched = self.after.is_none() && self.left != Left::Unreadable;
        if is_untouched {
            Report::default()
        } else {
            self.folder.save(job, self.image(), self.left)
        }
    }
}

#[derive(Default)]
struct Book {
    /// The folder for a job that has none yet. Its first piece can overtake the message that gives its number.
    offered: Option<Arc<Folder>>,
    loans: HashMap<u32, Loan>,
}

impl Book {
    fn loan(&mut self, job: u32) -> Option<&mut Loan> {
        if let Some(folder) = self.offered.clone() {
            self.loans.entry(job).or_insert(Loan {
                folder,
                after: None,
                left: Left::Whole,
                has_ended: false,
            });
        }
        self.loans.get_mut(&job)
    }
}

/// The folders of one machine's jobs.
#[derive(Clone, Default)]
pub struct Folders(Arc<(Mutex<Book>, Condvar)>);

fn number_of(job: &str) -> u32 {
    job.trim_start_matches('J').parse().unwrap_or(0)
}

impl Folders {
    /// Serves a link that carries nothing else.
    pub fn serve(LinkPipes { mut to_reader, mut from_punch }: LinkPipes) -> Self {
        let folders = Self::default();
        let served = folders.clone();
        let mut serve = move || {
            while let Some((header, bytes)) = from_punch.next_piece()? {
                if let Some((header, bytes)) = served.take_piece(header, bytes)? {
                    to_reader.send(header, &bytes);
                }
            }
            anyhow::Ok(())
        };
        thread::spawn(move || {
            if let Err(why) = serve() {
                eprintln!("vs2mp: {why:#}");
                process::exit(print::TROUBLE.into());
            }
        });
        folders
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        self.0.0.lock().expect("no holder panics")
    }

    /// Has the jobs that start from now on get this `folder`.
    pub fn offer(&self, folder: Option<Arc<Folder>>) {
        self.book().offered = folder;
    }

    /// Has `job` keep the folder that is on offer, whatever is offered later.
    pub fn lend_to(&self, job: &str) {
        self.book().loan(number_of(job));
    }

    /// Forgets all the jobs, as for a new IPL. Gives those that had not ended.
    pub fn abandon(&self) -> Vec<String> {
        let loans = std::mem::take(&mut self.book().loans);
        let unended = loans.into_iter().filter(|(_, loan)| !loan.has_ended);
        unended.map(|(number, _)| format!("J{number:07}")).collect()
    }

    /// Acts on a piece that the kernel has punched, if it concerns a folder. Gives any piece that answers it.
    pub fn take_piece(&self, header: Header, bytes: &[u8]) -> Result<Option<(Header, Vec<u8>)>> {
        let mut book = self.book();
        match (header.kind, book.loan(header.job)) {
            (Kind::FolderRequest, loan) => {
                let piece = loan.map_or(Vec::new(), |loan| {
                    let image = loan.folder.image.bytes();
                    let rest = image.get(header.offset as usize..).unwrap_or_default();
                    rest[..rest.len().min(FOLDER_PIECE)].to_vec()
                });
                return Ok(Some((
                    Header { kind: Kind::Folder, length: piece.len(), ..header },
                    piece,
                )));
            }
            (Kind::Folder, Some(Loan { folder, after, .. })) => {
                after.get_or_insert_with(|| folder.image.copy()).patch(header.offset, bytes)?;
            }
            // A piece that is missing stays so, whatever the kernel says after a restart of its task.
            (Kind::FolderEnd(left), Some(loan)) if loan.left != Left::Unreadable => {
                loan.left = left
            }
            (Kind::End, Some(loan)) => {
                loan.has_ended = true;
                self.0.1.notify_all();
            }
            _ => {}
        }
        Ok(None)
    }

    /// For a `job` whose end has been announced: what it has done with its folder, if it had one.
    /// The kernel has sent it all by then, so the `patience` is only for the launcher's own thread.
    pub fn collect(&self, job: &str, patience: Duration) -> Result<Option<Loan>> {
        let number = number_of(job);
        let is_due = |book: &mut Book| book.loan(number).is_some_and(|loan| !loan.has_ended);
        let waited = self.0.1.wait_timeout_while(self.book(), patience, is_due);
        let (mut book, wait) = waited.expect("no holder panics");
        ensure!(
            !wait.timed_out(),
            "the files of {job} have not come back, so its folder is unchanged"
        );
        Ok(book.loans.remove(&number))
    }
}
