//! What the user sees of the machine.

use crate::emulators::Event;
use crate::host::print;
use logic::message::Id;
use rustyline::ExternalPrinter;
use std::fmt::Display;
use std::sync::{Arc, Mutex};

type Printer = Box<dyn ExternalPrinter + Send>;

#[derive(Clone)]
pub struct Screen {
    pub verbose: bool,
    /// The messages that answer a question of the launcher's own.
    hidden: Arc<Mutex<Option<Id>>>,
    /// Prints above the line that is being edited, while there is one.
    printer: Arc<Mutex<Option<Printer>>>,
}

impl Screen {
    pub fn new(verbose: bool) -> Self {
        Self { verbose, hidden: Arc::default(), printer: Arc::default() }
    }

    pub fn print_through(&self, printer: impl ExternalPrinter + Send + 'static) {
        *self.printer.lock().expect("printing does not panic") = Some(Box::new(printer));
    }

    /// Runs `work`, and hides the lists of commands, demos and workloads that it asks for.
    pub fn quietly<T>(&self, work: impl FnOnce() -> T) -> T {
        self.hide(Some(Id::Help));
        let result = work();
        self.hide(None);
        result
    }

    /// Hides the messages that have this id, until the next call.
    pub fn hide(&self, id: Option<Id>) {
        *self.hidden.lock().expect("its holders do not panic") = id;
    }

    pub fn hides(&self, id: Id) -> bool {
        *self.hidden.lock().expect("its holders do not panic") == Some(id)
    }

    pub fn show(&self, event: &Event) {
        let wanted = match event {
            Event::Message(message) => message.id != Id::Done && !self.hides(message.id),
            Event::Wait { .. } | Event::Emulator(_) => false,
        };
        if wanted || self.verbose {
            self.say(event);
        }
        if let Some(warning) = event.warning() {
            self.say(format_args!("vs2mp: {warning}"));
        }
    }

    pub fn say(&self, line: impl Display) {
        let line = format!("{line}\n");
        let mut printer = self.printer.lock().expect("printing does not panic");
        let printed = printer.as_mut().is_some_and(|printer| printer.print(line.clone()).is_ok());
        if !printed {
            print::or_exit(&line);
        }
    }
}

/// A bar that is drawn on standard error, if that is a terminal.
pub fn progress_bar(length: u64, label: &'static str) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left");
    let bar = indicatif::ProgressBar::new(length).with_message(label);
    bar.with_style(style.expect("the template is valid"))
}
