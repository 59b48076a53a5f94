//! `vs2mp selftest`: standard output is TAP, and nothing else.

use crate::emulators::Config;
use crate::features::Exit;
use crate::features::console::screen::Screen;
use crate::features::selftest::{self, Line};
use anyhow::Result;

pub fn run(config: &Config, screen: &Screen) -> Result<Exit> {
    let show = |line: Line| match line {
        Line::Tap(line) => screen.say(line),
        Line::Log(line) if screen.verbose => eprintln!("{line}"),
        Line::Log(_) => (),
    };
    let passed = selftest::run(config, &selftest::image(), show).inspect_err(|error| {
        screen.say(format_args!("Bail out! {}", error.to_string().lines().next().unwrap_or("")));
    })?;
    Ok(Exit::passed_if(passed))
}
