//! `vs2mp step`: a walk on the whole screen, or as text.

use crate::debugger::debuginfo::DebugInfo;
use crate::debugger::step::view::View;
use crate::debugger::step::{Stepper, WALKS};
use crate::emulators::{Config, Failure};
use crate::features::Exit;
use crate::features::dump::Dumper;
use crate::formats::hex_lines;
use crate::host::{interrupt, print};
use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver};
use std::thread;

const WIDTH: usize = 80;
const HEIGHT: usize = 24;
const KEYS: &str = "n next  i instruction  c CPU  s storage  p PSA  ←→ history  r run on  q quit";

#[derive(clap::Args)]
pub struct Options {
    /// IPL and restart, a contended SETLOCK, or alternate CPU recovery
    #[arg(default_value = "ipl", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(WALKS.iter().map(|walk| walk.name)))]
    walk: String,

    /// Print every milestone as text. So does output that is not a terminal
    #[arg(long)]
    batch: bool,
}

pub fn run(config: &Config, dumper: Dumper, options: &Options) -> Result<Exit> {
    let walk = WALKS.iter().find(|walk| walk.name.eq_ignore_ascii_case(&options.walk));
    let info = DebugInfo::new(dumper.elf)?;
    let mut stepper = Stepper::power_on(config, &info, walk.context("there is no such walk")?)?;
    let result = if options.batch || !io::stdout().is_terminal() {
        print_all(&mut stepper)
    } else {
        ensure!(io::stdin().is_terminal(), "the keys must come from a terminal; or use --batch");
        stepper.next_milestone().and_then(|()| {
            let screen = WalkScreen {
                stepper: &mut stepper,
                shown: 0,
                chosen: config.ipl_cpu,
                panel: Panel::Cpus,
                note: None,
            };
            let result =
                ratatui::try_init().map_err(Into::into).and_then(|terminal| screen.run(terminal));
            ratatui::restore();
            result
        })
    };
    dumper.watch(stepper.machine(), |_| result).map(|()| Exit::Passed)
}

fn print_all(stepper: &mut Stepper) -> Result<()> {
    while !stepper.is_over() {
        stepper.next_milestone()?;
        let mut newest = stepper.stops.iter().rev();
        let stop = newest.next().context("there has been a stop")?;
        let before = newest.next();
        let lines =
            View { stop, before, chosen: None, width: WIDTH }.lines(stepper.walk.name, usize::MAX);
        let text: String =
            lines.iter().map(|line| format!("{}\n", line.to_string().trim_end())).collect();
        // A reader that stops early has seen enough.
        if !print::if_read(&format!("{}\n{text}\n", "=".repeat(WIDTH))) {
            break;
        }
    }
    Ok(())
}

/// Reads on a thread of its own, so that Ctrl-C is heard while the machine runs to a milestone.
fn read_events() -> Receiver<io::Result<Event>> {
    let (sender, events) = mpsc::channel();
    thread::spawn(move || {
        loop {
            let event = event::read();
            if matches!(event, Ok(Event::Key(key)) if is_break(key)) {
                interrupt::end_soon(|| {
                    ratatui::restore();
                    let _ = execute!(io::stdout(), cursor::Show);
                });
            }
            let has_failed = event.is_err();
            if sender.send(event).is_err() || has_failed {
                return;
            }
        }
    });
    events
}

fn is_break(key: KeyEvent) -> bool {
    key.modifiers.contains(KeyModifiers::CONTROL) && matches!(key.code, KeyCode::Char('c' | 'd'))
}

enum Panel {
    Cpus,
    Changes,
    /// With the digits typed so far.
    Prompt(String),
    Storage {
        address: u64,
        bytes: Vec<u8>,
    },
}

struct WalkScreen<'a, 'b> {
    stepper: &'a mut Stepper<'b>,
    /// Which of the stops.
    shown: usize,
    chosen: u16,
    panel: Panel,
    /// In place of the list of keys, until the next one.
    note: Option<String>,
}

impl WalkScreen<'_, '_> {
    fn run(mut self, mut terminal: DefaultTerminal) -> Result<()> {
        let events = read_events();
        loop {
            self.draw(&mut terminal)?;
            let Event::Key(key) = events.recv()?? else { continue };
            if is_break(key) || matches!(key.code, KeyCode::Char('q' | 'Q')) {
                return Ok(());
            }
            if key.kind == KeyEventKind::Release {
                continue;
            }
            self.note = Some("The machine is running...".into());
            if matches!(key.code, KeyCode::Char('n' | ' ' | 'r')) {
                self.draw(&mut terminal)?;
            }
            self.note = None;
            match self.obey(key.code) {
                Err(error)
                    if !matches!(error.downcast_ref(), None | Some(Failure::Timeout { .. })) =>
                {
                    return Err(error);
                }
                Err(error) => self.note = Some(format!("{error:#}; r runs on")),
                Ok(()) => {}
            }
        }
    }

    fn obey(&mut self, key: KeyCode) -> Result<()> {
        let key = if let KeyCode::Char(letter) = key {
            KeyCode::Char(letter.to_ascii_lowercase())
        } else {
            key
        };
        let newest = self.stepper.stops.len() - 1;
        match (&mut self.panel, key) {
            (Panel::Prompt(digits), KeyCode::Char(digit))
                if digit.is_ascii_hexdigit() && digits.len() < 8 =>
            {
                digits.push(digit)
            }
            (Panel::Prompt(digits), KeyCode::Backspace) => _ = digits.pop(),
            (Panel::Prompt(digits), KeyCode::Enter) => {
                let address = u64::from_str_radix(digits, 16).unwrap_or(0);
                self.panel = Panel::Cpus;
                self.look_at(address)?;
            }
            (_, KeyCode::Esc) | (Panel::Changes, KeyCode::Char('p')) => self.panel = Panel::Cpus,
            (Panel::Prompt(_), _) => {}
            (&mut Panel::Storage { address, .. }, KeyCode::Down) => {
                self.look_at(address + 0x100)?
            }
            (&mut Panel::Storage { address, .. }, KeyCode::Up) => {
                self.look_at(address.saturating_sub(0x100))?
            }
            (_, KeyCode::Char('s')) => self.panel = Panel::Prompt(String::new()),
            (_, KeyCode::Char('p')) => self.panel = Panel::Changes,
            (_, KeyCode::Char('c' | '0' | '1') | KeyCode::Tab) => {
                self.chosen = key
                    .as_char()
                    .and_then(|digit| digit.to_digit(2))
                    .map_or(1 - self.chosen, |cpu| cpu as u16);
                if let Panel::Storage { address, .. } = self.panel {
                    self.look_at(address)?;
                }
            }
            (_, KeyCode::Left | KeyCode::Char('b')) => self.show(self.shown.saturating_sub(1)),
            (_, KeyCode::Right | KeyCode::Char('f')) => self.show(newest.min(self.shown + 1)),
            (_, KeyCode::Char('n' | ' ' | 'i' | 'r') | KeyCode::Enter) => {
                match key.as_char() {
                    Some('i') => self.stepper.step(self.chosen)?,
                    Some('r') => self.stepper.run_on()?,
                    _ => self.stepper.next_milestone()?,
                }
                self.show(newest + 1);
                self.chosen = self.stepper.stops[self.shown].cpu;
            }
            _ => {}
        }
        Ok(())
    }

    fn show(&mut self, stop: usize) {
        self.shown = stop;
        if !matches!(self.panel, Panel::Changes) {
            self.panel = Panel::Cpus;
        }
    }

    fn look_at(&mut self, address: u64) -> Result<()> {
        self.panel =
            Panel::Storage { address, bytes: self.stepper.storage(self.chosen, address, 0x400)? };
        Ok(())
    }

    fn draw(&self, terminal: &mut DefaultTerminal) -> io::Result<()> {
        let draw = |frame: &mut ratatui::Frame| {
            let width = usize::from(frame.area().width);
            let height = usize::from(frame.area().height);
            if width < WIDTH || height < HEIGHT {
                let plea = format!("This needs {WIDTH}x{HEIGHT}, not {width}x{height}.\nq quits.");
                return frame.render_widget(Text::from(plea), frame.area());
            }
            let [body, foot] =
                Layout::vertical([Constraint::Fill(1), Constraint::Length(1)]).areas(frame.area());
            frame.render_widget(Text::from(self.body(width, height - 1)), body);
            frame.render_widget(Line::from(format!(" {:width$}", self.foot())).reversed(), foot);
        };
        terminal.draw(draw).map(drop)
    }

    fn body(&self, width: usize, height: usize) -> Vec<Line<'static>> {
        let stops = &self.stepper.stops;
        let stop = &stops[self.shown];
        let before = self.shown.checked_sub(1).map(|n| &stops[n]);
        let view = View { stop, before, chosen: Some(self.chosen), width };
        let mut lines = view.lines(self.stepper.walk.name, height);
        let mut below_title = |heading: String, rest: Vec<Line<'static>>| {
            lines.splice(1.., [heading.bold().into()].into_iter().chain(rest));
        };
        match &self.panel {
            Panel::Cpus | Panel::Prompt(_) => {}
            Panel::Changes => {
                below_title("What has changed in the prefix areas".into(), view.changes())
            }
            Panel::Storage { address, bytes } => {
                let heading =
                    format!("Storage as it is now, by the real addresses of CPU {}", self.chosen);
                below_title(heading, hex_lines(*address, bytes).map(Line::from).collect())
            }
        }
        lines
    }

    fn foot(&self) -> String {
        let behind = self.stepper.stops.len() - 1 - self.shown;
        match (&self.note, &self.panel) {
            (Some(note), _) => note.clone(),
            (_, Panel::Prompt(digits)) => {
                format!("Real address, in hex: {digits}_   Enter shows it, Esc does not")
            }
            (_, Panel::Storage { .. }) => {
                "↑↓ move  c the other CPU's addresses  s another address  Esc back".into()
            }
            _ if behind > 0 => {
                format!("Looking back; stops since this one: {behind}.  ←→ history  n next  q quit")
            }
            _ => KEYS.into(),
        }
    }
}
