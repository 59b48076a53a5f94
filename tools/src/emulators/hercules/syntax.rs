//! The rules of Hercules's command line, for text that comes from the user.

use anyhow::{Result, ensure};
use logic::command::{self, Command};

/// Hercules silently cuts a longer line, which is a little short of the kernel's limit.
const MAX_SCLP_LINE: usize = 123;

/// What Hercules would do with a line that is typed to it.
pub enum Meaning<'a> {
    /// Pass this text to one of the kernel's consoles.
    ForKernel(&'a str),
    Quit,
    Other,
}

pub fn meaning_of(command: &str) -> Meaning<'_> {
    if let Some(text) = command.strip_prefix(['/', '.']) {
        Meaning::ForKernel(text)
    } else if ["quit", "exit"].iter().any(|word| word.eq_ignore_ascii_case(command)) {
        Meaning::Quit
    } else {
        Meaning::Other
    }
}

/// Refuses an operator's command that Hercules would not pass to the kernel unchanged.
pub fn check_kernel_command(command: &str) -> Result<()> {
    sclp_line(command).map(drop)
}

/// The Hercules command that passes `command` to the kernel unchanged.
pub fn sclp_line(command: &str) -> Result<String> {
    let mut command = command.trim().to_owned();
    // The blanks in a reply are a part of it.
    let is_reply = matches!(command::parse(command.as_bytes()), Ok(Command::Reply(..)));
    if command.len() > MAX_SCLP_LINE && !is_reply {
        command = command.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    ensure!(command.len() <= MAX_SCLP_LINE, "Hercules passes on only {MAX_SCLP_LINE} characters");
    ensure!(
        !["$(", "${", "$$"].iter().any(|mark| command.contains(mark)),
        "Hercules would expand $(, ${{ or $$"
    );
    Ok(format!(".{}", command.replace('\t', " ")))
}

/// A command's words, without what may come before its verb.
pub fn words(command: &str) -> Vec<&str> {
    let words = command.split_whitespace().map(|word| word.trim_start_matches('-'));
    words.skip_while(|word| word.is_empty() || word.eq_ignore_ascii_case("herc")).collect()
}

/// Whether this is `store`. Both versions refuse it for a running CPU, and then never release that CPU's lock.
pub fn is_store_status(command: &str) -> bool {
    words(command).first().is_some_and(|verb| verb.eq_ignore_ascii_case("store"))
}

pub fn is_detach(command: &str) -> bool {
    words(command).first().is_some_and(|verb| verb.eq_ignore_ascii_case("detach"))
}
