//! A walk on the whole screen: what each key does, and the pages that cover the CPUs.

use super::keyboard::{Input, Keyboard};
use super::{HEIGHT, WIDTH};
use crate::debugger::step::layout::wrap;
use crate::debugger::step::view::View;
use crate::debugger::step::{Break, Interrupted, Stepper};
use crate::emulators::Failure;
use anyhow::Result;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::KeyCode::{
    self, Backspace, Char, Down, Enter, Esc, Left, Right, Tab, Up,
};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Text};
use std::io;
use std::rc::Rc;

const KEYS: &str = "n next  i instruction  c CPU  x stop it  k remove it  g go to  ? more  q quit";

const HELP: &str = "\
n, Space, Enter  Go to the next milestone that has not been passed
i                Execute one instruction on the chosen CPU, which has a >
l                Step it to another line of the source
c, Tab, 0, 1     Choose a CPU
x                Stop it for good, right there, and follow its recovery
k                Remove it instead, so that its registers are lost
g                Choose any milestone, and run a new machine there
r                Run on to the end
s                Show storage, by the chosen CPU's real addresses
p                Show all that has changed in the prefix areas
m                Show the console's messages
← or b, → or f   Look at an earlier or a later stop
Esc              Go back to the CPUs
q, Ctrl-C        Switch the machine off

While the machine runs, any other key stops it.
Addresses, registers and operands are in hex. A * marks what has changed.
The line under a PSW spells it out; cc is the condition code.
A terminal that is 120 wide, or 45 tall, also shows the source.";

/// How much storage is read for a page, and how far an arrow moves it.
const STORAGE_BYTES: u64 = 0x400;
const STORAGE_MOVE: u64 = 0x100;

/// What the screen shows below its title.
enum Page {
    Cpus,
    Changes,
    Messages,
    Help,
    /// The list of milestones, with the number that is chosen.
    Milestones(usize),
    /// The CPUs, while an address is asked for; with the digits so far.
    Prompt(String),
    Storage {
        address: u64,
        lines: Vec<String>,
    },
}

struct Screen<'a, 'b> {
    stepper: &'a mut Stepper<'b>,
    terminal: DefaultTerminal,
    /// Which of the stops.
    shown: usize,
    chosen: u16,
    page: Page,
    /// In place of the list of keys, until the next one.
    note: Option<String>,
}

/// Shows the stepper's newest stop, and obeys keys until the user quits.
pub fn run(stepper: &mut Stepper) -> Result<()> {
    let result = ratatui::try_init().map_err(Into::into).and_then(|terminal| {
        let mut screen =
            Screen { stepper, terminal, shown: 0, chosen: 0, page: Page::Cpus, note: None };
        screen.show_newest();
        screen.serve()
    });
    ratatui::restore();
    result
}

impl<'b> Screen<'_, 'b> {
    fn serve(&mut self) -> Result<()> {
        let keyboard = Rc::new(Keyboard::open());
        let watched = keyboard.clone();
        self.stepper.interrupt_when(move || watched.interrupts());
        loop {
            self.draw()?;
            let key = match keyboard.next()? {
                Input::Key(key) => key,
                Input::Redraw => continue,
                Input::Quit => return Ok(()),
            };
            self.note = None;
            match self.obey(key) {
                Ok(()) => {}
                // The key that has interrupted is obeyed next.
                Err(error) if error.is::<Interrupted>() => {}
                Err(error) => match error.downcast_ref() {
                    None | Some(Failure::Timeout { .. }) => self.note = Some(format!("{error:#}")),
                    Some(_) => return Err(error),
                },
            }
        }
    }

    fn obey(&mut self, key: KeyCode) -> Result<()> {
        let count = self.stepper.walk.shown().count();
        let cpu = self.chosen;
        match (&mut self.page, key) {
            (_, Esc) => self.page = Page::Cpus,

            (Page::Prompt(digits), Char(digit))
                if digit.is_ascii_hexdigit() && digits.len() < 8 =>
            {
                digits.push(digit.to_ascii_uppercase())
            }
            (Page::Prompt(digits), Backspace) => _ = digits.pop(),
            (Page::Prompt(digits), Enter) => {
                let address = u64::from_str_radix(digits, 16).unwrap_or(0);
                self.show_storage(address)?;
            }
            (Page::Prompt(_), _) => {}

            (Page::Milestones(number), Up) => *number = number.saturating_sub(1).max(1),
            (Page::Milestones(number), Down) => *number = (*number + 1).min(count),
            (Page::Milestones(number), Char(digit @ '0'..='9')) => {
                *number = typed_number(*number, digit, count)
            }
            (&mut Page::Milestones(number), Enter) => self.move_by(|it| it.go_to(number))?,

            (&mut Page::Storage { address, .. }, Down) => {
                self.show_storage(address + STORAGE_MOVE)?
            }
            (&mut Page::Storage { address, .. }, Up) => {
                self.show_storage(address.saturating_sub(STORAGE_MOVE))?
            }

            // The key that opens a page also closes it.
            (Page::Changes, Char('p'))
            | (Page::Messages, Char('m'))
            | (Page::Help, Char('?' | 'h'))
            | (Page::Milestones(_), Char('g')) => self.page = Page::Cpus,
            (_, Char('p')) => self.page = Page::Changes,
            (_, Char('m')) => self.page = Page::Messages,
            (_, Char('?' | 'h')) => self.page = Page::Help,
            (_, Char('g')) => self.page = Page::Milestones(0),
            (_, Char('s')) => self.page = Page::Prompt(String::new()),

            (_, Char('c') | Tab) => self.choose(1 - cpu)?,
            (_, Char('0')) => self.choose(0)?,
            (_, Char('1')) => self.choose(1)?,
            (_, Left | Char('b')) => self.show(self.shown.saturating_sub(1)),
            (_, Right | Char('f')) => self.show(self.shown + 1),

            (_, Char('n' | ' ') | Enter) => self.move_by(Stepper::next_milestone)?,
            (_, Char('i')) => self.move_by(|it| it.step(cpu))?,
            (_, Char('l')) => self.move_by(|it| it.step_line(cpu))?,
            (_, Char('x')) => self.move_by(|it| it.fail(cpu, Break::Stop))?,
            (_, Char('k')) => self.move_by(|it| it.fail(cpu, Break::Remove))?,
            (_, Char('r')) => self.move_by(Stepper::run_on)?,
            _ => {}
        }
        Ok(())
    }

    /// Lets `mover` move the machine, and shows the stop that comes of it.
    fn move_by(&mut self, mover: impl FnOnce(&mut Stepper<'b>) -> Result<()>) -> Result<()> {
        self.note = Some("The machine is running. Any other key stops it.".into());
        self.draw()?;
        self.note = None;
        let stops = self.stepper.stops.len();
        let moved = mover(self.stepper);
        if self.stepper.stops.len() > stops {
            self.show_newest();
        }
        moved
    }

    fn show_newest(&mut self) {
        self.show(usize::MAX);
        self.chosen = self.stepper.stops[self.shown].cpu;
    }

    fn show(&mut self, stop: usize) {
        self.shown = stop.min(self.stepper.stops.len() - 1);
        if !matches!(self.page, Page::Changes | Page::Messages) {
            self.page = Page::Cpus;
        }
    }

    fn choose(&mut self, cpu: u16) -> Result<()> {
        self.chosen = cpu;
        match self.page {
            Page::Storage { address, .. } => self.show_storage(address),
            _ => Ok(()),
        }
    }

    fn show_storage(&mut self, address: u64) -> Result<()> {
        self.page = Page::Cpus;
        let lines = self.stepper.storage_lines(self.chosen, address, STORAGE_BYTES)?;
        self.page = Page::Storage { address, lines };
        Ok(())
    }

    fn draw(&mut self) -> io::Result<()> {
        let size = self.terminal.size()?;
        let width = usize::from(size.width);
        let height = usize::from(size.height);
        if width < WIDTH || height < HEIGHT {
            let plea = format!("This needs {WIDTH}x{HEIGHT}, not {width}x{height}.\nq quits.");
            self.terminal.draw(|frame| frame.render_widget(Text::from(plea), frame.area()))?;
            return Ok(());
        }
        let body = Text::from(self.body(width, height - 1));
        // A long note covers the last lines of the rest.
        let foot = wrap([Line::from(format!(" {}", self.foot()))], width);
        let foot = Text::from(foot).reversed();
        self.terminal.draw(|frame| {
            let rows =
                Layout::vertical([Constraint::Fill(1), Constraint::Length(foot.height() as u16)]);
            let [above, below] = rows.areas(frame.area());
            frame.render_widget(body, above);
            frame.render_widget(foot, below);
        })?;
        Ok(())
    }

    fn body(&self, width: usize, height: usize) -> Vec<Line<'static>> {
        let stops = &self.stepper.stops;
        let before = self.shown.checked_sub(1).map(|n| &stops[n]);
        let view = View { stop: &stops[self.shown], before, chosen: Some(self.chosen), width };
        let mut lines = view.lines(self.stepper.walk.name, height);
        let (heading, page) = match &self.page {
            Page::Cpus | Page::Prompt(_) => return lines,
            Page::Changes => ("What has changed in the prefix areas".into(), view.changes()),
            Page::Messages => ("The console".into(), view.console(height - 2)),
            Page::Help => ("The keys".into(), HELP.lines().map(Line::from).collect()),
            Page::Milestones(chosen) => ("The milestones".into(), self.milestones(*chosen)),
            Page::Storage { lines, .. } => (
                format!("Storage as it is now, by the real addresses of CPU {}", self.chosen),
                lines.iter().cloned().map(Line::from).collect(),
            ),
        };
        lines.truncate(1);
        lines.push(Line::from(heading.bold()));
        lines.extend(wrap(page, width));
        lines
    }

    fn milestones(&self, chosen: usize) -> Vec<Line<'static>> {
        let mut lines = Vec::new();
        for (number, milestone) in (1..).zip(self.stepper.walk.shown()) {
            let last =
                if self.stepper.passed() == Some(number) { "  (the last one passed)" } else { "" };
            let mark = if number == chosen { '>' } else { ' ' };
            let line = Line::from(format!("{mark}{number:3} {}{last}", milestone.title));
            lines.push(if number == chosen { line.reversed() } else { line });
        }
        lines
    }

    fn foot(&self) -> String {
        let behind = self.stepper.stops.len() - 1 - self.shown;
        match (&self.note, &self.page) {
            (Some(note), _) => note.clone(),
            (_, Page::Prompt(digits)) => {
                format!("Real address, in hex: {digits}_   Enter shows it, Esc does not")
            }
            (_, Page::Storage { .. }) => {
                "↑↓ move  c the other CPU's addresses  s another address  Esc back".into()
            }
            (_, Page::Milestones(_)) => "↑↓ or a number chooses  Enter goes there  Esc back".into(),
            (_, Page::Changes | Page::Messages | Page::Help) => "Esc back  n next  q quit".into(),
            _ if behind > 0 => {
                format!("Looking back; stops since this one: {behind}.  ←→ history  n next  q quit")
            }
            _ => KEYS.into(),
        }
    }
}

/// The number that is chosen when `digit` is typed after `so_far`. One that would be too large starts afresh.
fn typed_number(so_far: usize, digit: char, most: usize) -> usize {
    let digit = digit.to_digit(10).unwrap_or(0) as usize;
    if so_far * 10 + digit <= most { so_far * 10 + digit } else { digit.min(most) }
}
