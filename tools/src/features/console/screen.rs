//! What the user sees of the machine.

use super::checks::Checks;
use super::style::Style;
use crate::emulators::Event;
use crate::features::Exit;
use crate::host::print;
use logic::message::Id;
use rustyline::ExternalPrinter;
use std::fmt::Display;
use std::io::{self, BufRead};
use std::sync::{Arc, Mutex, MutexGuard};

type Printer = Box<dyn ExternalPrinter + Send>;

#[derive(Clone)]
pub struct Screen {
    pub verbose: bool,
    /// The messages that answer a question of the launcher's own.
    hidden: Arc<Mutex<Option<Id>>>,
    /// Prints above the line that is being edited, while there is one.
    printer: Arc<Mutex<Option<Printer>>>,
    style: Style,
    checks: Arc<Mutex<Checks>>,
    pausing: Arc<Mutex<Pausing>>,
}

/// Whether a demo's next part is shown only once the user has pressed Enter.
#[derive(Clone, Copy, Default, PartialEq)]
enum Pausing {
    #[default]
    Never,
    AfterTheFirst,
    Always,
}

impl Screen {
    pub fn new(verbose: bool) -> Self {
        Self {
            verbose,
            hidden: Arc::default(),
            printer: Arc::default(),
            style: Style::of_standard_output(),
            checks: Arc::default(),
            pausing: Arc::default(),
        }
    }

    /// What has been shown, as a script's `expect` lines see it.
    pub fn checks(&self) -> MutexGuard<'_, Checks> {
        self.checks.lock().expect("its holders do not panic")
    }

    /// Failed, once any job, command or `expect` line has.
    pub fn verdict(&self) -> Exit {
        Exit::passed_if(!self.checks().has_failed())
    }

    /// Holds back each part of a demo but the first, until a line of input comes. The demo itself
    /// runs on, so no pause can be too long for it.
    pub fn pause_between_parts(&self) {
        *self.pausing.lock().expect("its holders do not panic") = Pausing::AfterTheFirst;
    }

    fn before_part(&self) {
        let mut pausing = self.pausing.lock().expect("its holders do not panic");
        match *pausing {
            Pausing::Never => {}
            Pausing::AfterTheFirst => *pausing = Pausing::Always,
            Pausing::Always => {
                self.say("(Enter shows the next part)");
                if !matches!(io::stdin().lock().skip_until(b'\n'), Ok(1..)) {
                    *pausing = Pausing::Never;
                }
            }
        }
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
        self.note(event, "");
        if matches!(event, Event::Message(message) if message.id == Id::DemoPart) {
            self.before_part();
        }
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

    /// Tells the checks of a message, with `prefix` before it, unless it is for the launcher alone.
    pub fn note(&self, event: &Event, prefix: &str) {
        if matches!(event, Event::Message(message) if !self.hides(message.id)) {
            self.checks().hear(format!("{prefix}{event}"));
        }
        if let Event::Message(message) = event {
            self.checks().follow_questions(message);
        }
    }

    pub fn say(&self, line: impl Display) {
        let line = self.style.apply(&line.to_string());
        let mut printer = self.printer.lock().expect("printing does not panic");
        let printed = printer.as_mut().is_some_and(|printer| printer.print(line.clone()).is_ok());
        if !printed {
            print::or_exit(&line);
        }
    }
}
