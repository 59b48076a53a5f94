//! The kernel's source, which the command carries so that it needs no checkout.

use super::Place;
use crate::formats::carried::KERNEL_SOURCE;
use std::path::Path;
use std::{fs, io};

/// The kernel's file that `path` names, wherever it was built.
pub(super) fn relative(path: &str) -> Option<String> {
    KERNEL_SOURCE
        .iter()
        .map(|&(name, _)| name)
        .find(|name| Path::new(path).ends_with(name))
        .map(str::to_owned)
}

/// The line's text in the built-in kernel, without its indentation.
pub fn text_of(place: &Place) -> Option<&'static str> {
    let (_, text) = KERNEL_SOURCE.iter().find(|&&(name, _)| Some(name) == place.file.as_deref())?;
    text.lines().nth((place.line as usize).checked_sub(1)?).map(str::trim)
}

/// The lines of the built-in kernel that are at most `distance` from `place`, with their numbers.
pub fn text_around(place: &Place, distance: u32) -> Vec<(u32, &'static str)> {
    let file = KERNEL_SOURCE.iter().find(|&&(name, _)| Some(name) == place.file.as_deref());
    let Some((_, text)) = file.filter(|_| place.line > 0) else { return Vec::new() };
    (1..).zip(text.lines()).filter(|(number, _)| place.line.abs_diff(*number) <= distance).collect()
}

/// Writes the built-in kernel's source into `folder`, laid out as it is under `kernel/`.
pub fn write_source(folder: &Path) -> io::Result<()> {
    for (name, text) in KERNEL_SOURCE {
        let path = folder.join(name);
        fs::create_dir_all(path.parent().unwrap_or(folder))?;
        fs::write(path, text)?;
    }
    Ok(())
}

/// Assembly has no line numbers, so this counts `before` instructions from the routine's label.
pub(super) fn assembly(routine: &str, before: usize) -> Place {
    let is_instruction = |line: &str| {
        let code = line.trim().strip_prefix('"').unwrap_or_default();
        code.starts_with(' ') || code.get(1..3) == Some(": ")
    };
    // The interruptions' entries come from one macro.
    for label in [format!("\"{routine}:\""), "\"\\\\name:\"".to_owned()] {
        for &(file, text) in KERNEL_SOURCE.iter().filter(|(_, text)| text.contains(routine)) {
            let lines = text.lines().zip(1..).skip_while(|(line, _)| !line.contains(&label));
            // A macro stands for many instructions, so the count ends at one.
            let is_macro = |line: &str| line.contains("!(");
            let mut code =
                lines.filter(|(line, _)| is_instruction(line) || is_macro(line)).zip(0..);
            if let Some(((_, line), _)) = code.find(|&((line, _), n)| n == before || is_macro(line))
            {
                return Place { function: routine.to_owned(), file: Some(file.to_owned()), line };
            }
        }
    }
    Place { function: routine.to_owned(), file: None, line: 0 }
}
