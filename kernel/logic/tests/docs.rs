//! The manual explains every command, message, wait code and abend, and so `HELP word` does.

use vs2mp_logic::abend::Abend;
use vs2mp_logic::command::verbs;
use vs2mp_logic::manual;
use vs2mp_logic::message::Id;
use vs2mp_logic::wait::WaitCode;

const PAGES: [&str; 3] = [
    include_str!("../../../docs/commands.md"),
    include_str!("../../../docs/messages.md"),
    include_str!("../../../docs/glossary.md"),
];

fn help(topic: &str) -> Vec<String> {
    let mut lines = Vec::new();
    manual::explain(&PAGES, topic, &mut |line| lines.push(line.to_string()));
    lines
}

#[test]
fn every_command_and_code_is_explained() {
    let ids = Id::ALL.iter().map(|id| id.as_str().to_owned());
    let waits = WaitCode::ALL.iter().map(|&code| format!("{:03X}", code as u16));
    let abends = Abend::ALL.iter().map(Abend::to_string);
    for topic in ids.chain(waits).chain(abends).chain(verbs().map(str::to_owned)) {
        assert!(help(&topic).len() >= 2, "the manual has no row for {topic}");
    }
}

#[test]
fn every_row_is_shown_as_plain_text_that_fits() {
    for row in PAGES.iter().flat_map(|page| page.lines()).filter(|line| line.starts_with("| ")) {
        let name = row[2..].split([' ', ',']).next().unwrap().trim_matches('`');
        for line in help(name) {
            let is_plain = line.is_ascii() && !line.contains(['`', '*']) && !line.contains(".md");
            assert!(is_plain && line.len() <= manual::WIDTH, "{name}: {line}");
        }
    }
}

#[test]
fn a_topic_finds_its_own_rows_only() {
    assert_eq!(help("abend 0c2"), ["Abend code: 0C2", "Cause: A privileged instruction"]);
    assert_eq!(help("vmp013"), ["Message: VMP013I", "Meaning: The answer to SET"]);
    assert_eq!(help("dump")[0], "Command: DUMP COMM=(title)");
    assert!(help("dump").contains(&"Command: dump [FILE]".into()));
    assert!(!help("V").concat().contains("Virtual equals real"));
    assert!(help("Meaning").is_empty() && help("VMP0").is_empty());
}
