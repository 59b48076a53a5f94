//! A machine whose every line is timed as it arrives.
//!
//! Programs under test print running counts and read no clock: on Hercules a
//! guest's clock read is slow, and pushes that clock ahead.

use super::samples::microseconds;
use crate::emulators::{Config, Event, LinkPipes};
use crate::formats::{Fact, Image, Message};
use crate::machine::Machine;
use anyhow::{Result, bail, ensure};
use logic::message::Id;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

/// The counts that one program has printed, each with the time when it came.
type Track = Vec<(Instant, u64)>;

pub struct Stopwatch {
    pub machine: Machine,
    events: Receiver<(Instant, Event)>,
    /// By job, or by the name on the line.
    pub tracks: BTreeMap<String, Track>,
    /// A job's abend is no error.
    pub expects_abend: bool,
    /// A reference has said that it has done all its work.
    pub has_ended: bool,
}

impl Stopwatch {
    pub fn power_on(config: &Config, image: &Image) -> Result<Self> {
        let (sender, events) = mpsc::channel();
        let note = move |event: &Event| _ = sender.send((Instant::now(), event.clone()));
        let machine = Machine::power_on(config, image, note)?;
        Ok(Self {
            machine,
            events,
            tracks: BTreeMap::new(),
            expects_abend: false,
            has_ended: false,
        })
    }

    pub fn boot(config: &Config, image: &Image) -> Result<Self> {
        let mut watch = Self::power_on(config, image)?;
        watch.machine.ipl(config.ipl_cpu)?;
        watch.forget();
        Ok(watch)
    }

    /// Drops all that has been heard so far.
    pub fn forget(&mut self) {
        while self.events.try_recv().is_ok() {}
        self.tracks.clear();
    }

    /// Passes over events until one is `wanted`, and tells when that one came.
    pub fn until(
        &mut self,
        what: &str,
        mut wanted: impl FnMut(&Self, &Event) -> bool,
    ) -> Result<Instant> {
        let deadline = self.machine.deadline();
        loop {
            while let Ok((time, event)) = self.events.try_recv() {
                if let Event::Message(message) = &event {
                    self.note(time, message)?;
                }
                if wanted(self, &event) {
                    return Ok(time);
                }
            }
            self.machine.check_running()?;
            ensure!(!deadline.has_run_out(), self.machine.timeout(what));
            self.machine.poll(Duration::from_millis(100))?;
        }
    }

    pub fn until_message(&mut self, id: Id) -> Result<Instant> {
        self.until(id.as_str(), |_, event| matches!(event, Event::Message(said) if said.id == id))
    }

    /// Adds a count to its track. It is an error if the program has gone wrong.
    fn note(&mut self, time: Instant, message: &Message) -> Result<()> {
        self.has_ended |= message.id == Id::Ended;
        let (name, count) = match message.fact() {
            Some(Fact::Count { name, count }) => (name, count),
            Some(Fact::JobOutput { job, text, ends_line: true }) => {
                let Ok(count) = text.trim().parse() else { bail!("{message}") };
                (job, count)
            }
            _ if message.id == Id::JobAbend && self.expects_abend => return Ok(()),
            _ if matches!(message.id, Id::Fatal | Id::JobAbend | Id::Count) => bail!("{message}"),
            _ => return Ok(()),
        };
        self.tracks.entry(name.to_owned()).or_default().push((time, count));
        Ok(())
    }

    /// Waits until this many `programs` are all counting. Then gives the microseconds that one unit
    /// of their joint work takes, during a `window`.
    pub fn pace(&mut self, programs: usize, window: Duration) -> Result<f64> {
        let all = |watch: &Self, has_got_there: &dyn Fn(&Track) -> bool| {
            watch.tracks.values().filter(|track| has_got_there(track)).count() == programs
        };
        let start = self.until("the work to start", |watch, _| all(watch, &|t| t.len() >= 2))?;
        let end = start + window;
        let is_past_end = |track: &Track| track.last().is_some_and(|&(time, _)| time >= end);
        self.until("the work to go on", |watch, _| all(watch, &is_past_end))?;
        let done = |time| self.tracks.values().map(|track| count_at(track, time)).sum::<f64>();
        Ok(microseconds(window) / (done(end) - done(start)))
    }

    /// Stops the emulator's process, so that it takes none of the host's time. What it has said is
    /// dropped, as its times would be no guide.
    pub fn freeze(&mut self) -> Result<()> {
        self.signal(Signal::SIGSTOP)?;
        while self.machine.poll(Duration::from_millis(2))?.is_some() {}
        while let Ok((time, event)) = self.events.try_recv() {
            if let Event::Message(message) = &event {
                self.note(time, message)?;
            }
        }
        self.tracks.clear();
        Ok(())
    }

    pub fn thaw(&mut self) -> Result<()> {
        self.signal(Signal::SIGCONT)
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.machine.pid().try_into()?), signal)?)
    }

    /// Throws away all that comes over the link, and gives a running count of its bytes.
    pub fn drain_link(&mut self) -> Arc<AtomicU64> {
        let count = Arc::<AtomicU64>::default();
        let bytes = count.clone();
        if let Some(LinkPipes { to_reader, mut from_punch }) = self.machine.take_link() {
            thread::spawn(move || {
                let _kept_open = to_reader;
                while let Ok(Some((header, _))) = from_punch.next_piece() {
                    bytes.fetch_add(header.length as u64, Relaxed);
                }
            });
        }
        count
    }
}

/// How much had been done by `time`, interpolated between two lines.
fn count_at(track: &Track, time: Instant) -> f64 {
    let next = track.partition_point(|&(at, _)| at < time).clamp(1, track.len() - 1);
    let [(from, before), (to, after)] = [track[next - 1], track[next]];
    before as f64 + (after - before) as f64 * (time - from).div_duration_f64(to - from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_between_lines_are_interpolated() {
        let start = Instant::now();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let track = vec![(at(0), 0), (at(10), 1000), (at(50), 2000)];
        assert_eq!([0, 5, 20, 50].map(|time| count_at(&track, at(time))), [0., 500., 1250., 2000.]);
    }
}
