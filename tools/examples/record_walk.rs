//! Records a walk in which a CPU is removed, as the README's animated picture. `make recording` runs it.

use anyhow::{Context, Result};
use ratatui::style::{Color, Modifier};
use ratatui::text::{Line, Span};
use std::fmt::Write;
use std::{env, fs};
use vs2mp::debugger::debuginfo::DebugInfo;
use vs2mp::debugger::step::view::View;
use vs2mp::debugger::step::{Break, Stepper, WALKS};
use vs2mp::{Config, SHIPPED_ELF};

const COLUMNS: usize = 80;
const ROWS: usize = 24;
/// The size of a character, and the border, in pixels.
const CELL_WIDTH: usize = 9;
const CELL_HEIGHT: usize = 19;
const MARGIN: usize = 10;
const SECONDS_PER_STOP: usize = 6;

const BACKGROUND: &str = "#14161b";
const FOREGROUND: &str = "#d5d9e0";

fn main() -> Result<()> {
    let path = env::args().nth(1).context("name the SVG file to write")?;
    let info = DebugInfo::new(SHIPPED_ELF)?;
    let walk = WALKS.iter().find(|walk| walk.name == "failover").context("it is a walk")?;
    let mut stepper = Stepper::power_on(&Config::default(), &info, walk)?;
    stepper.next_milestone()?;
    stepper.next_milestone()?;
    stepper.fail(1, Break::Remove)?;
    while !stepper.is_over() {
        stepper.next_milestone()?;
    }

    let mut screens = Vec::new();
    for (number, stop) in stepper.stops.iter().enumerate() {
        let before = number.checked_sub(1).map(|before| &stepper.stops[before]);
        let view = View { stop, before, chosen: Some(stop.cpu), width: COLUMNS };
        screens.push(view.lines(walk.name, ROWS - 1));
    }
    Ok(fs::write(path, animate(&screens)?)?)
}

/// An SVG picture that shows each screen in turn, for ever.
fn animate(screens: &[Vec<Line>]) -> Result<String> {
    let width = COLUMNS * CELL_WIDTH + 2 * MARGIN;
    let height = (ROWS - 1) * CELL_HEIGHT + 2 * MARGIN;
    let seconds = screens.len() * SECONDS_PER_STOP;
    let share = 100.0 / screens.len() as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}'>\n\
         <style>text {{ font: 15px monospace; white-space: pre }}\n\
         g {{ visibility: hidden; animation: show {seconds}s step-end infinite }}\n\
         @keyframes show {{ 0% {{ visibility: visible }} {share:.3}%, 100% {{ visibility: hidden }} }}</style>\n\
         <rect width='100%' height='100%' rx='6' fill='{BACKGROUND}'/>\n"
    );
    for (number, screen) in screens.iter().enumerate() {
        writeln!(svg, "<g style='animation-delay: {}s'>", number * SECONDS_PER_STOP)?;
        for (row, line) in screen.iter().enumerate() {
            let mut column = 0;
            for span in line {
                draw(&mut svg, span, row, column)?;
                column += span.width();
            }
        }
        svg += "</g>\n";
    }
    Ok(svg + "</svg>\n")
}

fn draw(svg: &mut String, span: &Span, row: usize, column: usize) -> Result<()> {
    let text: String = span.content.chars().take(COLUMNS.saturating_sub(column)).collect();
    if text.trim().is_empty() {
        return Ok(());
    }
    let has = |modifier| span.style.add_modifier.contains(modifier);
    let x = MARGIN + column * CELL_WIDTH;
    let top = MARGIN + row * CELL_HEIGHT;
    let width = text.chars().count() * CELL_WIDTH;
    let colour = match span.style.fg {
        _ if has(Modifier::REVERSED) => BACKGROUND,
        _ if has(Modifier::DIM) => "#848b98",
        Some(Color::Yellow) => "#f2c85b",
        Some(Color::Cyan) => "#62c8dc",
        Some(Color::Magenta) => "#d592ec",
        Some(Color::Green) => "#8fd17f",
        _ => FOREGROUND,
    };
    if has(Modifier::REVERSED) {
        let size = format!("width='{width}' height='{CELL_HEIGHT}'");
        writeln!(svg, "<rect x='{x}' y='{top}' {size} fill='{FOREGROUND}'/>")?;
    }
    let weight = if has(Modifier::BOLD) { " style='font-weight: bold'" } else { "" };
    let y = top + CELL_HEIGHT * 3 / 4;
    let text = text.replace('&', "&amp;").replace('<', "&lt;");
    writeln!(
        svg,
        "<text x='{x}' y='{y}' textLength='{width}' fill='{colour}'{weight}>{text}</text>"
    )?;
    Ok(())
}
