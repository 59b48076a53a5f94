//! The launcher's end of the [link](upper_logic::link), which carries the streams of Linux programs.
//!
//! One thread takes the pieces from the punch, and passes their bytes on. Another answers requests for
//! input, which a third reads. Each waits for as long as the launcher's own streams make it, and the job then waits too.

use super::output::{self, Output};
use crate::debugger::job::{Orders, Piece};
use crate::emulators::{FromPunch, LinkPipes, ToReader};
use crate::features::folders::Folders;
use crate::host::print;
use anyhow::{Context, Result, ensure};
use std::collections::{HashMap, VecDeque};
use std::io::Read;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, Mutex};
use std::{process, thread};
use upper_logic::link::{Header, Kind, MOST_BYTES, Stream};

/// The streams of one job.
pub struct Streams {
    output: Mutex<Output>,
    has_ended: AtomicBool,
}

impl Streams {
    /// Whether the job has ended, and has sent all its output.
    pub fn has_ended(&self) -> bool {
        self.has_ended.load(SeqCst)
    }

    /// Shows all that is left of its output.
    pub fn finish(&self) -> Result<()> {
        self.output.lock().expect("no writer panics").finish()
    }
}

#[derive(Default)]
struct Shared {
    jobs: Mutex<HashMap<u32, Arc<Streams>>>,
    has_new_job: Condvar,
    folders: Folders,
    /// How many pieces have been begun and how many are done with. A request is done once it is answered.
    begun: AtomicU64,
    done: AtomicU64,
}

pub struct Link {
    shared: Arc<Shared>,
    pub orders: Orders,
    /// How many pieces had been done with at the last look.
    seen: u64,
}

/// How far one job has got.
#[derive(Default)]
struct Position {
    /// How many bytes of each stream have been passed on. For input, one more than the offset of
    /// the last request.
    offsets: [u64; 3],
}

/// What the thread that answers requests is told.
enum News {
    Request(Header),
    /// This is to be sent: a piece of a folder, or an order.
    Piece(Piece),
    /// The job with this number has ended.
    End(u32),
    /// These bytes have come from standard input. None is its end.
    Input(Vec<u8>),
}

impl Link {
    /// `input` is the jobs' standard input.
    pub fn start(
        LinkPipes { to_reader, from_punch }: LinkPipes,
        mut input: Box<dyn Read + Send>,
    ) -> Self {
        let shared = Arc::<Shared>::default();
        let (tell, news) = mpsc::channel();
        let (want_input, wants) = mpsc::channel();
        let (for_punch, for_reader, tell_of_input) = (shared.clone(), shared.clone(), tell.clone());
        let (tell_of_stop, about_stops) = mpsc::channel();
        let tell_of_order = tell.clone();
        let orders =
            Orders::new(move |piece| _ = tell_of_order.send(News::Piece(piece)), about_stops);
        spawn(move || take_pieces(&for_punch, from_punch, &tell, &tell_of_stop));
        spawn(move || answer_requests(&for_reader, to_reader, &news, &want_input));
        spawn(move || {
            for () in wants {
                let _ = tell_of_input.send(News::Input(read_input(&mut input)?));
            }
            Ok(())
        });
        Self { shared, orders, seen: 0 }
    }

    /// Takes on the job that has this `number`. Its pieces wait until then.
    pub fn add(&self, number: u32, output: Output) -> Arc<Streams> {
        let streams =
            Arc::new(Streams { output: Mutex::new(output), has_ended: AtomicBool::new(false) });
        self.shared.jobs.lock().expect("no holder panics").insert(number, streams.clone());
        self.shared.has_new_job.notify_all();
        streams
    }

    pub fn folders(&self) -> &Folders {
        &self.shared.folders
    }

    /// Whether anything has crossed since the last call, or waits for the launcher's own streams.
    pub fn is_at_work(&mut self) -> bool {
        let done = self.shared.done.load(SeqCst);
        std::mem::replace(&mut self.seen, done) != self.shared.begun.load(SeqCst)
    }
}

/// Runs `body` on a thread. If it fails, bytes would be lost, so that ends the launcher.
fn spawn(body: impl FnOnce() -> Result<()> + Send + 'static) {
    thread::spawn(move || {
        if let Err(why) = body() {
            output::say(format_args!("vs2mp: {why:#}"));
            process::exit(print::TROUBLE.into());
        }
    });
}

impl Shared {
    /// A job's first piece can overtake the message that gives its number.
    fn await_job(&self, number: u32) -> Arc<Streams> {
        let jobs = self.jobs.lock().expect("no holder panics");
        let jobs = self.has_new_job.wait_while(jobs, |jobs| !jobs.contains_key(&number));
        jobs.expect("no holder panics")[&number].clone()
    }
}

/// Acts on each piece that the kernel punches, until the emulator ends.
fn take_pieces(
    shared: &Shared,
    mut punch: FromPunch,
    tell: &Sender<News>,
    tell_of_stop: &Sender<Piece>,
) -> Result<()> {
    let mut positions = HashMap::<u32, Position>::new();
    while let Some((header, bytes)) = punch.next_piece()? {
        if matches!(header.kind, Kind::Stopped | Kind::Order) {
            let _ = tell_of_stop.send((header, bytes.to_vec()));
            continue;
        }
        shared.begun.fetch_add(1, SeqCst);
        if let Some(piece) = shared.folders.take_piece(header, bytes)? {
            let _ = tell.send(News::Piece(piece));
        }
        let streams = shared.await_job(header.job);
        let mut output = streams.output.lock().expect("no writer panics");
        let position = positions.entry(header.job).or_default();

        match header.kind {
            Kind::Bytes(stream) => {
                output.write(stream, position.unseen(stream, header.offset, bytes)?)?;
            }
            Kind::Request if position.is_new_request(header.offset) => {
                // Whoever is to type the input must see the prompt.
                output.release()?;
                let _ = tell.send(News::Request(header));
                continue;
            }
            Kind::Request | Kind::Folder | Kind::FolderRequest | Kind::FolderEnd(_) => {}
            Kind::Stopped | Kind::Order => {}
            Kind::End => {
                let _ = tell.send(News::End(header.job));
                streams.has_ended.store(true, SeqCst);
            }
        }
        shared.done.fetch_add(1, SeqCst);
    }
    Ok(())
}

impl Position {
    /// Those of `bytes` that have not come before. A piece is sent again if a CPU has died.
    fn unseen<'a>(&mut self, stream: Stream, offset: u64, bytes: &'a [u8]) -> Result<&'a [u8]> {
        let next = &mut self.offsets[stream as usize];
        ensure!(offset <= *next && !bytes.is_empty(), "some of a job's output has been lost");
        let unseen = bytes.get((*next - offset) as usize..).unwrap_or_default();
        *next += unseen.len() as u64;
        Ok(unseen)
    }

    /// The same goes for a request.
    fn is_new_request(&mut self, offset: u64) -> bool {
        let last = &mut self.offsets[Stream::Input as usize];
        std::mem::replace(last, offset + 1) != offset + 1
    }
}

/// Answers each request with one piece of input, until the emulator ends.
///
/// A job may end with a request open, as after a `poll` that has timed out. So what is read is not
/// for any one request, and goes to the oldest that is open when it has come.
fn answer_requests(
    shared: &Shared,
    mut reader: ToReader,
    news: &Receiver<News>,
    want_input: &Sender<()>,
) -> Result<()> {
    let mut open = VecDeque::<Header>::new();
    let mut in_hand = None;
    let mut is_reading = false;
    for item in news {
        match item {
            News::Request(request) => open.push_back(request),
            News::Piece((header, bytes)) => reader.send(header, &bytes),
            News::End(job) => {
                let before = open.len();
                open.retain(|request| request.job != job);
                shared.done.fetch_add((before - open.len()) as u64, SeqCst);
            }
            News::Input(bytes) => (in_hand, is_reading) = (Some(bytes), false),
        }
        if let Some(&request) = open.front()
            && let Some(bytes) = in_hand.take()
        {
            open.pop_front();
            if output::is_terminal(Stream::Input) && bytes.ends_with(b"\n") {
                output::note_typed_line();
            }
            reader.send(
                Header { kind: Kind::Bytes(Stream::Input), length: bytes.len(), ..request },
                &bytes,
            );
            shared.done.fetch_add(1, SeqCst);
        }
        if !open.is_empty() && !is_reading {
            is_reading = true;
            want_input.send(())?;
        }
    }
    Ok(())
}

/// Waits for standard input, and gives as much as is at hand and fits in a piece. That is nothing only at its end.
fn read_input(input: &mut dyn Read) -> Result<Vec<u8>> {
    let mut bytes = vec![0; MOST_BYTES];
    let count = input.read(&mut bytes).context("cannot read standard input")?;
    bytes.truncate(count);
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_that_comes_again_adds_only_what_is_new() {
        let mut position = Position::default();
        let mut take = |offset, bytes| position.unseen(Stream::Output, offset, bytes).ok();
        assert_eq!(take(0, b"abc"), Some(&b"abc"[..]));
        assert_eq!(take(0, b"abc"), Some(&b""[..]));
        assert_eq!(take(0, b"abcde"), Some(&b"de"[..]));
        assert_eq!(take(6, b"g"), None);
    }
}
